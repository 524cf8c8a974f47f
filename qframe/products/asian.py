"""A payoff on an average of one asset's prices."""

from typing import Literal, final

import attrs
import numpy as np

from qframe.conditioning.geometric import OfProduct
from qframe.conditioning.sums import OfSum
from qframe.core.errors import suggest
from qframe.core.fields import refusal
from qframe.core.types import Array, Times, Vector, array_like
from qframe.distributions.base import Distribution
from qframe.distributions.vector import marginals_of
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, Payoff
from qframe.products.base import Product
from qframe.products.fixings import check_fixings, fixed_prices, law_at

_AVERAGES = ("arithmetic", "geometric")
# A geometric average counts a negative price as 0, which is refused above this probability.
_NEGLIGIBLE = 1e-4


@final
@attrs.frozen(eq=False)
class Asian(Product):
    """Pays, at `maturity`, `payoff` of the average of `past_fixings` and the prices at `fixings`.

    Attributes:
        fixings: Times up to `maturity`. A time of 0 counts today's price, and repeats count.
        past_fixings: Prices that are already fixed.
        average: `arithmetic` or `geometric`.
    """

    fixings: Times = attrs.field(default=(), converter=array_like)
    past_fixings: Vector = attrs.field(default=(), converter=array_like)
    average: Literal["arithmetic", "geometric"] = "arithmetic"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.average not in _AVERAGES:
            advice = suggest(str(self.average), _AVERAGES)
            raise refusal(self, f"unknown average {self.average!r}. {advice}")
        check_fixings(self, self.fixings, self.past_fixings)
        if self.average == "geometric" and (least := self.past_fixings.min(initial=1.0)) <= 0:
            raise refusal(self, f"a geometric average needs positive past_fixings, got {least:g}.")

    def expectation(self, model: Model) -> Expectation:
        times, repeats = np.unique(self.fixings[self.fixings > 0], return_counts=True)
        known = fixed_prices(self, model, self.fixings, self.past_fixings)
        law, count = law_at(self, model, times), len(known) + repeats.sum()
        weights = repeats / count if len(times) else np.zeros(1)
        payoff: Payoff
        if self.average == "arithmetic":
            payoff = OfSum(self.payoff, weights, known.sum() / count)
        else:
            self._check_positive(law, known)
            payoff = OfProduct(self.payoff, weights, np.log(known).sum() / count)
        return Expectation(payoff, law, model.discount(self.maturity))

    def _check_positive(self, law: Distribution, known: Array) -> None:
        chances = [float(marginal.cdf(0.0)) for marginal in marginals_of(law)]
        if (chance := max(*chances, float(np.any(known <= 0)))) > _NEGLIGIBLE:
            raise refusal(
                self,
                "a geometric average needs positive prices, but under this model a fixing is "
                f"negative with probability {chance:.2g}.",
            )
