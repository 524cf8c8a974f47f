"""Looks along single lines of the normal draws, further out than a grid or a sample goes."""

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
# Deviations along a line: those that any sample sees, those that it may miss, and two so far out
# that a finite expectation's integrand must be falling between them.
_BULK = np.linspace(0.0, 3.0, 4)
_TAIL_STEP = 0.25
_TAIL = np.arange(3.25, 8.1, _TAIL_STEP)
_TAIL_MASSES = ndtr(_TAIL_STEP - _TAIL) - ndtr(-_TAIL)
_FARTHEST = np.array([14.0, 15.0])
# An integrand that is below this share of the bulk's values out there does not matter.
_NEGLIGIBLE = 1e-30
# Heuristic: ordinary growth shows in a sample's skew. Only values this many times those of the
# bulk can take it by surprise.
_SURPRISE = 10
# A stretch of tail counts as missed if a sample expects fewer points than this in it.
_SELDOM = 2


def lines_through(payoff: Payoff, law: Multivariate) -> list[Payoff]:
    """The payoff as a function of one draw: along its own `tail_lines`, or else on each axis."""
    if declared := payoff.tail_lines(_MAX_LINES):
        return list(declared)
    axes = np.eye(_MAX_LINES, len(law.drivers))[: len(law.drivers)]
    return [Section(payoff, _OFF_CENTRE * (1 - axis), axis, law, True) for axis in axes]


class Tails:
    """What one trade's payoff does beyond three deviations. Refuses an infinite expectation."""

    @np.errstate(all="ignore")
    def __init__(self, payoff: Payoff, law: Multivariate) -> None:
        z = np.outer([1.0, -1.0], np.concatenate([_BULK, _TAIL, _FARTHEST]))
        lines = lines_through(payoff, law)
        values = np.array([evaluate_with_errors(line, z)[0] for line in lines])
        self.evaluations = values.size
        # One row for each half line: how far the payoff is from its value at the centre.
        change = np.abs(values - values[..., :1]).reshape(-1, z.shape[1])
        bulk, tail, farthest = np.split(change, [len(_BULK), -len(_FARTHEST)], axis=1)
        usual = np.nanmax(bulk)

        inner, outer = (farthest * normal_density(_FARTHEST)).T
        if np.any((outer >= inner) & (inner > _NEGLIGIBLE * usual) & np.isfinite(outer)):
            raise ConvergenceError(
                f"The expectation is infinite, or out of reach: {label(payoff)} grows faster than "
                "a tail of the law decays."
            )
        surprises = np.where((tail > _SURPRISE * usual) & np.isfinite(tail), tail, 0.0)
        self._contributions: Array = surprises * _TAIL_MASSES

    def missed_by(self, samples: int) -> float:
        """The part of the expectation that lies where this many samples seldom go."""
        return float(self._contributions[:, samples * _TAIL_MASSES < _SELDOM].sum(axis=1).max())
