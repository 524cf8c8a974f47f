"""Writes an induction on distinct dates alone, which is the form that engines step through."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar, final

import attrs
import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.fields import replaced
from qframe.core.types import Array, Floats, Real
from qframe.engines.rights import Exercise, Touch, is_option
from qframe.engines.rule import Rule, margins_of, values_of
from qframe.models.base import Model
from qframe.payoffs.base import Labels, Payoff

_NO_DATES = np.empty(0)


class Terms(Protocol):
    """What is read here of an `Induction`, whose own `on_dates` calls this module."""

    @property
    def model(self) -> Model: ...
    @property
    def dates(self) -> Array: ...
    @property
    def maturity(self) -> Floats: ...
    @property
    def rule(self) -> Rule | None: ...
    @property
    def exercise(self) -> Payoff | None: ...
    @property
    def touch(self) -> Touch | None: ...


T = TypeVar("T", bound=Terms)


class _Turn(NamedTuple):
    """A call of the chain's rule numbered `rule`, for the date that it knows as `date`."""

    rule: int
    date: int = 0


# In a chain the contract's own rule comes first, and then the rights that hold at every instant.
_CONTRACT = 0


def date_shares(induction: Terms) -> Array:
    """Each trade's dates as shares of its maturity."""
    maturity = induction.dates[..., -1:]
    return np.asarray(induction.dates / np.where(maturity > 0, maturity, 1.0))


def schedule_labels(induction: Terms) -> Labels:
    """Trades share their steps if their `date_shares` agree, and the model changes at the same."""
    maturity = induction.maturity
    labels = [np.asarray(maturity > 0)]
    if induction.dates.ndim > 1:
        labels += list(np.round(date_shares(induction).T / SAME_DATE))
    if len(induction.model.changes(float(np.max(maturity)))):
        labels.append(np.asarray(maturity))
    return labels


def key_shares(induction: Terms) -> Array:
    """Today, the dates, and the times at which the model changes, for trades that share them."""
    own = date_shares(induction).reshape(-1, induction.dates.shape[-1])[0]
    maturity = float(np.max(induction.maturity))
    changes = induction.model.changes(maturity) / (maturity or 1.0)
    return _distinct(np.concatenate([[0.0], own, changes]))


def merged_dates(keys: Array, more: Array, steps: Floats) -> Array:
    """`keys` and `more`, without those that would make under a quarter of their usual `steps`."""
    gaps = np.abs(np.subtract.outer(more, keys)).min(axis=1)
    return np.union1d(keys, more[gaps > steps / 4])


def subdivided(dates: Array, steps: int) -> Array:
    """The starts of so many equal `steps` from each date to the next."""
    return np.linspace(dates[:-1], dates[1:], steps, endpoint=False).ravel()


def on_dates(induction: T, more: Array = _NO_DATES) -> T:
    """The same contract, with `exercise` and `touch` looked at on its dates only.

    The first date is today, and they increase. That of a cash dividend comes twice: before the
    drop, and after it. In a batch, the trades must have the same `date_shares`, and the same
    maturity if the model has `changes`.

    Args:
        more: Dates to add to the `key_shares`, as shares of the maturity.
    """
    shares = _distinct(np.concatenate([key_shares(induction), more]))
    own = date_shares(induction).reshape(-1, induction.dates.shape[-1])[0]
    rule, exercise, rights = induction.rule, induction.exercise, list[Rule]()
    if exercise is not None:
        option = rule is None and induction.touch is None and is_option(exercise)
        rights.append(Exercise(exercise, last=None, is_option=option))
        rule = rule or Exercise(exercise, len(own) - 1, option)
    if induction.touch is not None:
        rights.append(induction.touch)
    assert rule is not None

    # On each date the contract's own rules are unwound, and then the rights that came before them.
    plan: list[list[_Turn]] = [[] for _ in shares]
    places = np.searchsorted(shares, own + SAME_DATE) - 1
    for date, place in reversed(list(enumerate(places.tolist()))):
        plan[place].append(_Turn(_CONTRACT, date))
    for place in reversed(_dividend_places(induction, shares)):
        plan.insert(place + 1, [])
        shares = np.insert(shares, place, shares[place])
    right_turns = [_Turn(number) for number, _ in enumerate(rights, _CONTRACT + 1)]
    for turns in plan[:-1]:
        turns += right_turns
    # Without a rule the payoff is taken at maturity anyway, so the right to it adds nothing then.
    plan[-1] += right_turns[1:] if induction.rule is None else right_turns
    dates = np.multiply.outer(induction.maturity, shares)
    chain = _Chain((rule, *rights), plan, rule.verified)
    return replaced(induction, dates=dates, rule=chain, exercise=None, touch=None)


def touched_at_once(induction: T) -> T:
    """The same contract if today's price is beyond a barrier, which then needs no more watching."""
    rule, touch, dates = induction.rule, induction.touch, induction.dates
    assert rule is not None
    assert touch is not None
    plan = [[_Turn(_CONTRACT + 1)], *([_Turn(_CONTRACT, date)] for date in range(dates.shape[-1]))]
    dates = np.concatenate([np.zeros_like(dates[..., :1]), dates], axis=-1)
    return replaced(
        induction, dates=dates, rule=_Chain((rule, touch), plan, rule.verified), touch=None
    )


def _dividend_places(induction: Terms, shares: Array) -> list[int]:
    if (cash := induction.model.cash_dividends) is None:
        return []
    due = cash.due(0.0, induction.maturity)
    times = np.broadcast_to(cash.times, due.shape)[due] / np.max(induction.maturity)
    return sorted(set((np.searchsorted(shares, times + SAME_DATE) - 1).tolist()))


def _distinct(shares: Array) -> Array:
    shares = np.sort(shares)
    kept = shares[np.concatenate([[True], shares[1:] - shares[:-1] > SAME_DATE])]
    if len(kept) > 1:
        kept[-1] = shares[-1]
    return np.asarray(kept)


@final
@attrs.frozen(eq=False)
class _Chain(Rule):
    """On each date, the `rules` that `plan` lists for it, each with the number of its own date."""

    batched = True
    rules: tuple[Rule, ...]
    plan: list[list[_Turn]]
    verified: bool  # type: ignore[misc]

    def _steps(self, date: int) -> Iterator[tuple[Rule, int]]:
        return ((self.rules[k], own) for k, own in self.plan[date])

    def __call__(self, date: int, x: Array, going_on: Array) -> Array:
        for rule, own in self._steps(date):
            going_on = values_of(rule, own, x, going_on)
        return going_on

    def breaks(self, date: int) -> Sequence[Real]:
        return [point for rule, own in self._steps(date) for point in rule.breaks(own)]

    def exercise_value(self, date: int, x: Array) -> Array | None:
        if len(self.plan[date]) != 1:
            return None
        k, own = self.plan[date][0]
        return self.rules[k].exercise_value(own, x) if self.rules[k].batched else None

    def margins(self, date: int, x: Array, going_on: Array) -> Array | None:
        rows, last = [], len(self.plan[date]) - 1
        for k, (rule, own) in enumerate(self._steps(date)):
            if (margins := margins_of(rule, own, x, going_on)) is not None:
                rows.append(margins)
            if k < last:
                going_on = values_of(rule, own, x, going_on)
        return np.concatenate(rows) if len(rows) > 1 else rows[0] if rows else None
