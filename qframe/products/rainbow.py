"""Payoffs on the best or the worst of several assets."""

from typing import final

import attrs

from qframe.conditioning.extremes import OfBest, OfWorst
from qframe.conditioning.weighted import check_weights
from qframe.core.fields import refusal
from qframe.core.types import Vector, optional_array_like
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate, as_distribution
from qframe.models.base import Model
from qframe.payoffs.base import Expectation
from qframe.products.base import Product


@attrs.frozen(eq=False)
class _Rainbow(Product):
    batched = True
    weights: Vector | None = attrs.field(default=None, converter=optional_array_like)

    def _law(self, model: Model) -> Distribution:
        law = as_distribution(model.law(self.maturity))
        if self.weights is not None:
            check_weights(self, self.weights, law.dimension, "the model's spot")
        elif not isinstance(law, Multivariate):
            raise refusal(self, "needs several assets. Give the model their spots and correlation.")
        return law


@final
@attrs.frozen(eq=False)
class BestOf(_Rainbow):
    """Pays `payoff(max_k weights[k] * S_k)` at `maturity`. The weights are 1 by default."""

    def expectation(self, model: Model) -> Expectation:
        payoff = OfBest(self.payoff, self.weights)
        return Expectation(payoff, self._law(model), model.discount(self.maturity))


@final
@attrs.frozen(eq=False)
class WorstOf(_Rainbow):
    """Pays `payoff(min_k weights[k] * S_k)` at `maturity`. The weights are 1 by default."""

    def expectation(self, model: Model) -> Expectation:
        payoff = OfWorst(self.payoff, self.weights)
        return Expectation(payoff, self._law(model), model.discount(self.maturity))
