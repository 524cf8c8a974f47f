"""One pass of backward induction on several assets whose moves are normal.

Each date has an even lattice in coordinates in which the assets at maturity are independent
standard normals. The value of going on is a convolution with a normal density. So it is found by a
Fourier transform, as in the CONV method of Lord, Fang, Bervoets and Oosterlee (*SIAM Journal on
Scientific Computing*, 2008), and only the few frequencies that survive the step are computed.

The one error that matters is the trapezoidal rule's, at the kinks and jumps of the value. Along a
kink that crosses the lattice at an irrational angle, that error changes sign from row to row and
mostly cancels. So each pass turns the lattice, and each date shifts it.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qframe.core.types import EPS, Array, Index
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.several_assets.joint_path import JointPath

Complex: TypeAlias = NDArray[np.complex128]

# Heuristic: a date's transforms lose this many units in the last place of the mean size of a value.
_ROUNDING = 100 * EPS
# The rule is applied to about this many points at a time, which fit the processor's cache.
_POINTS_A_BLOCK = 2**15
# A step shorter than a cell does not damp Gibbs's ripples from kinks and from the lattice's faces.
# An exponential filter of this order does (Gottlieb and Shu, *SIAM Review*, 1997).
_FILTER_ORDER = 8
# What is paid beyond a face is extrapolated from two bands inside it, each this many deviations
# wide. If it does not fall from one to the next, it is taken to fall by the second figure.
_BAND, _SLOWEST_DECAY = 0.5, 0.9


class Pass(NamedTuple):
    """Today's value from one pass.

    Attributes:
        aliasing: How far the value would move on lattices of every second point. It is the root
            mean square over those lattices, with the dates taken as independent.
        rounding: The error from rounding.
        scale: The mean size of what is paid at maturity.
        largest: Its largest size on the lattice.
        beyond: The part of its mean size that seems to lie beyond the lattice.
    """

    value: float
    aliasing: float
    rounding: float
    scale: float
    largest: float
    beyond: float


@np.errstate(over="ignore", invalid="ignore")  # The engine refuses a result that is not finite.
def one_pass(
    discrete: Induction, stops: Index, path: JointPath, size: int, reach: float, seed: int
) -> Pass:
    """Roll back an induction that is written `on_dates`.

    Args:
        stops: The numbers of the dates on which anything happens, which are those of `path`.
        size: The points along each axis, an even number.
        reach: Each lattice covers this many deviations of its date on either side.
        seed: Fixes the lattices' angle and shifts.
    """
    rule, dimension = discrete.rule, path.dimension
    assert rule is not None
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.standard_normal((dimension, dimension)))[0]
    loadings, covariances = path.loadings @ turn, turn.T @ path.covariances @ turn

    later: tuple[Array, Sequence[Array]] | None = None
    aliasing = rounding = scale = largest = beyond = 0.0
    for date in reversed(range(len(covariances))):
        deviations = np.sqrt(np.diagonal(covariances[date]))
        steps = np.arange(size) - size / 2 + random.random((dimension, 1))
        axes = list(steps * (2 * reach * deviations.max() / size)) if deviations.any() else None
        points = axes or [np.zeros(1)] * dimension
        if later is None:
            values = np.zeros((discrete.regimes, *map(len, points)))
        else:
            move = covariances[date + 1] - covariances[date]
            values = _expected(*later, move, points, reach)
            values *= path.discounts[date + 1] / path.discounts[date]
        rows = math.ceil(_POINTS_A_BLOCK / values[0, 0].size)
        for start in range(0, len(points[0]), rows):
            block = values[:, start : start + rows]
            prices = path.prices(date, loadings, [points[0][start : start + rows], *points[1:]])
            going_on = block.reshape(len(block), -1)
            block[...] = values_of(rule, int(stops[date]), prices, going_on).reshape(block.shape)
        if axes and later is None:
            sizes = np.abs(values).max(axis=0)
            scale = _means(np.abs(values), axes, deviations.max()).max()
            largest, beyond = sizes.max(), _beyond(sizes, axes, deviations.max())
        later = values, points
        if axes:
            spread = _means(values, axes, deviations.max()).std(axis=1).max()
            aliasing += (path.discounts[date] * spread) ** 2
            rounding += _ROUNDING * path.discounts[date] * np.abs(values).mean()
    return Pass(float(values[0].item()), math.sqrt(aliasing), rounding, scale, largest, beyond)


def _expected(
    values: Array, axes: Sequence[Array], move: Array, points: Sequence[Array], reach: float
) -> Array:
    """The mean of `values` on `axes` after a normal move of covariance `move`, from `points`."""
    size = len(axes[0])
    if size == 1:  # The prices are still certain.
        return values
    period = size * (axes[0][1] - axes[0][0])
    # A frequency is damped by exp(-variance * frequency**2 / 2), like the tail beyond the reach.
    least = math.sqrt(max(np.linalg.eigvalsh(move)[0], 0.0))
    count = math.ceil(min(reach * period / (2 * math.pi * least) if least else size, size / 2 - 1))
    # Values are real, so the last axis needs only half of its frequencies.
    both_signs = 2 * math.pi / period * np.arange(-count, count + 1)
    frequencies = [both_signs] * (len(axes) - 1) + [both_signs[count:]]

    # The last axis has the most work. Viewing complex numbers as pairs keeps its products real.
    waves = _waves(axes[-1], -frequencies[-1]).view(float)
    spectrum = (values.reshape(-1, size) @ waves).view(complex).reshape(*values.shape[:-1], -1)
    for k in range(len(axes) - 1):
        spectrum = _along(k + 1, _waves(-frequencies[k], axes[k]), spectrum)

    grid = np.ix_(*frequencies)
    pairs = itertools.product(range(len(axes)), repeat=2)
    spectrum *= np.exp(sum(-move[i, j] / 2 * grid[i] * grid[j] for i, j in pairs))
    if least < period / size:
        for along in grid:
            spectrum *= np.exp(math.log(EPS) * (along / both_signs[-1]) ** _FILTER_ORDER)
    spectrum *= np.where(frequencies[-1] > 0, 2.0, 1.0) / size ** len(axes)

    for k in range(len(axes) - 1):
        spectrum = _along(k + 1, _waves(points[k], frequencies[k]), spectrum)
    waves = _waves(points[-1], -frequencies[-1]).view(float)
    result = spectrum.reshape(-1, count + 1).view(float) @ waves.T
    return np.asarray(result.reshape(*spectrum.shape[:-1], -1))


def _waves(rows: Array, columns: Array) -> Complex:
    return np.asarray(np.exp(1j * np.outer(rows, columns)))


def _along(axis: int, matrix: Complex, array: Complex) -> Complex:
    """`matrix` applied to one `axis` of `array`."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    product = matrix @ array.reshape(math.prod(before), array.shape[axis], -1)
    return np.asarray(product.reshape(*before, -1, *after))


