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


def check_points(owner: str, sizes: Sequence[int]) -> None:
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
    blocks = product_points([(g.points, g.weights) for g in grids], 2**17 // len(grids))
    value = math.fsum(w @ evaluate(payoff, law.transform(x), vector=True) for x, w in blocks)
    return value, math.prod(map(len, grids))


def share_budget(
    payoff: Payoff, law: Multivariate, budget: int, quantizer: Quantizer
) -> tuple[list[int], int]:
    """Sizes with a product within `budget` that minimise `sum c_k / N_k**2`, and what that cost.

    `c_k` is measured as the effect of spreading axis `k` from its mean over a small grid, at a few
    values of the other axes.
    """
    grids = [cached_grid(driver, 8, quantizer) for driver in drivers_of(law)]
    rng = np.random.default_rng(0)
    bases = np.stack([rng.choice(g.points, 16, p=g.weights / g.weights.sum()) for g in grids], 1)
    constants = np.empty(len(grids))
    for k, grid in enumerate(grids):
        draws = np.repeat(bases[:, None], len(grid) + 1, axis=1)
        draws[..., k] = np.append(grid.points, grid.weights @ grid.points)
        values = evaluate(payoff, law.transform(draws.reshape(-1, len(grids))), vector=True)
        constants[k] = np.abs(values.reshape(16, -1) @ np.append(grid.weights, -1)).mean()
    constants = np.maximum(constants / (constants.max() or 1.0), 1e-12)
    sizes = np.ones(len(grids))
    while True:
        larger = sizes + np.maximum(1, sizes // 100)
        gain = constants * (sizes**-2 - larger**-2) / np.log(larger / sizes)
        gain[(sizes.prod() / sizes * larger > budget) | (larger > 10**5)] = 0
        if not gain.any():
            return [int(size) for size in sizes], sum(16 * (len(grid) + 1) for grid in grids)
        sizes[gain.argmax()] = larger[gain.argmax()]
