"""Option prices and expectations to a tolerance, each with its error, and optimal quantization."""

import importlib
from typing import TYPE_CHECKING

from qframe.api import exercise_boundary, expect, greeks, implied, price, quantize
from qframe.core.errors import InputError, QFrameError, QFrameWarning
from qframe.core.estimate import ConvergenceError, Estimate
from qframe.core.types import (
    Array,
    Count,
    NonNegative,
    Positive,
    Real,
    Time,
    Times,
    Vector,
    array_like,
)
from qframe.core.version import __version__
from qframe.distributions.base import Affine, BlackForm, Distribution, Univariate
from qframe.distributions.correlation import nearest_correlation
from qframe.distributions.gaussian import GaussianCopula, MultivariateLogNormal, MultivariateNormal
from qframe.distributions.lattice import Lattice
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.mixture import Mixture
from qframe.distributions.normal import Normal
from qframe.distributions.vector import GaussianForm, Independent, Multivariate
from qframe.engines.induction import Engine, Induction, Neighbourhood
from qframe.engines.rights import Touch
from qframe.engines.rule import Rule
from qframe.estimators.base import Controls, ControlVariate, Estimator
from qframe.integrators.adaptive import Adaptive
from qframe.integrators.base import Integrator
from qframe.models.bachelier import Bachelier
from qframe.models.base import Increments, Model
from qframe.models.black import Black
from qframe.models.black_scholes import BlackScholes
from qframe.models.curves import Curve, Rate, Vol, curve_like, integrated_rate, integrated_variance
from qframe.models.dividends import CashDividends
from qframe.models.factor import Coefficients, Factor
from qframe.payoffs.base import Expectation, Function, Payoff
from qframe.payoffs.declared import ConvexPayoff, HolderPayoff, PiecewiseAffinePayoff, SmoothPayoff
from qframe.payoffs.differential import Differential, ForwardGreeks
from qframe.payoffs.regularity import Regularity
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
from qframe.products.base import Product
from qframe.products.european import European
from qframe.quantizers.base import Quantizer
from qframe.quantizers.grid import Grid
from qframe.quantizers.newton import Newton
from qframe.risk.greeks import Greeks

if TYPE_CHECKING:
    from qframe import studies as studies
    from qframe import testing as testing
    from qframe import theory
    from qframe.books.api import price_book
    from qframe.conditioning.extremes import OfBest, OfWorst
    from qframe.conditioning.sums import OfSum
    from qframe.distributions.empirical import Empirical
    from qframe.distributions.empirical_vector import MultivariateEmpirical
    from qframe.distributions.gamma import Exponential, Gamma
    from qframe.distributions.truncated import Truncated
    from qframe.distributions.uniform import Uniform
    from qframe.engines.boundary import ExerciseBoundary
    from qframe.engines.tree import QuantizationTree
    from qframe.estimators.controls import Coordinates, FrozenCoordinates, KnownMean, MainDirection
    from qframe.estimators.monte_carlo import MonteCarlo
    from qframe.estimators.nearest_point import NearestPoint
    from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo
    from qframe.integrators.bracket import Bracket
    from qframe.integrators.cubature import Cubature, RichardsonRomberg
    from qframe.payoffs.curved import Log, PowerCall
    from qframe.payoffs.piecewise import PiecewiseAffine
    from qframe.payoffs.strip import carr_madan
    from qframe.products.asian import Asian
    from qframe.products.barrier import Barrier
    from qframe.products.basket import Basket
    from qframe.products.compound import Compound
    from qframe.products.exercise import American, Bermudan
    from qframe.products.path_dependent import PathDependent
    from qframe.products.rainbow import BestOf, WorstOf
    from qframe.products.spread import Spread
    from qframe.quantizers.competitive import CompetitiveLearning
    from qframe.quantizers.lloyd import Lloyd
    from qframe.quantizers.stored import StoredGrids
    from qframe.registry.hooks import hookimpl
    from qframe.registry.registry import Registry
    from qframe.tables.source import TableLike
    from qframe.tables.table import Table, read_table
