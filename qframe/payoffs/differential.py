"""How a payoff's expectation moves with a normal or a log-normal law.

Only the derivatives in the forwards are needed. That in a covariance follows from the heat
equation: at fixed forwards it is `gamma[i, j] / 2`, times `forward[i] * forward[j]` if the law is
log-normal.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, final

import attrs
import numpy as np

from qframe.core.types import Array, Floats


class ForwardGreeks(NamedTuple):
    """An expectation, and its derivatives in the means of the `d` entries of the vector.

    Attributes:
        delta: Of shape `(d,)`.
        gamma: Of shape `(d, d)`.
    """

    value: Floats
    delta: Array
    gamma: Array


class Differential(ABC):
    """A function of standard normal draws whose mean is the `ForwardGreeks` of one trade.

    `greeks` averages it over a Gauss grid or over Sobol points, which also give the errors.
    """

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many it takes, in order of importance."""

    @abstractmethod
    def summed(self, z: Array, weights: Array) -> ForwardGreeks:
        """The weighted sum over the points `z`, of shape `(n, draws)`."""

    @property
    def smooth(self) -> bool:
        """Whether it has derivatives of every order, between any `breaks`."""
        return False

    @property
    def breaks(self) -> Sequence[float]:
        """If it takes one draw: where it jumps, or bends sharply."""
        return ()

    def aligned_with(self, other: "Differential") -> "Differential":
        """The same in law, on axes close to those of `other`, a slightly different trade's."""
        return self


@final
@attrs.frozen(eq=False)
class Combination(Differential):
    """That of `constant` plus a sum of payoffs, each times its factor."""

    factors: Sequence[float]
    parts: Sequence[Differential]
    constant: float

    @property
    def draws(self) -> int:
        return max(part.draws for part in self.parts)

    def summed(self, z: Array, weights: Array) -> ForwardGreeks:
        each = zip(*(part.summed(z[:, : part.draws], weights) for part in self.parts), strict=True)
        value, delta, gamma = (np.tensordot(self.factors, figures, 1) for figures in each)
        return ForwardGreeks(value + self.constant * weights.sum(), delta, gamma)

    @property
    def smooth(self) -> bool:
        return all(part.smooth and (self.draws == 1 or not part.breaks) for part in self.parts)

    @property
    def breaks(self) -> Sequence[float]:
        return [point for part in self.parts for point in part.breaks]

    def aligned_with(self, other: Differential) -> Differential:
        if not (isinstance(other, type(self)) and len(other.parts) == len(self.parts)):
            return self
        pairs = zip(self.parts, other.parts, strict=True)
        return attrs.evolve(self, parts=[own.aligned_with(its) for own, its in pairs])
