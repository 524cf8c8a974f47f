"""Objects whose numeric fields hold one entry a trade: their shape, and picking trades out."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from qframe.core.annotations import field_specs, field_types, per_class
from qframe.core.errors import InputError
from qframe.core.fields import Component, rank_of, replaced

T = TypeVar("T")
Shape = tuple[int, ...]


@per_class
def _layout(cls: type) -> tuple[tuple[str, Any], ...]:
    specs, names = field_specs(cls), field_types(cls) if issubclass(cls, Component) else ()
    return tuple((name, specs.get(name)) for name in names)


def varying(item: Any) -> list[tuple[Component, str, Shape]]:
    """The owner, the name and the batch shape of each field under `item` that has one."""
    found = []
    if type(item) is tuple:
        for part in item:
            found += varying(part)
    for name, spec in _layout(type(item)):
        value = getattr(item, name, None)
        if value is None or type(value) is float:
            continue
        if spec is None:
            found += varying(value)
        elif isinstance(value, np.ndarray) and (axes := value.ndim - rank_of(item, spec)) > 0:
            found.append((item, name, value.shape[:axes]))
    return found


def batch_shape(*items: Any) -> Shape:
    """The shape to which the fields of `items` broadcast; `()` for a single trade."""
    found = varying(items)
    if not found:
        return ()
    try:
        return np.broadcast_shapes(*(shape for _, _, shape in found))
    except ValueError:
        listed = ", ".join(f"{type(o).__name__}.{name} {shape}" for o, name, shape in found)
        raise InputError(f"These fields have shapes that do not broadcast: {listed}.") from None


def _mapped(item: Any, change: Callable[[Any, int], Any]) -> Any:
    """Copy `item` with `change(value, rank)` for each varying field, skipping the checks."""
    if type(item) is tuple:
        return tuple(_mapped(part, change) for part in item)
    if not varying(item):
        return item
    values = {}
    for name, spec in _layout(type(item)):
        value = getattr(item, name, None)
        if spec is None:
            values[name] = _mapped(value, change)
        elif isinstance(value, np.ndarray) and value.ndim > (rank := rank_of(item, spec)):
            value = change(value, rank)
            values[name] = value if value.ndim else float(value)
    return replaced(item, **values)


def flatten(item: T, shape: Shape) -> T:
    """Broadcast the varying fields of `item` to `shape`, and lay the trades out on one axis."""

    def change(value: Any, rank: int) -> Any:
        own = value.shape[value.ndim - rank :]
        return np.broadcast_to(value, shape + own).reshape(int(np.prod(shape)), *own)

    return cast(T, _mapped(item, change))


def take(item: T, trades: Any) -> T:
    """Pick trades out of a flattened `item`, by an integer, a slice or an array of integers."""
    return cast(T, _mapped(item, lambda value, _: value[trades]))


def squeeze(item: T) -> T:
    """Replace each field of a flattened `item` that is the same for all trades by that value."""
    return cast(T, _mapped(item, lambda value, _: value[0] if (value == value[0]).all() else value))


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