else:
    # What a first price does not need is imported on first use.
    _LAZY = {
        "books.api": ["price_book"],
        "conditioning.extremes": ["OfBest", "OfWorst"],
        "conditioning.sums": ["OfSum"],
        "distributions.empirical": ["Empirical"],
        "distributions.empirical_vector": ["MultivariateEmpirical"],
        "distributions.gamma": ["Exponential", "Gamma"],
        "distributions.truncated": ["Truncated"],
        "distributions.uniform": ["Uniform"],
        "engines.boundary": ["ExerciseBoundary"],
        "engines.tree": ["QuantizationTree"],
        "estimators.controls": ["Coordinates", "FrozenCoordinates", "KnownMean", "MainDirection"],
        "estimators.monte_carlo": ["MonteCarlo"],
        "estimators.nearest_point": ["NearestPoint"],
        "estimators.quasi_monte_carlo": ["QuasiMonteCarlo"],
        "integrators.bracket": ["Bracket"],
        "integrators.cubature": ["Cubature", "RichardsonRomberg"],
        "payoffs.curved": ["Log", "PowerCall"],
        "payoffs.piecewise": ["PiecewiseAffine"],
        "payoffs.strip": ["carr_madan"],
        "products.asian": ["Asian"],
        "products.barrier": ["Barrier"],
        "products.basket": ["Basket"],
        "products.compound": ["Compound"],
        "products.exercise": ["American", "Bermudan"],
        "products.path_dependent": ["PathDependent"],
        "products.rainbow": ["BestOf", "WorstOf"],
        "products.spread": ["Spread"],
        "quantizers.competitive": ["CompetitiveLearning"],
        "quantizers.lloyd": ["Lloyd"],
        "quantizers.stored": ["StoredGrids"],
        "registry.hooks": ["hookimpl"],
        "registry.registry": ["Registry"],
        "tables.source": ["TableLike"],
        "tables.table": ["Table", "read_table"],
    }

    def __getattr__(name):
        if name in ("studies", "testing", "theory"):
            return importlib.import_module(f"qframe.{name}")
        for module, names in _LAZY.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"qframe.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'qframe' has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = [
    "Adaptive",
    "Affine",
    "American",
    "Array",
    "Asian",
    "AssetCall",
    "AssetPut",
    "Bachelier",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "Black",
    "BlackForm",
    "BlackScholes",
    "Bracket",
    "Butterfly",
    "Call",
    "CallSpread",
    "CashDividends",
    "Coefficients",
    "CompetitiveLearning",
    "Compound",
    "ControlVariate",
    "Controls",
    "ConvergenceError",
    "ConvexPayoff",
    "Coordinates",
    "Count",
    "Cubature",
    "Curve",
    "Differential",
    "DigitalCall",
    "DigitalPut",
    "Distribution",
    "Empirical",
    "Engine",
    "Estimate",
    "Estimator",
    "European",
    "ExerciseBoundary",
    "Expectation",
    "Exponential",
    "Factor",
    "ForwardGreeks",
    "FrozenCoordinates",
    "Function",
    "Gamma",
    "GaussianCopula",
    "GaussianForm",
    "Greeks",
    "Grid",
    "HolderPayoff",
    "Increments",
    "Independent",
    "Induction",
    "InputError",
    "Integrator",
    "KnownMean",
    "Lattice",
    "Lloyd",
    "Log",
    "LogNormal",
    "MainDirection",
    "Mixture",
    "Model",
    "MonteCarlo",
    "Multivariate",
    "MultivariateEmpirical",
    "MultivariateLogNormal",
    "MultivariateNormal",
    "NearestPoint",
    "Neighbourhood",
    "Newton",
    "NonNegative",
    "Normal",
    "OfBest",
    "OfSum",
    "OfWorst",
    "PathDependent",
    "Payoff",
    "PiecewiseAffine",
    "PiecewiseAffinePayoff",
    "Positive",
    "PowerCall",
    "Product",
    "Put",
    "QFrameError",
    "QFrameWarning",
    "QuantizationTree",
    "Quantizer",
    "QuasiMonteCarlo",
    "Rate",
    "Real",
    "Registry",
    "Regularity",
    "RichardsonRomberg",
    "Rule",
    "SmoothPayoff",
    "Spread",
    "StoredGrids",
    "Straddle",
    "Table",
    "TableLike",
    "Time",
    "Times",
    "Touch",
    "Truncated",
    "Uniform",
    "Univariate",
    "Vector",
    "Vol",
    "WorstOf",
    "__version__",
    "array_like",
    "carr_madan",
    "curve_like",
    "exercise_boundary",
    "expect",
    "greeks",
    "hookimpl",
    "implied",
    "integrated_rate",
    "integrated_variance",
    "nearest_correlation",
    "price",
    "price_book",
    "quantize",
    "read_table",
    "theory",
]
