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
_SEEN = np.linspace(0.0, 3.0, 4)
_FAR = np.arange(3.25, 8.1, 0.25)
_MASSES = ndtr(0.25 - _FAR) - ndtr(-_FAR)
_FARTHEST = np.array([14.0, 15.0])


def lines(payoff: Payoff, law: Multivariate) -> list[Payoff]:
    """The payoff as a function of one draw: where each asset moves most, or else on each axis."""
    if own := payoff.tail_lines(_MAX_LINES):
        return list(own)
    axes = np.eye(_MAX_LINES, len(law.drivers))[: len(law.drivers)]
    # Off the centre, where a product of coordinates would vanish.
    return [Section(payoff, 0.1 * (1 - axis), axis, law, True) for axis in axes]


class Tails:
    """What one trade's payoff does beyond three deviations. Refuses an infinite expectation."""

    @np.errstate(all="ignore")
    def __init__(self, payoff: Payoff, law: Multivariate) -> None:
        z = np.outer([1.0, -1.0], np.concatenate([_SEEN, _FAR, _FARTHEST]))
        values = np.array([evaluate_with_errors(line, z)[0] for line in lines(payoff, law)])
        self.evaluations = values.size
        change = np.abs(values - values[..., :1]).reshape(-1, z.shape[1])
        seen, far, farthest = np.split(change, [len(_SEEN), -2], axis=1)
        inner, outer = (farthest * normal_density(_FARTHEST)).T
        if np.any((outer >= inner) & (inner > 1e-30 * np.nanmax(seen)) & np.isfinite(outer)):
            raise ConvergenceError(
                f"The expectation is infinite, or out of reach: {label(payoff)} grows faster than "
                "a tail of the law decays."
            )
        # Ordinary growth shows in a sample's skew. Only what dwarfs the bulk can surprise it.
        surprise = np.where((far > 10 * np.nanmax(seen)) & np.isfinite(far), far, 0.0)
        self._terms: Array = surprise * _MASSES

    def missed_by(self, samples: int) -> float:
        """The part of the expectation that lies where this many samples seldom go."""
        return float(self._terms[:, samples * _MASSES < 2].sum(axis=1).max())
