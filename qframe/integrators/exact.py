"""The expectation of a piecewise affine payoff `f`, in closed form.

On each piece `f` is affine, so `E[f(X)] = Σ P(piece) f(E[X | piece])`. A call, a put or any other
continuous payoff with one kink has a shorter formula, where the law gives an option's time value:

    E[f(X)] = f(E[X]) + (right slope - left slope) * time value at the kink.

The only error is rounding, which is estimated to first order.
"""

from typing import cast

import numpy as np
from scipy.special import ndtr

from qframe.core.types import EPS, Array, Floats, Real
from qframe.distributions.base import Univariate
from qframe.numerics.scalars import where
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors

# The relative step of a forward difference. The slope only weighs rounding, so few digits will do.
_SLOPE_STEP = 1e-7
# Keeps the logarithm of an empty tail finite.
_SMALLEST_TAIL = 1e-320


def sorted_breaks(payoff: Payoff, axes: int) -> Array:
    """The breaks in order on the first axis, with `axes` more that broadcast against trades."""
    breaks = payoff.breaks
    if len(breaks) == 1:
        cuts = np.asarray(breaks[0], float)[None]
    else:
        cuts = np.sort(np.array(np.broadcast_arrays(*breaks), float), axis=0)
    return cuts.reshape(len(cuts), *(1,) * (axes + 1 - cuts.ndim), *cuts.shape[1:])


def piece_slopes(payoff: Payoff, cuts: Array) -> Array:
    """The slope of a piecewise affine payoff between each of its `sorted_breaks`.

    It is measured at the thirds of each piece, clear of any jump. An empty piece gets 0.
    """
    knots = cuts if len(cuts) else np.zeros((1, *cuts.shape[1:]))
    span = np.abs(knots).max(axis=0, keepdims=True) + 1
    edges = np.concatenate([knots[:1] - span, cuts, knots[-1:] + span])
    third = np.diff(edges, axis=0) / 3
    first, second = (evaluate(payoff, x) for x in (edges[:-1] + third, edges[1:] - third))
    return np.asarray((second - first) / np.where(third > 0, third, 1.0))


@np.errstate(all="ignore")
def affine_value(payoff: Payoff, law: Univariate, axes: int) -> Array:
    """The expectation for trades on `axes` axes. It is not finite where a piece has no mean."""
    if option := _by_time_value(payoff, law, with_error=False):
        return np.asarray(option[0])
    mass, mean = _piece_moments(law, sorted_breaks(payoff, axes))
    return np.asarray((mass * evaluate_with_errors(payoff, mean)[0]).sum(axis=0))


@np.errstate(all="ignore")
def affine_value_and_error(
    payoff: Payoff, law: Univariate, axes: int
) -> tuple[Floats, Floats, int]:
    """As `affine_value`, with the effect of rounding and the number of evaluations."""
    if option := _by_time_value(payoff, law, with_error=True):
        return *option, 1
    return _by_pieces(payoff, law, sorted_breaks(payoff, axes))


def approximate_option(payoff: Payoff, law: Univariate) -> tuple[Array, Array] | None:
    """A call's or a put's value and error from the law's `approximate_time_value`, if any."""
    if (slopes := _option_slopes(payoff)) is None:
        return None
    if (quick := law.approximate_time_value(payoff.breaks[0])) is None:
        return None
    forward, time_value, error = map(np.asarray, quick)
    intrinsic, bend = payoff(forward), slopes[1] - slopes[0]
    size = np.abs(intrinsic) + np.abs(forward) * np.maximum(*map(np.abs, slopes))
    rounding = _relative_rounding(np.abs(forward), 1.0) * size
    value, error = intrinsic + bend * time_value, np.abs(bend) * error + rounding
    return value, np.where(np.isfinite(value) & (error >= 0), error, np.inf)


def _option_slopes(payoff: Payoff) -> tuple[Real, Real] | None:
    """Those of a piecewise affine payoff that is batched, and has one kink and no jump."""
    if not (len(payoff.breaks) == 1 and payoff.batched):
        return None
    declared = payoff.regularity
    return declared.slopes if declared.continuous else None


