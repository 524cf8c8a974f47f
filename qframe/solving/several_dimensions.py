"""The default for a vector law: product grids in a few dimensions, and Sobol points in many.

Every constant of that policy is here. Estimates are not discounted.
"""

import math

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten, take
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, as_batch, gather, shaped
from qframe.core.types import Index
from qframe.distributions.vector import Multivariate
from qframe.estimators.automatic import FixedSobol, tuned_sampler
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo, run_sobol
from qframe.estimators.sampler import Sampler, values_at
from qframe.integrators.gauss_grid import GaussGrid, enlarge_grid, gauss_sum
from qframe.payoffs.base import INTEGRAL_COST, Expectation, Payoff
from qframe.solving.request import Method, Request
from qframe.solving.tails import Tails, lines_through

# A product grid gains only N**(-p/d), so past this many axes Sobol points do better.
MAX_GRID_AXES = 5
# Without a tol, the aim is this share of the payoff's typical size...
DEFAULT_AIM = 1e-5
# ...and a result within this many times the aim is returned, with its own error figure.
AIM_SLACK = 1000
# The samples of a run: at first, at most, and at most when no tol was asked for.
FIRST_SAMPLES, MAX_SAMPLES, MAX_SAMPLES_WITHOUT_TOL = 2**12, 2**27, 2**23
# Samples times dimensions times `evaluation_cost` stay below this, which is about a minute's work.
MAX_WORK = 2**32
# The samples of a payoff whose every value is an integral.
MAX_INTEGRALS = 2**14
# Greeks difference the prices of at least this many common points.
REPEATED_SAMPLES = 2**14
# For a black box: three sizes of grid by the number of axes, each of 10⁵ points at most.
TRIAL_GRID_SIZES = {1: (40, 61, 90), 2: (40, 61, 90), 3: (20, 25, 32), 4: (12, 15, 18)}
# Heuristic: grids that agree to this many times their rounding have met no kink.
SMOOTH_AGREEMENT = 1e7
# The sample that must confirm such grids, to within this many of its half-widths.
CONFIRMING_SAMPLES, CONFIRMING_WIDTHS = 2**14, 3
# The typical size is measured on this many draws, widened until a sixteenth of them pay.
PILOT_SAMPLES, PILOT_WIDENINGS = 1024, (1, 2, 4)


def takes_batch(problem: Expectation, request: Request) -> bool:
    """Whether the default can take all these trades in one pass."""
    return _takes_grids(problem) and (request.tol is not None or bool(np.all(problem.scale > 0)))


def _takes_grids(problem: Expectation) -> bool:
    """Whether the payoff is declared smooth, in few enough dimensions for product grids."""
    payoff = problem.payoff
    smooth = payoff.regularity.smoothness == math.inf and not len(payoff.breaks)
    if not smooth or len(_law(problem).drivers) > MAX_GRID_AXES:
        return False
    # Trades must share a grid's points, and the lines that check it must take a batch.
    return not batch_shape(problem) or (_has_ordered_axes(payoff) and not batch_shape(problem.law))


def solve_by_default(
    problem: Expectation, request: Request, shape: Shape
) -> tuple[Estimate, Method]:
    """The estimate, and a method that repeats its points on a nearby problem."""
    if request.tol is not None:
        tol = request.tol / problem.discount
    else:
        tol = DEFAULT_AIM * (problem.scale if np.all(problem.scale > 0) else _typical_size(problem))
    if not _takes_grids(problem):
        return _sample(problem, request, float(tol))

    payoff, law, tols = problem.payoff, _law(problem), np.broadcast_to(tol, shape)
    if not _has_ordered_axes(payoff):
        Tails(payoff, law)  # Refuses an infinite expectation.
    on_grids, size = enlarge_grid(payoff, law, tols, lines_through(payoff, law))
    repeat: Method = GaussGrid(size + 1)

    # A trade that the largest grid left short is sampled, and keeps the better result.
    grids = as_batch(on_grids)
    parts: list[tuple[int | Index, Estimate]] = [(np.arange(tols.size), on_grids)]
    for trade in np.flatnonzero(~grids.converged).tolist():
        one, its_request = take(flatten((problem, request), shape), trade)
        sampled, again = _sample(one, its_request, float(tols.flat[trade]))
        if _error(sampled) < np.asarray(grids.error).flat[trade]:
            spent = sampled.evaluations + int(grids.evaluations.flat[trade])
            parts.append((trade, attrs.evolve(sampled, evaluations=spent)))
            repeat = again
    return gather(parts, shape) if len(parts) > 1 else on_grids, repeat


