"""Objects whose numeric fields hold one entry a trade: their shape, and picking trades out."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from qframe.core.annotations import field_specs, field_types, per_class
from qframe.core.errors import InputError
from qframe.core.fields import Component, rank_of, replaced
from qframe.core.types import Spec

T = TypeVar("T")
Shape = tuple[int, ...]


@per_class
def _layout(cls: type) -> tuple[tuple[str, Spec | None], ...]:
    """The fields of a component that may vary by trade: numeric ones, and any that hold objects."""
    if not issubclass(cls, Component):
        return ()
    specs = field_specs(cls)
    return tuple((name, specs.get(name)) for name in field_types(cls))


def varying(item: object) -> list[tuple[Component, str, Shape]]:
    """The owner, the name and the batch shape of each field under `item` that has one."""
    fields: list[tuple[Component, str, Shape]] = []
    _collect(item, fields)
    return fields


def _collect(item: Any, fields: list[tuple[Component, str, Shape]]) -> None:
    if type(item) is tuple:
        for part in item:
            _collect(part, fields)
        return
    for name, spec in _layout(type(item)):
        value = getattr(item, name, None)
        if value is None or type(value) is float:
            continue
        if spec is None or not isinstance(value, np.ndarray):  # A numeric field may hold a curve.
            _collect(value, fields)
        elif (axes := value.ndim - rank_of(item, spec)) > 0:
            fields.append((item, name, value.shape[:axes]))


def batch_shape(*items: object) -> Shape:
    """The shape to which the fields of `items` broadcast; `()` for a single trade."""
    fields: list[tuple[Component, str, Shape]] = []
    for item in items:
        _collect(item, fields)
    if not fields:
        return ()
    if len(shapes := {shape for _, _, shape in fields}) == 1:
        return shapes.pop()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{type(o).__name__}.{name} {shape}" for o, name, shape in fields)
        raise InputError(f"These fields have shapes that do not broadcast: {listed}.") from None


def _mapped(item: Any, change: Callable[[Any, int], Any]) -> Any:
    """`item` with `change(value, rank)` for each varying field. What stays the same is shared."""
    if type(item) is tuple:
        parts = tuple(_mapped(part, change) for part in item)
        return item if all(map(operator.is_, parts, item)) else parts
    changes = {}
    for name, spec in _layout(type(item)):
        old = new = getattr(item, name, None)
        if old is None or type(old) is float:
            continue
        if spec is None or not isinstance(old, np.ndarray):
            new = _mapped(old, change)
        elif old.ndim > (rank := rank_of(item, spec)):
            new = change(old, rank)
            new = new if new.ndim else float(new)
        if new is not old:
            changes[name] = new
    return replaced(item, **changes) if changes else item


def flatten(item: T, shape: Shape) -> T:
    """Broadcast the varying fields of `item` to `shape`, and lay the trades out on one axis."""

    def change(value: Any, rank: int) -> Any:
        per_trade = value.shape[value.ndim - rank :]
        if len(shape) == 1 and value.shape == shape + per_trade:
            return value
        return np.broadcast_to(value, shape + per_trade).reshape(math.prod(shape), *per_trade)

    return cast(T, _mapped(item, change))


def take(item: T, trades: Any) -> T:
    """Pick trades out of a flattened `item`, by an integer, a slice or an array of integers."""
    return cast(T, _mapped(item, lambda value, _: value[trades]))


def squeeze(item: T) -> T:
    """Replace each field of a flattened `item` that is the same for all trades by that value."""

    def change(value: Any, rank: int) -> Any:
        # The last trade alone nearly always settles it.
        same = (value[-1] == value[0]).all() and (value == value[0]).all()
        return value[0] if same else value

    return cast(T, _mapped(item, change))


def unbatchable(item: Any) -> Iterator[tuple[Component, str]]:
    """Yield the owner and the name of each varying field that a class on its path cannot take."""
    if isinstance(item, tuple):
        for part in item:
            yield from unbatchable(part)
    elif isinstance(item, Component):
        if not item.batched:
            yield from ((owner, name) for owner, name, _ in varying(item))
            return
        for name, spec in _layout(type(item)):
            if spec is None:
                yield from unbatchable(getattr(item, name, None))
