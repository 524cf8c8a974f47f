"""Laws that read a table."""

import functools
from abc import abstractmethod
from typing import final

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.cumulant import Cumulant
from qframe_fourier.lewis import time_values
from qframe_fourier.moment_table import MomentTable

# Below this median of the log return, the prices that carry the mean overflow in a square.
_LEAST_MEDIAN = -300.0


class Tabulated(qf.Univariate):
    """The law of `factor * exp(Y)`, or of `Y` itself where there is no factor."""

    @property
    @abstractmethod
    def table(self) -> MomentTable:
        """The table of `Y`."""

    @property
    @abstractmethod
    def factor(self) -> qf.Real | None:
        """What multiplies `exp(Y)`; `None` for the law of `Y` itself."""

    @np.errstate(all="ignore")
    def _to_y(self, x: qf.Array) -> qf.Array:
        if self.factor is None:
            return np.asarray(x, float)
        return np.asarray(np.log(np.where(x > 0, x / self.factor, 0.0)))

    @property
    def support(self) -> tuple[qf.Real, qf.Real]:
        return -np.inf if self.factor is None else 0.0, np.inf

    def pdf(self, x: qf.Array) -> qf.Array:
        x = np.asarray(x, float)
        density = self.table.density(self._to_y(x))
        return density if self.factor is None else density / np.where(x > 0, x, 1.0)

    def to_normal(self, x: qf.Array) -> qf.Array:
        y = self._to_y(x)
        # Asking whether a price can be negative should not cost a table.
        return y if np.isinf(y).all() else self.table.to_normal(y)

    @np.errstate(over="ignore")
    def from_normal(self, z: qf.Array) -> qf.Array:
        y = self.table.from_normal(z)
        return y if self.factor is None else np.asarray(self.factor * np.exp(y))

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: qf.Array, order: int = 2) -> list[qf.Array]:
        moments = self.table.cell_moments(self._to_y(cuts), order)
        factor = 1.0 if self.factor is None else self.factor
        return [moment * factor**k for k, moment in enumerate(moments)]

    @property
    def reach(self) -> float:
        return self.table.reach

    @property
    def precision(self) -> float:
        return self.table.precision


@functools.lru_cache(maxsize=256)
def shared_table(log_return: Cumulant) -> MomentTable:
    """One table serves every spot, rate, dividend and payoff."""
    try:
        table = MomentTable(log_return, exponential=True)
        if table.median_bound < _LEAST_MEDIAN:
            raise qf.InputError("its prices leave the range of floats")
        return table
    except qf.InputError as error:
        raise qf.InputError(
            f"{log_return} cannot be priced accurately: {error}. Move its parameters away from "
            "the ends of their ranges."
        ) from None


@final
@attrs.frozen(eq=False)
class Price(Tabulated):
    """The law of `scale * exp(Y)`, where `Y` has the cumulant generating function `log_return`."""

    batched = True
    log_return: Cumulant
    scale: qf.Real = 1.0

    @property
    def table(self) -> MomentTable:
        return shared_table(self.log_return)

    @property
    def factor(self) -> qf.Real:
        return self.scale

    @property
    def moments(self) -> tuple[qf.Real, qf.Real]:
        first, second = self.log_return.log_moment(1), self.log_return.log_moment(2)
        with np.errstate(over="ignore"):
            mean = self.scale * np.exp(first)
            return mean, mean**2 * np.expm1(second - 2 * first)

    def approximate_time_value(self, strike: qf.Real) -> tuple[qf.Real, qf.Real, qf.Real] | None:
        return time_values(self.log_return, self.scale, strike)

    @property
    def standard_form(self) -> tuple[qf.Univariate, float, float]:
        return Price(self.log_return), 0.0, float(self.scale)
