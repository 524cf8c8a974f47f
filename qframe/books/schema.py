"""What the attrs fields of a class ask of a book's columns."""

import functools
import typing
from collections.abc import Sequence
from typing import Any

import attrs

from qframe.core.annotations import field_specs, field_types
from qframe.core.types import Spec
from qframe.registry.hooks import KINDS

# Whoever runs a book decides where it runs.
_NOT_FROM_BOOKS = ("executor", "workers")


@attrs.frozen
class Field:
    """A field that a cell can fill.

    Attributes:
        name: Its keyword in the constructor.
        kind: The kind of class that its cell names; empty if the cell holds a value.
        many: The cell names several classes.
    """

    name: str
    hint: Any
    required: bool = False
    spec: Spec | None = None
    kind: str = ""
    many: bool = False

    @property
    def time(self) -> bool:
        return self.name.endswith("maturity") or bool(self.spec and self.spec.time)


def item_type(hint: Any) -> Any:
    """The `T` of `tuple[T, ...]`, `list[T]` or `Sequence[T]`, else `None`."""
    if typing.get_origin(hint) in (tuple, list, Sequence):
        return next(iter(typing.get_args(hint)), Any)
    return Any if hint in (tuple, list) else None


def _kind(hint: Any) -> str:
    if typing.get_origin(hint) or not isinstance(hint, type):
        return ""
    return next((kind for kind, base in KINDS.items() if issubclass(hint, base)), "")


@functools.cache
def fields_of(cls: Any) -> tuple[Field, ...]:
    found = []
    for own in attrs.fields(cls) if attrs.has(cls) else ():
        if own.init and own.name not in _NOT_FROM_BOOKS:
            hint, spec = field_types(cls)[own.name], field_specs(cls).get(own.name)
            several = _kind(item_type(hint))
            required = own.default is attrs.NOTHING
            found.append(
                Field(own.alias, hint, required, spec, several or _kind(hint), bool(several))
            )
    return tuple(found)


def prefix_under(column: str) -> str:
    """What the columns of a class start with, if `column` names that class."""
    if column in ("product", "model", "method"):
        return ""
    return column.removesuffix("payoff") if column.endswith("payoff") else f"{column}_"
