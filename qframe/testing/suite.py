"""Pairs each object with the checks of its kind."""

import reprlib
from collections.abc import Callable, Mapping, Sequence

import attrs

from qframe.core.batch import varying
from qframe.core.errors import InputError, QFrameError
from qframe.core.fields import Component
from qframe.distributions.base import Univariate
from qframe.distributions.vector import LawLike, Multivariate, as_distribution
from qframe.engines.induction import Engine
from qframe.estimators.base import ControlVariate, Estimator
from qframe.integrators.base import Integrator
from qframe.models.base import Model
from qframe.payoffs.base import Payoff, PayoffLike, as_payoff
from qframe.products.base import Product
from qframe.quantizers.base import Quantizer
from qframe.testing import (
    common,
    controls,
    engines,
    inductions,
    laws,
    methods,
    models,
    payoffs,
    products,
    quantizers,
)
from qframe.testing.setting import Rule, Setting

_RULES: Mapping[type, Sequence[Rule]] = {
    Univariate: laws.SCALAR,
    Multivariate: laws.VECTOR,
    Quantizer: quantizers.RULES,
    Payoff: payoffs.RULES,
    Integrator: methods.INTEGRATOR,
    Estimator: methods.ESTIMATOR,
    ControlVariate: controls.RULES,
    Engine: engines.RULES,
    Model: models.RULES,
    Product: products.RULES,
}


@attrs.frozen(eq=False, repr=False)
class _Check:
    rule: Rule
    subject: Component
    setting: Setting

    def __call__(self) -> None:
        try:
            self.rule(self.subject, self.setting)
        except (AssertionError, QFrameError) as error:
            raise AssertionError(f"{self}: {error}") from error.__cause__

    def __repr__(self) -> str:
        return f"{type(self.subject).__name__}-{self.rule.__name__}"


def checks(
    *objects: Component,
    law: LawLike | None = None,
    payoff: PayoffLike | None = None,
    model: Model | None = None,
    maturity: float = 1.0,
) -> list[Callable[[], None]]:
    """The conformance checks of these objects, to give to `pytest.mark.parametrize`.

    Calling a check raises `AssertionError` if the object fails it, and `str` gives its name. All
    are seeded. An estimator is run some 300 times, so give it few samples.

    Args:
        objects: Instances, each for one trade, of laws, quantizers, payoffs, integrators,
            estimators, control variates, engines, models or products. A `Rule` is checked
            through a product that states it.
        law: Where payoffs are examined; by default a wide law around their breaks or fields. A
            payoff of a vector needs it. Quantizers are tried on it too.
        payoff: With `law`, a problem that methods face beside the standard ones, and control
            variates instead of them.
        model: What products are priced under; by default Black-Scholes with spots near 100.
        maturity: Where models are examined.
    """
    setting = Setting(
        None if law is None else as_distribution(law),
        None if payoff is None else as_payoff(payoff),
        model,
        maturity,
    )
    if payoff is not None and law is None:
        raise InputError("checks: payoff= needs law= too.")
    if not objects:
        raise InputError("checks: give one or more objects, such as checks(MyPayoff(strike=100)).")
    return [
        _Check(rule, subject, setting) for subject in objects for rule in _rules(subject, setting)
    ]


def _states_induction(product: Product, setting: Setting) -> bool:
    try:
        return product.induction(products.model_for(product, setting)) is not None
    except (AssertionError, QFrameError):  # Its checks will say so.
        return True


def _rules(subject: Component, setting: Setting) -> list[Rule]:
    own = [rule for base, rules in _RULES.items() if isinstance(subject, base) for rule in rules]
    if not own:
        kinds = ", ".join(base.__name__ for base in _RULES)
        raise InputError(f"checks takes instances of {kinds}, got {reprlib.repr(subject)}.")
    for owner, name, _ in varying(subject):
        raise InputError(f"checks takes one trade, but {type(owner).__name__}.{name} is an array.")
    if isinstance(subject, Product) and type(subject).induction is not Product.induction:
        own = list(inductions.RULES) if _states_induction(subject, setting) else own
    return [*own, *common.rules_of(subject)]
