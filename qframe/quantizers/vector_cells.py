"""The Voronoi cells of a grid of vectors, measured on weighted Sobol points or on a law's atoms."""

import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import attrs
import numpy as np
from scipy.special import ndtri, stdtrit

from qframe.core.cache import Cache
from qframe.core.errors import InputError
from qframe.core.types import Array, Index
from qframe.distributions.vector import Multivariate, drivers_of, marginals_of

# Draws of a law, of shape `(n, d)`, and their `n` weights.
Batch: TypeAlias = tuple[Array, Array]

# Independent scramblings of Sobol's sequence. Their spread gives a 95% interval.
_SETS = 16
_HALF_WIDTH = float(stdtrit(_SETS - 1, 0.975)) / math.sqrt(_SETS)
_SOBOL_BITS = 36
_ROUNDING = 1e-12
# The multiples of a normal's widening that are tried for other laws, on this many draws.
_WIDENINGS, _PILOT_DRAWS = (1, 2, 4, 8), 2**13
_VARIANCES: Cache[float] = Cache(2**20, lambda variance: 0)
_LARGEST_BATCH = 2**15
# This many distances at a time stay in the processor's cache.
_DISTANCES_PER_PASS = 2**16
# Single precision tells two points apart if their distance is this share of the grid's radius.
_LEAST_RELATIVE_GAP = 3e-3
# Measured: a k-d tree beats a matrix product from this many points a dimension, in few dimensions.
_TREE_SIZE_PER_DIMENSION, _TREE_DIMENSIONS = 750, 5


def power_of_two(count: float) -> int:
    """The least power of two that is at least `count`. Sobol points are balanced in such runs."""
    return 1 << max(0, math.ceil(math.log2(count)))


