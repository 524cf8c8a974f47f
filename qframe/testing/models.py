"""Checks that the parts of a model tell one story."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from qframe.api import price
from qframe.core.annotations import field_specs
from qframe.core.batch import flatten, take, unbatchable
from qframe.core.estimate import Estimate
from qframe.core.types import Array
from qframe.distributions.base import Univariate
from qframe.distributions.vector import Multivariate, as_distribution, marginals_of
from qframe.models.base import Model
from qframe.models.factor import Coefficients
from qframe.payoffs.vanilla import Put
from qframe.products.asian import Asian
from qframe.products.european import European
from qframe.products.exercise import Bermudan
from qframe.testing import laws
from qframe.testing.setting import Rule, Setting, agree, batches_of, follows, require

_Z = np.linspace(-2.0, 2.0, 9)
# Quantiles agree if they differ by less than this share of their range.
_CLOSE = 1e-6
# Puts are priced to this share of the same range.
_PUT_TOL = 5e-4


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


def batched_path_agrees_with_single_paths(model: Model, setting: Setting) -> None:
    """Asians in a batch over their fixings, and over each field, against the same trades alone."""
    if not (model.batched_path and _serves(model, "path", setting)):
        return
    prices = quantiles(model, setting.maturity)[0]
    put, tol = Put(prices[len(_Z) // 2]), _PUT_TOL * np.ptp(prices) + 1e-12 * np.abs(prices).max()

    def asian(times: Array, model: Model) -> Estimate:
        return price(Asian(put, setting.maturity, times), model, tol=tol)

    def compare(name: str, batch: Estimate, singles: list[Estimate]) -> None:
        what = f"It declares batched_path. In a batch over {name}, an Asian"
        wanted = np.array([one.value for one in singles])
        agree(what, batch.value, "that trade alone gives", wanted, 3 * tol)

    # As many trades as dates, so that a mix-up of the two axes broadcasts and shows in the values.
    rows = setting.maturity * np.array([[0.25, 0.5, 1.0], [0.05, 0.1, 0.2], [0.8, 0.9, 1.0]])
    compare("times", asian(rows, model), [asian(row, model) for row in rows])
    for name, batch, singles in batches_of(model):
        compare(name, asian(rows[0], batch), [asian(rows[0], one) for one in singles])


def transition_agrees_with_the_law(model: Model, setting: Setting) -> None:
    if not _serves(model, "transition", setting):
        return
    start, end = 0.4 * setting.maturity, setting.maturity
    (first,), (last,) = marginals_of(model.law(start)), marginals_of(model.law(end))
    prices = first.from_normal(ndtri((np.arange(2000) + 0.5) / 2000))
    step, levels = model.transition(start, end, prices), last.from_normal(_Z)
    reached = [np.mean(step.cdf(np.full(len(prices), level))) for level in levels]
    agree("A probability through transition", reached, "law gives", last.cdf(levels), 1e-3)


def transition_starts_from_each_price(model: Model, setting: Setting) -> None:
    """Engines ask for a batch of prices, and for the move from today."""
    if not _serves(model, "transition", setting):
        return
    start, end = 0.4 * setting.maturity, setting.maturity
    prices = quantiles(model, start)[0]
    together = _reached(model, start, end, prices)
    alone = np.hstack([_reached(model, start, end, one) for one in prices[:, None]])
    tol = _CLOSE * np.ptp(alone)
    agree("In a batch, a quantile of transition", together, "that price alone gives", alone, tol)
    from_today = _reached(model, 0.0, end, quantiles(model, 0.0)[0, :1]).T
    agree(
        "From today, a quantile of transition", from_today, "law gives", quantiles(model, end), tol
    )


def _reached(model: Model, start: float, end: float, prices: Array) -> Array:
    """A column of quantiles of `transition` for each price."""
    laws = model.transition(start, end, prices)
    if any(unbatchable(laws)):
        laws = flatten(laws, prices.shape)
        return np.stack([take(laws, k).from_normal(_Z) for k in range(len(prices))], axis=1)
    return laws.from_normal(np.repeat(_Z[:, None], len(prices), axis=1))


def increments_are_as_declared(model: Model, setting: Setting) -> None:
    increments = model.increments
    if increments is None or as_distribution(model.law(setting.maturity)).dimension > 1:
        return

    def moves(start: float, end: float, prices: Array) -> Array:
        reached = _reached(model, start, end, prices)
        if not increments.log:
            return reached - prices
        require(reached > 0, "increments declares moves of the logarithm, but a price is not > 0.")
        return np.asarray(np.log(reached / prices))

    prices = quantiles(model, setting.maturity)[0]
    times = [0.0, *model.changes(setting.maturity).tolist(), setting.maturity]
    require(np.diff(times) > 0, "changes must increase, strictly between today and maturity.")
    for start, end in pairwise(times):
        years = (end - start) / 4
        early, late = moves(start, start + years, prices), moves(end - years, end, prices[:1])
        tol, first = _CLOSE * np.ptp(early) + 1e-12 * np.abs(early).max(), early[:, :1]
        declared = f"increments declares log={increments.log}, and from another price it is"
        agree("A quantile of a move", early, declared, first + 0 * early, tol)
        declared = "changes lists no time before it, and in an earlier move as long it is"
        agree("The width of a move", np.diff(late, axis=0), declared, np.diff(first, axis=0), tol)
        if increments.normal:
            line = np.linspace(first[0], first[-1], len(_Z))
            agree("A quantile of a move", first, "increments declares normal, so it is", line, tol)


def _periods(model: Model, maturity: float) -> list[tuple[float, float]]:
    return list(pairwise([0.0, *model.changes(maturity).tolist(), maturity]))


def joint_increments_are_normal(model: Model, setting: Setting) -> None:
    """For several assets, as far as the laws on each date can show it."""
    increments = model.increments
    if increments is None or not increments.normal or len(quantiles(model, 0.0)) == 1:
        return

    def covariance(time: float) -> Array:
        law = as_distribution(model.law(time))
        form = law.gaussian_form if isinstance(law, Multivariate) else None
        assert form is not None, "increments declares normal, but the law has no gaussian_form."
        require(
            form.log == increments.log,
            f"increments declares log={increments.log}, but the law's gaussian_form does not.",
        )
        return np.asarray(form.cov)

    deviations = np.sqrt(np.diagonal(covariance(setting.maturity)))
    tol = _CLOSE * np.outer(deviations, deviations)
    agree("Today's covariance", covariance(0.0), "must be", 0 * tol, tol)
    for start, end in _periods(model, setting.maturity):
        first, middle, last = map(covariance, (start, (start + end) / 2, end))
        declared = "increments declares a Brownian motion between changes, so it is"
        agree("Half-way through a period, a covariance", middle, declared, (first + last) / 2, tol)
        require(
            np.linalg.eigvalsh(last - first)[0] >= -tol.max(),
            f"A variance falls from time {start:g} to {end:g}, so the moves are not independent.",
        )


def second_factor_is_constant_between_changes(model: Model, setting: Setting) -> None:
    if (factor := model.second_factor) is None:
        return
    prices, factors = quantiles(model, setting.maturity).T, factor.law(setting.maturity)
    table = prices, factors.from_normal(_Z)[None]
    for start, end in _periods(model, setting.maturity):
        early, *later = (
            factor.coefficients(start + share * (end - start), *table) for share in (0.1, 0.5, 0.9)
        )
        for late in later:
            for name, first, last in zip(Coefficients.__annotations__, early, late, strict=True):
                declared = "changes lists no time before it, and earlier it is"
                tol = _CLOSE * (1 + np.abs(first))
                agree(f"The coefficient {name}", last, declared, first, tol)


def second_factor_agrees_with_the_law(model: Model, setting: Setting) -> None:
    """A Bermudan with one date is a European that is priced through the factor."""
    if model.second_factor is None:
        return
    maturity, prices = setting.maturity, quantiles(model, setting.maturity)[0]
    puts, tol = Put(prices[[2, 6]]), _PUT_TOL * np.ptp(prices) + 1e-12 * prices.max()
    solved = price(Bermudan(puts, maturity, [maturity]), model, tol=tol).value
    wanted = price(European(puts, maturity), model, tol=tol).value
    agree("Through second_factor, a put", solved, "law gives", wanted, 2 * tol)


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
    batched_path_agrees_with_single_paths,
    transition_agrees_with_the_law,
    transition_starts_from_each_price,
    increments_are_as_declared,
    joint_increments_are_normal,
    second_factor_is_constant_between_changes,
    second_factor_agrees_with_the_law,
    parameters_can_be_moved,
)
