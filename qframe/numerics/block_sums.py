"""Sums of a smooth function over long runs of integers, from a few of its values.

A block holds the `n` integers from `start` up to, but without, `stop`. The function is interpolated
at 12 of them, near the Lobatto nodes, and the polynomial is summed by the midpoint form of the
Euler-Maclaurin formula. With `t` in [-1, 1] across the block, and `h = 2 / n`:

    h Σ g(t) = ∫ g - h² / 24 [g'] + 7 h⁴ / 5760 [g'''] - ...
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from qframe.core.types import Array, Index
from qframe.numerics.rules import lobatto

NODES = 12
# In a shorter block, rounding moves the nodes too far, and the series above needs more terms.
SHORTEST = 256
# The largest share of a block that lies between two nodes.
WIDEST_GAP = 0.14
# Heuristic: the size of this many last Legendre coefficients covers the error at a kink or a jump.
_ERROR_TERMS = 3
# Bounds the memory of the interpolation matrices.
_BLOCKS_PER_PASS = 8192


def nodes(start: Array, stop: Array) -> Array:
    """The integers at which to sample, with one row a block. They include its first and last."""
    shares = (1 + lobatto(NODES).nodes) / 2
    return np.asarray(start[:, None] + np.rint((stop - start - 1)[:, None] * shares))


def weights(start: Array, stop: Array) -> Array:
    """The positive weights of the `nodes`."""
    transposed = _legendre_at_nodes(start, stop).swapaxes(1, 2)
    return np.asarray(np.linalg.solve(transposed, _legendre_sums(stop - start)[..., None])[..., 0])


def interpolate(start: Array, stop: Array, values: Array) -> Array:
    """The Legendre series in `t` through the `values` at the `nodes`, with one row a block."""
    series = np.empty(values.shape)
    for first in range(0, len(start), _BLOCKS_PER_PASS):
        rows = slice(first, first + _BLOCKS_PER_PASS)
        matrix = _legendre_at_nodes(start[rows], stop[rows])
        series[rows] = np.linalg.solve(matrix, values[rows, :, None])[..., 0]
    return series


def sums_and_errors(series: Array, lengths: Array) -> tuple[Array, Array]:
    """The sum of each series over its block, and a heuristic error."""
    errors = lengths * np.abs(series[:, -_ERROR_TERMS:]).sum(axis=1)
    return (series * _legendre_sums(lengths)).sum(axis=1), errors


def block_sums(term: Callable[[Array], Array], start: Array, stop: Array) -> Array:
    """Three rows: the sum of `term` over each block, its error, and about the sum of `|term|`.

    A block that is too short for the rule is summed term by term.
    """
    results, lengths = np.zeros((3, len(start))), stop - start
    if (long := lengths >= SHORTEST).any():
        values = term(nodes(start[long], stop[long]).ravel()).reshape(-1, NODES)
        series = interpolate(start[long], stop[long], values)
        results[:2, long] = sums_and_errors(series, lengths[long])
        results[2, long] = lengths[long] * np.abs(values).mean(axis=1)
    if (short := ~long).any():
        block, place = _numbered(lengths[short].astype(int))
        values = term(start[short][block] + place)
        results[0, short] = np.bincount(block, values)
        results[2, short] = np.bincount(block, np.abs(values))
    return results


def divided(start: Array, stop: Array, pieces: Index) -> tuple[Array, Array]:
    """Cut each block into its number of nearly equal `pieces`."""
    block, place = _numbered(pieces)
    length = ((stop - start) / pieces)[block]
    left, right = (start[block] + np.rint(k * length) for k in (place, place + 1))
    return left, np.where(place + 1 == pieces[block], stop[block], right)


def _numbered(counts: Index) -> tuple[Index, Index]:
    """For groups of these sizes: the group of each member, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def _legendre_at_nodes(start: Array, stop: Array) -> Array:
    t = (2 * (nodes(start, stop) - start[:, None]) + 1) / (stop - start)[:, None] - 1
    return np.asarray(legendre.legvander(t, NODES - 1), float)


def _legendre_sums(lengths: Array) -> Array:
    """The sum of each Legendre polynomial over blocks of these lengths. Odd ones cancel."""
    h, even = 2 / lengths[:, None], np.diag(np.arange(NODES) % 2 == 0).astype(float)
    first, third = (legendre.legval(1.0, legendre.legder(even, order)) for order in (1, 3))
    return np.asarray(lengths[:, None] * (even[0] - h**2 / 24 * first + 7 * h**4 / 5760 * third))
