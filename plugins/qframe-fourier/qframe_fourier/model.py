"""What the models share: a forward, discounting, and for some, independent increments."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.cumulant import Complex
from qframe_fourier.path import Path
from qframe_fourier.spliced import SplicedPath

# A parameter below this is taken as 0: its effect is lost in rounding, and its powers underflow.
NEGLIGIBLE = 1e-100
# The square of the exponential of this is still a float.
_MAX_CORRECTION = 300
# A price far out in a tail may have overflowed or underflowed. As a forward it is kept in range.
_FORWARD_RANGE = 1e-300, 1e300
# A pillar within this share of a date is on that date.
_SAME_DATE = 1e-12


@attrs.frozen(eq=False)
class OneAsset(qf.Model):
    """A price that is its forward times a variable of mean 1."""

    spot: qf.Positive = attrs.field(converter=qf.array_like)
    rate: qf.Rate = attrs.field(default=0.0, converter=qf.curve_like, kw_only=True)
    dividend: qf.Rate = attrs.field(default=0.0, converter=qf.curve_like, kw_only=True)

    @abstractmethod
    def law_with_forward(self, forward: qf.Real, start: float, end: float) -> qf.Univariate:
        """The law of the price at `end`, given its mean as seen from the earlier `start`."""

    def law(self, maturity: qf.Real) -> qf.Univariate:
        if any(map(_is_batch, (maturity, *attrs.astuple(self, recurse=False)))):
            raise refusal(self, "law takes one maturity and one set of parameters, not arrays.")
        if not 0 <= maturity < np.inf:
            raise refusal(self, f"maturity must be finite and not negative, got {maturity}.")
        forward = self.spot * _growth(self, 0.0, maturity)
        if not 0 < forward < np.inf:
            raise refusal(self, "the forward overflows. Check rate, dividend and maturity.")
        return (
            self.law_with_forward(forward, 0.0, float(maturity))
            if maturity
            else qf.Normal(forward, 0.0)
        )

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-qf.integrated_rate(self.rate, 0.0, maturity))


def _is_batch(value: qf.Real | qf.Curve) -> bool:
    if isinstance(value, qf.Curve):
        return max(value.times.ndim, value.values.ndim) > 1 or np.ndim(value.age) > 0
    return np.ndim(value) > 0


def refusal(model: OneAsset, message: str) -> qf.InputError:
    """An error whose message starts with the name of the model."""
    return qf.InputError(f"{type(model).__name__}: {message}")


@np.errstate(over="ignore")
def _growth(model: OneAsset, start: qf.Real, end: qf.Real) -> qf.Real:
    """The forward for `end` over that for `start`."""
    earned = qf.integrated_rate(model.rate, start, end)
    return np.exp(earned - qf.integrated_rate(model.dividend, start, end))


def check_correction(model: OneAsset, drift: float) -> None:
    """Refuse a martingale correction of the log price that is too large for floats."""
    if abs(drift) > _MAX_CORRECTION:
        raise refusal(model, f"the martingale correction, {drift:.4g}, is too large for floats.")


def lognormal(forward: qf.Real, variance: qf.Real) -> qf.Univariate:
    """The law with this mean, and this variance of its logarithm."""
    if not variance:
        return qf.Normal(forward, 0.0)
    return qf.LogNormal(np.log(forward) - variance / 2, np.sqrt(variance))


@attrs.frozen(eq=False)
class Levy(OneAsset):
    """The log price has independent increments, each of them normal given one more draw.

    Under a curve of vols it is another such process in each of the `periods` between pillars.
    `conditional_normal` and `exponent` are asked only of those, whose `vol` is a number.
    """

    vol: qf.Vol = attrs.field(converter=qf.curve_like)

    @property
    def flat_vol(self) -> float:
        """The `vol` of a model that has no curve of them."""
        if isinstance(self.vol, qf.Curve):
            raise refusal(self, "vol is a curve, so ask this of one of its periods.")
        return float(self.vol)

    @functools.cached_property
    def _flat_models(self) -> list[tuple[Self, float, float]]:
        """For each forward vol of the curve: the model with that vol, and from when to when."""
        pillars = [0.0, *qf.BlackScholes(1.0, self.vol).changes(np.inf).tolist(), np.inf]
        models = []
        for start, end in pairwise(pillars):
            years = min(end - start, 1.0)
            vol = np.sqrt(qf.integrated_variance(self.vol, start, start + years) / years)
            models.append((attrs.evolve(self, vol=vol), start, end))
        return models

    def periods(self, start: float, end: float) -> Sequence[tuple[Self, float, float]]:
        """The time from `start` to `end` in parts: a model with a flat vol, from when, to when."""
        if not isinstance(self.vol, qf.Curve):
            return [(self, start, end)]
        parts = [(flat, max(a, start), min(b, end)) for flat, a, b in self._flat_models]
        return [(flat, a, b) for flat, a, b in parts if b - a > _SAME_DATE * (end - start)]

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
        forward = np.clip(price * _growth(self, start, end), *_FORWARD_RANGE)
        return (
            self.law_with_forward(forward, float(start), float(end))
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
        forwards = np.asarray(self.spot * _growth(self, 0.0, times))
        if len(periods := self.periods(0.0, times[-1])) > 1:
            return SplicedPath(self, periods, times, forwards)
        return Path(periods[0][0], times, forwards)
