"""Solves an induction on its dates, on ever finer meshes, until two or three of them agree."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
# Where the value jumps, its error swings in sign with the jump's place in its cell, so two levels
# of like accuracy can agree by chance. Here each level is about 100 times as accurate as the last.
_SMOOTH_WITH_BREAKS = ((7, 3.4, 5.2), (10, 3.2, 5.7), (12, 2.6, 6.5), (12, 1.7, 7.4), *_SMOOTH[4:])
# A kernel with jumps may have a spike, against which only narrower cells help.
_WITH_JUMPS = tuple((8, 4.0 / 2**level, 5.6 + 0.4 * level) for level in range(8))
# The first level's `Resolution.precision`. Each level divides it by 4, so a change shows its error.
_PRECISION = 2.0**-10
# Heuristic, checked by the battery: the error is below this many times the last change.
_SAFETY = 2.0
# Trades go through a scheme in blocks of about this many nodes, which fit the processor's cache.
_NODES_A_BLOCK = 60_000


class Converged(NamedTuple):
    """The `best` valuation, and the way to it.

    Attributes:
        levels: The last level of each trade.
        trail: For each level, the numbers of the trades that went that far, and their values there.
    """

    best: Valuation
    levels: Index
    trail: list[tuple[Index, Array]]

    def last(self, count: int) -> Array:
        """The values on each trade's last `count` levels, from the coarsest."""
        values = np.empty((count, len(self.trail[0][1]), len(self.levels)))
        for level, (trades, found) in enumerate(self.trail):
            place = count - 1 + level - self.levels[trades]
            values[place[place >= 0], :, trades[place >= 0]] = found.T[place >= 0]
        return values


def converge(
    induction: Induction,
    tol: Array,
    at_level: Callable[[Induction, Array, int], Valuation],
    best_of: Callable[[Sequence[Valuation]], Valuation | None],
    levels: int,
) -> Converged:
    """Go up the levels, with each trade only until its error is within its `tol`.

    Args:
        at_level: Values some trades at one level.
        best_of: The best values from the levels so far; `None` if they are too few for an error.
    """
    count = len(tol)
    result = Valuation(np.zeros((len(PROBES), count)), np.full(count, np.inf), np.zeros(count))
    active, history = np.arange(count), list[Valuation]()
    reached, trail = np.zeros(count, np.intp), []
    for level in range(levels):
        trades = induction if len(active) == count else take(induction, active)
        history.append(at_level(trades, tol[active], level))
        result.evaluations[active] += history[-1].evaluations
        reached[active] = level
        trail.append((active, history[-1].values))
        if (best := best_of(history)) is None:
            continue
        result.values[:, active], result.error[active] = best.values[: len(PROBES)], best.error
        if not (missed := best.error > tol[active]).any():
            break
        active = active[missed]
        history = [Valuation(*(figure[..., missed] for figure in past)) for past in history]
    return Converged(result, reached, trail)


class Sweeps(NamedTuple):
    """How to go back through an induction that is written `on_dates`, at any level.

    For normal increments it may keep its `touch` and its `exercise`, for the `BridgeScheme`.

    Attributes:
        probe: That of each `Resolution`, as is `more`.
        doubled: The dates on which what the rule adds to the value of going on counts twice.
    """

    probe: float
    doubled: frozenset[int] = frozenset()
    more: tuple[float, ...] = ()

    def resolution(self, induction: Induction, level: int) -> Resolution:
        nodes, width, reach = _ladder(induction)[level]
        return Resolution(nodes, width, reach, _PRECISION / 4**level, self.probe, self.more)

    def at_level(self, induction: Induction, tol: Array, level: int) -> Valuation:
        return _in_blocks(induction, tol, self.resolution(induction, level), self.doubled)


def refine(induction: Induction, tol: Array, sweeps: Sweeps) -> Converged:
    """Today's values, each to its `tol`."""
    compared = levels_compared(induction)

    def best_of(history: Sequence[Valuation]) -> Valuation | None:
        if len(history) < compared:
            return None
        changes = with_changes([past.values[: len(PROBES)] for past in history[-compared:]])[1:]
        return history[-1]._replace(error=history[-1].error + np.abs(changes).max(axis=(0, 1)))

    return converge(induction, tol, sweeps.at_level, best_of, len(_ladder(induction)))


def levels_compared(induction: Induction) -> int:
    """Unless the moves are normal, convergence may be slow, and two levels agree by chance."""
    increments = induction.model.increments
    return 2 if increments is not None and increments.normal else 3


def with_changes(values: Sequence[Array]) -> Array:
    """The last of the values of successive levels, and then the changes that measure its error."""
    changes = np.diff(values, axis=0)[::-1]
    return np.array([values[-1], *(_SAFETY * change / 4**k for k, change in enumerate(changes))])


def _ladder(induction: Induction) -> Sequence[tuple[int, float, float]]:
    increments, rule = induction.model.increments, induction.rule
    if increments is not None and not increments.normal:
        return _WITH_JUMPS
    assert rule is not None
    early_dates = range(1, induction.dates.shape[-1] - 1)
    may_jump = not rule.verified or any(len(rule.breaks(date)) for date in early_dates)
    return _SMOOTH_WITH_BREAKS if may_jump else _SMOOTH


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
