"""The default for a vector law. The first of these that applies and meets the tolerance answers.

1. Sparse Gauss grids, for a payoff that is `nearly_polynomial`, on up to two dozen axes.
2. Full Gauss grids, for a payoff that is declared smooth, on a few axes.
3. For a black box, which gives no `tail_lines`: Gauss grids if it proves smooth, and otherwise
   Sobol points tuned to it.
4. For a conditioned payoff, which gives them: a short run of Sobol points, then an even grid if
   there are very few axes, then a long run.

Only steps 1 and 2 take a batch. A law that has `orderings` takes steps 3 and 4
in the one that suits the payoff.

Estimates are not discounted.
"""

import functools
import math

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten, take
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, as_batch, gather
from qframe.core.types import Array, Floats, Index
from qframe.distributions.vector import Multivariate
from qframe.estimators.sampler import values_at
from qframe.integrators.even_grid import refine_even_grid
from qframe.integrators.gauss_grid import enlarge_grid, on_grids
from qframe.integrators.sparse_grid import sparse_grids
from qframe.payoffs.base import INTEGRAL_COST, Expectation, Payoff, is_smooth
from qframe.solving.paths import in_best_ordering
from qframe.solving.request import Request
from qframe.solving.smoothness import compare_with_sample, grids_if_smooth
from qframe.solving.sobol_runs import Repeat, SobolRuns, Solution
from qframe.solving.tails import lines_through, require_finite, scan_tails

# A product grid gains only N**(-p/d), so past this many axes Sobol points do better...
MAX_GRID_AXES = 5
# ...and past this many for an even grid, which takes more points on each.
MAX_EVEN_GRID_AXES = 3
# On fewer axes a sparse grid saves nothing. On more, its first levels cost as much as a sample.
SPARSE_GRID_AXES = range(3, 25)
# Without a tol, the aim is this share of the payoff's typical size.
DEFAULT_AIM = 1e-5
# The typical size is measured on this many draws, widened until a sixteenth of them pay.
PILOT_SAMPLES, PILOT_WIDENINGS = 1024, (1, 2, 4)


def takes_batch(problem: Expectation, request: Request) -> bool:
    """Whether the default can take all these trades in one pass."""
    has_tolerance = request.tol is not None or bool(np.all(problem.scale > 0))
    return has_tolerance and (_suits_sparse_grids(problem) or _suits_gauss_grids(problem))


def estimate_by_default(problem: Expectation, request: Request, shape: Shape) -> Estimate:
    """The estimate of one trade, or of a batch that the default `takes_batch`."""
    if not _suits_sparse_grids(problem):
        return solve_by_default(problem, request, shape)[0]
    tols = np.broadcast_to(_tolerance(problem, request), shape).ravel()
    problem, request = flatten((problem, request), shape)
    payoff, law = problem.payoff, _law(problem)
    sparse = as_batch(sparse_grids(payoff, law, tols, lines_through(payoff, law)))
    settled, unsettled = np.flatnonzero(sparse.converged), np.flatnonzero(~sparse.converged)
    parts: list[tuple[int | Index, Estimate]] = []
    if len(settled):
        figures = sparse.value[settled], _errors(sparse)[settled]
        parts.append(
            (settled, Estimate(*figures, "estimate", sparse.evaluations[settled], sparse.method))
        )
    together = len(unsettled) > 1 and _suits_gauss_grids(problem)
    for trades in [unsettled] if together else unsettled.tolist():
        rest = solve_by_default(*take((problem, request), trades), np.shape(trades))[0]
        spent = rest.evaluations + sparse.evaluations[trades]
        parts.append((trades, attrs.evolve(rest, evaluations=spent if together else int(spent))))
    return gather(parts, shape) if shape or len(settled) else parts[0][1]


def solve_by_default(problem: Expectation, request: Request, shape: Shape) -> Solution:
    """The estimate from step 2 on, and the way to repeat its points on a nearby problem.

    A sparse grid drops the axes that do not matter to a price, so it cannot serve for differences.
    """
    tol = _tolerance(problem, request)
    if _suits_gauss_grids(problem):
        return _solve_smooth(problem, request, np.broadcast_to(tol, shape))
    if _law(problem).orderings:
        return in_best_ordering(
            problem, request, lambda best: _solve_one(best, request, float(tol))
        )
    return _solve_one(problem, request, float(tol))


