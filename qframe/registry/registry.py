"""Look-up of classes by name."""

import functools
import os
import threading
import warnings
from collections.abc import Iterator
from typing import Literal, TypeVar, final, overload

from qframe.core.errors import InputError, QFrameError, QFrameWarning, suggest
from qframe.core.fields import Component
from qframe.core.version import __version__
from qframe.distributions.base import Distribution
from qframe.engines.induction import Engine
from qframe.estimators.base import ControlVariate, Estimator
from qframe.integrators.base import Integrator
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.products.base import Product
from qframe.quantizers.base import Quantizer
from qframe.registry import builtins
from qframe.registry.discovery import Plugin, check_entry, classes_of, installed
from qframe.registry.hooks import KINDS, METHODS, PROJECT
from qframe.registry.names import ALIASES, name_key, snake_case

C = TypeVar("C", bound=type[Component])

_SWITCH = "QFRAME_PLUGINS"
_LOCAL = "local"


@final
class Registry:
    """The classes that books and commands can name. Registries are independent of each other.

    Installed plugins are imported only when a name is not built in. One that is broken is skipped
    with a `QFrameWarning`. None can take a built-in name.

    Args:
        plugins: Whether to use installed plugins. By default yes, unless the environment variable
            `QFRAME_PLUGINS` is `off`.
        strict: Import them at once, and raise `QFrameError` if one is broken. By default no, unless
            that variable is `strict`.
    """

    def __init__(self, *, plugins: bool | None = None, strict: bool | None = None) -> None:
        mode = os.environ.get(_SWITCH, "").strip().lower() or "on"
        if mode not in ("on", "off", "strict"):
            raise InputError(f"{_SWITCH} must be on, off or strict, got {mode!r}.")
        self._local: dict[str, dict[str, type[Component]]] = {}
        self._installed: list[Plugin] = []
        self._unloaded = mode != "off" if plugins is None else plugins
        self._strict = mode == "strict" if strict is None else strict
        self._lock = threading.RLock()
        if self._strict:
            self.plugins()

    @staticmethod
    def default() -> "Registry":
        """The registry that `price_book` uses when it is given none."""
        return _default_registry()

    def register(self, cls: C, name: str | None = None) -> C:
        """Add a class, by default under its name in snake case, and return it.

        It works as a decorator. Registering a name again replaces its class.
        """
        kinds = [k for k, base in KINDS.items() if isinstance(cls, type) and issubclass(cls, base)]
        if not kinds:
            bases = ", ".join(base.__name__ for base in KINDS.values())
            raise InputError(f"Only a subclass of one of {bases} can be registered, got {cls!r}.")
        kind, name = kinds[0], snake_case(cls.__name__) if name is None else name
        check_entry(kind, name, cls)
        if self._built_in(kind, name) not in (None, cls):
            raise InputError(f"The {kind} {name!r} is built in. Register it under another name.")
        self._local.setdefault(kind, {})[name] = cls
        return cls

    @overload
    def get(self, kind: Literal["distribution"], name: str) -> type[Distribution]: ...
    @overload
    def get(self, kind: Literal["quantizer"], name: str) -> type[Quantizer]: ...
    @overload
    def get(self, kind: Literal["payoff"], name: str) -> type[Payoff]: ...
    @overload
    def get(self, kind: Literal["integrator"], name: str) -> type[Integrator]: ...
    @overload
    def get(self, kind: Literal["estimator"], name: str) -> type[Estimator]: ...
    @overload
    def get(self, kind: Literal["method"], name: str) -> type[Integrator | Estimator | Engine]: ...
    @overload
    def get(self, kind: Literal["engine"], name: str) -> type[Engine]: ...
    @overload
    def get(self, kind: Literal["control_variate"], name: str) -> type[ControlVariate]: ...
    @overload
    def get(self, kind: Literal["model"], name: str) -> type[Model]: ...
    @overload
    def get(self, kind: Literal["product"], name: str) -> type[Product]: ...
    @overload
    def get(self, kind: str, name: str) -> type[Component]: ...
    def get(self, kind: str, name: str) -> type[Component]:
        """The class called `name`, whatever its letter case, spaces and hyphens.

        Args:
            kind: `distribution`, `quantizer`, `payoff`, `integrator`, `estimator`,
                `control_variate`, `engine`, `model` or `product`; or `method`, for an integrator,
                an estimator or an engine.
            name: A name, or `package:name` to choose between packages that claim the same one.
        """
        package, _, bare = name.rpartition(":")
        built_in_class = None if package else self._built_in(kind, bare)
        if built_in_class and any(issubclass(built_in_class, KINDS[one]) for one in _kinds(kind)):
            return built_in_class
        claims = {
            cls: f"{plugin.package}:{its_name}"
            for plugin in self.plugins()
            if name_key(package) in ("", name_key(plugin.package))
            for its_name, cls in _entries(plugin, kind)
            if name_key(its_name) == name_key(bare)
        }
        if len(claims) == 1:
            return next(iter(claims))
        if claims:
            choices = " or ".join(map(repr, claims.values()))
            raise InputError(f"Several packages have the {kind} {name!r}. Write {choices}.")
        advice = suggest(bare.lower(), self.names(kind))
        if broken := [plugin.package for plugin in self._installed if plugin.problem]:
            advice += f" {', '.join(broken)} failed to load: `qframe plugins` shows why."
        raise InputError(f"Unknown {kind.replace('_', ' ')} {name!r}. {advice}")

    def names(self, kind: str) -> list[str]:
        """The names of one of the kinds that `get` takes, sorted."""
        return sorted({name for plugin in self.plugins() for name, _ in _entries(plugin, kind)})

    def plugins(self) -> list[Plugin]:
        """qframe itself, each installed plugin, and `local` for what `register` added.

        Each has a `package`, a `version`, `classes` by kind and name, and the `problem` for which
        it was skipped, if it was.
        """
        with self._lock:
            if self._unloaded:
                self._unloaded = False
                self._installed = list(installed())
                for fault in self._faults():
                    if self._strict:
                        raise QFrameError(fault)
                    warnings.warn(fault, QFrameWarning, stacklevel=2)
        local = [Plugin(_LOCAL, "", self._local)] if self._local else []
        return [_built_in_plugin(*KINDS), *self._installed, *local]

    def _faults(self) -> Iterator[str]:
        for plugin in self._installed:
            if plugin.problem:
                yield f"The plugin {plugin.package} cannot be used: {plugin.problem}"
            for kind, classes in plugin.classes.items():
                for name, cls in classes.items():
                    if self._built_in(kind, name) not in (None, cls):
                        yield (
                            f"The plugin {plugin.package} has a {kind} {name!r}, which is a "
                            f"built-in name. It answers only to '{plugin.package}:{name}'."
                        )

    def _built_in(self, kind: str, name: str) -> type[Component] | None:
        kind = "method" if kind in METHODS else kind
        key = name_key(ALIASES.get(kind, {}).get(name_key(name), name))
        entries = _entries(_built_in_plugin(*_kinds(kind)), kind)
        return next((cls for its_name, cls in entries if name_key(its_name) == key), None)


@functools.cache
def _default_registry() -> Registry:
    return Registry()


@functools.cache
def _built_in_plugin(*kinds: str) -> Plugin:
    """qframe's own classes of these kinds. The others are not imported."""
    return Plugin(PROJECT, __version__, classes_of(builtins, kinds))


def _kinds(kind: str) -> tuple[str, ...]:
    if kind != "method" and kind not in KINDS:
        raise InputError(f"Unknown kind {kind!r}. {suggest(kind, [*KINDS, 'method'])}")
    return METHODS if kind == "method" else (kind,)


def _entries(plugin: Plugin, kind: str) -> list[tuple[str, type[Component]]]:
    return [entry for one in _kinds(kind) for entry in plugin.classes.get(one, {}).items()]


def built_in(kind: str) -> list[type[Component]]:
    """The built-in classes of a kind. No plugin is imported."""
    return [cls for _, cls in _entries(_built_in_plugin(*_kinds(kind)), kind)]
