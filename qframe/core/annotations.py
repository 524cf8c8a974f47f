"""Reads the annotations of attrs fields, however they are written.

They may be strings, `type` aliases, optional or annotated, nested in any order.
"""

import functools
import inspect
import sys
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import attrs
import numpy as np

from qframe.core.types import UNBOUNDED, Spec

T = TypeVar("T")


def per_class(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember the result for each class."""
    return functools.cache(function)


class Annotation(NamedTuple):
    """An annotation taken apart.

    Attributes:
        hint: The bare type, without aliases, `Annotated` and `| None`.
        spec: Its range and shape if it is numeric. A plain `float` is any number but NaN.
        optional: Whether it allows `None`.
    """

    hint: Any
    spec: Spec | None
    optional: bool


def read_annotation(hint: Any) -> Annotation:
    """Peel aliases, `Annotated` and `| None` off `hint`. The outermost `Spec` counts."""
    spec, optional = None, False
    while True:
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if _is_alias(hint):
            hint = hint.__value__
        elif _is_alias(origin):
            hint = _substituted(origin, arguments)
        elif origin is Annotated:
            hint, *notes = arguments
            spec = spec or next((note for note in notes[::-1] if isinstance(note, Spec)), None)
        elif origin in (typing.Union, types.UnionType) and type(None) in arguments:
            others = tuple(option for option in arguments if option is not type(None))
            hint, optional = typing.Union[others], True  # noqa: UP007
        else:
            return Annotation(hint, spec or (UNBOUNDED if hint is float else None), optional)


def _is_alias(hint: Any) -> bool:
    """Whether a `type` statement made it. Before Python 3.12, `typing_extensions` has the class."""
    modules = typing, sys.modules.get("typing_extensions")
    return any(isinstance(hint, getattr(module, "TypeAliasType", ())) for module in modules)


def _substituted(alias: Any, arguments: tuple[Any, ...]) -> Any:
    """The value of `alias[arguments]`."""
    given, value = dict(zip(alias.__type_params__, arguments, strict=False)), alias.__value__
    if isinstance(value, TypeVar):
        return given.get(value, Any)
    parameters = getattr(value, "__parameters__", ())
    return value[tuple(given.get(p, Any) for p in parameters)] if parameters else value


def is_array_type(hint: Any) -> bool:
    """Whether `hint` is a NumPy array, such as `qframe.Array`."""
    bare = read_annotation(hint).hint
    return (typing.get_origin(bare) or bare) is np.ndarray


def _resolved(cls: Any, name: str, hint: Any) -> Any:
    """`hint` with the strings in it evaluated, in the module that declared the field."""
    if hint is None:
        return Any
    owner = next((c for c in cls.__mro__ if name in inspect.get_annotations(c)), cls)
    # One field at a time, so that a name that cannot be resolved spoils no other field.
    holder = type("Holder", (), {"__annotations__": {name: hint}})
    scope = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    try:
        return typing.get_type_hints(holder, scope, include_extras=True)[name]
    except (NameError, AttributeError):  # Imported for the type checker only.
        return Any


@per_class
def field_annotations(cls: Any) -> dict[str, Annotation]:
    """Map each attrs field of `cls` to its annotation, in order."""
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    return {f.name: read_annotation(_resolved(cls, f.name, f.type)) for f in fields}


@per_class
def field_types(cls: Any) -> dict[str, Any]:
    """Map each attrs field to its bare type."""
    return {name: annotation.hint for name, annotation in field_annotations(cls).items()}


@per_class
def field_specs(cls: Any) -> dict[str, Spec]:
    """Map each numeric field to its `Spec`."""
    return {name: own.spec for name, own in field_annotations(cls).items() if own.spec}
