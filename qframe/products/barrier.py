"""Options that a barrier knocks in or out."""

import math
from collections.abc import Sequence
from typing import Literal, final

import attrs
import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.errors import suggest
from qframe.core.fields import refusal
from qframe.core.types import Array, Limit, Numbers, Real, Times, array_like, optional_array_like
from qframe.engines.dynamics import is_certain, law_at
from qframe.engines.induction import Induction, check_dates
from qframe.engines.rights import Touch
from qframe.engines.rule import Rule
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate
from qframe.products.base import Product

_KNOCKS = ("out", "in")


@final
@attrs.frozen(eq=False)
class Barrier(Product):
    """Pays `payoff(S)` at `maturity` if no barrier was touched (`out`), or only if one was (`in`).

    Attributes:
        lower_barrier: Touched at or below it.
        upper_barrier: Touched at or above it. Give either barrier, or both. In a batch, `inf` here
            or `-inf` below says that a trade has no barrier on that side.
        knock: `out` or `in`.
        rebate: A knock-out pays it when it is hit. A knock-in never hit pays it at maturity.
        observations: The only times that count. By default every instant does, today included.
        touched: A barrier was touched before today, and any rebate for that has been paid.
    """

    batched = True
    lower_barrier: Limit | None = attrs.field(default=None, converter=optional_array_like)
    upper_barrier: Limit | None = attrs.field(default=None, converter=optional_array_like)
    knock: Literal["out", "in"] = "out"
    rebate: Real = attrs.field(default=0.0, converter=array_like)
    observations: Times | None = attrs.field(default=None, converter=optional_array_like)
    touched: bool = False

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if isinstance(self.knock, np.ndarray | list | tuple):
            raise refusal(self, "knock takes one value, 'out' or 'in'. Price the two kinds apart.")
        if self.knock not in _KNOCKS:
            raise refusal(
                self, f"unknown knock {self.knock!r}. {suggest(str(self.knock), _KNOCKS)}"
            )
        if not isinstance(self.touched, bool | np.bool_):
            raise refusal(self, f"touched must be True or False, got {self.touched!r}.")
        lower, upper = self._levels()
        if np.any((lower == -math.inf) & (upper == math.inf)):
            raise refusal(self, "needs a lower_barrier, an upper_barrier, or both.")
        if np.any(crossed := lower >= upper):
            low, high = (levels[crossed][0] for levels in np.broadcast_arrays(lower, upper))
            raise refusal(self, f"lower_barrier ({low:g}) must be below upper_barrier ({high:g}).")
        if self.observations is not None:
            check_dates(self, "observations", self.observations)
            last, maturity = np.broadcast_arrays(self.observations[..., -1], self.maturity)
            if (late := last > maturity * (1 + SAME_DATE)).any():
                raise refusal(
                    self,
                    f"observations go on to {last[late][0]:g}, after maturity "
                    f"({maturity[late][0]:g}).",
                )

    def _levels(self) -> tuple[Limit, Limit]:
        lower = -math.inf if self.lower_barrier is None else self.lower_barrier
        return lower, math.inf if self.upper_barrier is None else self.upper_barrier

    def induction(self, model: Model) -> Induction:
        """A knock-in has two regimes: waiting for the barrier, and knocked in."""
        lower, upper = self._levels()
        if np.any(upper <= 0) and _stays_positive(model, self.maturity):
            raise refusal(
                self,
                f"upper_barrier is {np.min(upper):g}, but under {type(model).__name__} the price "
                "is always above that. For no upper barrier, leave it out.",
            )
        maturity, knock_in = np.asarray(self.maturity)[..., None], self.knock == "in"
        touch = Touch(lower, upper, regime=1) if knock_in else Touch(lower, upper, self.rebate)
        rebate = self.rebate if knock_in else None
        if self.touched:
            return Induction(model, maturity, _Knock(self.payoff * knock_in, None, touch, 0))
        if self.observations is None:
            rule = _Knock(self.payoff, rebate, touch, 0)
            return Induction(model, maturity, rule, regimes=1 + knock_in, touch=touch)
        observations = np.minimum(self.observations, maturity)
        dates = np.concatenate([observations, maturity + 0 * observations[..., :1]], axis=-1)
        rule = _Knock(self.payoff, rebate, touch, observations.shape[-1])
        return Induction(model, dates, rule, regimes=1 + knock_in)


def _stays_positive(model: Model, maturity: Real) -> bool:
    if model.increments is not None:
        return model.increments.log
    law = law_at(model, maturity)
    return bool(np.all(law.support[0] >= 0) and not np.any(is_certain(model, maturity)))


@final
@attrs.frozen(eq=False)
class _Knock(Rule):
    """Looks at the barriers on each date before `last`, and pays on that one.

    Attributes:
        rebate: What a knock-in that is still waiting pays; `None` for a knock-out.
    """

    batched = True
    verified = True
    payoff: Payoff
    rebate: Real | None
    touch: Touch
    last: int

    def __call__(self, date: int, x: Array, going_on: Array) -> Numbers:
        if date < self.last:
            return self.touch(date, x, going_on)
        paid = evaluate(self.payoff, x)
        return paid if self.rebate is None else [self.rebate, paid]

    def breaks(self, date: int) -> Sequence[Real]:
        return self.touch.breaks(date) if date < self.last else self.payoff.breaks

    def margins(self, date: int, x: Array, going_on: Array) -> None:
        return None
