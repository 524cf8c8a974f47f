"""Solves an induction on its dates, on ever finer meshes, until two or three of them agree."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qframe.core.batch import take
from qframe.core.types import Array, Index
from qframe.engines.bridge_scheme import BridgeScheme
from qframe.engines.convolution import BrownianScheme, JumpScheme
from qframe.engines.induction import Induction
from qframe.engines.quadrature import TransitionScheme
from qframe.engines.scheme import PROBES, Resolution, Scheme
from qframe.engines.sweep import Valuation, sweep
from qframe.numerics.threads import ordered_map

# Nodes, width and reach at each level. Against a smooth kernel, more nodes converge geometrically.
_SMOOTH = (
    (7, 3.4, 5.2), (9, 3.6, 5.7), (10, 2.6, 6.5), (12, 2.0, 7.4), (12, 1.2, 8.4), (12, 0.8, 9.4),
    (12, 0.5, 11.0), (12, 0.3, 13.0),
)  # fmt: skip
# A kernel with jumps may have a spike, against which only narrower cells help.
_WITH_JUMPS = tuple((8, 4.0 / 2**level, 5.6 + 0.4 * level) for level in range(8))
# The first level's `Resolution.precision`. Each level divides it by 4, so a change shows its error.
_PRECISION = 2.0**-10
# Heuristic, checked by the battery: the error is below this many times the last change.
_SAFETY = 2.0
# Trades go through a scheme in blocks of about this many nodes, which fit the processor's cache.
_NODES_A_BLOCK = 60_000


def converge(
    induction: Induction,
    tol: Array,
    at_level: Callable[[Induction, Array, int], Valuation],
    best_of: Callable[[Sequence[Valuation]], Valuation | None],
    levels: int,
) -> Valuation:
    """Go up the levels, with each trade only until its error is within its `tol`.

    Args:
        at_level: Values some trades at one level.
        best_of: The best values from the levels so far; `None` if they are too few for an error.
    """
    count = len(tol)
    result = Valuation(np.zeros((len(PROBES), count)), np.full(count, np.inf), np.zeros(count))
    active, history = np.arange(count), list[Valuation]()
    for level in range(levels):
        trades = induction if len(active) == count else take(induction, active)
        history.append(at_level(trades, tol[active], level))
        result.evaluations[active] += history[-1].evaluations
        if (best := best_of(history)) is None:
            continue
        result.values[:, active], result.error[active] = best.values, best.error
        if not (missed := best.error > tol[active]).any():
            break
        active = active[missed]
        history = [Valuation(*(figure[..., missed] for figure in past)) for past in history]
    return result


def refine(
    induction: Induction, tol: Array, probe: float, doubled: frozenset[int] = frozenset()
) -> Valuation:
    """Today's values of an induction that is written `on_dates`, each to its `tol`.

    For normal increments it may keep its `touch` and its `exercise`, for the `BridgeScheme`.

    Args:
        probe: That of each `Resolution`.
        doubled: The dates on which what the rule adds to the value of going on counts twice.
    """
    increments = induction.model.increments
    normal = increments is not None and increments.normal
    ladder = _SMOOTH if normal or increments is None else _WITH_JUMPS

    def at_level(trades: Induction, tol: Array, level: int) -> Valuation:
        nodes, width, reach = ladder[level]
        resolution = Resolution(nodes, width, reach, _PRECISION / 4**level, probe)
        return _in_blocks(trades, tol, resolution, doubled)

    def best_of(history: Sequence[Valuation]) -> Valuation | None:
        # Unless the moves are normal, convergence may be slow, and two levels agree by chance.
        if len(history) < (2 if normal else 3):
            return None
        change = _change(*history[-2:])
        if not normal:
            change = np.maximum(change, _change(*history[-3:-1]) / 4)
        return history[-1]._replace(error=history[-1].error + _SAFETY * change)

    return converge(induction, tol, at_level, best_of, len(ladder))


def _change(before: Valuation, after: Valuation) -> Array:
    return np.asarray(np.abs(after.values - before.values).max(axis=0))


def scheme_for(induction: Induction, resolution: Resolution) -> Scheme:
    """The quickest scheme that the model's declarations allow."""
    if (increments := induction.model.increments) is None:
        return TransitionScheme(induction, resolution)
    if not increments.normal:
        return JumpScheme(induction, resolution)
    if induction.touch is not None or induction.exercise is not None:
        return BridgeScheme(induction, resolution)
    return BrownianScheme(induction, resolution)


def _in_blocks(
    induction: Induction, tol: Array, resolution: Resolution, doubled: frozenset[int]
) -> Valuation:
    cells = 2 * resolution.reach * math.sqrt(induction.dates.shape[-1]) / resolution.width
    nodes = max(cells, 16) * resolution.nodes * induction.regimes
    if len(tol) == 1 or len(tol) * nodes <= _NODES_A_BLOCK:
        return sweep(induction, scheme_for(induction, resolution), tol, doubled)

    def block(trades: Index) -> Valuation:
        some = take(induction, trades)
        return sweep(some, scheme_for(some, resolution), tol[trades], doubled)

    # An even number of them suits two threads or more.
    count = min(2 * math.ceil(len(tol) * nodes / (2 * _NODES_A_BLOCK)), len(tol))
    blocks = ordered_map(block, np.array_split(np.arange(len(tol)), count))
    return Valuation(*(np.concatenate(figures, axis=-1) for figures in zip(*blocks, strict=True)))
