"""Scans a payoff along lines through the normal draws, further out than a grid or a sample goes.

The scan is a heuristic: it knows nothing of what lies off its lines.
"""

import math
from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.types import Array
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Multivariate, drivers_of
from qframe.estimators.controls import Section
from qframe.integrators.divergence import infinite, out_of_reach, tail_trend
from qframe.integrators.lines import values_on_lines
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

_MAX_LINES = 32
# Lines pass this far from the centre, where a product of coordinates would vanish.
_OFF_CENTRE = 0.1

# Each half of a line is scanned in even steps. Any sample sees the bulk, and may miss the tail.
_STEP = 0.25
_NEAR = np.arange(0.0, 8.1, _STEP)
_BULK = 3
_IN_TAIL = _NEAR > _BULK
_TAIL_MASSES = (ndtr(_STEP - _NEAR) - ndtr(-_NEAR))[_IN_TAIL]
# Deviations so far out that the integrand, payoff times density, must have died away there.
_FAR = 15.0
# Out there, an integrand below this share of the tolerance does not matter, even if it rises.
_NEGLIGIBLE = 1e-12

# Ordinary growth shows in a sample's skew. Only tail values this many times those of the bulk can
# take it by surprise.
_SURPRISE = 10
# A change over one step is a jump if it is this many times the changes before and after it.
_JUMP = 4
# A stretch of tail counts as missed if a sample expects fewer points than this in it.
_SELDOM = 2


def lines_through(payoff: Payoff, law: Multivariate) -> list[Payoff]:
    """The payoff as a function of one draw: along its own `tail_lines`, or else on each axis."""
    if declared := payoff.tail_lines(_MAX_LINES):
        return list(declared)
    axes = np.eye(min(len(law.drivers), _MAX_LINES), len(law.drivers))
    return [Section(payoff, _OFF_CENTRE * (1 - axis), axis, law, True) for axis in axes]


@final
@attrs.frozen(eq=False)
class TailScan:
    """What one trade's payoff does along lines. Arrays have one row for each half of a line.

    Attributes:
        surprises: At each step of the tail, a value far above those of the bulk; else 0.
        largest_jump: The height of the largest jump on any line. It may bound a region far rarer
            than that part of the line, so it is allowed for wherever a sample seldom goes.
    """

    surprises: Array
    largest_jump: float
    evaluations: int

    def missed_by(self, samples: int) -> float:
        """The part of the expectation that lies where this many samples seldom go."""
        seldom = samples * _TAIL_MASSES < _SELDOM
        heights = np.maximum(self.surprises[:, seldom], self.largest_jump)
        return float((heights @ _TAIL_MASSES[seldom]).max())


@np.errstate(all="ignore")
def require_finite(payoff: Payoff, law: Multivariate, tol: float) -> int:
    """Raise `ConvergenceError` if on some line the integrand diverges, or still rises far out.

    Returns the evaluations that it took.
    """
    lines, distances = lines_through(payoff, law), [_FAR]
    if not payoff.tail_lines(limit=1):
        lines += [_diagonal(payoff, law), *_beside_scale_draws(payoff, law)]
        distances.append(min(driver.reach for driver in drivers_of(law)))
    ends = np.outer(distances, [1.0, -1.0]).ravel()
    least, evaluations = _NEGLIGIBLE * tol, len(lines) * (1 + len(ends))
    for line, values in zip(lines, values_on_lines(lines, np.append(0.0, ends)), strict=True):
        centre = values[0] if np.isfinite(values[0]) else 0.0
        # A value that is not finite is followed up too.
        doubtful = ~(np.abs(values[1:] - centre) * normal_density(ends) <= least)
        if not doubtful.any():
            continue
        trend = tail_trend(lambda z: _values(line, z) - centre, ends[doubtful])  # noqa: B023
        evaluations += trend.evaluations * len(trend.end)
        matters = (trend.integrand > least) & (np.abs(trend.end) > _BULK)
        if np.any(matters & trend.diverges):
            raise infinite(payoff, "a tail")
        if (rising := matters & trend.rising).any():
            place = f"{abs(trend.end[rising][0]):.3g} standard deviations"
            raise out_of_reach(payoff, "a tail", place)
    return evaluations


def _diagonal(payoff: Payoff, law: Multivariate) -> Payoff:
    """A joint event, in which all the coordinates are low or high, lies along this line."""
    size = len(law.drivers)
    return Section(payoff, np.zeros(size), np.full(size, 1 / math.sqrt(size)), law, True)


def _beside_scale_draws(payoff: Payoff, law: Multivariate) -> list[Payoff]:
    """Lines along each draw that is not normal, with the others at opposite, uneven values.

    Such a draw may scale the others, as in Student's law, and their signs then choose the tail.
    """
    size = len(law.drivers)
    scales = [k for k, driver in enumerate(law.drivers) if driver is not STANDARD_NORMAL]
    others = np.random.default_rng(0).standard_normal(size)
    axes = [np.eye(1, size, k)[0] for k in scales[: _MAX_LINES // 2]]
    return [Section(payoff, s * others * (1 - a), a, law, True) for a in axes for s in (1, -1)]


def _values(line: Payoff, z: Array) -> Array:
    return evaluate_with_errors(line, z)[0]


@np.errstate(all="ignore")
def scan_tails(payoff: Payoff, law: Multivariate) -> TailScan:
    """Look for steep growth along `lines_through`, and for jumps unless the payoff is verified."""
    near = _half_lines(lines_through(payoff, law))
    usual, tail = np.nanmax(near[:, ~_IN_TAIL]), near[:, _IN_TAIL]
    surprises = np.where((tail > _SURPRISE * usual) & np.isfinite(tail), tail, 0.0)

    if not payoff.verified:
        near = np.vstack([near, _half_lines([_diagonal(payoff, law)])])
    jump = 0.0 if payoff.verified else _largest_jump(near)
    return TailScan(surprises, jump, near.size)


def _half_lines(lines: list[Payoff]) -> Array:
    """How far the payoff is from its value at the centre, at `_NEAR`."""
    values = values_on_lines(lines, np.append(_NEAR, -_NEAR)).reshape(-1, len(_NEAR))
    return np.asarray(np.abs(values - values[:, :1]))


def _largest_jump(near: Array) -> float:
    """The largest change over a step that stands out from those on both sides of it; else 0."""
    steps = np.abs(np.diff(near, axis=1))
    before, step, after = steps[:, :-2], steps[:, 1:-1], steps[:, 2:]
    jumps = (step > _JUMP * np.maximum(before, after)) & np.isfinite(step)
    return float(step[jumps].max(initial=0.0))
