"""Finds the installed plugins and asks each for its classes, surviving those that break."""

import inspect
import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from typing import Any

import attrs

from qframe.core.errors import InputError, QFrameError, suggest
from qframe.registry.hooks import HOOKS, KINDS, PROJECT, plugin_manager


@attrs.frozen
class Plugin:
    """What one package gave.

    Attributes:
        classes: By kind, then by name.
        problem: Why the package was skipped; empty if it works.
    """

    package: str
    version: str
    classes: Mapping[str, Mapping[str, type]] = attrs.field(factory=dict)
    problem: str = ""


def check_entry(kind: str, name: Any, cls: Any) -> None:
    """Refuse what cannot stand under `name` among the classes of `kind`."""
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w. -]*", name)):
        raise InputError(f"{name!r} cannot name a {kind}: use letters, digits and underscores.")
    if not (isinstance(cls, type) and issubclass(cls, KINDS[kind])):
        raise InputError(
            f"the {kind} {name!r} must be a subclass of {KINDS[kind].__name__}, got {cls!r}."
        )
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(getattr(cls, "__abstractmethods__", ())))
        raise InputError(f"the {kind} {name!r} is abstract: {cls.__name__} must define {missing}.")


def classes_of(module: object) -> dict[str, dict[str, type]]:
    """Call the hooks of one plugin. It has a manager of its own, so it cannot spoil another."""
    manager = plugin_manager()
    manager.register(module)
    found = {}
    for hook in manager.get_hookcallers(module) or []:
        if hook.name not in HOOKS:
            raise InputError(f"there is no hook {hook.name!r}. {suggest(hook.name, HOOKS)}")
        kind, (classes,) = HOOKS[hook.name], hook() or [None]
        if not isinstance(classes, Mapping):
            raise InputError(
                f"{hook.name} must return a mapping of name to class, got {reprlib.repr(classes)}."
            )
        for name, cls in classes.items():
            check_entry(kind, name, cls)
        found[kind] = dict(classes)
    for name, kind in HOOKS.items():
        if hasattr(module, name) and kind not in found:
            raise InputError(f"{name} is not marked with @qframe.hookimpl.")
    if not found:
        raise InputError("it has no function marked with @qframe.hookimpl.")
    return found


def _load(package: str, version: str, importer: Callable[[], object]) -> Plugin:
    try:
        return Plugin(package, version, classes_of(importer()))
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, QFrameError) else f"{type(error).__name__}: "
        return Plugin(package, version, problem=f"{cause}{error}")


def installed() -> Iterator[Plugin]:
    """Load each module of the entry-point group once, in an order that installing cannot change."""
    points = {point.value: point for point in metadata.entry_points(group=PROJECT)}
    for _, point in sorted(points.items()):
        package, version = (point.dist.name, point.dist.version) if point.dist else (point.name, "")
        yield _load(package, version, point.load)
