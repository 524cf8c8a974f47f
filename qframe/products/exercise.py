"""Options that may be exercised early."""

from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Times, array_like
from qframe.engines.induction import Induction, check_dates
from qframe.engines.rights import Exercise, is_option
from qframe.engines.schedule import SAME_DATE
from qframe.models.base import Model
from qframe.products.base import Product


@final
@attrs.frozen(eq=False)
class Bermudan(Product):
    """The holder may take `payoff(S)` on any of `exercises`, and gets it at `maturity` otherwise.

    Attributes:
        exercises: Increasing times, of which the last is `maturity`. List 0 to allow today.
    """

    batched = True
    exercises: Times = attrs.field(converter=array_like)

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

    def induction(self, model: Model) -> Induction:
        last = self.exercises.shape[-1] - 1
        return Induction(model, self.exercises, Exercise(self.payoff, last, is_option(self.payoff)))


@final
@attrs.frozen(eq=False)
class American(Product):
    """The holder may take `payoff(S)` at any time from today, or else gets it at `maturity`."""

    batched = True

    def induction(self, model: Model) -> Induction:
        return Induction(model, np.asarray(self.maturity)[..., None], exercise=self.payoff)
