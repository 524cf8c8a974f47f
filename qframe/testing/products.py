"""Checks that a product's short cuts do not change its price."""

from collections.abc import Sequence

import attrs
import numpy as np

from qframe.api import expect, price
from qframe.core.types import Real
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo
from qframe.payoffs.base import Expectation
from qframe.pricing.base import Model, Product
from qframe.pricing.diffusions import BlackScholes
from qframe.pricing.opaque import Opaque
from qframe.testing.problems import served
from qframe.testing.setting import Rule, Setting, agree, require


def model_for(product: Product, setting: Setting) -> Model:
    """The model that was given, or Black-Scholes with the fewest assets that the product takes."""
    if setting.model is not None:
        return setting.model
    models = (
        BlackScholes(100.0 - np.arange(n), np.linspace(0.2, 0.3, n), 0.05, 0.01, correlation=0.4)
        if n > 1
        else BlackScholes(100.0, 0.25, 0.05, 0.01)
        for n in range(1, 11)
    )
    return served(models, product.expectation, most=1)[0][0]


@attrs.frozen(eq=False)
class _HalfDiscount(Opaque):
    def discount(self, maturity: Real) -> Real:
        return self.model.discount(maturity) / 2


def _sampled(product: Product, model: Model) -> tuple[float, float]:
    """The price and its error by a method that reads no declaration."""
    problem = product.expectation(model)
    require(isinstance(problem, Expectation), f"expectation returned {problem!r}.")
    found = expect(problem.payoff, problem.law, method=QuasiMonteCarlo(2**15))
    return problem.discount * found.value, problem.discount * (found.error or 0.0)


def price_agrees_with_plain_sampling(product: Product, setting: Setting) -> None:
    model = model_for(product, setting)
    found, (wanted, error) = price(product, model), _sampled(product, Opaque(model))
    tol = 3 * (error + (found.error or 0.0)) + 1e-9 * abs(wanted)
    source = "sampling, with no use of a Gaussian form or of a declared regularity, gives"
    agree("The price", found.value, source, wanted, tol)


def price_is_discounted_by_the_model(product: Product, setting: Setting) -> None:
    model = model_for(product, setting)
    (whole, error), (half, _) = (_sampled(product, kind(model)) for kind in (Opaque, _HalfDiscount))
    name = "With every discount factor halved, the price"
    agree(name, half, "should be", whole / 2, 3 * error + 1e-9 * abs(whole))


def ageing_brings_maturity_closer(product: Product, setting: Setting) -> None:
    years = 1e-3 * product.maturity
    aged = product.aged(years)
    agree("After aged, maturity", aged.maturity, "should be", product.maturity - years, 1e-12)
    aged.expectation(model_for(product, setting))


RULES: Sequence[Rule] = (
    price_agrees_with_plain_sampling,
    price_is_discounted_by_the_model,
    ageing_brings_maturity_closer,
)
