"""The built-in classes, as a plugin like any other.

Each hook imports its own classes, so that a book loads only the kinds that it names.
"""

from qframe.registry.hooks import hookimpl
from qframe.registry.names import snake_case


def _named(*classes: type) -> dict[str, type]:
    return {snake_case(cls.__name__): cls for cls in classes}


@hookimpl
def qframe_distributions() -> dict[str, type]:
    from qframe.distributions.gamma import Exponential, Gamma
    from qframe.distributions.lognormal import LogNormal
    from qframe.distributions.normal import Normal
    from qframe.distributions.truncated import Truncated
    from qframe.distributions.uniform import Uniform

    return _named(Normal, LogNormal, Uniform, Exponential, Gamma, Truncated)


@hookimpl
def qframe_quantizers() -> dict[str, type]:
    from qframe.quantizers.competitive import CompetitiveLearning
    from qframe.quantizers.lloyd import Lloyd
    from qframe.quantizers.newton import Newton
    from qframe.quantizers.stored import StoredGrids

    return _named(Newton, Lloyd, CompetitiveLearning, StoredGrids)


@hookimpl
def qframe_payoffs() -> dict[str, type]:
    from qframe.payoffs.curved import Log, PowerCall
    from qframe.payoffs.piecewise import PiecewiseAffine
    from qframe.payoffs.vanilla import (
        AssetCall,
        AssetPut,
        Butterfly,
        Call,
        CallSpread,
        DigitalCall,
        DigitalPut,
        Put,
        Straddle,
    )

    return _named(
        Call, Put, Straddle, AssetCall, AssetPut, DigitalCall, DigitalPut, CallSpread, Butterfly,
        PowerCall, Log, PiecewiseAffine,
    )  # fmt: skip


@hookimpl
def qframe_integrators() -> dict[str, type]:
    from qframe.integrators.adaptive import Adaptive
    from qframe.integrators.bracket import Bracket
    from qframe.integrators.cubature import Cubature, RichardsonRomberg

    return _named(Adaptive, Bracket, Cubature, RichardsonRomberg)


@hookimpl
def qframe_estimators() -> dict[str, type]:
    from qframe.estimators.monte_carlo import MonteCarlo
    from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo

    return _named(MonteCarlo, QuasiMonteCarlo)


@hookimpl
def qframe_control_variates() -> dict[str, type]:
    from qframe.estimators.controls import Coordinates, FrozenCoordinates, MainDirection
    from qframe.estimators.nearest_point import NearestPoint

    return _named(Coordinates, FrozenCoordinates, MainDirection, NearestPoint)


@hookimpl
def qframe_engines() -> dict[str, type]:
    from qframe.engines.galerkin import Galerkin
    from qframe.engines.tree import QuantizationTree

    return _named(Galerkin, QuantizationTree)


@hookimpl
def qframe_models() -> dict[str, type]:
    from qframe.models.bachelier import Bachelier
    from qframe.models.black import Black
    from qframe.models.black_scholes import BlackScholes

    return _named(BlackScholes, Bachelier, Black)


@hookimpl
def qframe_products() -> dict[str, type]:
    from qframe.products.asian import Asian
    from qframe.products.barrier import Barrier
    from qframe.products.basket import Basket
    from qframe.products.compound import Compound
    from qframe.products.european import European
    from qframe.products.exercise import American, Bermudan
    from qframe.products.path_dependent import PathDependent
    from qframe.products.rainbow import BestOf, WorstOf
    from qframe.products.spread import Spread

    return _named(
        European, Compound, Spread, Basket, BestOf, WorstOf, Asian, Bermudan, American, Barrier,
        PathDependent,
    )  # fmt: skip
