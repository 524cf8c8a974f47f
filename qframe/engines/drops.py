"""Cash dividends in an induction. Their dates come twice: before the drop, and after it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, final

import attrs
import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.types import Array, Real
from qframe.engines.mesh import coordinate
from qframe.engines.rule import Rule, margins_of, values_of
from qframe.models.base import Model


def drops_on(model: Model, times: Array) -> dict[int, Array]:
    """Each trade's drop, under the number of the date that comes just after it."""
    if (cash := model.cash_dividends) is None:
        return {}
    amounts = np.atleast_2d(cash.amounts * cash.due(0.0, times[-1]))
    dates = times[:, 0]
    after = np.searchsorted(dates, cash.times + SAME_DATE * dates[-1]) - 1
    repeated = 1 + np.flatnonzero(dates[1:] == dates[:-1])
    return {date: (amounts * (after == date)).sum(axis=1) for date in repeated.tolist()}


class Displacement(NamedTuple):
    """How the drops so far have changed the range of the price's coordinate, with a row a date.

    Attributes:
        shift: Of its lower end.
        stretch: What its length has gained.
        absorbs: The range comes down to a price of 0.
    """

    shift: Array
    stretch: Array
    absorbs: bool


def displacement(
    drops: dict[int, Array], low: Array, high: Array, log: bool, reach: float
) -> Displacement:
    """Follow the ends of a range through the drops, given where they would be without them.

    A logarithm cannot reach 0, so the range stops at a small share of the dividend. The value is
    then wrong by that share on as small a share of the paths, and each `reach` has its own.
    """
    shift, stretch = np.zeros(
        (2, *np.broadcast_shapes(low.shape, *(x.shape for x in drops.values())))
    )
    absorbs = False
    for date, amount in sorted(drops.items()):
        ends = np.array([low[date] + shift[date], high[date] + shift[date] + stretch[date]])
        prices = np.exp(ends) if log else ends
        floor = amount * math.exp(-reach * reach / 4) * log
        absorbs |= bool(np.any((prices[0] - amount <= floor) & (amount > 0)))
        lowest, highest = np.where(
            amount > 0, coordinate(np.maximum(prices - amount, floor), log), ends
        )
        shift[date:] = lowest - low[date]
        stretch[date:] = np.maximum(highest - lowest - (high[date] - low[date]), 0.0)
    return Displacement(shift, stretch, absorbs)


@final
@attrs.frozen(eq=False)
class AcrossDrop(Rule):
    """`rule` on a date, with the drop and with its next date, which is at the same time.

    Its `going_on` is the value of going on from that next date, by the price before the drop.

    Attributes:
        exact: Gives that value by the price after the drop, where it has kinks.
    """

    batched = True
    rule: Rule
    amount: Array
    exact: Callable[[Array], Array] | None
    verified: bool  # type: ignore[misc]

    def _dropped(self, x: Array, going_on: Array) -> tuple[Array, Array]:
        after = np.maximum(x - self.amount, 0.0)
        return after, going_on if self.exact is None else self.exact(after)

    def __call__(self, date: int, x: Array, going_on: Array) -> Array:
        later = values_of(self.rule, date + 1, *self._dropped(x, going_on))
        return values_of(self.rule, date, x, later)

    def breaks(self, date: int) -> Sequence[Real]:
        later = [level + self.amount for level in (0.0, *self.rule.breaks(date + 1))]
        return [*self.rule.breaks(date), *later]

    def exercise_value(self, date: int, x: Array) -> Array | None:
        # Of the same call or put just before and just after, one is always the greater.
        before = None if self.exact else self.rule.exercise_value(date, x)
        after = None if before is None else self.rule.exercise_value(date + 1, x - self.amount)
        return None if before is None or after is None else np.maximum(before, after)

    def margins(self, date: int, x: Array, going_on: Array) -> Array | None:
        dropped = self._dropped(x, going_on)
        later = values_of(self.rule, date + 1, *dropped)
        rows = margins_of(self.rule, date + 1, *dropped), margins_of(self.rule, date, x, later)
        choices = [row for row in rows if row is not None]
        return np.concatenate(choices) if choices else None
