"""Scans a payoff along lines through the normal draws, further out than a grid or a sample goes.

The scan is a heuristic: it knows nothing of what lies off its lines.
"""

import math
from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.estimate import ConvergenceError
from qframe.core.types import Array
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.vector import Multivariate
from qframe.estimators.controls import Section
from qframe.payoffs.base import Payoff, label
from qframe.payoffs.evaluation import evaluate_with_errors

_MAX_LINES = 32
# Lines pass this far from the centre, where a product of coordinates would vanish.
_OFF_CENTRE = 0.1

# Each half of a line is scanned in even steps. Any sample sees the bulk, and may miss the tail.
_STEP = 0.25
_NEAR = np.arange(0.0, 8.1, _STEP)
_IN_TAIL = _NEAR > 3
_TAIL_MASSES = (ndtr(_STEP - _NEAR) - ndtr(-_NEAR))[_IN_TAIL]
# Deviations so far out that the integrand, payoff times density, must have died away there.
_FAR = np.array([13.0, 14.0, 15.0])
# Out there, an integrand below this share of the tolerance does not matter, even if it rises.
_NEGLIGIBLE = 1e-12
# The second difference of the integrand's logarithm is -1 under log-normal growth, which the
# density overtakes in the end. It is about 0 or more where the expectation is infinite.
_TURNING_BACK = -0.5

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
        far_integrands: The payoff's change from the centre times the density, at `_FAR`.
    """

    payoff: Payoff
    surprises: Array
    largest_jump: float
    far_integrands: Array
    evaluations: int

    def missed_by(self, samples: int) -> float:
        """The part of the expectation that lies where this many samples seldom go."""
        seldom = samples * _TAIL_MASSES < _SELDOM
        heights = np.maximum(self.surprises[:, seldom], self.largest_jump)
        return float((heights @ _TAIL_MASSES[seldom]).max())

    @np.errstate(all="ignore")
    def require_finite(self, tol: float) -> None:
        """Raise `ConvergenceError` if far out the integrand still rises, and matters to `tol`."""
        first, second, third = np.log(self.far_integrands.T)
        rising = (third >= second) & (second > np.log(_NEGLIGIBLE * tol)) & np.isfinite(third)
        if np.any(rising & (first - 2 * second + third > _TURNING_BACK)):
            raise ConvergenceError(
                f"The expectation is infinite: {label(self.payoff)} grows faster than a tail of "
                "the law decays."
            )
        if rising.any():
            raise ConvergenceError(
                f"The expectation is out of reach: {label(self.payoff)} draws its mean from beyond "
                f"{_FAR[-1]:g} standard deviations. Check the law's scale, and any exponent."
            )


@np.errstate(all="ignore")
def scan_tails(payoff: Payoff, law: Multivariate) -> TailScan:
    """Look for steep growth along `lines_through`, and for jumps unless the payoff is verified."""
    near, far = _half_lines(lines_through(payoff, law))
    usual, tail = np.nanmax(near[:, ~_IN_TAIL]), near[:, _IN_TAIL]
    surprises = np.where((tail > _SURPRISE * usual) & np.isfinite(tail), tail, 0.0)

    if not payoff.verified:
        # A joint event, in which all the coordinates are low or high, lies along the diagonal.
        size = len(law.drivers)
        diagonal = Section(payoff, np.zeros(size), np.full(size, 1 / math.sqrt(size)), law, True)
        diagonal_near, diagonal_far = _half_lines([diagonal])
        near, far = np.vstack([near, diagonal_near]), np.vstack([far, diagonal_far])
    jump = 0.0 if payoff.verified else _largest_jump(near)
    return TailScan(payoff, surprises, jump, far * normal_density(_FAR), near.size + far.size)


def _half_lines(lines: list[Payoff]) -> tuple[Array, Array]:
    """How far the payoff is from its value at the centre: at `_NEAR`, and at `_FAR`."""
    z = np.outer([1.0, -1.0], np.concatenate([_NEAR, _FAR]))
    values = np.concatenate([evaluate_with_errors(line, z)[0] for line in lines])
    change = np.abs(values - values[:, :1])
    return change[:, : len(_NEAR)], change[:, len(_NEAR) :]


def _largest_jump(near: Array) -> float:
    """The largest change over a step that stands out from those on both sides of it; else 0."""
    steps = np.abs(np.diff(near, axis=1))
    before, step, after = steps[:, :-2], steps[:, 1:-1], steps[:, 2:]
    jumps = (step > _JUMP * np.maximum(before, after)) & np.isfinite(step)
    return float(step[jumps].max(initial=0.0))
