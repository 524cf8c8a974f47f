"""Fitting control coefficients, and intervals that stay honest on skewed samples."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from qframe.core.errors import InputError
from qframe.core.types import Array

# A run to a tolerance stops when this many 95% half-widths fit in it: about 99% confidence.
MARGIN = 1.35


def half_width(error: float, skew: float, peak: float, freedom: float) -> float:
    """The half-width of a 95% interval around a mean with the standard error `error`.

    With `r` the centred terms, `skew` is `Σr³ / (Σr²)**1.5` and `peak` is `Σr⁴ / (Σr²)²`.
    `1 / peak` counts the terms that carry the variance, so it caps the degrees of freedom. The skew
    term is the first of the Cornish-Fisher expansion of the t statistic, and is doubled because a
    sample understates the skew in just the runs that miss.
    """
    quantile = stdtrit(max(1.0, min(freedom, 1 / max(peak, 1e-300))), 0.975)
    return float(error * (quantile + 2.9 * abs(skew)))


def shape_of(terms: Array) -> tuple[float, float]:
    """The `skew` and the `peak` of a sample."""
    r = terms.ravel() - terms.mean()
    if not (size := np.abs(r).max()):
        return 0.0, 1.0
    r /= size
    square = r * r
    return float(square @ r / square.sum() ** 1.5), float(square @ square / square.sum() ** 2)


def fitted_without_each(folds: list[Array]) -> Iterator[Array]:
    """Least-squares coefficients of row 0 on the other rows: without each fold, then from all.

    Coefficients that never saw a fold leave its residuals unbiased, and their variance honest. A
    control that is constant or varies on only a few points gets 0, and collinear ones share.
    """
    whole = np.concatenate(folds, axis=1)
    centre = whole.mean(axis=1, keepdims=True)
    size = np.abs(whole - centre).max(axis=1)
    varies = size > 1e-13 * np.abs(whole).max(axis=1)
    size = np.where(varies, size, 1.0)
    square = ((whole - centre) / size[:, None]) ** 2
    used = varies & (square.sum(axis=1) ** 2 >= 4 * (square * square).sum(axis=1))
    used[0] = True
    size = (size * np.sqrt(np.maximum(square.sum(axis=1), 1.0)))[used]
    scaled = [(fold - centre)[used] / size[:, None] for fold in folds]
    grams = [fold @ fold.T for fold in scaled]
    gram = sum(grams)
    for left_out, own in [*zip(scaled, grams, strict=True), (scaled[0][:, :0], 0.0)]:
        total = left_out.sum(axis=1)
        rest = gram - own - np.outer(total, total) / (whole.shape[1] - left_out.shape[1])
        coefficients = np.zeros(len(whole))
        if used.sum() > 1:
            inverse = np.linalg.pinv(rest[1:, 1:], rcond=1e-11, hermitian=True)
            coefficients[used] = np.append(0.0, inverse @ rest[1:, 0] * size[0] / size[1:])
        yield coefficients[1:]


def cross_fitted(folds: list[Array], errors: Array) -> tuple[list[Array], Array]:
    """Each fold's residuals, and the coefficients from all; plain values if controls fail."""
    plain, count = [fold[0] for fold in folds], len(folds[0]) - 1
    if not count or sum(map(len, plain)) < 4 * count + 16:
        return plain, np.zeros(count)
    *each, overall = fitted_without_each(folds)
    residuals = [fold[0] - beta @ fold[1:] for fold, beta in zip(folds, each, strict=True)]
    if np.concatenate(residuals).var() < 0.9 * np.concatenate(plain).var():
        _check_means(np.concatenate(folds, axis=1)[1:], overall, errors)
        return residuals, overall
    return plain, np.zeros(count)


def _check_means(controls: Array, coefficients: Array, errors: Array) -> None:
    """Refuse a control whose sample rules its stated mean out. It would bias the result unseen."""
    for k in np.flatnonzero(coefficients):
        gap, error = controls[k].mean(), controls[k].std() / np.sqrt(controls.shape[1])
        if abs(gap) > 8 * error and abs(gap) > errors[k] + 5 * half_width(
            error, *shape_of(controls[k]), controls.shape[1] - 1
        ):
            raise InputError(
                f"Control number {k + 1} averages {gap:+.4g} from its stated mean, with a standard "
                f"error of {error:.2g}. Check that mean, and what the control is a function of."
            )
