"""The base of all of qframe's classes: fields checked from their annotations, and equality."""

import functools
import inspect
import reprlib
import sys
import typing
from abc import ABC
from collections.abc import Callable, Hashable
from typing import Annotated, Any, ClassVar, TypeVar

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import UNBOUNDED, Spec

T = TypeVar("T")


def per_class(function: Callable[[Any], T]) -> Callable[[Any], T]:
    return functools.cache(function)


@per_class
def field_types(cls: Any) -> dict[str, Any]:
    """Map each attrs field to its annotation, resolved and without `| None`."""
    if not attrs.has(cls):
        return {}
    found = {}
    for field in attrs.fields(cls):
        hint = field.type
        if isinstance(hint, str):
            owner = next(c for c in cls.__mro__ if field.name in inspect.get_annotations(c))
            holder = type("Holder", (), {"__annotations__": {field.name: hint}})
            scope = getattr(sys.modules.get(owner.__module__), "__dict__", {})
            try:
                hint = typing.get_type_hints(holder, scope, include_extras=True)[field.name]
            except (NameError, AttributeError):  # Imported for the type checker only.
                hint = Any
        options = typing.get_args(hint)
        if len(options) == 2 and type(None) in options:
            hint = next(option for option in options if option is not type(None))
        found[field.name] = hint
    return found


@per_class
def field_specs(cls: Any) -> dict[str, Spec]:
    """Map each numeric field to its `Spec`. A plain `float` is any number but NaN."""
    specs = {}
    for name, hint in field_types(cls).items():
        if hint is float:
            specs[name] = UNBOUNDED
        elif typing.get_origin(hint) is Annotated:
            for spec in hint.__metadata__:
                if isinstance(spec, Spec):
                    specs[name] = spec
    return specs


def checked(owner: str, name: str, value: Any, spec: Spec) -> Any:
    """Return `value` as a number or a read-only array, or raise an error that names it."""
    if type(value) in (float, int, np.float64) and spec.low <= value <= spec.high and not spec.rank:
        if not spec.integer:
            return float(value)
        if type(value) is int:
            return value
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float, ndmin=spec.rank)
        if spec.integer and (array.ndim or array % 1 or isinstance(value, bool)):
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        shown = reprlib.repr(value)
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


def unchecked(cls: type[T], *values: Any) -> T:
    """Build an attrs class from all its fields, in order, where they are valid by construction."""
    item = object.__new__(cls)
    for name, value in zip(field_types(cls), values, strict=True):
        object.__setattr__(item, name, value)
    return item


@per_class
def is_frozen(cls: Any) -> bool:
    """Whether instances are wholly described by attrs fields that cannot change."""
    own_fields = attrs.has(cls) and "__attrs_attrs__" in vars(cls)
    return own_fields and "frozen" in cls.__setattr__.__name__


def changed(item: T, **values: Any) -> T:
    """`attrs.evolve`, also for a subclass that is written without attrs."""
    if "__attrs_attrs__" in vars(type(item)):
        return attrs.evolve(item, **values)  # type: ignore[misc]
    copy = unchecked(type(item), *(getattr(item, name) for name in field_types(type(item))))
    vars(copy).update(vars(item))
    for name, value in values.items():
        object.__setattr__(copy, name, value)
    return copy


def fingerprint(value: Any) -> Hashable:
    """Return a key that is equal for equal values. Raise `TypeError` if `value` may change."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if is_frozen(cls := type(value)):
        return cls, *(fingerprint(getattr(value, f.name)) for f in attrs.fields(cls) if f.init)
    if value is None or isinstance(value, int | float | str | type | np.generic):
        return value
    raise TypeError(f"{type(value).__name__} has no fingerprint")


class Component(ABC):  # noqa: B024
    """Converts and checks the numeric fields of an attrs subclass when it is built.

    Attributes:
        batched: Whether the class's own code copes with fields that are arrays with one entry a
            trade. If not, qframe hands it one trade at a time.
    """

    batched: ClassVar[bool] = False

    def __attrs_post_init__(self) -> None:
        cls = type(self)
        for name, spec in field_specs(cls).items():
            value = getattr(self, name, None)
            if type(value) is float and spec.low <= value <= spec.high and spec.scalar:
                continue
            if value is not None or name not in _optional(cls):
                object.__setattr__(self, name, checked(cls.__name__, name, value, spec))
        self._validate()

    def _validate(self) -> None:  # noqa: B027
        """Check what concerns several fields at once."""

    def _rank(self, spec: Spec) -> int:
        """How many trailing axes of a field belong to one trade."""
        return spec.rank

    def _refuse(self, message: str) -> InputError:
        return InputError(f"{type(self).__name__}: {message}")

    def _expect(self, name: str, kind: type) -> None:
        value = getattr(self, name)
        if not isinstance(value, kind):
            raise self._refuse(f"{name} must be a {kind.__name__}, got {reprlib.repr(value)}.")

    def _key(self) -> Hashable:
        try:
            return fingerprint(self)
        except TypeError:
            return id(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@per_class
def _optional(cls: Any) -> frozenset[str]:
    return frozenset(
        field.name
        for field in attrs.fields(cls)
        if field.default is None or not field.init or "None" in str(field.type).split("Spec")[0]
    )
