"""The trapezoidal rule in the normal draw, which the default tries first on a smooth payoff.

By Poisson's summation formula, its error at step `h` is the integrand's Fourier transform at the
multiples of `2π / h`, which for a smooth payoff falls faster than any power. The nodes show that
transform up to `π / h`, where it is larger, and its size there is taken as the error. See Trefethen
and Weideman, "The exponentially convergent trapezoidal rule" (*SIAM Review*, 2014).

A wave whose frequency is near a multiple of `2π / h` looks slow at the nodes, and leaves no trace
at `π / h`. So the nodes' sinc interpolant must also match the integrand at two points between them.

All trades share the nodes, and halving the step keeps the values so far.
"""

import functools
from typing import NamedTuple

import numpy as np

from qframe.core.types import EPS, Array, Index
from qframe.distributions.cell_moments import normal_density
from qframe.integrators.first_cells import CENTRAL_END
from qframe.integrators.panels import Integrand

# The first grid has this many steps, and the last has them halved this many times.
_FIRST_STEPS, _HALVINGS = 40, 2
# The points between nodes: irrational, so that no wave has whole periods between them and a node.
_OFF_GRID = np.array([np.sqrt(0.2), -np.sqrt(0.3)])
MOST_NODES = len(_OFF_GRID) + _FIRST_STEPS * 2**_HALVINGS + 1
# The transform is read at these shares of `π / h`, since at one it may vanish by chance.
_TOP_BAND = np.array([0.92, 0.96, 1.0])
# Heuristic: on a steep step, the transform's aliases may cancel part of it at those frequencies.
_SAFETY = 4
# Heuristic: a transform that is above this share of the integral of |f| there has not begun to
# fall. The nodes may then have met only the foot of a narrow peak, however small they find it.
_RESOLVED = 1e-4
# The rounding of the sum, relative to the integral of |f|.
_SUM_ROUNDING = 32 * EPS
# So that the arrays stay in the processor's cache.
_VALUES_PER_PASS = 2**15


def trapezoid(
    integrand: Integrand, trades: Index, truncation: Array, tol: Array, out: Array
) -> Index:
    """Write the value, the error and the scale of those `trades` that meet `tol` into `out`.

    Returns those trades. `truncation` is the error from beyond `CENTRAL_END`.
    """
    terms, inherited = np.empty((0, len(trades))), np.zeros(len(trades))
    finished = []
    for halvings in range(_HALVINGS + 1):
        nodes, weights, waves, misfits = _rule(halvings)
        new_terms, new_error = _sample(
            integrand, trades, nodes[len(terms) :], weights[len(terms) :]
        )
        terms = np.vstack([terms, new_terms]) if halvings else new_terms
        inherited = inherited / 2 + new_error  # The earlier nodes' weights have halved.

        level, size = integrand.level[trades], weights @ np.abs(terms)
        aliasing = np.vstack([np.hypot(*(waves @ terms)), np.abs(misfits @ terms)]).max(axis=0)
        rounding = (_SUM_ROUNDING + integrand.law.precision) * (size + np.abs(level))
        error = _SAFETY * aliasing + inherited + truncation[trades] + rounding
        met = (error <= tol[trades]) & (aliasing < _RESOLVED * size)
        out[:, trades[met]] = np.array([weights @ terms + level, error, size + abs(level)])[:, met]

        finished.append(trades[met])
        going_on = ~met & np.isfinite(error)
        if not going_on.any():
            break
        trades, terms, inherited = trades[going_on], terms[:, going_on], inherited[going_on]
    return np.concatenate(finished)


def _sample(
    integrand: Integrand, trades: Index, nodes: Array, weights: Array
) -> tuple[Array, Array]:
    """The payoff less its level, with a column a trade, and the weighted sum of its errors."""
    integrand.evaluations[trades] += len(nodes)
    terms, inherited = np.empty((len(nodes), len(trades))), np.zeros(len(trades))
    width = _VALUES_PER_PASS // len(nodes)
    for start in range(0, len(trades), width):
        block = slice(start, start + width)
        z = np.broadcast_to(nodes[:, None], terms[:, block].shape)
        _, values, errors = integrand.sample(trades[block], z)
        np.subtract(values, integrand.level[trades[block]], out=terms[:, block])
        if errors is not None:
            inherited[block] = weights @ errors
    return terms, inherited


class _Rule(NamedTuple):
    """The last axis of each array runs over the nodes.

    Attributes:
        nodes: Those of `_OFF_GRID`, which have no weight, and then the grid's, coarsest first.
        weights: The step times the normal density.
        waves: The weights times the cosines, and times the sines, of the `_TOP_BAND`.
        misfits: For each point off the grid, what gives the interpolant less the integrand there.
    """

    nodes: Array
    weights: Array
    waves: Array
    misfits: Array


@functools.cache
def _rule(halvings: int) -> _Rule:
    steps = _FIRST_STEPS * 2**halvings
    grid, step = np.linspace(-CENTRAL_END, CENTRAL_END, steps + 1, retstep=True)
    nodes = np.append(_rule(halvings - 1).nodes, grid[1::2]) if halvings else np.r_[_OFF_GRID, grid]
    density, on_grid = normal_density(nodes), np.arange(len(nodes)) >= len(_OFF_GRID)
    weights, phases = step * density * on_grid, np.outer(_TOP_BAND * np.pi / step, nodes)
    interpolant = np.sinc((_OFF_GRID[:, None] - nodes) / step) * on_grid
    misfits = density * (interpolant - np.eye(*interpolant.shape))
    return _Rule(nodes, weights, weights * np.array([np.cos(phases), np.sin(phases)]), misfits)
