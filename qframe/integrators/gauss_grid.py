"""The default method for a smooth payoff in a few dimensions."""

import functools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from qframe.core.batch import batch_shape, flatten, take
from qframe.core.estimate import Estimate, gather
from qframe.core.types import EPS, Array, Count, Index, Real
from qframe.distributions.base import Distribution
from qframe.distributions.vector import drivers_of
from qframe.integrators.base import Integrator
from qframe.integrators.product_grid import product_points
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import INTEGRAL_COST, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors, not_finite

_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 14, 19, 26, 35, 48, 65, 90)
_LONG = 18
_MAX_POINTS = 2**19
_VALUES_A_PASS = 2**15


@functools.cache
def _gauss(size: int) -> tuple[Array, Array]:
    points, weights = hermegauss(size)
    return points, weights / weights.sum()


def gauss_sum(payoff: Payoff, law: Distribution, size: int, count: int) -> Array:
    """For `count` flattened trades: the rule's value, and the same sum of its values' errors."""
    axes, sums = len(drivers_of(law)), np.zeros((2, count))
    for z, weights in product_points([_gauss(size)] * axes, _VALUES_A_PASS // axes):
        step = max(1, _VALUES_A_PASS // axes // len(z))
        parts = [slice(start, start + step) for start in range(0, count, step)]
        work = functools.partial(_block_sum, payoff, law.from_normal(z)[:, None], weights)
        for trades, found in zip(parts, ordered_map(work, parts), strict=True):
            sums[:, trades] += found
    return sums


@np.errstate(all="ignore")
def _block_sum(payoff: Payoff, x: Array, weights: Array, trades: slice) -> Array:
    values, errors = evaluate_with_errors(take(payoff, trades), x, vector=True)
    noise = 64 * EPS * np.abs(values) + (0 if errors is None else errors)
    if not np.isfinite(value := weights @ values).all():
        raise not_finite(payoff, x, values)
    return np.array([value, weights @ noise])


def _on_lines(lines: Sequence[Payoff], size: int, trades: Index) -> Array:
    """The Gauss rule on each line, with one column a trade."""
    points, weights = _gauss(size)
    z = np.broadcast_to(points[:, None], (size, len(trades)))
    return np.array([weights @ evaluate_with_errors(take(line, trades), z)[0] for line in lines])


@np.errstate(all="ignore")
def enlarge_grid(
    payoff: Payoff, law: Distribution, tol: Real, lines: Sequence[Payoff]
) -> tuple[Estimate, int]:
    """Enlarge the grid until each trade meets `tol`. Also return the last size used.

    Small grids can all miss what lies in a tail, so a size must also do as well as a long rule on
    each of `lines`, which are the payoff as functions of one draw.
    """
    shape = np.broadcast_shapes(batch_shape(payoff), np.shape(tol))
    count, axes = int(np.prod(shape)), len(drivers_of(law))
    payoff, tol = flatten(payoff, shape), np.broadcast_to(tol, shape).ravel()
    value, error, spent = np.zeros(count), np.full(count, np.inf), np.zeros(count, int)
    active, changes = np.arange(count), np.full((2, count), np.inf)
    lines = flatten(tuple(lines), shape)
    long = _on_lines(lines, _LONG, active)
    spent += len(lines) * _LONG
    limit = 2**14 if payoff.evaluation_cost >= INTEGRAL_COST else _MAX_POINTS
    for size in (size for size in _SIZES if size**axes <= limit):
        new, noise = gauss_sum(take(payoff, active), law, size, len(active))
        change, (older, old) = np.abs(new - value[active]), changes[:, active]
        if size > 3:
            # Two grids can agree by chance, so the change that the trend predicts also counts.
            rate = np.fmin(old / older, 1.0)
            growing = np.where(change > np.maximum(old, 4 * noise), 30 * change, 0.0)
            error[active] = np.maximum(3 * change, 2 * old * rate) + growing + noise
            if size < _LONG and len(ready := active[error[active] <= tol[active]]):
                gaps = np.abs(_on_lines(lines, size, ready) - long[:, ready])
                error[ready] = np.fmax(error[ready], 2 * gaps.max(axis=0))
                spent[ready] += len(lines) * size
        value[active], changes[:, active] = new, (old, change)
        spent[active] += size**axes
        if not len(active := active[~(error[active] <= tol[active])]):
            break
    estimate = Estimate(value, error, "estimate", spent, "product_grid", error <= tol)
    return gather([(np.arange(count), estimate)], shape), size


@final
@attrs.frozen(eq=False)
class GaussGrid(Integrator):
    """The product of Gauss rules of `size` points, on the normals that drive the law.

    A centroid is the one-point Gauss rule of a cell; these have more points, and so a higher order.
    """

    size: Count

    def integrate(self, payoff: Payoff, law: Distribution) -> Estimate:
        value = float(gauss_sum(payoff, law, self.size, 1)[0, 0])
        return Estimate(value, None, "unknown", self.size ** len(drivers_of(law)), "product_grid")
