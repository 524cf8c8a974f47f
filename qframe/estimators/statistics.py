"""Fitting control coefficients, and confidence intervals that hold on skewed samples."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtrit

from qframe.core.types import Array

# A run to a tolerance stops when this many 95% half-widths fit in it: about 99% confidence.
STOPPING_MARGIN = 1.35
# A region is expected to hold this many points before a run may stop. It is then missed once in
# exp(6.5) = 665 runs. At the default resolution that takes just under 2**16 samples.
_EXPECTED_HITS = 6.5

# The first term of the Cornish-Fisher expansion of the t statistic is (2 z² + 1) / 6 = 1.45 times
# the skew, at z = 1.96. Heuristic: double it, as a sample understates the skew in just the runs
# that miss.
_SKEW_WEIGHT = 2.9
# Controls are fitted only on this many samples each, plus a few, and are kept only if they leave
# less than this share of the variance.
_SAMPLES_PER_CONTROL, _EXTRA_SAMPLES = 4, 16
_MAX_VARIANCE_LEFT = 0.9
# A control is left out if it varies by less than this share of its size, which is rounding, or if
# fewer than this many samples carry its variance.
_CONSTANT = 1e-13
_MIN_EFFECTIVE_SAMPLES = 4
# Eigenvalues of the controls' correlation matrix below this share of the largest are collinearity.
_COLLINEAR = 1e-11


def half_width(standard_error: float, skew: float, kurtosis: float, freedom: float) -> float:
    """The half-width of a 95% Student interval around a mean, widened for a skewed sample.

    With `r` the centred terms, `skew` is `Σr³ / (Σr²)**1.5` and `kurtosis` is `Σr⁴ / (Σr²)²`.
    `1 / kurtosis` counts the terms that carry the variance, so it caps the degrees of `freedom`.
    """
    if kurtosis > 0:
        freedom = min(freedom, 1 / kurtosis)
    quantile = stdtrit(max(1.0, freedom), 0.975)
    return float(standard_error * (quantile + _SKEW_WEIGHT * abs(skew)))


def skew_and_kurtosis(terms: Array) -> tuple[float, float]:
    """Those of a sample, scaled as `half_width` takes them."""
    r = terms.ravel() - terms.mean()
    if not (size := np.abs(r).max()):
        return 0.0, 1.0
    r /= size
    square = r * r
    return float(square @ r / square.sum() ** 1.5), float(square @ square / square.sum() ** 2)


def rule_of_three(samples: int) -> float:
    """The 95% upper bound on the probability of an event that all the samples missed."""
    return 3 / samples


def samples_to_see(probability: float) -> int:
    """The samples within which a region of this probability shows; at 1, none are asked for."""
    return 0 if probability >= 1 else math.ceil(_EXPECTED_HITS / probability)


def cross_fitted(folds: Sequence[Array]) -> tuple[list[Array], Array]:
    """Each fold's residuals `payoff - beta @ controls`, and the `beta` fitted to all the folds.

    In a fold, row 0 is the payoff, and each other row a control less its mean. Its residuals use
    the coefficients of the other folds, so they are unbiased, and so is their variance. If the
    controls do not help, `beta` is 0.
    """
    plain, controls = [fold[0] for fold in folds], len(folds[0]) - 1
    if not controls or sum(map(len, plain)) < _SAMPLES_PER_CONTROL * controls + _EXTRA_SAMPLES:
        return plain, np.zeros(controls)
    *out_of_fold, overall = _leave_one_out_coefficients(folds)
    residuals = [fold[0] - beta @ fold[1:] for fold, beta in zip(folds, out_of_fold, strict=True)]
    if np.concatenate(residuals).var() < _MAX_VARIANCE_LEFT * np.concatenate(plain).var():
        return residuals, overall
    return plain, np.zeros(controls)


def _leave_one_out_coefficients(folds: Sequence[Array]) -> Iterator[Array]:
    """Least-squares coefficients of row 0 on the other rows: without each fold, then from all.

    A control that is constant or varies on only a few points gets 0, and collinear ones share.
    """
    # Choose the rows to use.
    sample = np.concatenate(folds, axis=1)
    centre = sample.mean(axis=1, keepdims=True)
    size = np.abs(sample - centre).max(axis=1)
    varies = size > _CONSTANT * np.abs(sample).max(axis=1)
    size = np.where(varies, size, 1.0)
    square = ((sample - centre) / size[:, None]) ** 2
    second, fourth = square.sum(axis=1), (square * square).sum(axis=1)
    used = varies & (second**2 >= _MIN_EFFECTIVE_SAMPLES * fourth)
    used[0] = True

    # Scale them to unit length, so that their Gram matrix is their correlation matrix.
    norm = (size * np.sqrt(np.maximum(second, 1.0)))[used]
    scaled = [(fold - centre)[used] / norm[:, None] for fold in folds]
    gram = np.sum([fold @ fold.T for fold in scaled], axis=0)

    # Solve the normal equations with each fold taken out, and last with an empty one.
    for left_out in [*scaled, scaled[0][:, :0]]:
        total, remaining = left_out.sum(axis=1), sample.shape[1] - left_out.shape[1]
        covariance = gram - left_out @ left_out.T - np.outer(total, total) / remaining
        beta = np.zeros(len(sample) - 1)
        if used[1:].any():
            inverse = np.linalg.pinv(covariance[1:, 1:], rcond=_COLLINEAR, hermitian=True)
            beta[used[1:]] = inverse @ covariance[1:, 0] * norm[0] / norm[1:]
        yield beta
