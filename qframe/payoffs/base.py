"""The abstract payoff, and the bases that declare more."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.fields import Component
from qframe.core.types import Array, Real
from qframe.payoffs.regularity import Regularity

_UNDECLARED = Regularity()


class Payoff(Component):
    """A vectorised function, with what is known of its shape.

    Sums and multiples of payoffs are payoffs. A class that sets `batched = True` may hold arrays
    in its fields, and is then called on points of shape `(n, trades)`.
    """

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Map `n` scalars, of shape `(n,)`, or vectors, of shape `(n, d)`, to shape `(n,)`."""

    @property
    def breaks(self) -> Sequence[Real]:
        """The points where the payoff or a derivative of it jumps or blows up, in any order."""
        return ()

    @property
    def regularity(self) -> Regularity:
        """All else that is declared."""
        return _UNDECLARED

    @property
    def order(self) -> float | None:
        """The order in `1 / N` that the paper proves for the cubature; `None` if it proves none."""
        return self.regularity.order

    @property
    def _trusted(self) -> bool:
        """Whether qframe's own tests vouch for the declaration, so that no spot check is due."""
        return type(self).__module__.startswith("qframe.")

    @property
    def _nested(self) -> bool:
        """Whether each value takes an adaptive integral, so that few can be afforded."""
        return False

    @property
    def _factored(self) -> bool:
        """Whether its axes are factors in order of importance, and it gives its own `_lines`."""
        return False

    def _lines(self, limit: int) -> Sequence["Payoff"]:
        """Up to `limit` functions of one draw, along which a rare region would show."""
        return ()

    def _turned_like(self, other: "Payoff") -> "Payoff":
        """The same payoff in law, on axes as close as can be to those of `other`."""
        return self

    def _with_errors(self, x: Array) -> tuple[Array, Array | None]:
        """The values, and their errors if they are themselves computed by integration."""
        return self(x), None

    def __add__(self, other: Any) -> "Payoff":
        from qframe.payoffs.combination import combine

        return combine((1.0, self), (1.0, other))

    def __sub__(self, other: Any) -> "Payoff":
        from qframe.payoffs.combination import combine

        return combine((1.0, self), (-1.0, other))

    def __mul__(self, factor: Real) -> "Payoff":
        from qframe.payoffs.combination import combine

        return combine((factor, self))

    def __radd__(self, other: Any) -> "Payoff":
        return self.__add__(other)

    def __rsub__(self, other: Any) -> "Payoff":
        return (-self).__add__(other)

    def __rmul__(self, factor: Real) -> "Payoff":
        return self.__mul__(factor)

    def __neg__(self) -> "Payoff":
        return self * -1.0

    def __truediv__(self, divisor: Real) -> "Payoff":
        if np.any(np.equal(divisor, 0)):
            raise self._refuse("cannot be divided by 0.")
        return self.__mul__(np.divide(1.0, divisor))

    # Makes `array * payoff` call `__rmul__`.
    __array_ufunc__: Any = None


class PiecewiseAffinePayoff(Payoff):
    """A payoff that is affine between its `breaks`. Its expectation is computed exactly."""

    @property
    @abstractmethod
    def breaks(self) -> Sequence[Real]:
        """Every kink and jump."""

    @property
    def regularity(self) -> Regularity:
        """Read off the values beside the breaks. A batch gets what holds for all its trades."""
        knots = np.sort(np.array(np.broadcast_arrays(*(list(self.breaks) or [0.0])), float), axis=0)
        span = np.abs(knots).max(axis=0, keepdims=True) + 1
        edges = np.concatenate([knots[:1] - span, knots, knots[-1:] + span])
        third = np.diff(edges, axis=0) / 3
        with np.errstate(all="ignore"):
            near, far = self._at(edges[:-1] + third), self._at(edges[1:] - third)
            third = third.reshape(third.shape + (1,) * (near.ndim - third.ndim))
            slope = (far - near) / third
        noise = 1e-12 * np.maximum(np.abs(near), np.abs(far)).max(axis=0)
        # A piece of no width, between equal breaks, takes the slope of the one before it.
        for k in range(1, len(slope)):
            slope[k] = np.where(third[k] > 0, slope[k], slope[k - 1])
        continuous = bool(np.all(np.abs((2 * near - far)[1:] - (2 * far - near)[:-1]) <= noise))
        bend = np.diff(slope, axis=0) * np.maximum(third[1:], third[:-1])
        return Regularity(
            piecewise_affine=True,
            continuous=continuous,
            convex=continuous and bool(np.all(bend >= -noise)),
            concave=continuous and bool(np.all(bend <= noise)),
            slopes=(slope[0], slope[-1]),
        )

    def _at(self, x: Array) -> Array:
        missing = len(batch_shape(self)) - (x.ndim - 1)
        return np.asarray(self(x.reshape(len(x), *(1,) * missing, *x.shape[1:])), float)


class ConvexPayoff(Payoff):
    """A convex, locally Lipschitz payoff. `Bracket` proves bounds on its expectation."""

    @property
    def slopes(self) -> tuple[Real, Real] | None:
        """The limits of the slope at -∞ and +∞, if they are known and finite."""
        return None

    @property
    def regularity(self) -> Regularity:
        slopes = self.slopes
        lipschitz = None if slopes is None else np.maximum(np.abs(slopes[0]), np.abs(slopes[1]))
        return Regularity(
            continuous=True, convex=True, smoothness=1.0, slopes=slopes, lipschitz=lipschitz
        )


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
            raise self._refuse(f"holder_exponent must be in (0, 1], got {self.holder_exponent}.")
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
