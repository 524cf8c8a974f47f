"""An option on an option."""

from typing import final

import attrs
import numpy as np

from qframe.conditioning.option_value import OfOption
from qframe.core.batch import batch_shape
from qframe.core.fields import refusal
from qframe.core.types import Time, array_like
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, Payoff, as_payoff
from qframe.products.base import Product, one_asset_law


@final
@attrs.frozen(eq=False)
class Compound(Product):
    """Pays `payoff(V)` at `maturity`, where `V` is the value then of a European option.

    Attributes:
        underlying_payoff: The payoff of that option.
        underlying_maturity: Its maturity, from today.
    """

    batched = True
    underlying_payoff: Payoff = attrs.field(converter=as_payoff)
    underlying_maturity: Time = attrs.field(converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        batch_shape(self)  # Refuses fields that do not broadcast, before they are compared.
        if np.any(early := np.less(self.underlying_maturity, self.maturity)):
            first, last = np.broadcast_arrays(self.maturity, self.underlying_maturity)
            raise refusal(
                self,
                f"underlying_maturity ({last[early][0]:g}) is before maturity "
                f"({first[early][0]:g}). Both count from today.",
            )

    def expectation(self, model: Model) -> Expectation:
        start, end = self.maturity, self.underlying_maturity
        law, discount = one_asset_law(self, model, start), model.discount(start)
        between = model.discount(end) / discount
        payoff = OfOption(self.payoff, self.underlying_payoff, model, start, end, between)
        return Expectation(payoff, law, discount)
