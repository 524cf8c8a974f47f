"""Tests what a payoff declares against its values, before a method relies on it.

It is a heuristic that looks at a few dozen points, usually in one call.
The scan calls it across the law, and again around any break that it finds undeclared.
"""

import math

import numpy as np

from qframe.core.batch import batch_shape, flatten, take
from qframe.core.errors import InputError
from qframe.core.types import EPS, Array, Mask
from qframe.distributions.base import Univariate
from qframe.integrators.exact import sorted_breaks
from qframe.payoffs.base import Payoff, label
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors
from qframe.payoffs.regularity import Regularity

# Normal quantiles, offset so that none is the median, where a payoff is often singular.
_Z = np.linspace(-6.0, 6.0, 31) + 0.013
# Points are added on either side of a break, at this share of the central points' spacing, or at
# the second share of the break itself if that is more.
_BREAK_GAP, _MIN_BREAK_GAP = 1e-3, 1e-9
# The error allowed to a value, relative to the terms that it is made of.
_ROUNDING = 1e-12
# A step below this share of the payoff's size may be the noise of an inner solver.
_MIN_JUMP = 1e-6
# A suspected jump is searched for in 16 parts of its interval, with one more on either side, and
# then in the part that holds it. Twelve such zooms use up the digits of a float.
_ZOOM = np.arange(-1, 18) / 16
_MAX_ZOOMS = 12


