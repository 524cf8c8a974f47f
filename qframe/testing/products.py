"""Checks that a product's short cuts do not change its price."""

from collections.abc import Sequence

import attrs
import numpy as np

from qframe.api import price
from qframe.core.dates import SAME_DATE
from qframe.core.types import Array, Real
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import Multivariate
from qframe.models.base import Increments, Model
from qframe.models.black_scholes import BlackScholes
from qframe.payoffs.base import Expectation, conditioned_terms
from qframe.products.base import Product, time_fields
from qframe.testing.problems import sampled, served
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

    def try_once(model: Model) -> None:
        if product.induction(model) is None:
            problem = _stated(product, model)
            conditioned_terms(problem.payoff, problem.law)

    return served(models, try_once, most=1)[0][0]


@attrs.frozen(eq=False)
class _WithoutForm(Multivariate):
    """`law` without its Gaussian form, so that a product can take no short cut of its own."""

    law: Multivariate

    @property
    def marginals(self) -> Sequence[Univariate]:
        return self.law.marginals

    @property
    def drivers(self) -> Sequence[Univariate]:
        return self.law.drivers

    def transform(self, draws: Array) -> Array:
        return self.law.transform(draws)


@attrs.frozen(eq=False)
class Watched(Model):
    """`model` without Gaussian forms. It notes its laws' dates, and can scale later discounts."""

    model: Model
    discount_scale: float = 1.0
    dates: list[float] = attrs.field(factory=list)

    def law(self, maturity: Real) -> Distribution:
        self.dates.append(float(np.max(maturity)))
        law = self.model.law(maturity)
        return _WithoutForm(law) if isinstance(law, Multivariate) else law

    def path(self, times: Array) -> Multivariate:
        self.dates.append(float(np.max(times)))
        return _WithoutForm(self.model.path(times))

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        return self.model.transition(start, end, price)

    def discount(self, maturity: Real) -> Real:
        return self.discount_scale ** np.sign(maturity) * self.model.discount(maturity)

    @property
    def increments(self) -> Increments | None:
        return self.model.increments

    def changes(self, maturity: float) -> Array:
        return self.model.changes(maturity)


def _stated(product: Product, model: Model) -> Expectation:
    problem = product.expectation(model)
    require(isinstance(problem, Expectation), f"expectation returned {problem!r}.")
    return problem


def price_agrees_with_plain_sampling(product: Product, setting: Setting) -> None:
    model = model_for(product, setting)
    (wanted, error), priced = (
        sampled(_stated(product, Watched(model))),
        price(product, model).scalar(),
    )
    tol = 3 * (error + (priced.error or 0.0)) + 1e-9 * abs(wanted)
    source = "sampling, with no use of a Gaussian form or of a declared regularity, gives"
    agree("The price", priced.value, source, wanted, tol)


def price_is_discounted_by_the_model(product: Product, setting: Setting) -> None:
    if not product.maturity:
        return
    model = model_for(product, setting)
    whole, error = sampled(_stated(product, Watched(model)))
    half, _ = sampled(_stated(product, Watched(model, discount_scale=0.5)))
    name = "With every discount factor halved, the price"
    agree(name, half, "should be", whole / 2, 3 * error + 1e-9 * abs(whole))


def observes_nothing_after_its_last_date(product: Product, setting: Setting) -> None:
    watched = Watched(model_for(product, setting))
    _stated(product, watched)
    last = max(float(np.max(times, initial=0.0)) for times in time_fields(product).values())
    latest = max(watched.dates, default=0.0)
    require(
        latest <= last * (1 + SAME_DATE),
        f"The product reads the model's law at {latest:g} years, after its own last date, "
        f"{last:g}. If that is meant, make the date a field annotated Time, which theta moves.",
    )


def ageing_brings_maturity_closer(product: Product, setting: Setting) -> None:
    years = 1e-3 * product.maturity
    aged = product.aged(years)
    agree("After aged, maturity", aged.maturity, "should be", product.maturity - years, 1e-12)
    if aged.induction(model := model_for(product, setting)) is None:
        aged.expectation(model)


RULES: Sequence[Rule] = (
    price_agrees_with_plain_sampling,
    price_is_discounted_by_the_model,
    observes_nothing_after_its_last_date,
    ageing_brings_maturity_closer,
)
