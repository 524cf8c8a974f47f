"""A second factor that moves with one asset's price, such as its variance."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate


class Coefficients(NamedTuple):
    """Of a positive price `S` and a factor `Y`, driven by Brownian motions `W` and `Z`.

    `dS / S = drift dt + vol dW`, `dY = factor_drift dt + factor_vol dZ`, `dW dZ = correlation dt`.
    """

    drift: Real
    vol: Real
    factor_drift: Real
    factor_vol: Real
    correlation: Real


class Factor(ABC):
    """What a model of one asset declares if its price is a diffusion with one more factor."""

    @property
    @abstractmethod
    def today(self) -> float:
        """The factor's value now."""

    @abstractmethod
    def law(self, time: float) -> Univariate:
        """Roughly where the factor lies at a later `time`, within the values that it can take.

        It only places the grid, so the right mean, spread and support are enough.
        """

    @abstractmethod
    def coefficients(self, time: float, price: Array, factor: Array) -> Coefficients:
        """At a column of prices and a row of the factor's values. Each broadcasts to their table.

        They must not change with `time` between the model's `changes`. If none has a row for each
        price, calls and puts of all strikes share one solution.
        """
