"""A payoff on an average of one asset's prices."""

import math
from typing import Literal, final

import attrs
import numpy as np

from qframe.conditioning.geometric import OfProduct
from qframe.conditioning.sums import OfSum
from qframe.core.batch import batch_shape
from qframe.core.errors import suggest
from qframe.core.fields import refusal, replaced
from qframe.core.types import Array, Mask, Times, Vector, array_like
from qframe.distributions.base import Distribution
from qframe.distributions.vector import marginals_of
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, Labels, Payoff, each_apart, trades_differ
from qframe.products.base import Product
from qframe.products.fixings import check_fixings, fixed_prices, law_at

_AVERAGES = ("arithmetic", "geometric")
# A geometric average counts a negative price as 0, which is refused above this probability.
_NEGLIGIBLE = 1e-4
# The entries of the covariance matrices that one pass over a batch may hold: 8 MB.
_COVARIANCES_A_PASS = 2**20


@final
@attrs.frozen(eq=False)
class Asian(Product):
    """Pays, at `maturity`, `payoff` of the average of `past_fixings` and the prices at `fixings`.

    Attributes:
        fixings: Times up to `maturity`. A time of 0 counts today's price, and repeats count.
        past_fixings: Prices that are already fixed.
        average: `arithmetic` or `geometric`.
    """

    batched = True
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

    def batch_labels(self, model: Model) -> Labels:
        """Trades go together if their schedules repeat dates, and fix today, at the same places."""
        if not self._takes_batch(model):
            return each_apart(self, model)
        new_dates = list(np.moveaxis(self._new_dates(), -1, 0))
        if trades_differ(new_dates):
            return new_dates
        trades = math.prod(batch_shape(self, model))  # Alike, they are split only to bound memory.
        return [np.arange(trades) * len(new_dates) ** 2 // _COVARIANCES_A_PASS]

    def _takes_batch(self, model: Model) -> bool:
        return self.average == "arithmetic" and model.batched_path

    def _new_dates(self) -> Mask:
        """Whether each of the sorted fixings is later than the one before it, or than today."""
        return np.diff(np.sort(self.fixings), prepend=0.0) > 0

    def expectation(self, model: Model) -> Expectation:
        if not self._takes_batch(model) and batch_shape(model, replaced(self, payoff=None)):
            raise refusal(self, "with this average and model, trades must be stated one by one.")
        new_dates = self._new_dates()
        pattern = new_dates[(0,) * (new_dates.ndim - 1)]
        if np.any(new_dates != pattern):
            raise refusal(self, "these schedules differ in their batch_labels, and must go apart.")
        firsts = np.flatnonzero(pattern)
        times, repeats = np.sort(self.fixings)[..., firsts], np.diff([*firsts, len(pattern)])
        known = fixed_prices(self, model, self.fixings, self.past_fixings)
        law, count = law_at(self, model, times), known.shape[-1] + repeats.sum()
        weights = repeats / count if len(firsts) else np.zeros(1)
        payoff: Payoff
        if self.average == "arithmetic":
            payoff = OfSum(self.payoff, weights, known.sum(axis=-1) / count)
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