def spot_check(payoff: Payoff, law: Univariate) -> None:
    """Raise `InputError` if values across the law contradict the payoff's `regularity`."""
    if payoff.verified or not (len(payoff.breaks) or declares_shape(payoff.regularity)):
        return
    if not (shape := batch_shape(payoff, law)):
        check_declaration(payoff, law.from_normal(_Z))
    elif count := math.prod(shape):
        # Trades of one class share their code, so a few of them speak for the rest.
        trades = flatten((payoff, law), shape)
        for index in sorted({0, count // 2, count - 1}):
            one_payoff, one_law = take(trades, index)
            check_declaration(one_payoff, one_law.from_normal(_Z))


@np.errstate(all="ignore")
def check_declaration(payoff: Payoff, x: Array) -> None:
    """Check one trade's payoff on increasing points `x`, and on either side of its breaks."""
    cuts, declared = _finite_breaks(payoff), payoff.regularity
    if not declares_shape(declared):
        return
    polygonal = declared.piecewise_affine and declared.continuous
    x = _test_points(x, cuts, polygonal)
    if len(x) < 4 or not math.isfinite(x[-1] - x[0]):
        return

    # The slope of each chord, the change from one to the next, and what rounding allows to each.
    values = evaluate(payoff, x)
    step = x[1:] - x[:-1]
    slope = (values[1:] - values[:-1]) / step
    turn = slope[1:] - slope[:-1]
    magnitude, steepness = np.abs(values), np.abs(slope)
    # A flat piece may be a difference of steep lines, as in a call spread, and has their rounding.
    size = np.abs(x[1:]) * (steepness.max() if declared.piecewise_affine else steepness)
    size += magnitude[1:] + magnitude[:-1]
    size += np.sort(size)[len(size) // 2]
    slope_noise = _ROUNDING * size / step
    turn_noise = slope_noise[1:] + slope_noise[:-1]

    def refuse(claim: str, wrong: Mask) -> None:
        """`wrong` has an entry for each chord, or for each pair of neighbouring chords."""
        if np.count_nonzero(wrong):
            k = int(np.argmax(wrong))
            place = f"its values between x = {x[k]:.6g} and {x[k + len(x) - len(wrong)]:.6g}"
            raise _false_declaration(payoff, claim, f"{place} contradict that")

    if declared.piecewise_affine:
        # No break lies strictly between the outer two of three points.
        in_one_piece = cuts.searchsorted(x[2:], "left") == cuts.searchsorted(x[:-2], "right")
        bent = in_one_piece & (np.abs(turn) > turn_noise)
        if np.count_nonzero(bent):
            if declared.continuous:
                _refuse_jump(payoff, x, values, size, cuts)
            refuse("is affine between its breaks" + " and continuous" * polygonal, bent)
    elif declared.continuous or declared.smoothness:
        _refuse_jump(payoff, x, values, size, cuts)
    if declared.convex:
        refuse("is convex", turn < -turn_noise)
    if declared.concave:
        refuse("is concave", turn > turn_noise)
    if declared.slopes and polygonal:
        for k, side, limit in zip((0, -1), ("left", "right"), declared.slopes, strict=True):
            if not abs(slope[k] - limit) <= slope_noise[k]:
                claim = f"has the limiting slope {limit:.12g} on the {side}"
                raise _false_declaration(payoff, claim, f"its slope there is {slope[k]:.12g}")
    elif declared.slopes and (declared.convex or declared.concave):
        low, high = declared.slopes if declared.convex else declared.slopes[::-1]
        outside = (slope < low - slope_noise) | (slope > high + slope_noise)
        refuse(f"has the limiting slopes {declared.slopes}", outside)
    if (lipschitz := declared.lipschitz) is not None:
        refuse(f"has the Lipschitz constant {lipschitz:g}", steepness > lipschitz + slope_noise)
    if (constant := declared.derivative_constant) is not None:
        # Neighbouring slopes are means of f' at points that are on average this far apart.
        limit = constant * ((x[2:] - x[:-2]) / 2) ** (min(declared.smoothness, 2.0) - 1)
        refuse(f"has the derivative constant {constant:g}", np.abs(turn) > limit + turn_noise)


def declares_shape(declared: Regularity) -> bool:
    """Whether there is any claim that values could contradict."""
    flags = declared.piecewise_affine, declared.continuous, declared.convex, declared.concave
    has_constant = declared.lipschitz is not None or declared.derivative_constant is not None
    return any(flags) or declared.smoothness > 0 or has_constant


def _finite_breaks(payoff: Payoff) -> Array:
    try:
        cuts = sorted_breaks(payoff, 0)
    except (TypeError, ValueError):
        cuts = np.full(1, np.nan)
    if cuts.ndim != 1 or not all(map(math.isfinite, cuts.tolist())):
        raise InputError(f"{label(payoff)}: breaks must be finite numbers, got {payoff.breaks}.")
    return cuts


def _test_points(x: Array, cuts: Array, polygonal: bool) -> Array:
    """`x` and points on either side of the breaks among them, increasing and distinct.

    A polygonal payoff, continuous and piecewise affine, may be priced from its outer slopes alone.
    It is tested around all its breaks, and at each, where the lines on both sides must meet.
    """
    points, breaks = x.tolist(), cuts.tolist()
    middle, first, last = len(points) // 2, points[0], points[-1]
    gap = _BREAK_GAP * (points[middle + 1] - points[middle])
    for cut in breaks:
        if polygonal or first < cut < last:
            offset = max(gap, _MIN_BREAK_GAP * abs(cut))
            points += cut - 2 * offset, cut - offset, cut + offset, cut + 2 * offset
    distinct = set(points).union(breaks) if polygonal else set(points).difference(breaks)
    return np.sort(np.fromiter(distinct, float, len(distinct)))


def _excess_rise(x: Array, values: Array) -> Array:
    """How much more each inner chord rises or falls than the slopes on both sides of it explain.

    It is about the size of a jump under the chord, and not positive where the slope is monotone.
    """
    step = x[1:] - x[:-1]
    slope = (values[1:] - values[:-1]) / step
    before, inner, after = slope[:-2], slope[1:-1], slope[2:]
    excess = np.maximum(inner - np.maximum(before, after), np.minimum(before, after) - inner)
    return excess * step[1:-1]


def _refuse_jump(payoff: Payoff, x: Array, values: Array, size: Array, cuts: Array) -> None:
    """Zoom in on the likeliest jump. A steep stretch flattens out, and a jump keeps its height."""
    continuous, excess = payoff.regularity.continuous, _excess_rise(x, values)
    if not continuous:  # It may jump at a break.
        excess[cuts.searchsorted(x[1:-2]) != cuts.searchsorted(x[2:-1])] = 0.0
    noise = _MIN_JUMP * size[1:-1] + _ROUNDING * (1 + np.abs(x[1:-2]))
    k = int((excess / noise).argmax())
    if not (height := excess[k]) > noise[k]:
        return
    for _ in range(_MAX_ZOOMS):
        left, right = x[k + 1], x[k + 2]
        if right - left < 4 * len(_ZOOM) * EPS * abs(left):  # The parts would not be distinct.
            break
        x = left + (right - left) * _ZOOM
        x[-2] = right
        excess = _excess_rise(x, evaluate_with_errors(payoff, x)[0])
        k = int(excess.argmax())
        if not excess[k] > height / 2:
            return
    claim = "is continuous" if continuous else "is continuous between its breaks"
    raise _false_declaration(payoff, claim, f"it jumps at x = {x[k + 1]:.6g}")


def _false_declaration(payoff: Payoff, claim: str, evidence: str) -> InputError:
    return InputError(
        f"{label(payoff)} declares that it {claim}, but {evidence}. Correct the declaration, "
        "or subclass Payoff, which declares nothing."
    )
