"""The default method for a smooth payoff in a few dimensions: products of Gauss-Hermite rules.

A centroid is the one-point Gauss rule of a cell; these have more points, and so a higher order.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from qframe.core.batch import batch_shape, flatten, take
from qframe.core.estimate import Estimate, gather
from qframe.core.types import EPS, TINY, Array, Floats, Index
from qframe.distributions.base import Distribution
from qframe.distributions.vector import drivers_of
from qframe.integrators.product_grid import product_points
from qframe.numerics.figure import Figure
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import INTEGRAL_COST, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors, not_finite

# The points on each axis, in the order tried. From 6 on, each is about a third more than the last.
GRID_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 14, 19, 26, 35, 48, 65, 90)
# An error estimate needs three changes from one size to the next.
_FIRST_SIZE_WITH_ERROR = 4
# The rule that checks the tails of smaller ones. Its outer nodes are at 7.1 deviations.
TAIL_RULE_SIZE = 18
# A payoff that needs this size has a sharp bend. The rules' errors then swing with its place among
# the nodes and follow no trend, so the change before the last counts in full. Three rules can agree
# by chance too, so the change before that counts as well, less only by the latest fall.
_SLOW_SIZE = 19
# Small rules can agree while all miss a region that lies between the tail lines. So on up to two
# axes, where it is cheap, a grid of this size confirms a rule whose last two changes did not each
# fall by this factor.
_CONFIRMING_AXES, _CONFIRMING_SIZE, _STEADY_FALL = 2, 14, 2
# The largest grid, and the largest if each value is itself an integral. Sampling takes over there.
_MAX_POINTS, _MAX_INTEGRAL_POINTS = 2**19, 2**14
# So that the arrays stay in the processor's cache.
_VALUES_PER_PASS = 2**15
# The relative rounding allowed to a value of the payoff.
_ROUNDING = 64 * EPS

# Heuristic safety factors of the error estimate. They multiply, in turn: the last change, the
# change that the trend predicts, a change that has grown, and the error on a tail line or
# against the confirming grid.
_CHANGE_SAFETY = 3
_TREND_SAFETY = 2
_DIVERGENCE_SAFETY = 30
TAIL_SAFETY = 2
# A change within this many times the noise of the values is no sign of divergence.
_NOISE_MARGIN = 4


def on_grids(sizes: Sequence[int], payoff: Payoff, law: Distribution) -> Figure:
    """One trade on the products of Gauss rules of these increasing `sizes`, to difference."""
    values, noise = np.hstack([gauss_sum(payoff, law, size, 1) for size in sizes])
    return Figure.of_refinements(values, noise[-1])


@np.errstate(all="ignore")
def enlarge_grid(
    payoff: Payoff, law: Distribution, tol: Floats, lines: Sequence[Payoff]
) -> tuple[Estimate, int]:
    """Enlarge the grid until each trade meets `tol`. Also return the last size used.

    Small grids can all miss what lies in a tail, so a size must also agree with a long rule on
    each of `lines`, which are the payoff as functions of one draw.
    """
    shape = np.broadcast_shapes(batch_shape(payoff), np.shape(tol))
    count, axes = math.prod(shape), len(drivers_of(law))
    payoff, lines = flatten(payoff, shape), flatten(tuple(lines), shape)
    tol = np.broadcast_to(tol, shape).ravel()
    max_points = _MAX_INTEGRAL_POINTS if payoff.evaluation_cost >= INTEGRAL_COST else _MAX_POINTS

    active = np.arange(count)  # The trades that have not yet met their tolerance.
    value, error = np.zeros(count), np.full(count, np.inf)
    last_two_changes = np.full((2, count), np.inf)
    line_references = _line_integrals(lines, TAIL_RULE_SIZE, active)
    evaluations = np.full(count, len(lines) * TAIL_RULE_SIZE)

    for size in (size for size in GRID_SIZES if size**axes <= max_points):
        # Apply the next rule.
        new_value, noise = gauss_sum(take(payoff, active), law, size, len(active))
        evaluations[active] += size**axes
        change, (older, previous) = np.abs(new_value - value[active]), last_two_changes[:, active]
        value[active], last_two_changes[:, active] = new_value, (previous, change)
        if size < _FIRST_SIZE_WITH_ERROR:
            continue

        # Estimate its error, and check the tails of the trades that seem to have converged.
        error[active] = _gauss_hermite_error(change, previous, older, noise)
        if size >= _SLOW_SIZE:
            fall = np.clip((change - noise) / (previous + TINY), 0.0, 1.0)
            error[active] = np.max([error[active], _TREND_SAFETY * previous, fall * older], axis=0)
        if size < TAIL_RULE_SIZE and len(passed := active[error[active] <= tol[active]]):
            line_errors = np.abs(_line_integrals(lines, size, passed) - line_references[:, passed])
            error[passed] = np.fmax(error[passed], TAIL_SAFETY * line_errors.max(axis=0))
            evaluations[passed] += len(lines) * size
        if axes <= _CONFIRMING_AXES and size < _CONFIRMING_SIZE:
            steady = (_STEADY_FALL * change < previous) & (_STEADY_FALL * previous < older)
            if len(unsure := active[(error[active] <= tol[active]) & ~steady]):
                finer = gauss_sum(take(payoff, unsure), law, _CONFIRMING_SIZE, len(unsure))[0]
                error[unsure] = np.fmax(error[unsure], TAIL_SAFETY * np.abs(finer - value[unsure]))
                evaluations[unsure] += _CONFIRMING_SIZE**axes
        if not len(active := active[~(error[active] <= tol[active])]):
            break
    estimate = Estimate(value, error, "estimate", evaluations, "product_grid", error <= tol)
    return gather([(np.arange(count), estimate)], shape), size


def _gauss_hermite_error(change: Array, previous: Array, older: Array, noise: Array) -> Array:
    """Heuristic error of the latest rule from the last three changes, if convergence is geometric.

    Two rules can agree by chance, so the change that the trend predicts counts too. A change that
    has grown shows that convergence has not set in, and is penalised.
    """
    predicted = previous * np.fmin(previous / older, 1.0)
    diverging = change > np.maximum(previous, _NOISE_MARGIN * noise)
    penalty = np.where(diverging, _DIVERGENCE_SAFETY * change, 0.0)
    error = np.maximum(_CHANGE_SAFETY * change, _TREND_SAFETY * predicted)
    return np.asarray(error + penalty + noise)


def gauss_sum(payoff: Payoff, law: Distribution, size: int, count: int) -> Array:
    """For `count` flattened trades, two rows: the rule on the values, and on their errors."""
    axes, sums = len(drivers_of(law)), np.zeros((2, count))
    for z, weights in product_points([gauss_hermite(size)] * axes, _VALUES_PER_PASS // axes):
        step = max(1, _VALUES_PER_PASS // axes // len(z))
        blocks = [slice(start, start + step) for start in range(0, count, step)]
        work = functools.partial(_block_sum, payoff, law.from_normal(z)[:, None], weights)
        for trades, block_sums in zip(blocks, ordered_map(work, blocks), strict=True):
            sums[:, trades] += block_sums
    return sums


@functools.cache
def gauss_hermite(size: int) -> tuple[Array, Array]:
    """The nodes and the weights for the standard normal law."""
    points, weights = hermegauss(size)
    return points, weights / weights.sum()


@np.errstate(all="ignore")
def _block_sum(payoff: Payoff, x: Array, weights: Array, trades: slice) -> Array:
    values, errors = evaluate_with_errors(take(payoff, trades), x, vector=True)
    noise = _ROUNDING * np.abs(values) + (0 if errors is None else errors)
    if not np.isfinite(value := weights @ values).all():
        raise not_finite(payoff, x, values)
    return np.array([value, weights @ noise])


def _line_integrals(lines: Sequence[Payoff], size: int, trades: Index) -> Array:
    """The rule of `size` points on each line, with one row a line and one column a trade."""
    points, weights = gauss_hermite(size)
    z = np.broadcast_to(points[:, None], (size, len(trades)))
    return np.array([weights @ evaluate_with_errors(take(line, trades), z)[0] for line in lines])
