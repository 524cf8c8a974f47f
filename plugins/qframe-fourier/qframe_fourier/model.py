"""What the models share: a forward, discounting, and for some, independent increments."""

from abc import abstractmethod

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.cumulant import Complex
from qframe_fourier.path import Path

# A parameter below this is taken as 0: its effect is lost in rounding, and its powers underflow.
NEGLIGIBLE = 1e-100
# The square of the exponential of this is still a float.
_MAX_CORRECTION = 300
# A price far out in a tail may have overflowed or underflowed. As a forward it is kept in range.
_FORWARD_RANGE = 1e-300, 1e300


@attrs.frozen(eq=False)
class OneAsset(qf.Model):
    """A price that is its forward times a variable of mean 1."""

    spot: qf.Positive = attrs.field(converter=qf.array_like)
    rate: qf.Real = attrs.field(default=0.0, converter=qf.array_like, kw_only=True)
    dividend: qf.Real = attrs.field(default=0.0, converter=qf.array_like, kw_only=True)

    @abstractmethod
    def law_with_forward(self, forward: qf.Real, years: float) -> qf.Univariate:
        """The law of the price after a positive number of `years`, given its mean."""

    def law(self, maturity: qf.Real) -> qf.Univariate:
        if any(np.ndim(value) for value in (maturity, *attrs.astuple(self))):
            raise refusal(self, "law takes one maturity and one set of parameters, not arrays.")
        if not 0 <= maturity < np.inf:
            raise refusal(self, f"maturity must be finite and not negative, got {maturity}.")
        forward = self.spot * _growth(self, maturity)
        if not 0 < forward < np.inf:
            raise refusal(self, "the forward overflows. Check rate, dividend and maturity.")
        return (
            self.law_with_forward(forward, float(maturity)) if maturity else qf.Normal(forward, 0.0)
        )

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-self.rate * maturity)


def refusal(model: OneAsset, message: str) -> qf.InputError:
    """An error whose message starts with the name of the model."""
    return qf.InputError(f"{type(model).__name__}: {message}")


@np.errstate(over="ignore")
def _growth(model: OneAsset, years: qf.Real) -> qf.Real:
    """The forward over the spot."""
    return np.exp((model.rate - model.dividend) * years)


def check_correction(model: OneAsset, drift: float) -> None:
    """Refuse a martingale correction of the log price that is too large for floats."""
    if abs(drift) > _MAX_CORRECTION:
        raise refusal(model, f"the martingale correction, {drift:.4g}, is too large for floats.")


def lognormal(forward: qf.Real, variance: qf.Real) -> qf.Univariate:
    """The law with this mean, and this variance of its logarithm."""
    if not variance:
        return qf.Normal(forward, 0.0)
    return qf.LogNormal(np.log(forward) - variance / 2, np.sqrt(variance))


class Levy(OneAsset):
    """The log price has independent increments, each of them normal given one more draw."""

    @abstractmethod
    def conditional_normal(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]:
        """The mean and variance of the log of price over forward, given standard normal draws."""

    @abstractmethod
    def exponent(self, s: Complex) -> Complex:
        """`log E[(price / forward)**s]` after a year. At a real `s`, it is real only if finite."""

    @property
    def increments(self) -> qf.Increments:
        return qf.Increments(log=True, normal=False)

    def transition(self, start: qf.Real, end: qf.Real, price: qf.Array) -> qf.Univariate:
        forward = np.clip(price * _growth(self, end - start), *_FORWARD_RANGE)
        return (
            self.law_with_forward(forward, float(end - start))
            if end > start
            else qf.Normal(forward, 0.0)
        )

    def path(self, times: qf.Array) -> qf.Multivariate:
        if not np.isfinite(self.law(times[-1]).moments[1]):
            raise refusal(
                self,
                "the price has no finite variance, so a sample of its paths has no error figure.",
            )
        times = np.asarray(times, float)
        return Path(self, times, np.asarray(self.spot * _growth(self, times)))
