"""A payoff on an average of one asset's prices."""

from typing import Literal, final

import attrs
import numpy as np

from qframe.core.errors import suggest
from qframe.core.fields import refusal
from qframe.core.types import Array, Real, Times, Vector
from qframe.distributions.base import Distribution
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.vector import MAX_DIMENSION, Multivariate, marginals_of
from qframe.payoffs.base import Expectation, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.pricing.base import Model, Product
from qframe.pricing.sums import on_sum

_AVERAGES = ("arithmetic", "geometric")


@attrs.frozen(eq=False)
class _OfGeometricMean(Payoff):
    payoff: Payoff
    weights: Vector
    factor: Real

    def __call__(self, x: Array) -> Array:
        logs = np.log(np.maximum(x.reshape(len(x), -1), 0.0))
        return evaluate_with_errors(self.payoff, self.factor * np.exp(logs @ self.weights))[0]


@final
@attrs.frozen(eq=False)
class Asian(Product):
    """Pays, at `maturity`, `payoff` of the average of `past_fixings` and the prices at `fixings`.

    Attributes:
        fixings: Times up to `maturity`. A time of 0 counts today's price, and repeats count.
        past_fixings: Prices that are already fixed.
        average: `arithmetic` or `geometric`.
    """

    fixings: Times = ()
    past_fixings: Vector = ()
    average: Literal["arithmetic", "geometric"] = "arithmetic"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.average not in _AVERAGES:
            advice = suggest(str(self.average), _AVERAGES)
            raise refusal(self, f"unknown average {self.average!r}. {advice}")
        if not self.fixings.size + self.past_fixings.size:
            raise refusal(self, "needs fixings or past_fixings.")
        if self.fixings.shape[-1] > MAX_DIMENSION:
            raise refusal(
                self, f"fixings has {self.fixings.shape[-1]} values; the limit is {MAX_DIMENSION}."
            )
        last = self.fixings.max(axis=-1, initial=0.0)
        if np.any(last > self.maturity * (1 + 1e-9)):
            raise refusal(
                self,
                f"fixings go on to {np.max(last):g}, after maturity ({np.min(self.maturity):g}).",
            )
        if self.average == "geometric" and np.any(self.past_fixings <= 0):
            raise refusal(
                self,
                f"a geometric average needs positive past_fixings, got {self.past_fixings.min():g}.",
            )

    def expectation(self, model: Model) -> Expectation:
        times, repeats = np.unique(self.fixings[self.fixings > 0], return_counts=True)
        law: Distribution | None = model.path(times) if len(times) > 1 else None
        if len(times) == 1:
            law = self._one_asset(model, float(times[0]))
        known = self.past_fixings
        if today := int(np.sum(self.fixings == 0)):
            known = np.append(known, [self._one_asset(model, 0.0).moments[0]] * today)
        count, discount = len(known) + repeats.sum(), model.discount(self.maturity)
        if self.average == "geometric":
            return self._geometric(law, repeats / count, known, count, discount)
        if law is None:
            return Expectation(self.payoff, Normal(known.mean(), 0.0), discount)
        return on_sum(self.payoff, law, repeats / count, float(known.sum() / count), discount)

    def _geometric(
        self, law: Distribution | None, weights: Array, known: Array, count: int, discount: Real
    ) -> Expectation:
        chances = [] if law is None else [float(own.cdf(0.0)) for own in marginals_of(law)]
        if (chance := max([*chances, float(np.any(known <= 0))])) > 1e-4:
            raise refusal(
                self,
                "a geometric average needs positive prices, but under this model a fixing is "
                f"negative with probability {chance:.2g}.",
            )
        offset = np.log(known).sum() / count
        if law is None:
            return Expectation(self.payoff, Normal(np.exp(offset), 0.0), discount)
        form = law.gaussian_form if isinstance(law, Multivariate) else None
        if form is None or not form.log:
            return Expectation(
                _OfGeometricMean(self.payoff, weights, np.exp(offset)), law, discount
            )
        mean = LogNormal(offset + weights @ form.mean, np.sqrt(weights @ form.cov @ weights))
        return Expectation(self.payoff, mean, discount)
