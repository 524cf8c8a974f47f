"""The expectation of a piecewise affine payoff: on each piece, mass times value at the mean."""

import numpy as np
from scipy.special import ndtr

from qframe.core.types import EPS, Array, Real
from qframe.distributions.base import Univariate
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors


def sorted_breaks(payoff: Payoff, axes: int) -> Array:
    """The breaks in order on the first axis, with `axes` more that broadcast against trades."""
    breaks = payoff.breaks
    if len(breaks) == 1:
        cuts = np.asarray(breaks[0], float)[None]
    else:
        cuts = np.sort(np.array(np.broadcast_arrays(*breaks), float), axis=0)
    return cuts.reshape(len(cuts), *(1,) * (axes + 1 - cuts.ndim), *cuts.shape[1:])


def piece_slopes(payoff: Payoff, cuts: Array) -> Array:
    """The slope of a piecewise affine payoff between each of its `sorted_breaks`."""
    knots = cuts if len(cuts) else np.zeros((1, *cuts.shape[1:]))
    span = np.abs(knots).max(axis=0, keepdims=True) + 1
    edges = np.concatenate([knots[:1] - span, cuts, knots[-1:] + span])
    third = np.diff(edges, axis=0) / 3
    near, far = (evaluate(payoff, x) for x in (edges[:-1] + third, edges[1:] - third))
    return np.asarray((far - near) / np.where(third > 0, third, 1.0))


def _pieces(law: Univariate, cuts: Array) -> tuple[Array, Array]:
    """The mass and the mean of each piece. Rounding must not carry a mean over a jump."""
    mass, mean = law.cell_moments(cuts, 1)
    mean = np.where(mass > 0, mean, 0.0)
    if len(cuts):
        np.maximum(mean[1:], np.nextafter(cuts, np.inf), out=mean[1:])
        np.minimum(mean[:-1], cuts, out=mean[:-1])
    return mass, mean


def _ulps(size: Real, tail: Real) -> Real:
    """Relative rounding. Logarithms of prices and exponents of small tails round by their size."""
    return EPS * (4 + 1.5 * abs(np.log(size + (size == 0))) - 2 * np.log(np.fmax(tail, 1e-320)))


def _one_kink(payoff: Payoff, law: Univariate) -> tuple[Real, Real, Real] | None:
    """For a call, a put or the like: the value at the mean, plus the kink times the time value.

    Also returns the mean, and the size of the time value's terms. `None` if this does not apply.
    """
    if not (len(breaks := payoff.breaks) == 1 and payoff.batched):
        return None
    if not ((declared := payoff.regularity).continuous and declared.slopes):
        return None
    if (found := law.time_value(breaks[0])) is None:
        return None
    (mean, time_value, gross), (left, right) = found, declared.slopes
    return payoff(mean) + (right - left) * time_value, mean, gross


@np.errstate(all="ignore")
def affine_value(payoff: Payoff, law: Univariate, axes: int) -> Array:
    """The expectation for trades on `axes` axes. It is not finite where a piece has no mean."""
    if found := _one_kink(payoff, law):
        return np.asarray(found[0])
    mass, mean = _pieces(law, sorted_breaks(payoff, axes))
    return np.asarray((mass * evaluate_with_errors(payoff, mean)[0]).sum(axis=0))


@np.errstate(all="ignore")
def affine_value_and_error(payoff: Payoff, law: Univariate, axes: int) -> tuple[Real, Real, int]:
    """As `affine_value`, with the effect of rounding and the number of evaluations."""
    if found := _one_kink(payoff, law):
        (value, mean, gross), (left, right) = found, payoff.regularity.slopes or (0, 0)
        slope = left + (right - left) * (mean >= payoff.breaks[0])
        size = abs(value) + abs(slope * mean) + 2 * abs((right - left) * gross)
        return (
            value,
            (_ulps(abs(mean), abs(gross) / (abs(mean) + abs(gross))) + law.precision) * size,
            1,
        )
    cuts = sorted_breaks(payoff, axes)
    mass, mean = _pieces(law, cuts)
    size = np.abs(mean)
    beside = mean + 1e-7 * size
    if len(cuts):
        room = cuts - mean[:-1]
        beside[:-1] = mean[:-1] + np.minimum(room / 2, 1e-7 * size[:-1])
    both = evaluate_with_errors(payoff, np.concatenate([mean, beside]))[0]
    values, moved = both[: len(mean)], both[len(mean) :]
    value = (mass * values).sum(axis=0)
    slope = np.fmax(np.abs((moved - values) / (beside - mean)), 0.0)

    # A narrow piece is the difference of two tails, and has the rounding error of those.
    tail = mass if len(cuts) < 2 else np.minimum(mass.cumsum(0), mass[::-1].cumsum(0)[::-1])
    ulps = _ulps(size, tail)
    error = (tail * ulps * (np.abs(values) + slope * size)).sum(axis=0)
    if precision := law.precision:
        spread = np.abs(values - value) + slope * np.abs(mean - (mass * mean).sum(axis=0))
        error += ((precision * tail + ndtr(-law.reach)) * (spread + np.abs(values))).sum(axis=0)
    if not payoff.regularity.continuous:
        nudged = law.cell_moments(cuts + ulps[1:] * np.abs(cuts), 1)[0]
        point = mass.max(axis=0) == 1
        error += np.where(point, 0.0, (np.abs(nudged - mass) * np.abs(values)).sum(axis=0))
    return value, error, 2 * len(mean)
