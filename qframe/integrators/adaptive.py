"""The default method in one dimension."""

import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten, take
from qframe.core.estimate import ErrorKind, Estimate, require_convergence, shaped
from qframe.core.types import (
    EPS,
    Array,
    Count,
    Floats,
    Index,
    Positive,
    finite,
    optional_array_like,
    whole,
)
from qframe.distributions.base import Univariate
from qframe.distributions.vector import LawLike
from qframe.integrators.base import Integrator, scalar_law
from qframe.integrators.break_search import MAX_BREAKS
from qframe.integrators.exact import affine_value_and_error, approximate_option
from qframe.integrators.integral import EXACT_PRECISION, Integral
from qframe.integrators.lattice_sum import lattice_sum
from qframe.integrators.refine import NODES, Goal, refine
from qframe.integrators.scan import scanned
from qframe.payoffs.base import Payoff, PayoffLike, as_payoff
from qframe.payoffs.evaluation import evaluate

# Without a tol, refinement aims at the first share of E|payoff|. Rounding or a noisy payoff may
# keep it from that, so a result is accepted, with its error figure, up to the second.
_DEFAULT_TARGET = 1e-8
_DEFAULT_ACCEPTED = 1e-5
# Past a law's reach the value is 0, and only an absolute error can be small beside that.
_NEGLIGIBLE_ERROR = 1e-25
_MAX_EVALUATIONS = 500_000
# A staircase that misses its tolerance is scanned again, for a step to so many of the budget's
# evaluations.
_EVALUATIONS_A_STEP = 8
# These bound the memory of a large batch.
_TRADES_PER_PASS = 4096
_BREAKS_PER_PASS = 2**16
_ATOM_VALUES_PER_PASS = 2**20


@final
@attrs.frozen(eq=False)
class Adaptive(Integrator):
    """Gauss-Lobatto rules on cells that are split at the breaks, and refined as needed.

    It is exact for a piecewise affine payoff and for a finite law. A payoff that is not
    `verified` is scanned first, so that a feature of probability `payoff.resolution` is seen.

    Attributes:
        tol: The absolute tolerance; by default 1e-8 of `E|payoff|`.
        max_evaluations: Refinement of a trade stops once it has used this many, beside the scan's.
    """

    batched = True
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)
    max_evaluations: Count = attrs.field(default=_MAX_EVALUATIONS, converter=whole, kw_only=True)

    def integrate(self, payoff: PayoffLike, law: LawLike) -> Estimate:
        payoff, law = as_payoff(payoff), scalar_law(self, law)
        shape = batch_shape(payoff, law, self)
        return require_convergence(
            adaptive(payoff, law, shape, self.tol, self.max_evaluations), self.tol
        )


def adaptive(
    payoff: Payoff,
    law: Univariate,
    shape: Shape,
    tol: Floats | None,
    budget: int = _MAX_EVALUATIONS,
    least_scale: Floats = 0.0,
) -> Estimate:
    """`Adaptive` on trades of `shape`. Those that miss their tolerance are flagged, not raised."""
    spent: int | Index = 0
    for max_breaks in MAX_BREAKS, budget // _EVALUATIONS_A_STEP:
        known = payoff if payoff.verified else scanned(payoff, law, max_breaks=max_breaks)
        # The first rule on each step counts as part of the second scan.
        allowed = budget + (NODES * len(known.breaks) if max_breaks > MAX_BREAKS else 0)
        value, error, scale, evaluations, exact = expectation(
            known, law, shape, tol, _DEFAULT_TARGET, allowed
        )
        if known is not payoff:
            evaluations = spent + known.evaluations_behind(np.broadcast_to(evaluations, shape))
        if tol is None:
            converged = exact or error <= _accepted(np.maximum(scale, least_scale))
        else:
            converged = error <= tol
        steps_left = known is not payoff and len(known.breaks) >= max_breaks
        if not steps_left or np.all(converged) or budget <= _EVALUATIONS_A_STEP * MAX_BREAKS:
            break
        spent = evaluations
    kind: ErrorKind = "exact" if exact else "estimate"
    return shaped(shape, value, error, kind, evaluations, "adaptive", converged)


