"""Finds the installed plugins and asks each for its classes, surviving those that break."""

import inspect
import re
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping
from importlib import metadata

import attrs
import pluggy

from qframe.core.errors import InputError, QFrameError, suggest
from qframe.core.fields import Component
from qframe.registry.hooks import HOOKS, KINDS, PROJECT, plugin_manager
from qframe.registry.names import name_key

_SECTION = f"[{PROJECT}]"


@attrs.frozen
class Plugin:
    """What one package gave.

    Attributes:
        classes: By kind, then by name.
        problem: Why the package was skipped; empty if it works.
    """

    package: str
    version: str
    classes: Mapping[str, Mapping[str, type[Component]]] = attrs.field(factory=dict)
    problem: str = ""


def check_entry(kind: str, name: object, cls: object) -> None:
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


def classes_of(
    module: object, kinds: Collection[str] = KINDS
) -> dict[str, dict[str, type[Component]]]:
    """Call one plugin's hooks for `kinds`. It has its own manager, so it cannot spoil another."""
    manager = plugin_manager()
    manager.register(module)
    hooks, by_kind = manager.get_hookcallers(module) or [], {}
    for hook in hooks:
        if hook.name in HOOKS:
            if HOOKS[hook.name] in kinds:
                by_kind[HOOKS[hook.name]] = _call(hook)
        # `optionalhook` lets a plugin implement a hook that only other versions of qframe have.
        elif not all(function.optionalhook for function in hook.get_hookimpls()):
            raise InputError(f"there is no hook {hook.name!r}. {suggest(hook.name, HOOKS)}")
    for name, kind in HOOKS.items():
        unused = hasattr(module, name) and kind in kinds and kind not in by_kind
        if unused and manager.parse_hookimpl_opts(module, name) is None:
            raise InputError(f"{name} is not marked with @qframe.hookimpl.")
    if not hooks:
        raise InputError("it has no function marked with @qframe.hookimpl.")
    return by_kind


def _call(hook: pluggy.HookCaller) -> dict[str, type[Component]]:
    """The classes from all the functions of one hook. With `specname` there may be several."""
    kind, results = HOOKS[hook.name], hook()
    functions = [f for f in hook.get_hookimpls() if not (f.wrapper or f.hookwrapper)]
    merged: dict[str, type[Component]] = {}
    # pluggy leaves out a result of None, which here is a forgotten `return`.
    for classes in results if len(results) >= len(functions) else [None]:
        if not isinstance(classes, Mapping):
            raise InputError(
                f"{hook.name} must return a mapping of name to class, got {reprlib.repr(classes)}."
            )
        for name, cls in classes.items():
            check_entry(kind, name, cls)
            if merged.setdefault(name, cls) is not cls:
                raise InputError(f"{hook.name} gives the name {name!r} to two classes.")
    return merged


def _load(package: str, version: str, importer: Callable[[], object]) -> Plugin:
    try:
        return Plugin(package, version, classes_of(importer()))
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, QFrameError) else f"{type(error).__name__}: "
        return Plugin(package, version, problem=f"{cause}{error}")


def installed() -> Iterator[Plugin]:
    """Load each module of the entry-point group once, in an order that installing cannot change.

    Packages are read one by one: `metadata.entry_points()` fails if any of them is malformed.
    """
    seen: set[str] = set()
    modules: dict[str, tuple[str, str, Callable[[], object]]] = {}
    unreadable = []
    for distribution in metadata.distributions():
        points, problem = _entry_points(distribution)
        if not (points or problem):
            continue
        package, version = _name_and_version(distribution, points[0].name if points else "unnamed")
        if name_key(package) in seen:  # Python imports the copy that comes first on its path.
            continue
        seen.add(name_key(package))
        modules |= {point.value: (package, version, point.load) for point in points}
        if problem:
            unreadable.append(Plugin(package, version, problem=problem))
    yield from (_load(*modules[module]) for module in sorted(modules))
    yield from sorted(unreadable, key=lambda plugin: plugin.package)


def _entry_points(distribution: metadata.Distribution) -> tuple[list[metadata.EntryPoint], str]:
    """A package's entry points for qframe, or why they cannot be read if it means to have some."""
    text = ""
    try:
        text = distribution.read_text("entry_points.txt") or ""
        if _SECTION in text:
            return list(distribution.entry_points.select(group=PROJECT)), ""
    except UnicodeDecodeError as error:
        if _SECTION.encode() in error.object:
            return [], "its entry_points.txt is not UTF-8."
    except (OSError, TypeError, ValueError):
        if _SECTION in text:
            return [], "its entry_points.txt is malformed. Each entry must read `name = module`."
    return [], ""


def _name_and_version(distribution: metadata.Distribution, fallback: str) -> tuple[str, str]:
    try:
        return distribution.name or fallback, distribution.version or ""
    except (OSError, KeyError, TypeError, ValueError):  # Its METADATA is missing or damaged.
        return fallback, ""
