"""The abstract rule of a backward induction, and the one checked way in which engines call it."""

import reprlib
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import Component
from qframe.core.types import Array, Numbers, Real

PlainRule: TypeAlias = Callable[[int, Array, Array], Numbers]

# Slopes in the value of going on are read over this share of the values' size.
_BUMP = 1e-7
# The default margins also read them this many times that size above and below, and take those two
# for the slopes of a choice's two sides if they differ by more than the second figure.
_FAR, _SAME_SLOPE = 16.0, 1e-5


class Rule(Component):
    """The value of a product on each of its dates, from the price and the value of going on.

    Only `__call__` is required. A class that sets `batched = True` may hold arrays in its fields,
    and is then called on prices of shape `(n, trades)`.

    Attributes:
        verified: `breaks` are complete if those of the payoffs in its fields are, and `margins` are
            smooth between them. Any other rule is scanned on each date. A subclass does not inherit
            the mark.
    """

    verified: ClassVar[bool] = False

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        if "verified" not in vars(cls):
            cls.verified = False

    @abstractmethod
    def __call__(self, date: int, x: Array, going_on: Array) -> Numbers:
        """The value on the date numbered `date`, in each regime, before anything is paid then.

        Args:
            date: Counts the induction's `dates` from 0.
            x: `n` prices, of shape `(n,)`, or `(n, d)` for several assets.
            going_on: The value then of all that comes later, of shape `(regimes, n)`. On the last
                date it is 0.

        Returns:
            An array that broadcasts to the shape of `going_on`, or a list with one for each regime.
        """

    def breaks(self, date: int) -> Sequence[Real]:
        """The prices at which the value jumps or bends, whatever the value of going on."""
        return ()

    def exercise_value(self, date: int, x: Array) -> Array | None:
        """A smooth function, if on that date the rule is the greater of it and `going_on`.

        A `verified` rule that gives it is several times quicker. For a put it is `strike - x`.
        """
        return None

    def margins(self, date: int, x: Array, going_on: Array) -> Array | None:
        """Rows that change sign where a choice flips, such as `payoff(x) - going_on`.

        `None` says that the rule makes no choice on that date. By default each row tells whether
        one regime's value follows one regime's value of going on: whether its slope in it is nearer
        to the greater or to the lesser of the slopes far above and far below.
        """
        size = max(np.abs(going_on).max(), np.abs(values_of(self, date, x, going_on)).max()) or 1.0
        rows = []
        for regime in range(len(going_on)):
            moved = np.zeros(going_on.shape)
            moved[regime] = _FAR * size
            here, above, below = (
                slopes_of(self, date, x, going_on + side * moved, regime) for side in (0, 1, -1)
            )
            middle = np.where(np.abs(above - below) > _SAME_SLOPE, (above + below) / 2, 0.5)
            rows.append(np.where(here > middle, 1.0, -1.0))
        return np.concatenate(rows)


@final
@attrs.frozen(eq=False)
class _Plain(Rule):
    function: PlainRule

    def __call__(self, date: int, x: Array, going_on: Array) -> Numbers:
        return self.function(date, x, going_on)


def as_rule(rule: Rule | PlainRule | None) -> Rule | None:
    """Return `rule`, which may be a plain function, as a `Rule`."""
    if rule is None or isinstance(rule, Rule):
        return rule
    if isinstance(rule, type) or not callable(rule):
        raise InputError(
            "Induction: rule must be a Rule, or a function of (date, x, going_on), "
            f"got {reprlib.repr(rule)}."
        )
    return _Plain(rule)


def _flat(x: Array, going_on: Array) -> tuple[Array, Array]:
    """The arguments of a rule that is not batched, with the points on one axis."""
    assets = x.shape[going_on.ndim - 1 :]
    x = np.broadcast_to(x, going_on.shape[1:] + assets)
    return x.reshape(-1, *assets), going_on.reshape(len(going_on), -1)


def values_of(rule: Rule, date: int, x: Array, going_on: Array) -> Array:
    """The rule on points with any leading axes, in the shape of `going_on`."""
    points, later = (x, going_on) if rule.batched else _flat(x, going_on)
    # A rule that writes into its arguments must not change ours.
    arguments = (points, later) if rule.verified else (points.copy(), later.copy())
    try:
        result = rule(date, *arguments)
    except (IndexError, ValueError) as error:
        if isinstance(error, ValueError) and "values to unpack" not in str(error):
            raise
        raise InputError(
            f"The rule raised {type(error).__name__} on date {date}: {error}. Dates count from 0, "
            f"and going_on has a row for each regime. The Induction has regimes={len(later)}."
        ) from error
    if result is None or (isinstance(result, list | tuple) and any(x is None for x in result)):
        raise InputError(f"The rule returned None on date {date}. It must return the value then.")
    try:
        if isinstance(result, list | tuple):
            result = np.stack([np.broadcast_to(row, later.shape[1:]) for row in result])
            if len(result) != len(later):
                raise ValueError
        values = np.asarray(result, float)
        if values.shape != later.shape:
            values = np.broadcast_to(values, later.shape).copy()
    except (TypeError, ValueError):
        raise InputError(
            f"The rule must give a value for each of {len(later)} regimes and {later.shape[1]} "
            f"prices, but on date {date} it returned {reprlib.repr(result)}. Check regimes."
        ) from None
    if not rule.verified and not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        raise InputError(
            f"The rule returned {values[place]} on date {date}, at x = {points[place[1:]]}. "
            "It must be finite wherever the model has mass."
        )
    return values.reshape(going_on.shape)


def slopes_of(rule: Rule, date: int, x: Array, going_on: Array, regime: int) -> Array:
    """The slope of each regime's value in one `regime`'s value of going on."""
    values, bumped = values_of(rule, date, x, going_on), going_on.copy()
    bump = _BUMP * (max(np.abs(going_on).max(), np.abs(values).max()) or 1.0)
    bumped[regime] += bump
    return np.asarray((values_of(rule, date, x, bumped) - values) / bump)


def margins_of(rule: Rule, date: int, x: Array, going_on: Array) -> Array | None:
    """The rule's `margins` on points with any leading axes, with one row each."""
    margins = rule.margins(date, *((x, going_on) if rule.batched else _flat(x, going_on)))
    return None if margins is None else margins.reshape(-1, *going_on.shape[1:])