def _sample(problem: Expectation, request: Request, tol: float) -> tuple[Estimate, Method]:
    """Sobol points for one trade."""
    payoff, law, seed = problem.payoff, _law(problem), request.seed or 0
    limit = MAX_SAMPLES_WITHOUT_TOL if request.tol is None else MAX_SAMPLES
    limit = min(limit, int(MAX_WORK / (payoff.evaluation_cost * len(law.drivers))))
    if payoff.evaluation_cost >= INTEGRAL_COST:
        limit = MAX_INTEGRALS

    # Start with enough samples to reach whatever the tails hold.
    tails, first = Tails(payoff, law), FIRST_SAMPLES
    while first < limit and tails.missed_by(first) > tol / 2:
        first *= 2

    # A smooth payoff on ordered axes needs no tuning. Any other may be smooth without saying so.
    if _has_ordered_axes(payoff) and payoff.regularity.smoothness > 1:
        sampler, spent = Sampler(payoff, law), 0
    elif first == FIRST_SAMPLES and (on_grids := _grids_if_smooth(payoff, law, tol)):
        return on_grids
    else:
        sampler, spent = tuned_sampler(payoff, law)

    method = QuasiMonteCarlo(tol=tol, seed=seed, executor=request.executor, max_samples=limit)
    estimate = run_sobol(method, sampler, first)
    samples = int(estimate.samples or 0)
    error = max(_error(estimate), tails.missed_by(samples))
    estimate = attrs.evolve(
        estimate,
        error=error,
        converged=error <= (AIM_SLACK * tol if request.tol is None else tol),
        evaluations=spent + estimate.evaluations + tails.evaluations,
    )
    return estimate, FixedSobol(max(samples, REPEATED_SAMPLES), sampler.rotation, seed=seed)


def _grids_if_smooth(
    payoff: Payoff, law: Multivariate, tol: float
) -> tuple[Estimate, Method] | None:
    """Product grids for a black box, if three of them agree far beyond what a kink would allow."""
    if (sizes := TRIAL_GRID_SIZES.get(len(law.drivers))) is None:
        return None
    try:
        values, rounding = np.hstack([gauss_sum(payoff, law, size, 1) for size in sizes])
    except InputError:  # The grids reach further out than samples do.
        return None
    error = 2 * np.ptp(values) + rounding.max()
    if not (error <= min(tol, SMOOTH_AGREEMENT * rounding.max()) and rounding.max()):
        return None
    # Grids can all step over a narrow feature, which a sample would hit.
    check = run_sobol(QuasiMonteCarlo(CONFIRMING_SAMPLES), Sampler(payoff, law))
    if abs(check.value - values[-1]) > CONFIRMING_WIDTHS * _error(check):
        return None
    spent = check.evaluations + sum(size ** len(law.drivers) for size in sizes)
    return shaped((), values[-1], error, "estimate", spent, "product_grid"), GaussGrid(sizes[-1])


def _typical_size(problem: Expectation) -> float:
    """The payoff's root mean square, on draws wide enough to reach a far strike."""
    law = _law(problem)
    z = np.random.default_rng(0).standard_normal((PILOT_SAMPLES, len(law.drivers)))
    for widening in PILOT_WIDENINGS:
        values = values_at(problem.payoff, law, widening * z)
        if np.count_nonzero(values) >= PILOT_SAMPLES / 16:
            break
    largest = float(np.abs(values).max()) or 1.0
    return largest * (float(np.sqrt(np.mean((values / largest) ** 2))) or 1.0)


def _has_ordered_axes(payoff: Payoff) -> bool:
    return bool(payoff.tail_lines(1))


def _law(problem: Expectation) -> Multivariate:
    if not isinstance(problem.law, Multivariate):
        raise InputError(f"A law must be a Univariate or a Multivariate, got {problem.law!r}.")
    return problem.law


def _error(estimate: Estimate) -> float:
    return math.inf if estimate.error is None else float(estimate.error)
