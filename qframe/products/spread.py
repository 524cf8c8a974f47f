"""A payoff on the difference of two assets."""

from typing import final

import attrs

from qframe.conditioning.sums import OfSum
from qframe.core.fields import refusal
from qframe.distributions.vector import as_distribution
from qframe.models.base import Model
from qframe.payoffs.base import Expectation
from qframe.products.base import Product


@final
@attrs.frozen(eq=False)
class Spread(Product):
    """Pays `payoff(S1 - S2)` at `maturity`."""

    batched = True

    def expectation(self, model: Model) -> Expectation:
        law = as_distribution(model.law(self.maturity))
        if law.dimension != 2:
            raise refusal(
                self,
                f"needs two assets, but the model has {law.dimension}. "
                "Give it two spots and their correlation.",
            )
        return Expectation(OfSum(self.payoff, (1, -1)), law, model.discount(self.maturity))
