"""The expectation over one move that does not depend on the price, on cells of equal width.

It is the same matrix for every cell and every trade, so a step is one matrix product.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from qframe.core.types import Array, Index
from qframe.engines.mesh import Basis, gauss_basis

# A panel is cut in so many parts while its roughness is above this. Its error is far less, as
# that comes from twice the degree. More rough panels than the limit mean that the law is noisy.
_PARTS, _PANEL_ERROR, _MOST_ROUGH = 8, 1e-10, 200
# A kernel that spans more cells than this is applied by the fast Fourier transform.
_WIDE = 64


class Move(NamedTuple):
    """The law of a move, in cell widths. It is taken to lie between `low` and `high`.

    Attributes:
        finest: The scale on which its density may change, next to its median.
    """

    to_normal: Callable[[Array], Array]
    low: float
    median: float
    high: float
    finest: float


def normal_move(deviation: float, reach: float) -> Move:
    """A normal move of mean 0, up to `reach` deviations."""
    return Move(lambda x: x / deviation, -reach * deviation, 0.0, reach * deviation, 2 * deviation)


def node_weights(move: Move, nodes: int, start: float = 0.0) -> tuple[int, Array]:
    """The weights that give the mean of a piecewise polynomial at `start` plus the move.

    A polynomial `p` is integrated by parts, which needs no density. With `G` the distribution
    function, less 1 above the median `m`, its mean is `p(m) + [p G] - ∫ p' G`.

    Returns:
        The number of the first cell that the move reaches, and a row for it and each one after.
    """
    first = math.floor(start + move.low)
    median, cells = start + move.median - first, math.floor(start + move.high) + 1 - first

    def tail(place: Array) -> Array:
        side = np.where(place > median, -1.0, 1.0)
        return np.asarray(side * ndtr(side * move.to_normal(place + (first - start))))

    # Panels are the cells, and near the median they double in width from the finest.
    gaps = move.finest * 2.0 ** np.arange(max(1 - math.log2(move.finest), 0))
    graded = np.clip(median + np.concatenate([-gaps, [0.0], gaps]), 0, cells)
    basis, ends = gauss_basis(nodes), np.union1d(np.arange(cells + 1.0), graded)
    moments = np.zeros((cells, nodes))
    for cell, shares, weighted in _panels(tail, ends, gauss_basis(nodes // 2 + 6)):
        np.add.at(moments, cell, np.einsum("pq,pqn->pn", weighted, basis.at(shares)))
    weights = -moments @ basis.slopes

    at_edges = tail(np.arange(1.0, cells))[:, None] if cells > 1 else np.empty((0, 1))
    left, right, middle = basis.at(np.array([0.0, 1.0, median % 1]))
    weights[:-1] += at_edges * right
    weights[1:] -= at_edges * left
    weights[int(median)] += middle
    return first, weights


def _panels(
    function: Callable[[Array], Array], ends: Array, rule: Basis
) -> Iterator[tuple[Index, Array, Array]]:
    """Yield panels' cells, their Gauss nodes as shares of those, and the weighted function.

    A panel is divided while its top Legendre coefficients show a cusp, as at a law's mode.
    """
    starts, spans = ends[:-1], np.diff(ends)
    while len(starts):
        cell = starts.astype(np.intp)
        shares = (starts - cell)[:, None] + np.outer(spans, rule.nodes)
        values = function((cell[:, None] + shares).ravel()).reshape(shares.shape)
        rough = spans * np.abs(values @ rule.to_legendre[-2:].T).sum(axis=1) > _PANEL_ERROR
        rough &= rough.sum() <= _MOST_ROUGH
        yield cell[~rough], shares[~rough], (np.outer(spans, rule.weights) * values)[~rough]
        spans = np.repeat(spans[rough] / _PARTS, _PARTS)
        starts = np.repeat(starts[rough], _PARTS) + spans * (np.arange(len(spans)) % _PARTS)


@attrs.frozen(eq=False)
class Kernel:
    """Takes a function to the L² projection of its expectation after a move (Galerkin's method).

    Attributes:
        first: The nearest cell that a cell draws on, counted from itself.
        blocks: For that cell and each one after, the matrix from its nodes to ours.
    """

    first: int
    blocks: Array
    _side_by_side: Array = attrs.field(init=False)
    _spectra: dict[int, NDArray[np.complex128]] = attrs.field(init=False, factory=dict)

    @_side_by_side.default
    def _join(self) -> Array:
        return np.hstack(list(self.blocks))

    def apply(self, values: Array) -> Array:
        """The result on every cell whose whole band `values` cover, which must be contiguous."""
        regimes, cells, nodes, trades = values.shape
        band = len(self.blocks)
        if band <= _WIDE:
            shape = regimes, cells - band + 1, band * nodes, trades
            bands = np.ndarray(shape, float, values, strides=values.strides)  # They overlap.
            return np.asarray(self._side_by_side @ bands)
        from scipy import fft  # A book that needs no induction starts sooner without it.

        size = fft.next_fast_len(cells, real=True)
        if size not in self._spectra:
            self._spectra[size] = fft.rfft(self.blocks, size, axis=0).conj()
        spectrum = self._spectra[size] @ fft.rfft(values, size, axis=1)
        return np.asarray(fft.irfft(spectrum, size, axis=1)[:, : cells - band + 1])


def galerkin_kernel(move: Move, nodes: int) -> Kernel:
    """The kernel of `move`, for polynomials on `nodes` nodes."""
    first, weights = node_weights(move, 2 * nodes)
    same_cell, next_cell = (np.tensordot(weights, overlap, 1) for overlap in _overlaps(nodes))
    blocks = np.zeros((len(weights) + 1, nodes, nodes))
    blocks[:-1] += same_cell
    blocks[1:] += next_cell
    return Kernel(first, blocks)


@functools.cache
def _overlaps(nodes: int) -> tuple[Array, Array]:
    """The projection on a cell of a function that is shifted left by the share `s` of a cell.

    It draws on the cell itself and on the next. Each matrix is a polynomial in `s` of degree below
    `2 * nodes`, and is given at that many Gauss nodes.
    """
    basis, s = gauss_basis(nodes), gauss_basis(2 * nodes).nodes[:, None]

    def overlap(start: Array, length: Array, shift: Array) -> Array:
        y = start + length * basis.nodes
        weights, ours, theirs = length * basis.weights, basis.at(y), basis.at(y + shift)
        return np.asarray(np.einsum("sq,sqa,sqb->sab", weights, ours / basis.weights, theirs))

    return overlap(0 * s, 1 - s, s), overlap(1 - s, s, s - 1)


@functools.lru_cache(512)
def normal_kernel(deviation: float, reach: float, nodes: int) -> Kernel:
    """The kernel of a normal move, whose `deviation` is in cell widths."""
    return galerkin_kernel(normal_move(deviation, reach), nodes)


@functools.cache
def halving(nodes: int) -> tuple[Array, Array]:
    """The matrix from a cell's nodes to those of its two halves, and the L² projection back."""
    basis = gauss_basis(nodes)
    split = basis.at(np.concatenate([basis.nodes, 1 + basis.nodes]) / 2)
    return split, split.T * np.tile(basis.weights, 2) / (2 * basis.weights[:, None])
