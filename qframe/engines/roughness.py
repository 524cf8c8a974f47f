"""Finds where a function jumps or bends, by subdividing the pieces on which it is no polynomial.

A rule that is not `verified` may switch anywhere, by the price or by the value of going on. This is
the subdivision of adaptive quadrature, with Chebyshev coefficients as the test of smoothness.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qframe.core.types import TINY, Array

# A piece is sampled at these shares, which include its ends. The last four coefficients of the
# polynomial through them vanish for a smooth function, but not for one with a jump or a kink.
_SHARES = (1 + chebyshev.chebpts2(21)) / 2
_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, len(_SHARES) - 1))[-4:]
# A rough piece is divided at these shares.
_DIVISION = np.linspace(0, 1, 9)
# Shares of a cell: samples stay this far inside a piece, and no piece this short is divided.
_INSIDE, _SHORTEST = 1e-11, 2e-10
# At most this many pieces are divided at once: the roughest.
_MOST_PIECES = 128
# Heuristic: quadrature on a rough piece is off by less than this many times those coefficients.
_SAFETY = 4.0


class Roughness(NamedTuple):
    """What the search found. Places count cells, so 2.5 is the middle of the third.

    Attributes:
        cuts: Places between which the function is smooth. They crowd towards each jump or kink.
        narrowest: The ends of the last piece that held each one, as rows.
        unresolved: What a cell's mean may still be off by, from those not followed to the end.
    """

    cuts: Array
    narrowest: Array
    unresolved: float


def find_roughness(
    function: Callable[[Array], Array], cells: int, breaks: Array, negligible: float
) -> Roughness:
    """Search a row of `cells`, whose edges and `breaks` are known cuts.

    Args:
        function: From `n` places to values of shape `(rows, n)`.
        negligible: Roughness is left if it moves a cell's mean by less than this share of the
            function's size, which is its largest in that cell or in the middle of the row.
    """
    edges = np.union1d(np.arange(cells + 1.0), breaks)
    pieces = np.array([edges[:-1], edges[1:]]).T
    divided, narrowest, unresolved = [pieces[:0]], [pieces[:0]], 0.0
    sizes, typical = np.zeros(cells), 0.0
    while len(pieces):
        lengths, cell = pieces[:, 1] - pieces[:, 0], pieces[:, 0].astype(np.intp)
        places = pieces[:, :1] + _INSIDE + np.outer(lengths - 2 * _INSIDE, _SHARES)
        values = function(np.clip(places, 0, cells).ravel()).reshape(-1, *places.shape)
        if is_first := len(divided) == 1:
            np.maximum.at(sizes, cell, np.abs(values).max(axis=(0, 2)))
            typical = float(sizes[cells // 4 : 1 + cells // 2].max())
            sizes = np.maximum(sizes, typical + TINY)
        roughness = np.abs(values @ _LAST_COEFFICIENTS.T).max(axis=(0, 2)) * lengths / sizes[cell]
        rough = (roughness > negligible) & (lengths > _SHORTEST)
        if not is_first:
            narrowest.append(divided[-1][~rough.reshape(len(divided[-1]), -1).any(axis=1)])

        ranked = np.flatnonzero(rough)[np.argsort(-roughness[rough])]
        followed, left = ranked[:_MOST_PIECES], ranked[_MOST_PIECES:]
        too_short = np.flatnonzero((roughness > negligible) & (lengths <= _SHORTEST))
        left = np.concatenate([left, too_short])
        unresolved += _SAFETY * typical * np.bincount(cell[left], roughness[left], cells).max()
        divided.append(pieces[followed])
        ends = pieces[followed, :1] + np.outer(lengths[followed], _DIVISION)
        pieces = np.array([ends[:, :-1].ravel(), ends[:, 1:].ravel()]).T
    return Roughness(np.unique(np.concatenate(divided)), np.concatenate(narrowest), unresolved)
