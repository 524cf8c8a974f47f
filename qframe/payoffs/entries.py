"""A plain function that returns an array at each point, as one payoff for each entry."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, final

import attrs
import numpy as np

from qframe.core.batch import Shape
from qframe.core.errors import InputError, QFrameError
from qframe.core.functions import NOT_FOR_ARRAYS, ShapeError, as_values, at_point
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate, drivers_of
from qframe.numerics.memo import Memo
from qframe.payoffs.base import Function, Payoff

# On `n` points, a function returns shape `(n, ...)`, or `(..., n)`, or takes only one at a time.
Layout: TypeAlias = Literal["points_first", "points_last", "one_point"]

# The layout is read on this many draws, stretched by factors up to this, so that they reach a
# region where the function is not 0.
_PROBES, _WIDEST = 23, 3.0
# Values of one point, computed alone and among others, agree to this share of their size.
_AGREEMENT = 1e-9


@final
@attrs.frozen(eq=False)
class _Rows:
    """Maps `n` points to shape `(n, entries)`, whichever way the `function` is written."""

    function: Callable[[Any], object]
    layout: Layout
    shape: Shape

    def __call__(self, x: Array) -> Array:
        if self.layout != "one_point":
            return self.arranged(self.function(x.copy("K")), len(x))
        points = x.tolist() if x.ndim == 1 else x.copy()
        return self.arranged([at_point(self.function, point) for point in points], len(x))

    def arranged(self, result: Any, count: int) -> Array:
        """What the function gave for `count` points, with one row a point."""
        if self.layout == "points_last":
            return as_values(result, (*self.shape, count), "payoff").reshape(-1, count).T
        if self.layout == "one_point":
            result = [self._of_one_point(value) for value in result]
        return as_values(result, (count, *self.shape), "payoff").reshape(count, -1)

    def _of_one_point(self, value: object) -> Array:
        if isinstance(value, float) and not math.isfinite(value):  # `math` raised.
            return np.full(self.shape, value)
        return as_values(value, self.shape, "payoff")


@final
@attrs.frozen(eq=False)
class _Entry:
    memo: Memo
    index: int

    def __call__(self, x: Array) -> Array:
        return self.memo.column(x, self.index)


@np.errstate(all="ignore")
def entries_of(
    payoff: Payoff, law: Distribution, refusal: ShapeError
) -> tuple[list[Function], Shape] | None:
    """A payoff for each entry, and the entries' shape; `None` if the function returns no array.

    They share the function's values, so that it is called once at a point that several of them use.
    That includes the values in the `refusal` that it met as a payoff with one value.
    """
    if not isinstance(payoff, Function):  # Every other `Payoff` promises one value a point.
        return None
    z = np.random.default_rng(0).standard_normal((_PROBES, len(drivers_of(law))))
    z *= np.linspace(1.0, _WIDEST, _PROBES)[:, None]
    x = law.from_normal(z if isinstance(law, Multivariate) else z[:, 0])
    rows = _on_arrays(payoff.function, x) or _on_points(payoff.function, x)
    if rows is None:
        return None
    if not (count := math.prod(rows.shape)):
        raise InputError(f"payoff returned no entries, but an array of shape {rows.shape}.")
    memo = Memo(rows)
    if refusal.call is not None:
        points, result, one_by_one = refusal.call
        if one_by_one == (rows.layout == "one_point"):
            memo.keep(points, rows.arranged(result, len(points)))
    entries = [attrs.evolve(payoff, function=_Entry(memo, k)) for k in range(count)]
    return entries, rows.shape


def _on_arrays(function: Callable[[Any], object], x: Array) -> _Rows | None:
    """The layout in which each point gets the same values among the others as it does alone.

    Shapes cannot settle that: `p / p.sum()` is meant for one point, but takes an array of them.
    """
    try:
        shape = np.asarray(function(x.copy())).shape
    except QFrameError:
        raise
    except NOT_FOR_ARRAYS:
        return None
    candidates = (
        _Rows(function, "points_first", shape[1:]),
        _Rows(function, "points_last", shape[:-1]),
    )
    for rows in candidates if len(shape) > 1 else ():
        try:
            together, alone = rows(x), np.concatenate([rows(point[None]) for point in x])
        except NOT_FOR_ARRAYS:
            continue
        size = np.abs(np.nan_to_num(alone, posinf=0, neginf=0)).max(
            axis=1, keepdims=True, initial=0
        )
        if np.isclose(together, alone, _AGREEMENT, _AGREEMENT * size, equal_nan=True).all():
            return rows
    return None


def _on_points(function: Callable[[Any], object], x: Array) -> _Rows | None:
    try:
        shape = np.asarray(function(float(x[0]) if x.ndim == 1 else x[0].copy())).shape
    except NOT_FOR_ARRAYS:
        return None
    return _Rows(function, "one_point", shape) if shape else None