def weighted_draws(law: Multivariate, count: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Endless batches of `count` Sobol draws of `law`, whose weights have the mean 1.

    The normal draws are widened, and weighted back, so that outer cells get as many as inner ones.
    """
    variance = _VARIANCES.get(law, lambda: _sampling_variance(law))
    return ((x, weights) for x, weights, _ in _widened(law, variance, count, rng))


def _sampling_variance(law: Multivariate) -> float:
    """The variance to give the normal draws.

    The optimal points of `m` standard normals spread like normals of variance `1 + 2 / m` (Zador).
    A heavy tail gets more, if that lessens the sampling error of `E[1 + |X - mean|² / variance]`.
    """
    drivers, form = len(drivers_of(law)), law.gaussian_form
    variances = 1 + 2 / drivers * np.array(_WIDENINGS)
    if law.atoms is not None or (form is not None and not form.log):
        return float(variances[0])
    x, weights, norms = next(_widened(law, variances[-1], _PILOT_DRAWS, np.random.default_rng(0)))
    squares = squared_norms(x - weights @ x / weights.sum())
    sizes = 1 + squares / (weights @ squares / weights.sum() or 1.0)
    return float(min(variances, key=lambda v: weights * _weights(v, drivers, norms) @ sizes**2))


def _weights(variance: float, drivers: int, norms: Array) -> Array:
    """The standard normal density over that of this variance, where `|z|²` is `norms`."""
    return np.asarray(variance ** (drivers / 2) * np.exp((1 / variance - 1) / 2 * norms))


def _widened(
    law: Multivariate, variance: float, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of points, their weights, and the `|z|²` of their normal draws."""
    from scipy.stats import qmc  # Keeps `import qframe` light.

    drivers = len(drivers_of(law))
    sobol = qmc.Sobol(drivers, bits=_SOBOL_BITS, rng=rng)
    while True:
        z = math.sqrt(variance) * ndtri(sobol.random(count) + 2.0 ** -(_SOBOL_BITS + 1))
        x = np.asarray(law.from_normal(z), float)
        if x.shape != (count, law.dimension) or not np.isfinite(x).all():
            raise InputError(
                f"{type(law).__name__} must map {count} draws to finite points of shape "
                f"{(count, law.dimension)}, but gave shape {x.shape}, or points that are not."
            )
        norms = squared_norms(z)
        yield x, _weights(variance, drivers, norms), norms


def batches(law: Multivariate, count: int, rng: np.random.Generator) -> Iterator[Batch]:
    """`count` weighted draws, a power of two, in batches that keep the memory small."""
    draws = weighted_draws(law, min(count, _LARGEST_BATCH), rng)
    return (next(draws) for _ in range(max(1, count // _LARGEST_BATCH)))


def squared_norms(rows: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def nearest(points: Array, x: Array, precise: bool = False) -> Index:
    """For each row of `x`, the index of the nearest row of `points`.

    It minimises `|p|² - 2 x·p`, a matrix product, in single precision unless `precise`. That may
    misplace a row that is all but on a border, which matters for an atom, and not for a draw.
    """
    from scipy.spatial import KDTree  # Keeps `import qframe` light.

    (size, dimension), centre = points.shape, points.mean(axis=0)
    if size == 1:
        return np.zeros(len(x), np.intp)
    centred = points - centre
    radius, tree = math.sqrt(squared_norms(centred).max()), KDTree(points)
    # A few points tell how small the gaps are, at a cost that does not count.
    gap = np.min(tree.query(points[:: 1 + size // 16], k=[2])[0])
    many = dimension <= _TREE_DIMENSIONS and size >= _TREE_SIZE_PER_DIMENSION * dimension
    if many or gap <= _LEAST_RELATIVE_GAP * radius:
        return np.asarray(tree.query(x)[1], np.intp)
    centred /= radius
    kind: type[np.floating] = np.float64 if precise else np.float32
    factors = np.vstack([-2 * centred.T, squared_norms(centred)]).astype(kind)
    rows = np.ones((dimension + 1, len(x)), kind)
    rows[:-1] = (x.T - centre[:, None]) / radius
    cells, step = np.empty(len(x), np.intp), max(_DISTANCES_PER_PASS // size, 32)
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        (rows.T[part] @ factors).argmin(axis=1, out=cells[part])
    return cells


def cell_sums(points: Array, draws: Iterable[Batch], precise: bool = False) -> Array:
    """A row a cell: its part of `E[1]`, `E|X - X̂|²`, `E|X - X̂|`, and then of `E[X - X̂]`."""
    sums = np.zeros((3 + points.shape[1], len(points)))
    for x, weights in draws:
        cells = nearest(points, x, precise)
        offsets = x.T - points.T.take(cells, axis=1)
        squares = squared_norms(offsets.T)
        sums[0] += np.bincount(cells, weights, len(points))
        for row, values in zip(sums[1:], [squares, np.sqrt(squares), *offsets], strict=True):
            row += np.bincount(cells, weights * values, len(points))
    return np.asarray(sums.T / sums[0].sum())


def mean_offsets(sums: Array) -> Array:
    """From each point to the mean of its cell; 0 for an empty cell."""
    return np.asarray(sums[:, 3:] / np.where(sums[:, :1] > 0, sums[:, :1], 1.0))


@attrs.frozen(eq=False)
class Measures:
    """What a `Grid` of vectors knows beside its points, under the names of its fields."""

    weights: Array
    local_distortions: Array
    local_distances: Array
    residual: float
    weight_errors: Array
    distortion_error: float


def sums_by_set(law: Multivariate, points: Array, count: int, rng: np.random.Generator) -> Array:
    """`cell_sums` of independent sets, with at least `count` draws in all. Atoms make one set."""
    if (atoms := law.atoms) is not None:
        return cell_sums(points, [atoms], precise=True)[None]
    each = power_of_two(count / _SETS)
    return np.array([cell_sums(points, batches(law, each, g)) for g in rng.spawn(_SETS)])


def half_width(by_set: Array) -> Array:
    """That of the 95% interval for the mean of the sets, on the first axis. One set is exact."""
    if len(by_set) == 1:
        return np.zeros(by_set.shape[1:])
    return np.asarray(_HALF_WIDTH * by_set.std(axis=0, ddof=1))


def measure(law: Multivariate, points: Array, count: int, rng: np.random.Generator) -> Measures:
    """The cells of `points`, on at least `count` fresh draws, or exactly on the law's atoms."""
    sets = sums_by_set(law, points, count, rng)
    sums, weight_errors = sets.mean(axis=0), half_width(sets[..., 0])
    distortion_error = float(half_width(sets[..., 1].sum(axis=1)))
    if law.atoms is None:
        # A cell that no draw met has no spread. The rule of three bounds its weight.
        weight_errors[sums[:, 0] == 0] = 3 / count
        distortion_error += _unseen_variance(law, points, sets)
    weights, distortions, distances = sums[:, :3].T
    # A cell's width is the side of the cube that has its mean squared error.
    widths = np.sqrt(12 / points.shape[1] * distortions / np.where(weights > 0, weights, 1.0))
    offsets = np.sqrt(squared_norms(mean_offsets(sums)))
    wide = widths > _ROUNDING * np.abs(points).max(axis=1)  # Unlike the cell of a single atom.
    residual = float(np.max(offsets[wide] / widths[wide], initial=0.0))
    return Measures(weights, distortions, distances, residual, weight_errors, distortion_error)


def _unseen_variance(law: Multivariate, points: Array, sets: Array) -> float:
    """The variance that the law has and its draws clearly lack.

    It lies in a tail beyond the draws, and so beyond the points: all of it is distortion.
    """
    means, variances = np.array([marginal.moments for marginal in marginals_of(law)]).T
    centred = points - means
    seen = sets[..., 0] @ squared_norms(centred) + sets[..., 1].sum(axis=1)
    seen += 2 * np.einsum("sij,ij->s", sets[..., 3:], centred)
    lack = float(variances.sum() - seen.mean())
    return lack if lack > 2 * half_width(seen) else 0.0
