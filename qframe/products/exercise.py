"""Options that may be exercised early."""

from typing import Literal, final

import attrs
import numpy as np

from qframe.conditioning.extremes import OfBest, OfWorst
from qframe.conditioning.sums import OfSum
from qframe.conditioning.weighted import check_weights
from qframe.core.dates import SAME_DATE
from qframe.core.errors import suggest
from qframe.core.fields import refusal
from qframe.core.types import Times, Vector, array_like, optional_array_like
from qframe.engines.induction import Induction, check_dates
from qframe.engines.rights import Exercise, is_option
from qframe.engines.several_assets.joint_path import assets_in
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.products.base import Product

_UNDERLYINGS = ("basket", "spread", "best_of", "worst_of")


@final
@attrs.frozen(eq=False)
class Bermudan(Product):
    """The holder may take `payoff(S)` on any of `exercises`, and gets it at `maturity` otherwise.

    Attributes:
        exercises: Increasing times, of which the last is `maturity`. List 0 to allow today.
        on: For several assets, what `payoff` is applied to: `basket`, `spread`, `best_of` or
            `worst_of`. Without it, `payoff` takes the vector of prices itself.
        weights: One for each asset. A `basket` needs them; for the best or the worst they are 1
            by default.
    """

    batched = True
    exercises: Times = attrs.field(converter=array_like)
    on: Literal["basket", "spread", "best_of", "worst_of"] | None = None
    weights: Vector | None = attrs.field(default=None, converter=optional_array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check_dates(self, "exercises", self.exercises)
        last, maturity = np.broadcast_arrays(self.exercises[..., -1], self.maturity)
        if (apart := np.abs(last - maturity) > SAME_DATE * maturity).any():
            raise refusal(
                self,
                f"the last of exercises ({last[apart][0]:.12g}) must be the maturity "
                f"({maturity[apart][0]:.12g}).",
            )
        if self.on is not None and not (isinstance(self.on, str) and self.on in _UNDERLYINGS):
            raise refusal(self, f"unknown on {self.on!r}. {suggest(str(self.on), _UNDERLYINGS)}")
        if self.on == "basket" and self.weights is None:
            raise refusal(self, "on a basket needs weights.")
        if self.on in (None, "spread") and self.weights is not None:
            raise refusal(self, "weights need on to be 'basket', 'best_of' or 'worst_of'.")

    def induction(self, model: Model) -> Induction:
        last, payoff = self.exercises.shape[-1] - 1, self._on_assets(model)
        return Induction(model, self.exercises, Exercise(payoff, last, is_option(payoff)))

    def _on_assets(self, model: Model) -> Payoff:
        """The payoff as a function of the model's prices."""
        if self.on is None:
            if len(self.payoff.breaks) and (count := assets_in(model)) > 1:
                raise refusal(
                    self,
                    f"its payoff takes one price, but the model has {count} assets. Set on to "
                    "'basket', 'spread', 'best_of' or 'worst_of'.",
                )
            return self.payoff
        count, weights = assets_in(model), self.weights
        if count == 1 or (self.on == "spread" and count != 2):
            raise refusal(
                self,
                f"on={self.on!r} needs {'two' if self.on == 'spread' else 'several'} assets, but "
                f"the model has {count}. Give it their spots and correlation.",
            )
        if weights is not None:
            check_weights(self, weights, count, "the model's spot")
        if self.on in ("basket", "spread"):
            return OfSum(self.payoff, (1, -1) if weights is None else weights)
        return (OfBest if self.on == "best_of" else OfWorst)(self.payoff, weights)


@final
@attrs.frozen(eq=False)
class American(Product):
    """The holder may take `payoff(S)` at any time from today, or else gets it at `maturity`."""

    batched = True

    def induction(self, model: Model) -> Induction:
        return Induction(model, np.asarray(self.maturity)[..., None], exercise=self.payoff)
