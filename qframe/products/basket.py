"""A payoff on a weighted sum of assets."""

from typing import final

import attrs

from qframe.conditioning.sums import OfSum
from qframe.conditioning.weighted import check_weights
from qframe.core.types import Vector, array_like
from qframe.distributions.vector import as_distribution
from qframe.models.base import Model
from qframe.payoffs.base import Expectation
from qframe.products.base import Product


@final
@attrs.frozen(eq=False)
class Basket(Product):
    """Pays `payoff(sum_k weights[k] * S_k)` at `maturity`. The weights have any sign."""

    batched = True
    weights: Vector = attrs.field(converter=array_like)

    def expectation(self, model: Model) -> Expectation:
        law = as_distribution(model.law(self.maturity))
        check_weights(self, self.weights, law.dimension, "the model's spot")
        return Expectation(OfSum(self.payoff, self.weights), law, model.discount(self.maturity))
