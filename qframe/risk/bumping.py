"""Greeks by bumping and repricing, which serves any trade."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from qframe.core.types import Array, Floats
from qframe.numerics.differences import derivatives
from qframe.numerics.figure import Figure, stacked, total
from qframe.risk.moves import Move
from qframe.risk.parameters import Trade
from qframe.risk.revaluing import Repricer


class Bumping:
    """The Greeks of a trade, or of a batch on one axis. They have a last axis of directions.

    Args:
        repricer: Gives the way to price nearby trades, once that is first needed.
    """

    def __init__(self, trade: Trade, repricer: Callable[[], Repricer]) -> None:
        self._trade, self._repricer = trade, repricer

    def nearby(self, trade: Trade) -> "Bumping":
        return Bumping(trade, self._repricer)

    def slopes(self, move: Move) -> Figure:
        return self.derivatives(move, 1)[0]

    def derivatives(self, move: Move, order: int) -> list[Figure]:
        """Those up to `order` in each direction."""
        scales = np.moveaxis(move.scale(), -1, 0)
        pairs = zip(move.directions, scales, strict=True)
        each = [self._along(move, direction, scale, order) for direction, scale in pairs]
        return [stacked(figures) for figures in zip(*each, strict=True)]

    def cross(self, move: Move, bends: Figure) -> Figure:
        """The matrix of second derivatives, given its diagonal, from a joint move of each pair."""
        scales, count = move.scale(), len(move.directions)
        entries = {(i, i): bends.entry(i) for i in range(count)}
        for i, j in itertools.combinations(range(count), 2):
            ratio = scales[..., j] / scales[..., i]
            direction = move.directions[i] + np.multiply.outer(ratio, move.directions[j])
            both = self._along(move, direction, scales[..., i], 2)[1]
            own = [entries[i, i].times(-1.0), entries[j, j].times(-(ratio**2))]
            entries[i, j] = entries[j, i] = total([both, *own]).times(1 / (2 * ratio))
        return stacked([stacked([entries[i, j] for i in range(count)]) for j in range(count)])

    @functools.cached_property
    def _price(self) -> Figure:
        return self._repricer().price(self._trade)

    def _along(self, move: Move, direction: Array, scale: Floats, order: int) -> list[Figure]:
        price, stencil = self._repricer()
        return derivatives(
            move.along(self._trade, direction), price, self._price, scale, stencil, order
        )
