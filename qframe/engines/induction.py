"""The problem of a product that looks at the price more than once, and the abstract engine."""

from abc import abstractmethod
from collections.abc import Callable
from typing import final

import attrs
import numpy as np

from qframe.core.dates import check_order
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.core.fields import Component, checked, refusal
from qframe.core.types import Array, Count, Floats, Index, Mask, Spec, Times, array_like, whole
from qframe.engines.rights import Touch
from qframe.engines.rule import Rule, as_rule
from qframe.engines.schedule import on_dates
from qframe.models.base import Model
from qframe.payoffs.base import Labels, Payoff, PayoffLike, as_payoff

# Every calendar day for 27 years. The work grows as the power 1.5 of the number of dates.
MAX_DATES = 10_000
STEPS = Spec(f"a whole number from 1 to {MAX_DATES:,}", 1, MAX_DATES, integer=True)


def _optional_payoff(payoff: PayoffLike | None) -> Payoff | None:
    return None if payoff is None else as_payoff(payoff)


def check_dates(owner: object, name: str, dates: Array, repeats: bool = False) -> None:
    """Refuse a schedule that is empty, too long or out of order."""
    if not 0 < (count := dates.shape[-1]) <= MAX_DATES + repeats:
        raise refusal(owner, f"{name} has {count} dates; it takes from 1 to {MAX_DATES:,}.")
    check_order(owner, name, dates, repeats=repeats)


def overflow() -> InputError:
    """What an engine raises when its value is not finite."""
    return InputError("The value overflows. Check the maturity and the vol: 20% is written 0.2.")


@final
@attrs.frozen(eq=False)
class Induction(Component):
    """A price, written as a rule that is applied backwards from the last date to today.

    Attributes:
        model: Moves the price between dates, through `transition`, and discounts.
        dates: In years from today. Rules on equal dates take effect in the order listed.
        rule: A `Rule`, or a function like its `__call__`. Without one, the holder gets `exercise`
            on the last date.
        regimes: How many states the contract can be in, such as knocked in or not. Today it is in
            the first.
        exercise: A payoff that the holder may take at any instant, today included, in any regime.
        touch: Barriers that are watched at every instant, today included.
    """

    batched = True
    model: Model
    dates: Times = attrs.field(converter=array_like)
    rule: Rule | None = attrs.field(default=None, converter=as_rule)
    regimes: Count = attrs.field(default=1, converter=whole, kw_only=True)
    exercise: Payoff | None = attrs.field(default=None, converter=_optional_payoff, kw_only=True)
    touch: Touch | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not isinstance(self.model, Model):
            raise refusal(self, f"model must be a Model, got {self.model!r}.")
        check_dates(self, "dates", self.dates, repeats=True)
        if self.rule is None and self.exercise is None:
            raise refusal(self, "needs a rule, or a payoff to exercise.")
        if self.touch is not None and not isinstance(self.touch, Touch):
            raise refusal(self, f"touch must be a Touch, got {self.touch!r}.")
        if self.touch is not None and (self.touch.regime or 0) >= self.regimes:
            raise refusal(
                self, f"touch leads to regime {self.touch.regime}, but regimes is {self.regimes}."
            )

    @property
    def maturity(self) -> Floats:
        """The last date."""
        return np.asarray(self.dates[..., -1])[()]

    def on_dates(self, steps: int = 1) -> "Induction":
        """One trade as a single `rule` on increasing dates, for an engine to step through.

        The dates are today, the contract's own, the model's `changes`, and the ends of `steps`
        equal steps to maturity. `exercise` and `touch` become part of the rule, so they are looked
        at on those dates only. The rule returns an array of the shape of `going_on`.
        """
        count = checked("on_dates", "steps", steps, STEPS)
        if self.dates.ndim > 1:
            raise refusal(self, "on_dates takes one schedule, but dates has one for each trade.")
        return on_dates(self, np.arange(1, count) / count if self.maturity else np.empty(0))


@final
@attrs.frozen(eq=False)
class Neighbourhood:
    """A solved induction, with the way to value nearby ones at the same resolution.

    Values have the shape `(rows, trades, order + 1)`. The last axis has the value, and then its
    derivatives in today's price, with the model and the contract held fixed. The first row is the
    best figure. The others are signed deviations, such as twice its change from a coarser mesh, and
    the root of their sum of squares is its error. They are differenced with it, so what nearby
    values have in common cancels.

    Attributes:
        estimate: What `solve` gives.
        centre: The induction's own values, to order 2. One that does not exist is NaN.
        bound: The rest of their error, such as rounding, of the shape `(trades, 3)`.
        stopped: For each trade, whether it ends at once, by exercise or by a knock-out.
        nearby: Takes some of the trades after a small move, their numbers in the batch, and an
            order of 0 or 2. They agree on the engine's `batch_labels`. It gives their values, which
            are NaN if the resolution cannot serve.
    """

    estimate: Estimate
    centre: Array
    bound: Array
    stopped: Mask
    nearby: Callable[[Induction, Index, int], Array]


class Engine(Component):
    """A way to solve an `Induction`.

    If the class has a field `tol`, `price` puts its own `tol` in it.
    """

    @abstractmethod
    def solve(self, induction: Induction) -> Estimate:
        """Today's value. Raise `InputError` for a problem that the engine does not serve."""

    def neighbourhood(self, induction: Induction) -> Neighbourhood | None:
        """`solve`, with what the Greeks need. By default `None`: they are bumped and repriced."""
        return None

    def batch_labels(self, induction: Induction) -> Labels:
        """For a `batched` engine, flags with one entry a trade. Trades that differ go apart."""
        return ()