def _tolerance(problem: Expectation, request: Request) -> Floats:
    if request.tol is not None:
        return request.tol / problem.discount
    return DEFAULT_AIM * (problem.scale if np.all(problem.scale > 0) else _typical_size(problem))


def _suits_sparse_grids(problem: Expectation) -> bool:
    payoff, law = problem.payoff, _law(problem)
    if len(law.drivers) not in SPARSE_GRID_AXES or batch_shape(law):
        return False
    if not np.any(payoff.nearly_polynomial) or payoff.evaluation_cost >= INTEGRAL_COST:
        return False
    return payoff.verified and is_smooth(payoff) and not _is_black_box(payoff)


def _suits_gauss_grids(problem: Expectation) -> bool:
    if not is_smooth(problem.payoff) or len(_law(problem).drivers) > MAX_GRID_AXES:
        return False
    if not batch_shape(problem):
        return True
    # Trades must share a grid's points, and only a payoff's own lines can take a batch.
    return not batch_shape(problem.law) and not _is_black_box(problem.payoff)


def _solve_smooth(problem: Expectation, request: Request, tols: Array) -> Solution:
    """Gauss grids for all the trades. Those that they leave unsettled go on one by one."""
    payoff, law = problem.payoff, _law(problem)
    if _is_black_box(payoff):
        require_finite(payoff, law, float(tols.min()))
    first, size = enlarge_grid(payoff, law, tols, lines_through(payoff, law))
    repeat: Repeat = functools.partial(on_grids, (size - 1, size, size + 1))
    grids = as_batch(first)
    parts: list[tuple[int | Index, Estimate]] = [(np.arange(tols.size), first)]

    unsettled = np.flatnonzero(~grids.converged) if payoff.verified else np.arange(tols.size)
    for trade in unsettled.tolist():
        one, its_request = take(flatten((problem, request), tols.shape), trade)
        best = _entry(first, trade)
        error, spent = float(_errors(best)), int(best.evaluations)
        if not payoff.verified:  # Its smoothness is only a claim.
            comparison = compare_with_sample(one.payoff, law, request.seed or 0)
            spent += comparison.evaluations
            error = error if comparison.agrees else math.inf
        if not error <= tols.flat[trade]:
            other, its_repeat = _solve_one(one, its_request, float(tols.flat[trade]))
            spent += int(other.evaluations)
            if _errors(other) < error:
                best, repeat = other, its_repeat
        parts.append((trade, attrs.evolve(best, evaluations=spent)))
    return gather(parts, tols.shape) if len(parts) > 1 else first, repeat


def _solve_one(problem: Expectation, request: Request, tol: float) -> Solution:
    """One trade that is not declared smooth, has too many axes, or defeated the Gauss grids."""
    payoff, law = problem.payoff, _law(problem)
    spent = require_finite(payoff, law, tol)
    tails = scan_tails(payoff, law)
    tails = attrs.evolve(tails, evaluations=tails.evaluations + spent)
    sobol = SobolRuns(payoff, law, request, tol, tails)

    if _is_black_box(payoff):
        may_be_smooth = tails.largest_jump <= tol
        if may_be_smooth and (solution := grids_if_smooth(payoff, law, tol, request.seed or 0)):
            return solution
        if solution := sobol.shared_run():
            return solution
        return sobol.tuned_run()

    if solution := sobol.short_run():
        return solution
    fits_even_grid = payoff.verified and len(law.drivers) <= MAX_EVEN_GRID_AXES
    if fits_even_grid and (solution := refine_even_grid(payoff, law, tol)):
        return solution
    return sobol.long_run()


def _is_black_box(payoff: Payoff) -> bool:
    """Whether it says nothing of its axes. By giving `tail_lines` it declares them ordered."""
    return not payoff.tail_lines(limit=1)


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


def _law(problem: Expectation) -> Multivariate:
    if not isinstance(problem.law, Multivariate):
        raise InputError(f"A law must be a Univariate or a Multivariate, got {problem.law!r}.")
    return problem.law


def _entry(estimate: Estimate, trade: int) -> Estimate:
    """One trade's part of an estimate on grids."""
    value, error, converged, evaluations = (
        np.ravel(field)[trade].item()
        for field in (estimate.value, _errors(estimate), estimate.converged, estimate.evaluations)
    )
    return Estimate(value, error, "estimate", evaluations, "product_grid", converged)


def _errors(estimate: Estimate) -> Array:
    return np.asarray(math.inf if estimate.error is None else estimate.error)
