"""The cells on which a payoff is scanned, for one law or for many at once.

They are the cells of an optimal normal grid, mapped by `law.from_normal`, and each is cut in
`STEPS` even steps. No cell of the optimal grid of `N` points has a probability above `√3 / N`. So
with 512 cells about 5.5e-5 lies between two points, and a stretch of probability 1e-4 holds one.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qframe.core.batch import batch_shape, flatten, take
from qframe.core.types import Array, Index, Mask
from qframe.distributions.base import Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.numerics.special import BULK
from qframe.quantizers.newton import Newton

STEPS = 64
# The size of the optimal grid times the resolution. It leaves a margin of 1.8, for a density that
# varies within a cell, and for a law that stands for others like it.
_SIZE_TIMES_RESOLUTION = 0.0512
_MIN_SIZE = 4
# Even cells continue the grid to there, and as many again to the law's reach: on each side, one
# for so many cells of the grid, up to a limit.
_CELLS_A_TAIL_CELL, _MAX_TAIL_CELLS = 16, 12
# A cell is halved while the masses of its thirds differ by more than this share of the resolution.
_UNEVEN = 0.5
_THIRDS = np.array([[1 / 3], [2 / 3]])
_MAX_HALVINGS = 8
# One law stands for another whose quantiles at these z it puts within a deviation of them.
_LANDMARKS = np.array([[-4.0], [0.0], [4.0]])
_ALIKE = 1.0
# A law whose range is below this share of its median spans too few floats to scan.
_CERTAIN = 1e-9
# Sums of values at points beyond this might overflow.
_LARGEST = 1e290


class Cells(NamedTuple):
    """Intervals `[left, right]`, and about how much probability each has."""

    left: Array
    right: Array
    mass: Array

    def pick(self, which: Index | Mask | slice) -> "Cells":
        return Cells(self.left[which], self.right[which], self.mass[which])

    def join(self, *others: "Cells") -> "Cells":
        return Cells(*map(np.concatenate, zip(self, *others, strict=True))) if others else self


class Cover(NamedTuple):
    """Increasing cells that are fine enough for each of some laws.

    Attributes:
        edges: One more than there are cells. They hold all but 1e-16 of each law.
        mass: That of each cell, under the law that needs it most.
        far: Increasing points outside `edges`, out to the laws' reach.
        whole: No law has an atom, so the cells speak for all the probability.
    """

    edges: Array
    mass: Array
    far: Array
    whole: bool


def cover(laws: Sequence[Univariate], resolution: float) -> Cover | None:
    """Cells for these laws, each of which may be a batch; `None` if all are discrete."""
    parts = [part for law in laws for part in _parts(law)]
    chosen = [_representatives(part) for part in parts if part.atoms is None]
    whole = len(chosen) == len(parts) and all(spread for *_, spread in chosen)
    if not (total := sum(count for _, count, _ in chosen)):
        return None
    # A cell of several laws may span two of one law's own.
    size = max(math.ceil(_SIZE_TIMES_RESOLUTION / resolution / 2) * 2, _MIN_SIZE) * min(total, 2)
    each = [(law, count) for law, count, _ in chosen if count]
    first, *rest = (_cells_of(law, count, size, resolution) for law, count in each)
    cells = first.join(*rest)
    if not len(cells.left):
        return None
    edges, mass = _merged(cells) if total > 1 else _in_order(cells)
    below, above = np.split(np.hstack([_far_points(law, size) for law, _ in each]), 2)
    far = np.union1d(below.min(axis=1), above.max(axis=1))
    return Cover(edges, mass, far[(far < edges[0]) | (far > edges[-1])], whole)


def _parts(law: Univariate) -> Iterator[Univariate]:
    """A feature of some probability under a mixture has as much under one of its components."""
    if law.components is None:
        yield law
    for _, component in law.components or ():
        yield from _parts(component)


def _representatives(law: Univariate) -> tuple[Univariate, int, bool]:
    """One of each set of like laws in a batch, their number, and whether none was a constant."""
    shape = batch_shape(law)
    law = flatten(law, shape)
    x = _quantiles(law, np.broadcast_to(_LANDMARKS, (len(_LANDMARKS), math.prod(shape))))
    spread = x[-1] - x[0] > _CERTAIN * np.abs(x[1])
    chosen, left = [], np.flatnonzero(spread)
    while len(left):
        chosen.append(left[0])
        if len(left := left[1:]):
            z = take(law, chosen[-1]).to_normal(x[:, left])
            left = left[~np.all(np.abs(z - _LANDMARKS) <= _ALIKE, axis=0)]
    return take(law, np.array(chosen, np.intp)), len(chosen), bool(spread.all())


def _quantiles(law: Univariate, z: Array) -> Array:
    """`from_normal`, kept off the ends of the support, where a payoff may blow up."""
    low, high = law.support
    x = law.from_normal(np.clip(z, -law.reach, law.reach))
    low, high = np.nextafter(low, np.inf), np.nextafter(high, -np.inf)
    return np.asarray(np.clip(x, np.maximum(low, -_LARGEST), np.minimum(high, _LARGEST)))


def _tail_cells(size: int) -> int:
    return min(math.ceil(size / _CELLS_A_TAIL_CELL), _MAX_TAIL_CELLS)


@functools.lru_cache(maxsize=8)
def _normal_edges(size: int) -> Array:
    inner = Newton().quantize(STANDARD_NORMAL, size).edges[1:-1]
    tail = np.linspace(inner[-1], BULK, _tail_cells(size) + 1)[1:]
    return np.concatenate([-tail[::-1], inner, tail])


def _far_points(law: Univariate, size: int) -> Array:
    """Points below the bulk and as many above it, with one column a law."""
    z = np.linspace(BULK, max(law.reach, BULK), _tail_cells(size) + 1)[1:, None]
    return _quantiles(law, np.vstack([-z, z]))


def _cells_of(law: Univariate, count: int, size: int, resolution: float) -> Cells:
    """The cells of `count` flattened laws, halved where a density has a pole, a peak or a gap."""
    z = np.repeat(_normal_edges(size)[:, None], count, axis=1)
    x, trade = _quantiles(law, z), np.tile(np.arange(count), len(z) - 1)
    low, high, left, right = z[:-1].ravel(), z[1:].ravel(), x[:-1].ravel(), x[1:].ravel()
    even = []
    for halvings_left in reversed(range(_MAX_HALVINGS)):
        # Masses come from the nearer tail, where they keep their digits.
        side = np.where(low + high > 0, -1.0, 1.0)
        thirds = take(law, trade).to_normal(left + (right - left) * _THIRDS)
        masses = side * np.diff(ndtr(side * np.vstack([low, thirds, high])), axis=0)
        uneven = (np.ptp(masses, axis=0) > _UNEVEN * resolution) & (halvings_left > 0)
        even.append(Cells(left, right, masses.sum(axis=0)).pick(~uneven & (right > left)))
        if not (uneven := uneven & (right > left)).any():
            break
        low, high, left, right, trade = (a[uneven] for a in (low, high, left, right, trade))
        middle = (low + high) / 2
        centre = _quantiles(take(law, trade), middle)
        low, high, trade = np.append(low, middle), np.append(middle, high), np.tile(trade, 2)
        left, right = np.append(left, centre), np.append(centre, right)
    return even[0].join(*even[1:])


def _in_order(cells: Cells) -> tuple[Array, Array]:
    """The edges and the masses of one law's cells."""
    cells = cells.pick(np.argsort(cells.left, kind="stable"))
    return np.append(cells.left, cells.right.max()), cells.mass


def _merged(cells: Cells) -> tuple[Array, Array]:
    """Few edges and their cells' masses, such that each of `cells` holds an edge.

    This is the greedy piercing of intervals: the next edge is the least right end of the cells that
    start at the last edge or after it.
    """
    cells = cells.pick(np.argsort(cells.left))
    least_right = np.minimum.accumulate(cells.right[::-1])[::-1]
    following = np.searchsorted(cells.left, least_right)
    starts = [0]
    while (start := int(following[starts[-1]])) < len(following):
        starts.append(start)
    edges = np.append(cells.left[0], least_right[starts])
    edges[-1] = cells.right.max()
    return edges, np.maximum.reduceat(cells.mass, starts)
