"""The projection of the greater of two functions that are each a polynomial on every cell.

That is the step of a rule that gives its `exercise_value`. It needs no call of the rule off the
nodes, and is several times quicker than `projection.Step`.
"""

import functools
from typing import NamedTuple

import numpy as np

from qframe.core.types import TINY, Array, Index
from qframe.engines.mesh import gauss_basis


class _Tables(NamedTuple):
    """For one basis. The powers are those of `u`, which runs over a cell from -1 to 1."""

    to_ends: Array
    to_even: Array
    to_powers: Array
    from_moments: Array
    exponents: Array
    sums: Index


@functools.lru_cache(32)
def _tables(nodes: int, intervals: int) -> _Tables:
    basis, orders = gauss_basis(nodes), np.arange(nodes)
    even = basis.at(np.linspace(0, 1, intervals + 1))
    from_moments = basis.to_powers.T / (2 * basis.weights[:, None])
    exponents = np.arange(1.0, 2 * nodes)[:, None]
    sums = np.add.outer(orders, orders)
    return _Tables(even[[0, -1]], even.T.copy(), basis.to_powers, from_moments, exponents, sums)


def projected_maximum(going_on: Array, paid: Array, intervals: int) -> Array:
    """`max(going_on, paid)`, projected on each cell at whose ends a different one is the greater.

    Args:
        intervals: The crossing is read off a table of so many, by linear interpolation. Its error
            is of order 2 in their width, and changes the result by its own square.
    """
    tables = _tables(going_on.shape[2], intervals)
    gain = going_on - paid
    ends = tables.to_ends @ gain > 0
    regime, cell, trade = (ends[:, :, 0] != ends[:, :, 1]).nonzero()

    # There the result is the one that leads on the left, plus the other's lead once it has any.
    rising = gain[regime, cell, :, trade].T * (2.0 * ends[regime, cell, 1, trade] - 1.0)
    values = np.maximum(going_on, paid, out=gain)
    on_left = values[regime, cell, :, trade].T - np.maximum(rising, 0.0)

    table = rising.T @ tables.to_even
    below, rows = (table[:, 1:] > 0).argmax(axis=1), np.arange(len(cell))
    low, high = np.abs(table[rows, below]), np.abs(table[:, 1:][rows, below])
    root = (below + low / (low + high + TINY)) * (2 / intervals) - 1.0

    # Its moments right of the root: sums of its coefficients times (1 - root**n) / n.
    powers = np.empty((len(tables.exponents), len(cell)))
    powers[:] = root
    integrals = (1 - np.multiply.accumulate(powers)) / tables.exponents
    moments = np.einsum("ijn,jn->in", integrals[tables.sums], tables.to_powers @ rising)
    values[regime, cell, :, trade] = (on_left + tables.from_moments @ moments).T
    return np.asarray(values)
