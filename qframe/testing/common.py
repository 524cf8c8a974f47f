"""Checks that hold for every kind of class."""

import contextlib
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from qframe.api import expect, price
from qframe.core.annotations import field_types
from qframe.core.fields import Component
from qframe.core.types import Array
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import as_distribution
from qframe.engines.induction import Engine
from qframe.estimators.base import ControlVariate
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.payoffs.vanilla import Call
from qframe.products.base import Product
from qframe.products.basket import Basket
from qframe.quantizers.base import Quantizer
from qframe.testing import engines
from qframe.testing.controls import built
from qframe.testing.methods import run
from qframe.testing.models import quantiles
from qframe.testing.payoffs import law_for
from qframe.testing.problems import problems, served
from qframe.testing.products import model_for
from qframe.testing.quantizers import grids
from qframe.testing.setting import Rule, Setting, agree, batches_of, pickled, require

# A tol, as a share of a law's width, at which a call takes any useful `approximate_time_value`.
_LOOSE_TOL = 1e-2


def _output(subject: Any, setting: Setting) -> Array:
    """Some numbers that come of using `subject`."""
    rng = np.random.default_rng(0)
    match subject:
        case Distribution():
            return subject.sample(16, rng)
        case Payoff():
            return subject(law_for(subject, setting).sample(16, rng))
        case Quantizer():
            return np.concatenate([grid.points for _, grid in grids(subject, setting)])
        case ControlVariate():
            return np.concatenate([controls.means for _, controls in built(subject, setting)])
        case Model():
            return quantiles(subject, setting.maturity)
        case Product():
            model = model_for(subject, setting)
            if subject.induction(model) is not None:
                return np.array(price(subject, model).value)
            problem = subject.expectation(model)
            return problem.payoff(problem.law.sample(16, rng))
        case Engine():
            ((_, estimate),) = served(engines.cases(), lambda c: engines.run(subject, c), most=1)
            return np.array(estimate.value)
    return np.array(served(problems(setting), lambda p: run(subject, p).value, most=1)[0][1])


def is_a_frozen_attrs_class(subject: Component, setting: Setting) -> None:
    cls = type(subject)
    advice = "Decorate it with @attrs.frozen: books read its fields, and caches rely on them."
    require("__attrs_attrs__" in vars(cls), f"It is no attrs class. {advice}")
    for name in field_types(cls):
        with contextlib.suppress(attrs.exceptions.FrozenError):
            setattr(subject, name, getattr(subject, name))
            raise AssertionError(f"Its field {name} can be changed. {advice}")


def survives_pickling(subject: Component, setting: Setting) -> None:
    wanted = _output(subject, setting)  # First, since use may leave something in a cache.
    copy = pickled("It", subject)
    got = _output(copy, setting)
    agree("A result of the copy", got, "the original gives", wanted, 1e-12 * np.abs(wanted))


def _valued(item: Any, like: Any, setting: Setting) -> list[Any]:
    """Estimates that involve `item`, in surroundings that suit `like`."""
    match item:
        case Univariate():
            middle, high = like.from_normal(np.arange(2.0)).tolist()
            spread = expect(Call(middle) - Call(high), item)
            if like.time_value(middle) is None and like.approximate_time_value(middle) is None:
                return [spread]
            return [spread, expect(Call(middle), item, tol=_LOOSE_TOL * (high - middle) or None)]
        case Payoff():
            return [expect(item, law_for(like, setting))]
        case Product():
            return [price(item, model_for(like, setting))]
    assets = as_distribution(like.law(setting.maturity)).dimension
    strike = quantiles(like, setting.maturity)[:, 4].sum()
    return [price(Basket(Call(strike), setting.maturity, np.ones(assets)), item)]


def batch_agrees_with_single_trades(subject: Any, setting: Setting) -> None:
    for name, batch, singles in batches_of(subject):
        each = (_valued(item, subject, setting) for item in (batch, *singles))
        for got, *wanted in zip(*each, strict=True):
            tol = [2 * one.error + 1e-9 * abs(one.value) for one in wanted] + 2 * got.error
            what = f"In a batch over {name}, a value"
            agree(what, got.value, "that trade alone gives", [one.value for one in wanted], tol)


def rules_of(subject: Component) -> Sequence[Rule]:
    rules: list[Rule] = [is_a_frozen_attrs_class, survives_pickling]
    if subject.batched and isinstance(subject, Univariate | Payoff | Model | Product):
        rules.append(batch_agrees_with_single_trades)
    return rules