def _means(values: Array, axes: Sequence[Array], deviation: float) -> Array:
    """In a row for each regime, the mean of `values` on each lattice of every second point."""
    means = values
    for axis in reversed(axes):
        density = np.exp(-((axis / deviation) ** 2) / 2)
        weights = density[:, None] * np.tile(np.eye(2), (len(axis) // 2, 1))
        means = np.moveaxis(means @ (weights / weights.sum(axis=0)), -1, 1)
    return means.reshape(len(values), -1)


def _beyond(sizes: Array, axes: Sequence[Array], deviation: float) -> float:
    """The mean of `sizes` beyond the lattice's faces, if it goes on falling geometrically.

    A payoff that grows faster than the prices, or is paid only far out, has much of its mean there.
    """
    densities = [np.exp(-((axis / deviation) ** 2) / 2) for axis in axes]
    weighted = sizes * functools.reduce(np.multiply.outer, [d / d.sum() for d in densities])
    width = math.ceil(_BAND * deviation / (axes[0][1] - axes[0][0]))
    total = 0.0
    for k in range(len(axes)):
        along = np.moveaxis(weighted, k, 0)
        for inwards in along, along[::-1]:
            outer, inner = inwards[:width].sum(), inwards[width : 2 * width].sum()
            decay = outer / inner if outer < _SLOWEST_DECAY * inner else _SLOWEST_DECAY
            total += outer * decay / (1 - decay)
    return total
