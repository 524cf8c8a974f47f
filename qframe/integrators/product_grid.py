"""Products of one-dimensional rules, streamed in blocks."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.distributions.vector import Multivariate, drivers_of
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate
from qframe.quantizers.base import Quantizer
from qframe.quantizers.cached import cached_grid

MAX_POINTS = 10**8
# So that the arrays stay in the processor's cache.
_VALUES_PER_PASS = 2**17
# The pilot that measures an axis's importance: its grid's size, and the settings of the other axes.
_PILOT_SIZE, _PILOT_POINTS = 8, 16
# No axis counts for less than this share of the most important: the pilot may have missed it.
_MIN_IMPORTANCE = 1e-12
_MAX_AXIS_SIZE = 10**5


def check_points(owner: str, sizes: Sequence[int]) -> None:
    """Refuse a product grid with more than `MAX_POINTS` points."""
    if math.prod(sizes) > MAX_POINTS:
        raise InputError(
            f"{owner}: {len(sizes)} axes of up to {max(sizes)} points make about "
            f"1e{sum(map(math.log10, sizes)):.0f} points, and the limit is {MAX_POINTS:,}. "
            "Give smaller sizes or a total budget=, or use QuasiMonteCarlo."
        )


def product_points(
    axes: Sequence[tuple[Array, Array]], block: int
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of points, of shape `(n, d)`, and weights, for `(points, weights)` axes."""
    total = math.prod(len(points) for points, _ in axes)
    for start in range(0, total, block):
        rest = np.arange(start, min(start + block, total))
        x, product = np.empty((len(axes), len(rest))), np.ones(len(rest))
        for row, (points, weights) in zip(x, axes, strict=True):
            rest, digit = np.divmod(rest, len(points))
            row[:] = points[digit]
            product *= weights[digit]
        yield x.T, product


def product_sum(
    payoff: Payoff, law: Multivariate, sizes: Sequence[int], quantizer: Quantizer
) -> tuple[float, int]:
    """The cubature on the product of the drivers' optimal grids, and its number of points."""
    grids = [
        cached_grid(d, size, quantizer) for d, size in zip(drivers_of(law), sizes, strict=True)
    ]
    blocks = product_points([(g.points, g.weights) for g in grids], _VALUES_PER_PASS // len(grids))
    value = math.fsum(w @ evaluate(payoff, law.transform(x), vector=True) for x, w in blocks)
    return value, math.prod(map(len, grids))


def share_budget(
    payoff: Payoff, law: Multivariate, budget: int, quantizer: Quantizer
) -> tuple[list[int], int]:
    """Sizes `N_k` with a product within `budget` that minimise the error `Σ c_k / N_k²`.

    Also returns the evaluations spent on measuring the `c_k`. The search is greedy: it enlarges by
    1% the axis that gains most for the growth of the grid, until none fits in the budget.
    """
    constants, evaluations = _error_constants(payoff, law, quantizer)
    sizes = np.ones(len(constants))
    while True:
        larger = sizes + np.maximum(1, sizes // 100)
        gain = constants * (sizes**-2 - larger**-2) / np.log(larger / sizes)
        gain[(sizes.prod() / sizes * larger > budget) | (larger > _MAX_AXIS_SIZE)] = 0
        if not gain.any():
            return [int(size) for size in sizes], evaluations
        sizes[gain.argmax()] = larger[gain.argmax()]


def _error_constants(payoff: Payoff, law: Multivariate, quantizer: Quantizer) -> tuple[Array, int]:
    """Heuristic `c_k`, relative to the largest, and the evaluations that they cost.

    `c_k` is the effect of spreading axis `k` from its mean over a small grid, averaged over a few
    random values of the other axes.
    """
    grids = [cached_grid(driver, _PILOT_SIZE, quantizer) for driver in drivers_of(law)]
    rng = np.random.default_rng(0)
    bases = np.stack(
        [rng.choice(g.points, _PILOT_POINTS, p=g.weights / g.weights.sum()) for g in grids], axis=1
    )
    constants, evaluations = np.empty(len(grids)), 0
    for k, grid in enumerate(grids):
        draws = np.repeat(bases[:, None], len(grid) + 1, axis=1)
        draws[..., k] = np.append(grid.points, grid.weights @ grid.points)
        values = evaluate(payoff, law.transform(draws.reshape(-1, len(grids))), vector=True)
        cubature_less_value_at_mean = values.reshape(len(bases), -1) @ np.append(grid.weights, -1)
        constants[k] = np.abs(cubature_less_value_at_mean).mean()
        evaluations += len(values)
    return np.maximum(constants / (constants.max() or 1.0), _MIN_IMPORTANCE), evaluations
