"""A high-order rule on one cell, with a figure for its own error."""

import functools

import attrs
import numpy as np
from numpy.polynomial import legendre

from qframe.core.types import TINY, Array

# The end nodes sit just inside the cell. A jump at its edge is then seen from the right side,
# while a kink near the edge has no gap to hide in, as it has under a Gauss rule.
_INSET = 1e-12
# The error is read from this many of the top Legendre coefficients, as one may vanish by chance.
_NULL_RULES = 4
# Heuristic: with this over the square root of the size, their norm covers a jump or a kink.
_SAFETY = 4


@attrs.frozen(eq=False)
class Rule:
    """Gauss-Lobatto nodes on [-1, 1]. Each matrix acts on values with one row a node.

    Attributes:
        to_legendre: Gives the Legendre coefficients of the interpolating polynomial.
        null: Gives the top four of those coefficients, scaled so that their Euclidean norm
            exceeds the rule's error on a jump, a kink or a square root anywhere in the cell.
    """

    nodes: Array
    weights: Array
    to_legendre: Array
    null: Array

    def error(self, values: Array) -> Array:
        """A heuristic bound on the error of `weights @ values`, by null rules."""
        top = np.abs(self.null @ values)
        largest = top.max(axis=0)
        # Scaled, since squares would underflow in a far tail.
        top /= largest + TINY
        return np.asarray(largest * np.sqrt((top * top).sum(axis=0)))


@functools.cache
def lobatto(size: int) -> Rule:
    """The rule of `size` nodes, exact to degree `2 * size - 3`."""
    # The inner nodes are the extrema of a Legendre polynomial, polished by one Newton step.
    slope = legendre.Legendre.basis(size - 1).deriv()
    inner = slope.roots().real
    inner -= slope(inner) / slope.deriv()(inner)
    nodes = np.r_[_INSET - 1, (inner - inner[::-1]) / 2, 1 - _INSET]
    to_legendre = np.linalg.inv(legendre.legvander(nodes, size - 1)).astype(float)
    null = to_legendre[-_NULL_RULES:] * _SAFETY / np.sqrt(size)
    return Rule(nodes, 2 * to_legendre[0], to_legendre, null)
