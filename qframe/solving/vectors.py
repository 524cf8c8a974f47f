"""The default for a vector law: product grids in a few dimensions, Sobol points in many."""

from typing import Any

import attrs
import numpy as np

from qframe.core.batch import (
    batch_shape,
    flatten,
    take,
)
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, gather, scaled, shaped
from qframe.distributions.vector import Multivariate
from qframe.estimators.automatic import FixedSobol, tuned_sampler
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo, run_sobol
from qframe.estimators.sampler import Sampler, values_at
from qframe.integrators.gauss_grid import GaussGrid, enlarge_grid, gauss_sum
from qframe.payoffs.base import INTEGRAL_COST, Expectation
from qframe.solving.request import Method, Request
from qframe.solving.tails import Tails, lines

_GRID_AXES = 5
# Without a tol the default aims at 1e-5 of the scale, but gives up after this many samples.
_DEFAULT_SAMPLES = 2**23


def takes_grids(problem: Expectation) -> bool:
    """Whether the payoff is declared smooth, in few enough dimensions for product grids."""
    payoff, law = problem.payoff, problem.law
    few = isinstance(law, Multivariate) and len(law.drivers) <= _GRID_AXES
    # The lines that check a grid take a batch only from a payoff that gives its own.
    few = few and (payoff.evaluation_cost > 1 or not batch_shape(problem))
    return few and payoff.regularity.smoothness == np.inf and not len(payoff.breaks)


def several_dimensions(problem: Expectation, request: Request) -> tuple[Estimate, Method]:
    """The default for a vector law, and a method that repeats its points on a nearby problem."""
    tol = None if request.tol is None else request.tol / problem.discount
    shape = batch_shape(problem, request)
    if tol is None and np.all(problem.scale > 0):
        tol = 1e-5 * problem.scale
    tol = _default_tol(problem) if tol is None else tol
    if not takes_grids(problem):
        estimate, repeat = _sobol(problem, request, tol)
        return scaled(estimate, problem.discount), repeat

    assert isinstance(problem.law, Multivariate)
    if not problem.payoff.evaluation_cost > 1:
        Tails(problem.payoff, problem.law)
    along = lines(problem.payoff, problem.law)
    estimate, size = enlarge_grid(problem.payoff, problem.law, np.broadcast_to(tol, shape), along)
    estimate, repeat = scaled(estimate, problem.discount), GaussGrid(size + 1)
    parts: list[tuple[Any, Estimate]] = [(np.arange(np.size(estimate.value)), estimate)]
    for trade in np.flatnonzero(~np.asarray(estimate.converged)):
        one, its_request = take(flatten((problem, request), shape), trade)
        sampled, again = _sobol(one, its_request, np.broadcast_to(tol, shape).flat[trade])
        sampled = scaled(sampled, one.discount)
        if sampled.error < np.ravel(estimate.error)[trade]:
            spent = sampled.evaluations + np.ravel(estimate.evaluations)[trade]
            parts.append((trade, attrs.evolve(sampled, evaluations=spent)))
            repeat = again
    return (gather(parts, shape) if len(parts) > 1 else estimate), repeat


def _default_tol(problem: Expectation) -> float:
    """1e-5 of the payoff's root mean square, on draws wide enough to reach a far strike."""
    law = problem.law
    assert isinstance(law, Multivariate)
    z = np.random.default_rng(0).standard_normal((1024, len(law.drivers)))
    for widening in (1, 2, 4):
        if np.count_nonzero(values := values_at(problem.payoff, law, widening * z)) >= 64:
            break
    size = float(np.abs(values).max()) or 1.0
    return 1e-5 * size * (float(np.sqrt(np.mean((values / size) ** 2))) or 1.0)


def _sobol(problem: Expectation, request: Request, tol: float) -> tuple[Estimate, Method]:
    payoff, law, seed = problem.payoff, problem.law, request.seed or 0
    assert isinstance(law, Multivariate)
    limit = _DEFAULT_SAMPLES if request.tol is None else 2**27
    # A factored payoff solves for a root at each point.
    work = 2**27 if payoff.evaluation_cost > 1 else 2**32
    limit = (
        2**14 if payoff.evaluation_cost >= INTEGRAL_COST else min(limit, work // len(law.drivers))
    )
    method = QuasiMonteCarlo(tol=tol, seed=seed, executor=request.executor, max_samples=limit)
    tails, least = Tails(payoff, law), 2**12
    while least < limit and tails.missed_by(least) > tol / 2:
        least *= 2
    if payoff.evaluation_cost > 1 and payoff.regularity.smoothness > 1:
        sampler, spent = Sampler(payoff, law), 0
    else:
        if least == 2**12 and (found := _smooth_after_all(problem, tol)) is not None:
            return found
        sampler, spent = tuned_sampler(payoff, law)
    estimate = run_sobol(method, sampler, least)
    error = max(estimate.error, tails.missed_by(estimate.samples))
    # An aim is no promise, and the error figure tells how near it came.
    met = bool(error <= (1000 * tol if request.tol is None else tol))
    spent += estimate.evaluations + tails.evaluations
    repeat = FixedSobol(max(estimate.samples, 2**14), sampler.rotation, seed=seed)
    return attrs.evolve(estimate, error=error, converged=met, evaluations=spent), repeat


def _smooth_after_all(problem: Expectation, tol: float) -> tuple[Estimate, Method] | None:
    """Product grids for a black box, if three of them agree far beyond what a kink would allow."""
    payoff, law = problem.payoff, problem.law
    assert isinstance(law, Multivariate)
    sizes = {1: (40, 61, 90), 2: (40, 61, 90), 3: (20, 25, 32), 4: (12, 15, 18)}.get(
        len(law.drivers)
    )
    if sizes is None:
        return None
    try:
        values, noise = np.hstack([gauss_sum(payoff, law, size, 1) for size in sizes])
    except InputError:  # The grids reach further out than samples do.
        return None
    error = 2 * np.ptp(values) + noise.max()
    if not (error <= min(tol, 1e7 * noise.max()) and noise.max()):
        return None
    # Grids can all step over a narrow feature, which a sample would hit.
    check = run_sobol(QuasiMonteCarlo(2**14), Sampler(payoff, law))
    if abs(check.value - values[-1]) > 3 * check.error:
        return None
    spent = check.evaluations + sum(size ** len(law.drivers) for size in sizes)
    return shaped((), values[-1], error, "estimate", spent, "product_grid"), GaussGrid(sizes[-1])
