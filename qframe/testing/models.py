"""Checks that the parts of a model tell one story."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from qframe.core.annotations import field_specs
from qframe.core.types import Array
from qframe.distributions.base import Univariate
from qframe.distributions.vector import as_distribution, marginals_of
from qframe.models.base import Model
from qframe.testing import laws
from qframe.testing.setting import Rule, Setting, agree, follows, require

_Z = np.linspace(-2.0, 2.0, 9)


def quantiles(model: Model, maturity: float) -> Array:
    """A row of quantiles for each asset."""
    marginals = marginals_of(as_distribution(model.law(maturity)))
    return np.array([law.from_normal(_Z) for law in marginals])


def _serves(model: Model, member: str, setting: Setting) -> bool:
    """Whether the model gives `path` or `transition`, which are for one asset."""
    given = getattr(type(model), member) is not getattr(Model, member)
    return given and as_distribution(model.law(setting.maturity)).dimension == 1


def law_is_sound(model: Model, setting: Setting) -> None:
    law = as_distribution(model.law(setting.maturity))
    for rule in laws.SCALAR if isinstance(law, Univariate) else laws.VECTOR:
        rule(law, setting)


def discount_is_positive_and_starts_at_one(model: Model, setting: Setting) -> None:
    discount = model.discount(setting.maturity)
    require(np.ndim(discount) == 0 and 0 < discount < np.inf, f"discount is {discount!r}.")
    agree("discount(0)", model.discount(0.0), "must be", 1.0, 1e-12)


def path_agrees_with_the_law(model: Model, setting: Setting) -> None:
    if not _serves(model, "path", setting):
        return
    times = setting.maturity * np.array([0.25, 0.5, 1.0])
    path = model.path(times)
    require(path.dimension == 3, f"path at 3 times has {path.dimension} dimensions.")
    for rule in laws.VECTOR:
        rule(path, setting)
    for time, draws in zip(times, path.sample(2**16, np.random.default_rng(0)).T, strict=True):
        follows(f"path at time {time:g}", draws, marginals_of(model.law(float(time)))[0])


def transition_agrees_with_the_law(model: Model, setting: Setting) -> None:
    if not _serves(model, "transition", setting):
        return
    start, end = 0.4 * setting.maturity, setting.maturity
    (first,), (last,) = marginals_of(model.law(start)), marginals_of(model.law(end))
    prices = first.from_normal(ndtri((np.arange(2000) + 0.5) / 2000))
    step, levels = model.transition(start, end, prices), last.from_normal(_Z)
    reached = [np.mean(step.cdf(np.full(len(prices), level))) for level in levels]
    agree("A probability through transition", reached, "law gives", last.cdf(levels), 1e-3)


def parameters_can_be_moved(model: Model, setting: Setting) -> None:
    wanted = quantiles(model, setting.maturity)
    for name in sorted({"spot", "vol", "rate", *field_specs(type(model))}):
        if (value := model.parameter(name)) is None:
            continue
        got, tol = (
            quantiles(model.with_parameter(name, value), setting.maturity),
            1e-9 * abs(wanted),
        )
        agree(f"With its own {name} put back, a quantile", got, "was", wanted, tol)
        if name in ("spot", "vol", "rate"):
            new = value + 0.01 * np.abs(value) + 1e-4
            moved = model.with_parameter(name, new).parameter(name)
            moved = np.nan if moved is None else moved
            agree(f"After with_parameter, {name}", moved, "was set to", new, 1e-9 * np.abs(new))


RULES: Sequence[Rule] = (
    law_is_sound,
    discount_is_positive_and_starts_at_one,
    path_agrees_with_the_law,
    transition_agrees_with_the_law,
    parameters_can_be_moved,
)
