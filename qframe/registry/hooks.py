"""The nine hooks. Each returns a mapping of name to class."""

from collections.abc import Mapping

import pluggy

from qframe.core.fields import Component
from qframe.distributions.base import Distribution
from qframe.engines.induction import Engine
from qframe.estimators.base import ControlVariate, Estimator
from qframe.integrators.base import Integrator
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.products.base import Product
from qframe.quantizers.base import Quantizer

PROJECT = "qframe"
KINDS: dict[str, type[Component]] = {
    "distribution": Distribution,
    "quantizer": Quantizer,
    "payoff": Payoff,
    "integrator": Integrator,
    "estimator": Estimator,
    "control_variate": ControlVariate,
    "engine": Engine,
    "model": Model,
    "product": Product,
}
# The kinds that a `method` may be. They share one set of names.
METHODS = ("integrator", "estimator", "engine")
HOOKS = {f"{PROJECT}_{kind}s": kind for kind in KINDS}

hookimpl = pluggy.HookimplMarker(PROJECT)
"""Marks a plugin's function, such as `qframe_payoffs`, as the implementation of that hook."""


def plugin_manager() -> pluggy.PluginManager:
    """A manager that knows the hooks, which differ only by name."""

    def specification() -> Mapping[str, type]:
        raise NotImplementedError

    marked = staticmethod(pluggy.HookspecMarker(PROJECT)(specification))
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(type("Hooks", (), dict.fromkeys(HOOKS, marked)))
    return manager
