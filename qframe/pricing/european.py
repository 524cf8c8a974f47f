"""A payoff on one asset at one date."""

from typing import final

import attrs

from qframe.payoffs.base import Expectation
from qframe.pricing.base import Model, Product


@final
@attrs.frozen(eq=False)
class European(Product):
    """Pays `payoff(S)` at `maturity`, where `S` is the asset's price then."""

    batched = True

    def expectation(self, model: Model) -> Expectation:
        law = self._one_asset(model, self.maturity)
        return Expectation(self.payoff, law, model.discount(self.maturity))
