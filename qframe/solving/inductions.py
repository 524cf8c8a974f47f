"""A backward induction's way to its estimate: split the batch, and give each part to an engine."""

import math

import numpy as np

from qframe.core.batch import Shape, take, unbatchable
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, gather, shaped
from qframe.core.types import Mask
from qframe.engines.american import METHOD, Prices, Vanillas, may_serve, price_vanillas, vanillas_of
from qframe.engines.galerkin import Galerkin, scale_of
from qframe.engines.induction import Engine, Induction
from qframe.engines.route import AIM_WITH_EXERCISE
from qframe.engines.schedule import schedule_labels
from qframe.engines.second_factor.finite_differences import FiniteDifferences
from qframe.engines.several_assets.joint_path import assets_in
from qframe.engines.several_assets.lattice import Lattice
from qframe.payoffs.base import Labels, trades_differ
from qframe.solving.batches import field_labels, one_by_one, solve_in_parts
from qframe.solving.chosen import run_chosen
from qframe.solving.request import Request

Inductions = tuple[Induction, Request]

# The fast route keeps a trade whose error is below this share of its strike, even if that misses
# the tolerance: extrapolation in the number of dates would take long, and do no better.
_BEYOND_GALERKIN = 1e-9


def solve_induction(induction: Induction, request: Request) -> Estimate:
    """Today's value of one induction or of a batch."""
    if request.method is not None and not isinstance(request.method, Engine):
        cash = induction.model.cash_dividends
        engines = "" if cash else ", or choose an Engine, such as QuantizationTree(200)"
        raise InputError(
            f"{type(request.method).__name__} computes one expectation, but this product is priced "
            f"by backward induction. Leave method out{engines}."
        )
    if request.method is None and may_serve(induction):
        return solve_in_parts((induction, request), unbatchable_labels, _solve_americans)
    return solve_in_parts((induction, request), induction_labels, _solve_part)


def induction_labels(items: Inductions, count: int) -> Labels:
    """What must agree for an engine to step through these trades at once."""
    induction = items[0]
    if labels := unbatchable_labels(items, count):
        return labels
    engine = engine_for(*items)
    if not engine.batched:
        return one_by_one(count)
    labels = schedule_labels(induction)
    return labels if trades_differ(labels) else engine.batch_labels(induction)


def unbatchable_labels(items: Inductions, count: int) -> Labels:
    return field_labels(unbatchable(items[0]), count)


def engine_for(induction: Induction, request: Request) -> Engine:
    """The caller's engine, or the default for the model's factors."""
    if isinstance(request.method, Engine):
        return request.method
    if induction.model.second_factor is not None:
        return FiniteDifferences()
    return Lattice() if assets_in(induction.model) > 1 else Galerkin()


def _solve_part(items: Inductions, shape: Shape) -> Estimate:
    induction, request = items
    return run_chosen(engine_for(*items), lambda engine: engine.solve(induction), request)


def by_fast_route(items: Inductions, vanillas: Vanillas, count: int) -> tuple[Prices, Mask, Mask]:
    """The prices of `vanillas`, whether each is within its tolerance, and whether it is kept."""
    (induction, request), trades = items, vanillas.trades
    if request.tol is None:
        served = induction if len(trades) == count else take(induction, trades)
        tol = np.full(len(trades), AIM_WITH_EXERCISE * scale_of(served))
    else:
        tol = np.full(count, request.tol)[trades]
    prices = price_vanillas(vanillas, tol)
    if request.tol is None:
        tol = np.maximum(tol, AIM_WITH_EXERCISE * prices.values)
    within = prices.errors <= tol
    return prices, within, within | (prices.errors <= _BEYOND_GALERKIN * vanillas.size)


def _solve_americans(items: Inductions, shape: Shape) -> Estimate:
    """Calls and puts by the fast route. `Galerkin` takes what that does not serve, or misses."""
    induction, count = items[0], math.prod(shape)
    if (vanillas := vanillas_of(induction, count)) is None:
        return solve_in_parts(items, induction_labels, _solve_part)
    (values, errors, evaluations, *_), within, kept = by_fast_route(items, vanillas, count)
    trades = vanillas.trades
    if len(trades) == count and kept.all():
        values, errors = values.reshape(shape), errors.reshape(shape)
        counts, converged = evaluations.reshape(shape), within.reshape(shape)
        return shaped(shape, values, errors, "estimate", counts, METHOD, converged)

    rest = np.setdiff1d(np.arange(count), trades[kept])
    general = solve_in_parts(take(items, rest), induction_labels, _solve_part)
    # Where both miss, the smaller error wins.
    to_beat = np.zeros(count)
    to_beat[rest] = np.where(general.converged, 0.0, np.asarray(general.error))
    kept |= errors < to_beat[trades]
    fast = shaped(
        (int(kept.sum()),),
        values[kept],
        errors[kept],
        "estimate",
        evaluations[kept],
        METHOD,
        within[kept],
    )
    return gather([(rest, general), (trades[kept], fast)], shape)
