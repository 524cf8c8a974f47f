"""A small qframe plugin to copy. The entry point names this module, which holds the hooks."""

import qframe as qf
from qframe_example.antithetic import Antithetic
from qframe_example.companding import Companding
from qframe_example.hermite import Hermite
from qframe_example.johnson import JohnsonSU
from qframe_example.outperformance import Outperformance
from qframe_example.power_put import PowerPut
from qframe_example.quadpack import Quadpack
from qframe_example.trinomial import Trinomial

__all__ = [
    "Antithetic",
    "Companding",
    "Hermite",
    "JohnsonSU",
    "Outperformance",
    "PowerPut",
    "Quadpack",
    "Trinomial",
]


@qf.hookimpl
def qframe_distributions() -> dict[str, type[qf.Distribution]]:
    return {"johnson_su": JohnsonSU}


@qf.hookimpl
def qframe_quantizers() -> dict[str, type[qf.Quantizer]]:
    return {"companding": Companding}


@qf.hookimpl
def qframe_payoffs() -> dict[str, type[qf.Payoff]]:
    return {"power_put": PowerPut}


@qf.hookimpl
def qframe_integrators() -> dict[str, type[qf.Integrator]]:
    return {"quadpack": Quadpack}


@qf.hookimpl
def qframe_estimators() -> dict[str, type[qf.Estimator]]:
    return {"antithetic": Antithetic}


@qf.hookimpl
def qframe_control_variates() -> dict[str, type[qf.ControlVariate]]:
    return {"hermite": Hermite}


@qf.hookimpl
def qframe_engines() -> dict[str, type[qf.Engine]]:
    return {"trinomial": Trinomial}


@qf.hookimpl
def qframe_products() -> dict[str, type[qf.Product]]:
    return {"outperformance": Outperformance}
