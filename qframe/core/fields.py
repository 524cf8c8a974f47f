"""The base of all of qframe's classes: fields checked from their annotations, and equality."""

import reprlib
from abc import ABC
from collections.abc import Hashable
from typing import Any, ClassVar, TypeVar

import attrs
import numpy as np

from qframe.core.annotations import field_annotations, field_specs, field_types, per_class
from qframe.core.errors import InputError
from qframe.core.types import Spec

T = TypeVar("T")
# Sets a field of a frozen object.
_assign = object.__setattr__


def refusal(owner: object, message: str) -> InputError:
    """An error whose message starts with the class of `owner`."""
    return InputError(f"{type(owner).__name__}: {message}")


def checked(owner: str, name: str, value: Any, spec: Spec) -> Any:
    """Return `value` as a number or a read-only array, or raise an error that names it."""
    if type(value) is np.float64:  # It compares more slowly than a float.
        value = float(value)
    if type(value) in (float, int) and spec.low <= value <= spec.high and not spec.rank:
        if not spec.integer:
            return float(value)
        if type(value) is int:
            return value
    try:
        # NumPy would turn text and dates into floats, and drop an imaginary part.
        if value is None or np.asarray(value).dtype.kind not in "fiubO":
            raise TypeError
        array = np.array(value, dtype=float, ndmin=spec.rank)
        if spec.integer and (array.ndim or array % 1 or isinstance(value, bool)):
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        if (other := spec.other_form(owner, name, value)) is not None:
            return other
        shown = reprlib.repr(value)
        if isinstance(value, Component):
            shown = f"a {type(value).__name__}, which this field does not take"
        raise InputError(f"{owner}: {name} must be {spec.wanted}, got {shown}.") from None
    good = (array >= spec.low) & (array <= spec.high)
    if not good.all():
        place = np.argwhere(~good)[0]
        where = f" at position {', '.join(map(str, place))}" if array.size > 1 else ""
        raise InputError(
            f"{owner}: {name} must be {spec.wanted}, got {array[tuple(place)]:.12g}{where}."
        )
    if not array.ndim:
        return int(value) if spec.integer else float(array)
    array.flags.writeable = False
    return array


def rank_of(owner: object, spec: Spec) -> int:
    """How many trailing axes of a field of `owner` belong to one trade."""
    return int(getattr(owner, "correlation", None) is not None) if spec.per_asset else spec.rank


def unchecked(cls: type[T], *values: object, **named: object) -> T:
    """Build an attrs class from all its fields, where they are valid by construction."""
    item, names = object.__new__(cls), field_types(cls)
    if named:
        values += tuple(named[name] for name in list(names)[len(values) :])
    for name, value in zip(names, values, strict=True):
        _assign(item, name, value)
    return item


def replaced(item: T, **values: object) -> T:
    """A copy of `item` with other values for some fields, which are not checked."""
    cls = type(item)
    copy = object.__new__(cls)
    if "__attrs_attrs__" not in vars(cls):  # A subclass without attrs has attributes of its own.
        vars(copy).update(vars(item))
    for name in field_types(cls):
        if name not in values:
            _assign(copy, name, getattr(item, name, None))
    for name, value in values.items():
        _assign(copy, name, value)
    return copy


def changed(item: T, **values: object) -> T:
    """`attrs.evolve`, also for a subclass that is written without attrs."""
    if "__attrs_attrs__" in vars(type(item)):
        return attrs.evolve(item, **values)  # type: ignore[misc]
    return replaced(item, **values)


@per_class
def is_frozen(cls: Any) -> bool:
    """Whether instances are wholly described by attrs fields that cannot change."""
    own_fields = attrs.has(cls) and "__attrs_attrs__" in vars(cls)
    return own_fields and "frozen" in cls.__setattr__.__name__


def fingerprint(value: object) -> Hashable:
    """Return a key that is equal for equal values. Raise `TypeError` if `value` may change."""
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return value.shape, fingerprint(value.ravel().tolist())
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if is_frozen(cls := type(value)):
        fields = attrs.fields(cls)  # type: ignore[arg-type]
        return cls, *(fingerprint(getattr(value, f.name)) for f in fields if f.init)
    if value is None or isinstance(value, int | float | str | type | np.generic):
        return value
    raise TypeError(f"{type(value).__name__} has no fingerprint")


def _identity(item: object) -> Hashable:
    try:
        return fingerprint(item)
    except TypeError:
        return id(item)


class Component(ABC):  # noqa: B024
    """Converts and checks the numeric fields of an attrs subclass when it is built.

    A subclass adds its own checks in `__attrs_post_init__`, after a call of this one.

    Attributes:
        batched: Whether the class's own code copes with fields that are arrays with one entry a
            trade. If not, qframe hands it one trade at a time.
    """

    batched: ClassVar[bool] = False

    def __attrs_post_init__(self) -> None:
        for name, spec, may_be_none in _numeric_fields(type(self)):
            value = getattr(self, name, None)
            if type(value) is float and spec.low <= value <= spec.high and spec.scalar:
                continue
            if value is not None or not may_be_none:
                _assign(self, name, checked(type(self).__name__, name, value, spec))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))


@per_class
def _numeric_fields(cls: Any) -> tuple[tuple[str, Spec, bool], ...]:
    """The name and the spec of each, and whether it may be `None`."""

    def may_be_none(name: str) -> bool:
        field = attrs.fields_dict(cls)[name]
        return field_annotations(cls)[name].optional or field.default is None or not field.init

    return tuple((name, spec, may_be_none(name)) for name, spec in field_specs(cls).items())
