"""What the attrs fields of a class ask of a book's columns."""

import functools
import types
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs

from qframe.core.annotations import field_specs, field_types, read_annotation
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
        headers: Other headers for its column, from its metadata.
        words: Other words for its cells, each with the cell that it stands for; likewise.
    """

    name: str
    hint: object
    required: bool = False
    spec: Spec | None = None
    kind: str = ""
    many: bool = False
    headers: tuple[str, ...] = ()
    words: tuple[tuple[str, object], ...] = attrs.field(default=(), eq=False)

    @property
    def time(self) -> bool:
        return self.name.endswith("maturity") or bool(self.spec and self.spec.time)


def alternatives(hint: object) -> list[object]:
    """The bare types that an annotation allows, through any aliases and nested unions."""
    bare = read_annotation(hint).hint
    if typing.get_origin(bare) in (typing.Union, types.UnionType):
        return [each for option in typing.get_args(bare) for each in alternatives(option)]
    return [bare]


def item_type(hint: object) -> object | None:
    """The `T` of `tuple[T, ...]`, `list[T]` or `Sequence[T]`, else `None`."""
    bare = read_annotation(hint).hint
    if (typing.get_origin(bare) or bare) not in (tuple, list, Sequence):
        return None
    arguments: tuple[object, ...] = typing.get_args(bare) or (Any,)
    return arguments[0]


def _kind(hint: object) -> str:
    """The kind of class that a field of this type names, or nothing if its cell is a value."""
    options = alternatives(hint)
    if any(option in (float, int, str, Path) for option in options):
        return ""
    classes = [cls for cls in options if isinstance(cls, type) and not typing.get_origin(cls)]
    kinds = [kind for cls in classes for kind, base in KINDS.items() if issubclass(cls, base)]
    return "method" if {"integrator", "estimator"} <= set(kinds) else next(iter(kinds), "")


@functools.cache
def fields_of(cls: type) -> tuple[Field, ...]:
    """The fields of an attrs class that a book can fill."""
    fields = []
    for attribute in attrs.fields(cls) if attrs.has(cls) else ():
        if attribute.init and attribute.name not in _NOT_FROM_BOOKS:
            hint, spec = field_types(cls)[attribute.name], field_specs(cls).get(attribute.name)
            item_kind, required = _kind(item_type(hint)), attribute.default is attrs.NOTHING
            kind = item_kind or _kind(hint)
            headers = attribute.metadata.get("qframe_headers", ())
            headers = (headers,) if isinstance(headers, str) else tuple(headers)
            words = tuple(attribute.metadata.get("qframe_words", {}).items())
            fields.append(
                Field(attribute.alias, hint, required, spec, kind, bool(item_kind), headers, words)
            )
    return tuple(fields)


def prefix_under(column: str) -> str:
    """What the columns of a class start with, if `column` names that class."""
    if column in ("product", "model", "method"):
        return ""
    return column.removesuffix("payoff") if column.endswith("payoff") else f"{column}_"
