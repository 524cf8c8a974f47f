"""A payoff on one asset at one date."""

from typing import final

import attrs
import numpy as np

from qframe.engines.induction import Induction
from qframe.engines.rights import Exercise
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

    def induction(self, model: Model) -> Induction | None:
        """After a cash dividend the price has no law in closed form, so it is stepped through."""
        if (cash := model.cash_dividends) is None or not cash.due(0.0, self.maturity).any():
            return None
        return Induction(
            model, np.asarray(self.maturity)[..., None], Exercise(self.payoff, 0, False)
        )
