"""What the models share: a forward, discounting, and for some, independent increments."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

import qframe as qf


@attrs.frozen(eq=False)
class OneAsset(qf.Model):
    """A price that is its forward times a variable of mean 1."""

    spot: qf.Positive
    rate: qf.Real = attrs.field(default=0.0, kw_only=True)
    dividend: qf.Real = attrs.field(default=0.0, kw_only=True)

    @abstractmethod
    def _around(self, forward: qf.Real, years: float) -> qf.Univariate:
        """The law of the price after a positive number of `years`, given its mean."""

    def law(self, maturity: qf.Real) -> qf.Univariate:
        if any(np.ndim(value) for value in (maturity, *attrs.astuple(self))):
            raise self._invalid("law takes one maturity and one set of parameters, not arrays.")
        if not 0 <= maturity < np.inf:
            raise self._invalid(f"maturity must be finite and not negative, got {maturity}.")
        forward = self.spot * self._growth(maturity)
        if not 0 < forward < np.inf:
            raise self._invalid("the forward overflows. Check rate, dividend and maturity.")
        return self._around(forward, float(maturity)) if maturity else qf.Normal(forward, 0.0)

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-self.rate * maturity)

    @np.errstate(over="ignore")
    def _growth(self, years: qf.Real) -> qf.Real:
        return np.exp((self.rate - self.dividend) * years)

    def _invalid(self, message: str) -> qf.InputError:
        return qf.InputError(f"{type(self).__name__}: {message}")


def lognormal(forward: qf.Real, variance: float) -> qf.Univariate:
    """The law with this mean, and this variance of its logarithm."""
    if not variance:
        return qf.Normal(forward, 0.0)
    return qf.LogNormal(np.log(forward) - variance / 2, np.sqrt(variance))


class Levy(OneAsset):
    """The log price has independent increments, each of them normal given one more draw."""

    @abstractmethod
    def _given(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        """The mean and variance of the log of price over forward, given standard normal draws."""

    def transition(self, start: qf.Real, end: qf.Real, price: qf.Array) -> qf.Univariate:
        forward = np.clip(price * self._growth(end - start), 1e-300, 1e300)
        return self._around(forward, float(end - start)) if end > start else qf.Normal(forward, 0.0)

    def path(self, times: qf.Array) -> qf.Multivariate:
        if not np.isfinite(self.law(times[-1]).moments[1]):
            raise self._invalid(
                "the price has no finite variance, so a sample of its paths has no error figure."
            )
        return _Path(self, times)


@final
@attrs.frozen(eq=False)
class _Path(qf.Multivariate):
    model: Levy
    times: qf.Times

    @property
    def marginals(self) -> Sequence[qf.Univariate]:
        return [self.model.law(time) for time in self.times]

    @property
    def dimension(self) -> int:
        return len(self.times)

    @property
    def drivers(self) -> Sequence[qf.Univariate]:
        return (qf.Normal(),) * (2 * len(self.times))

    def transform(self, draws: qf.Array) -> qf.Array:
        moves = np.empty((*draws.shape[:-1], len(self.times)))
        for k, years in enumerate(np.diff(self.times, prepend=0.0)):
            mean, variance = self.model._given(draws[..., 2 * k + 1], years)
            moves[..., k] = mean + np.sqrt(variance) * draws[..., 2 * k]
        forwards = self.model.spot * self.model._growth(self.times)
        return np.asarray(forwards * np.exp(moves.cumsum(axis=-1)))
