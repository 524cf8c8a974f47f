"""Applies a rule on one date, and projects the result on the polynomials of each cell.

The value jumps or bends at barriers, strikes and exercise boundaries. A cell that holds such a cut
is integrated piece by piece, and replaced by the polynomial with the same moments. That loses
nothing against a kernel that is itself close to a polynomial on the cell, so the cells and the
kernel can stay as they are wherever the cuts fall.
"""

import attrs
import numpy as np

from qframe.core.types import Array, Floats
from qframe.engines.maximum import projected_maximum
from qframe.engines.mesh import Mesh
from qframe.engines.roughness import Roughness, find_roughness
from qframe.engines.rule import Rule, margins_of, values_of
from qframe.numerics.roots import find_root

# A share of a cell. Margins are read this far to either side of a break, and slopes over this step.
BESIDE = 1e-7
# The search of a rule that is not verified leaves roughness below this share of its values.
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class Step:
    """A rule on one of its dates, with the value of going on at the nodes of `mesh`.

    Attributes:
        negligible: A choice flips unnoticed where its margins stay below this, as they do from
            noise alone where the holder is indifferent.
        precision: The share of a cell to which a flip is located.
    """

    rule: Rule
    date: int
    mesh: Mesh
    going_on: Array
    negligible: Floats
    precision: float

    def values(self) -> tuple[Array, float]:
        """The projected value in the shape of `going_on`, and its error from cuts not followed."""
        regimes, *_, trades = self.going_on.shape
        x, later = self.mesh.node_prices(), self.going_on.reshape(regimes, -1, trades)
        if self.rule.verified and (paid := self.rule.exercise_value(self.date, x)) is not None:
            paid = paid.reshape(-1, self.mesh.cells, self.going_on.shape[2], paid.shape[-1])
            return projected_maximum(self.going_on, paid, int(self.precision**-0.5)), 0.0
        values = values_of(self.rule, self.date, x, later).reshape(self.going_on.shape)
        cuts, unresolved = self.breaks(), 0.0
        if not self.rule.verified:
            found, _, unresolved = self.roughness(_ROUNDING)
            cuts = np.concatenate([cuts, found[:, None] + np.zeros(trades)])
        elif (margins := margins_of(self.rule, self.date, x, later)) is not None:
            cuts = np.concatenate([cuts, self.flips(margins, cuts)])
        if len(cuts):
            self._project(values, np.sort(cuts, axis=0) if len(cuts) > 1 else cuts)
        return values, unresolved

    def values_at(self, price: Array) -> tuple[Array, Array]:
        """The value and that of going on at a `price` that is certain, repeated at each node."""
        price = price + np.zeros(self.going_on.shape[-1])
        going_on = self.mesh.interpolate(self.going_on, self.mesh.place(price))
        values, nodes = values_of(self.rule, self.date, price, going_on), 0 * self.going_on
        return values[:, None] + nodes, going_on[:, None] + nodes

    def roughness(self, negligible: float) -> Roughness:
        """Where the value of one trade jumps or bends, apart from the rule's `breaks`."""

        def at(places: Array) -> Array:
            values = values_of(self.rule, self.date, *self._arguments_at(places[:, None]))
            return values[..., 0]

        return find_roughness(at, self.mesh.cells, self.breaks().ravel(), negligible)

    def breaks(self) -> Array:
        """The places of the rule's declared breaks, a row each, but for those off the mesh."""
        declared = self.rule.breaks(self.date)
        prices = np.empty((len(declared), self.going_on.shape[-1]))
        for row, price in zip(prices, declared, strict=True):
            row[:] = price
        if not len(prices):
            return prices
        places = self.mesh.place(prices)
        return places[((places > 0) & (places < self.mesh.cells)).any(axis=1)]

    def flips(self, margins: Array, breaks: Array) -> Array:
        """Where `margins`, given at the nodes, change sign. A trade with fewer is padded by 0."""
        places, margins = self._samples(margins, breaks)
        positive = margins > 0
        row, left, trade = np.nonzero(positive[:, 1:] != positive[:, :-1])
        low, high = places[left, trade], places[left + 1, trade]
        at_low, at_high = margins[row, left, trade], margins[row, left + 1, trade]
        rise, negligible = np.abs(at_high - at_low), self.negligible
        matters = rise > (negligible[trade] if isinstance(negligible, np.ndarray) else negligible)
        kept = np.flatnonzero(matters & (high - low > 3 * BESIDE))
        if not len(kept):
            return breaks[:0]

        # The rule takes a column for each trade, so a trade's brackets go in successive rows.
        kept = kept[np.argsort(trade[kept], kind="stable")]
        owner = trade[kept]
        slot = np.arange(len(kept)) - np.searchsorted(owner, owner)
        secant = low + (high - low) * np.abs(at_low) / rise
        table = np.zeros((5, slot.max() + 1, margins.shape[-1]))
        table[:, slot, owner] = np.array([low, high, secant, row, np.sign(at_high - at_low)])[
            :, kept
        ]
        return self._roots(*table)

    def _samples(self, margins: Array, breaks: Array) -> tuple[Array, Array]:
        """Increasing places and the margins there: the nodes, and both sides of each break.

        An exercise region that no node falls in is usually one around a break, such as a peak.
        """
        nodes = np.add.outer(np.arange(self.mesh.cells), self.mesh.basis.nodes).reshape(-1, 1)
        places = np.broadcast_to(nodes, margins.shape[1:])
        if not len(breaks):
            return places, margins
        beside = np.clip(np.concatenate([breaks - BESIDE, breaks + BESIDE]), 0, self.mesh.cells)
        places = np.concatenate([places, beside])
        margins = np.concatenate([margins, self._margins_at(beside)], axis=1)
        order = np.argsort(places, axis=0, kind="stable")
        return np.take_along_axis(places, order, 0), np.take_along_axis(margins, order[None], 1)

    def _arguments_at(self, places: Array) -> tuple[Array, Array]:
        """The prices, and the value of going on."""
        places = places + np.zeros(self.going_on.shape[-1])
        x = self.mesh.prices(*self.mesh.split(places))
        return x, self.mesh.interpolate(self.going_on, places)

    def _margins_at(self, places: Array) -> Array:
        margins = margins_of(self.rule, self.date, *self._arguments_at(places))
        assert margins is not None
        return margins

    def _roots(self, low: Array, high: Array, start: Array, row: Array, sign: Array) -> Array:
        count = len(low)
        rows = np.concatenate([row, row]).astype(np.intp)
        slots, trades = np.arange(2 * count)[:, None], np.arange(low.shape[1])

        def margin_and_slope(place: Array) -> tuple[Array, Array]:
            both = self._margins_at(np.concatenate([place, place + BESIDE]))[rows, slots, trades]
            here, ahead = sign * both[:count], sign * both[count:]
            return here, (ahead - here) / BESIDE

        return find_root(margin_and_slope, low, high, start, self.precision)

    def _project(self, values: Array, cuts: Array) -> None:
        """Overwrite the cells that hold `cuts`, which are sorted, with the L² projection."""
        mesh, basis = self.mesh, self.mesh.basis
        cell, share = mesh.split(cuts)

        # Each cut has the piece to its left, and the last in a cell also the one to its right.
        start, end = np.zeros(cuts.shape), np.ones(cuts.shape)
        if len(cuts) > 1:
            together = cell[1:] == cell[:-1]
            start[1:], end[:-1] = share[:-1] * together, np.where(together, share[:-1], 1.0)
        lengths = np.array([share - start, end - share]).swapaxes(0, 1)[:, :, None]
        starts = np.array([start, share]).swapaxes(0, 1)[:, :, None]
        shape = len(cuts), -1, cuts.shape[1]
        points = (starts + lengths * basis.nodes[:, None]).reshape(shape)
        weights = (lengths * basis.weights[:, None]).reshape(shape)

        powers = basis.powers(points)
        later = np.einsum("rcpt,pcqt->rcqt", mesh.coefficients(self.going_on, cell), powers)
        x = mesh.prices(cell[:, None], points).reshape(-1, shape[-1])
        paid = values_of(self.rule, self.date, x, later.reshape(len(later), *x.shape))
        moments = np.einsum("rcqt,pcqt->rcpt", paid.reshape(later.shape) * weights, powers)
        projected = (basis.to_powers.T / basis.weights[:, None]) @ moments

        nodes, trades = np.arange(len(basis.nodes))[:, None], np.arange(shape[-1])
        if len(cuts) == 1:
            values[:, cell[:, None], nodes, trades] = projected
        else:
            values[:, cell[:, None], nodes, trades] = 0.0
            regimes = np.arange(len(values))[:, None, None, None]
            np.add.at(values, (regimes, cell[:, None], nodes, trades), projected)
