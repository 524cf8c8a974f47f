"""A payoff on one asset at one date."""

from typing import final

import attrs

from qframe.models.base import Model
from qframe.payoffs.base import Expectation
from qframe.products.base import Product, one_asset_law


@final
@attrs.frozen(eq=False)
class European(Product):
    """Pays `payoff(S)` at `maturity`, where `S` is the asset's price then."""

    batched = True

    def expectation(self, model: Model) -> Expectation:
        law = one_asset_law(self, model, self.maturity)
        return Expectation(self.payoff, law, model.discount(self.maturity))