def expectation(
    payoff: Payoff, law: Univariate, shape: Shape, tol: Floats | None, relative: float, budget: int
) -> Integral:
    """Integrate by the cheapest route that the law and the payoff's declarations allow.

    The target is `tol`, or else `relative` times the scale, within `budget` evaluations a trade.
    """
    if law.components is not None:
        parts = [expectation(payoff, x, shape, tol, relative, budget) for _, x in law.components]
        return _mixture([weight for weight, _ in law.components], parts)
    if (lattice := law.lattice) is not None:
        return lattice_sum(payoff, lattice, shape, tol, relative, budget)
    if (atoms := law.atoms) is not None:
        return _sum_over_atoms(payoff, *atoms, shape)
    if (declared := payoff.regularity).piecewise_affine:
        quick = None if tol is None or declared.inferred else approximate_option(payoff, law)
        enough = False if quick is None or tol is None else quick[1] <= tol
        if quick is not None and np.all(enough):
            return Integral(*quick, np.abs(quick[0]), 1, False)
        value, error, evaluations = affine_value_and_error(payoff, law, len(shape))
        if quick is not None:  # Each trade gets what it would get alone.
            value, error = np.where(enough, quick[0], value), np.where(enough, quick[1], error)
        if finite(value + error):  # Otherwise an outer piece has no mean, as under Cauchy's law.
            exact = law.precision < EXACT_PRECISION and not declared.inferred and quick is None
            closed_form = Integral(value, error, np.abs(value), evaluations, exact)
            if exact or np.all(error <= (_accepted(np.abs(value)) if tol is None else tol)):
                return closed_form
            if tol is not None and not declared.inferred:
                return closed_form
            # Where the mean dwarfs the spread, quadrature has less rounding. Where gains and
            # losses cancel, it gives the scale, which the value does not.
            goal = Goal(tol, relative, budget)
            return _better(closed_form, _quadrature(payoff, law, shape, goal))
    return _quadrature(payoff, law, shape, Goal(tol, relative, budget))


def _accepted(scale: Floats) -> Floats:
    """The largest error of a result that is returned when no tol was asked for."""
    return _DEFAULT_ACCEPTED * scale + _NEGLIGIBLE_ERROR


def _better(first: Integral, second: Integral) -> Integral:
    """For each trade, the result with the smaller error."""
    value = np.where(second.error < first.error, second.value, first.value)
    evaluations = first.evaluations + second.evaluations
    return Integral(value, np.fmin(first.error, second.error), second.scale, evaluations, False)


def _mixture(weights: Sequence[float], parts: Sequence[Integral]) -> Integral:
    """The integral under a mixture, from those under its components."""
    value: Floats = 0.0
    error: Floats = 0.0
    scale: Floats = 0.0
    for weight, part in zip(weights, parts, strict=True):
        value = value + weight * part.value
        error = error + weight * part.error
        scale = scale + weight * part.scale
    evaluations = sum(part.evaluations for part in parts)
    exact = all(part.exact for part in parts)
    return Integral(value, error + 2 * EPS * np.abs(value), scale, evaluations, exact)


def _sum_over_atoms(payoff: Payoff, points: Array, weights: Array, shape: Shape) -> Integral:
    """The finite sum `Σ weights * payoff(points)`."""
    slope = payoff.regularity.lipschitz
    payoff, count = flatten(payoff, shape), math.prod(shape)
    value, scale = np.zeros(count), np.zeros(count)
    step = max(1, _ATOM_VALUES_PER_PASS // len(points))
    for start in range(0, count, step):
        trades = slice(start, start + step)
        # NumPy sums a contiguous row pairwise, so that rounding grows only as log2 of its length.
        terms = np.ascontiguousarray(evaluate(take(payoff, trades), points[:, None]).T * weights)
        value[trades], scale[trades] = terms.sum(axis=1), np.abs(terms).sum(axis=1)
    value, scale = value.reshape(shape), scale.reshape(shape)
    # The points are rounded too, as the forward is at a vol of 0, and that moves what is paid.
    moved = 0.0 if slope is None else np.where(scale > 0, slope * (weights @ np.abs(points)), 0.0)
    rounding = (4 + math.log2(len(points))) * EPS * (scale + moved)
    return Integral(value, rounding, scale, len(points), exact=True)


def _quadrature(payoff: Payoff, law: Univariate, shape: Shape, goal: Goal) -> Integral:
    """Adaptive quadrature, on a block of trades at a time."""
    problem, count = flatten((payoff, law), shape), math.prod(shape)
    tols = None if goal.tol is None else np.broadcast_to(goal.tol, shape).ravel()
    results = np.zeros((4, count))
    step = max(1, min(_TRADES_PER_PASS, _BREAKS_PER_PASS // max(len(payoff.breaks), 1)))
    for start in range(0, count, step):
        trades = slice(start, min(start + step, count))
        block_goal = goal if tols is None else attrs.evolve(goal, tol=tols[trades])
        results[:, trades] = refine(*take(problem, trades), trades.stop - start, block_goal)
    value, error, scale, evaluations = results.reshape(4, *shape)
    return Integral(value, error, scale, evaluations.astype(int), exact=False)