def _by_time_value(
    payoff: Payoff, law: Univariate, with_error: bool
) -> tuple[Floats, Floats] | None:
    """The intrinsic value at the forward plus the time value; `None` if that does not apply.

    Also returns the rounding error if it is asked for, and otherwise NaN.
    """
    if (slopes := _option_slopes(payoff)) is None:
        return None
    if (closed_form := law.time_value(strike := payoff.breaks[0])) is None:
        return None
    # One trade has floats here. They act as arrays do, and are quicker left as they are.
    forward, time_value, term_size = cast("tuple[Array, Array, Array]", closed_form)
    left, right = slopes
    value = np.asarray(payoff(forward))[()] + (right - left) * time_value
    if not with_error:
        return value, np.nan

    # Every term is rounded. The time value is itself a difference of two, of `term_size` each.
    slope_at_forward = where(forward >= strike, right, left)
    size = abs(value) + abs(forward * slope_at_forward) + 2 * abs((right - left) * term_size)
    tail = abs(term_size) / (abs(forward) + abs(term_size))
    return value, (_relative_rounding(abs(forward), tail) + law.precision) * size


def _piece_moments(law: Univariate, cuts: Array) -> tuple[Array, Array]:
    """The mass and the mean of each piece. Rounding must not carry a mean over a jump."""
    mass, mean = law.cell_moments(cuts, 1)
    mean = np.where(mass > 0, mean, 0.0)
    if len(cuts):
        np.maximum(mean[1:], np.nextafter(cuts, np.inf), out=mean[1:])
        np.minimum(mean[:-1], cuts, out=mean[:-1])
    return mass, mean


def _by_pieces(payoff: Payoff, law: Univariate, cuts: Array) -> tuple[Array, Array, int]:
    """`Σ mass * payoff(mean)` over the pieces, its error, and the number of evaluations."""
    mass, mean = _piece_moments(law, cuts)
    size = np.abs(mean)

    # One call gives the value at each mean, and at a point beside it in the same piece.
    step = _SLOPE_STEP * size
    if len(cuts):
        step[:-1] = np.minimum(step[:-1], (cuts - mean[:-1]) / 2)
    beside = mean + step
    both = evaluate_with_errors(payoff, np.concatenate([mean, beside]))[0]
    values, values_beside = both[: len(mean)], both[len(mean) :]
    value = (mass * values).sum(axis=0)
    slope = np.fmax(np.abs((values_beside - values) / (beside - mean)), 0.0)

    # The rounding of masses and means. An inner piece is the difference of two tails, and has
    # the rounding error of those. A piece's mean may be near 0 only by cancelling the law's.
    tail = mass if len(cuts) < 2 else np.minimum(mass.cumsum(0), mass[::-1].cumsum(0)[::-1])
    rounding = np.asarray(_relative_rounding(size, tail))
    centre = (mass * mean).sum(axis=0)
    error = (tail * rounding * (np.abs(values) + slope * np.fmax(size, abs(centre)))).sum(axis=0)

    # A tabulated law has errors of its own, and leaves out the mass beyond its reach.
    if precision := law.precision:
        spread = np.abs(values - value) + slope * np.abs(mean - centre)
        error += ((precision * tail + ndtr(-law.reach)) * (spread + np.abs(values))).sum(axis=0)

    # The rounding of a break moves mass across its jump, unless one piece holds all the mass.
    if not payoff.regularity.continuous:
        gain = law.cell_moments(cuts + rounding[1:] * np.abs(cuts), 1)[0] - mass
        # Each break is rounded on its own, so what crosses the two ends of a piece does not cancel.
        # It is summed from the nearer tail, which keeps its digits.
        from_left, from_right = gain[:-1].cumsum(0), gain[:0:-1].cumsum(0)[::-1]
        crossing = np.abs(np.where(mass[:-1].cumsum(0) < 0.5, from_left, from_right))
        jump_error = (crossing * (np.abs(values[:-1]) + np.abs(values[1:]))).sum(axis=0)
        error += np.where(mass.max(axis=0) == 1, 0.0, jump_error)
    return value, error, 2 * len(mean)


def _relative_rounding(size: Floats, tail: Floats) -> Floats:
    """Heuristic relative rounding of a term with a price of `size` and a probability `tail`.

    Both are computed as exponentials, and `exp(y)` has a relative error of about `EPS * |y|`.
    """
    size, tail = where(size == 0, 1.0, size), where(tail > _SMALLEST_TAIL, tail, _SMALLEST_TAIL)
    ulps: Floats = 4 + 1.5 * abs(np.log(size)) - 2 * np.log(tail)
    return EPS * ulps
