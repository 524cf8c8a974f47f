"""Abstract payoffs that declare a shape: piecewise affine, convex, Hölder or smooth."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.fields import is_frozen, refusal
from qframe.core.types import Array, Real
from qframe.payoffs.base import Payoff
from qframe.payoffs.regularity import Regularity

# A jump or a bend below this share of the payoff's size is rounding.
_ROUNDING = 1e-12


class PiecewiseAffinePayoff(Payoff):
    """A payoff that is affine between its `breaks`. Its expectation is computed exactly."""

    @property
    @abstractmethod
    def breaks(self) -> Sequence[Real]:
        """Every kink and jump."""

    @property
    def regularity(self) -> Regularity:
        """Read off the values beside the breaks. A batch gets what holds for all its trades."""
        if not is_frozen(type(self)):
            return _measured(self)
        if "_regularity" not in vars(self):
            vars(self)["_regularity"] = _measured(self)
        remembered: Regularity = vars(self)["_regularity"]
        return remembered


@np.errstate(all="ignore")
def _measured(payoff: Payoff) -> Regularity:
    """The shape of a piecewise affine payoff, from its values at the thirds of each piece."""
    breaks = np.array(np.broadcast_arrays(*(list(payoff.breaks) or [0.0])), float)
    missing_axes = len(batch_shape(payoff)) + 1 - breaks.ndim
    breaks = np.sort(breaks, axis=0).reshape(len(breaks), *(1,) * missing_axes, *breaks.shape[1:])
    span = np.abs(breaks).max(axis=0, keepdims=True) + 1
    edges = np.concatenate([breaks[:1] - span, breaks, breaks[-1:] + span])
    third = np.diff(edges, axis=0) / 3
    first, second = (np.asarray(payoff(x), float) for x in (edges[:-1] + third, edges[1:] - third))

    slope: Array = (second - first) / third
    # A piece of no width, between equal breaks, takes the slope of the one before it.
    for k in range(1, len(slope)):
        slope[k] = np.where(third[k] > 0, slope[k], slope[k - 1])
    at_left_end, at_right_end = 2 * first - second, 2 * second - first
    noise = _ROUNDING * np.maximum(np.abs(first), np.abs(second)).max(axis=0)
    continuous = bool(np.all(np.abs(at_left_end[1:] - at_right_end[:-1]) <= noise))
    bend = np.diff(slope, axis=0) * np.maximum(third[1:], third[:-1])
    return Regularity(
        piecewise_affine=True,
        continuous=continuous,
        convex=continuous and bool(np.all(bend >= -noise)),
        concave=continuous and bool(np.all(bend <= noise)),
        slopes=(slope[0], slope[-1]),
        lipschitz=np.abs(slope).max(axis=0) if continuous else None,
    )


class ConvexPayoff(Payoff):
    """A convex, locally Lipschitz payoff. `Bracket` proves bounds on its expectation."""

    @property
    def slopes(self) -> tuple[Real, Real] | None:
        """The limits of the slope at -∞ and +∞, if they are known and finite."""
        return None

    @property
    def regularity(self) -> Regularity:
        return Regularity(continuous=True, convex=True, smoothness=1.0, slopes=self.slopes)


class HolderPayoff(Payoff):
    """A continuous payoff whose derivative is locally Hölder between its `breaks`."""

    @property
    @abstractmethod
    def holder_exponent(self) -> float:
        """The α in (0, 1] of the derivative. The cubature has order `1 + α`."""

    @property
    def derivative_constant(self) -> Real | None:
        """A `C` with `|f'(x) - f'(y)| <= C |x - y|**α` everywhere. It gives a proved bound."""
        return None

    @property
    def regularity(self) -> Regularity:
        if not 0 < self.holder_exponent <= 1:
            raise refusal(self, f"holder_exponent must be in (0, 1], got {self.holder_exponent}.")
        return Regularity(
            continuous=True,
            smoothness=1 + self.holder_exponent,
            derivative_constant=self.derivative_constant,
        )


class SmoothPayoff(Payoff):
    """A continuous payoff that is smooth between its `breaks`, if it has any."""

    @property
    def derivative_constant(self) -> Real | None:
        """A bound on `|f''|` everywhere. It gives a proved bound."""
        return None

    @property
    def regularity(self) -> Regularity:
        return Regularity(
            continuous=True, smoothness=math.inf, derivative_constant=self.derivative_constant
        )
