"""Smolyak's sparse products of Gauss-Hermite rules, level by level.

Let `Q_a` be the Gauss rule of `a + 1` points, and `D_a = Q_a - Q_(a-1)`. An integral over several
normal draws is the sum, over all multi-indices `a`, of the differences `D_a1 × D_a2 × ...` applied
to the payoff (Gerstner and Griebel, Numerical Algorithms 18, 1998). A level holds those whose
entries have one sum. The levels up to `l` are exact for polynomials of degree `2 l + 1`.

A multi-index is written here as a tuple that names axis `k`, `a_k` times. Its own points are those
of its product rule that are 0 on none of its axes: any other is the own point of an earlier one.
"""

import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qframe.core.types import Array
from qframe.integrators.gauss_grid import gauss_hermite

# How many levels are kept once they are built. The largest take a few megabytes.
_KEPT_LEVELS = 64


class Level(NamedTuple):
    """One level. Its multi-indices are sorted by their last axis, so fewer axes give a prefix.

    Attributes:
        points: The own points of its multi-indices, one a row.
        weights: Maps the values at `points` to each multi-index's weighted sum over its own.
        differences: Maps those sums, of all the levels up to this one, to its differences.
    """

    points: Array
    weights: csr_array
    differences: csr_array


def index_count(axes: int, level: int) -> int:
    """The number of multi-indices in a level."""
    return math.comb(axes + level - 1, level) if level else 1


def point_count(axes: int, level: int) -> int:
    """The points of a level's product rules: slightly more than its own."""
    return index_count(2 * axes, level)


@functools.lru_cache(_KEPT_LEVELS)
def sparse_level(axes: int, level: int) -> Level:
    earlier = [index for each in range(level + 1) for index in _indices(axes, each)]
    column = {index: number for number, index in enumerate(earlier)}
    points, weights, differences = [], [], []
    for index in _indices(axes, level):
        orders = Counter(index)
        nodes, masses = _own_points(tuple(orders.values()))
        block = np.zeros((len(nodes), axes))
        block[:, list(orders)] = nodes
        points.append(block)
        weights.append(masses)
        terms: dict[tuple[int, ...], float] = {(): 1.0}
        for axis, order in orders.items():
            parts = _difference(order).items()
            terms = {k + (axis,) * a: c * factor for k, c in terms.items() for a, factor in parts}
        differences.append({column[k]: c for k, c in terms.items()})

    masses = np.concatenate(weights)
    by_index = masses, np.arange(len(masses)), np.cumsum([0, *map(len, weights)])
    by_row = (
        [c for row in differences for c in row.values()],
        [k for row in differences for k in row],
        np.cumsum([0, *map(len, differences)]),
    )
    shape = len(differences), len(earlier)
    return Level(np.concatenate(points), csr_array(by_index), csr_array(by_row, shape))


def _indices(axes: int, level: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(reversed(range(axes)), level))[::-1]


@functools.cache
def _own_points(orders: tuple[int, ...]) -> tuple[Array, Array]:
    """The product of the rules `Q_a` of these orders, each without its node at 0."""
    nodes, masses = np.empty((1, 0)), np.ones(1)
    for order in orders:
        z, weights = (x[2 * np.arange(order + 1) != order] for x in gauss_hermite(order + 1))
        nodes = np.column_stack([np.repeat(nodes, len(z), axis=0), np.tile(z, len(nodes))])
        masses = np.outer(masses, weights).ravel()
    return nodes, masses


@functools.cache
def _difference(order: int) -> dict[int, float]:
    """`D_a` on one axis, as the factors of the sums over own points, by their order."""
    odd_size = order + 1 - order % 2  # Of its two rules, this one has a node at 0.
    centre = float(gauss_hermite(odd_size)[1][odd_size // 2])
    return {order: 1.0, order - 1: -1.0, 0: -centre if order % 2 else centre}
