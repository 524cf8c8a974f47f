"""The scheme for normal moves in which something happens between the dates, at a known level."""

import math
from typing import final

import numpy as np

from qframe.core.types import TINY, Array
from qframe.engines.bridge import hit_values, survival
from qframe.engines.convolution import tilt_of, variance_shares
from qframe.engines.dynamics import normal_moments
from qframe.engines.induction import Induction
from qframe.engines.mesh import coordinate
from qframe.engines.quadrature import NextLaw, Points, QuadratureScheme
from qframe.engines.rights import best_near, peaks
from qframe.engines.scheme import LEAST_DEVIATION, Resolution

# Cells shrink by this factor towards a level, where a strong drift leaves a thin boundary layer.
_GRADING = 4.0
# A barrier that is further than this many deviations from every price might as well be there.
_OUT_OF_REACH = 100.0
# A step without variance is given this share of the whole deviation.
_NO_DEVIATION = 1e-9


def barrier_layers(means: Array, deviations: Array) -> Array:
    """How many ever thinner cells lie along a barrier, for each trade.

    Under a drift `μ` and a vol `σ` the value turns within `σ² / μ` of the barrier.
    """
    drift = np.abs(np.diff(means, axis=0)).sum(axis=0) / deviations[-1]
    return np.asarray(np.ceil(np.log1p(drift + 1) / math.log(_GRADING)))


@final
class BridgeScheme(QuadratureScheme):
    """Each quadrature point carries the Brownian bridge's chance of touching a level on the way.

    The levels are the barriers of the induction's `touch`. Without one they are the `peaks` of its
    `exercise`, at which the holder may stop between the dates too.
    """

    kinked = True

    def __init__(self, induction: Induction, resolution: Resolution) -> None:
        super().__init__(induction, resolution)
        self.log = self.model.increments is not None and self.model.increments.log
        self._touch, self._exercise = induction.touch, induction.exercise
        self._means, self._deviations = normal_moments(self.model, self.spot, self.times)
        whole = self._deviations[-1]
        self._shares = variance_shares(induction, self._deviations)[:, 0]
        self.probes = self.around_spot(whole, self.log)
        self.tilt = float(tilt_of(whole, self.log).max())
        self._steps = self.step_deviations(self._shares)
        self._drifts = np.diff(self._means, axis=0, prepend=self._means[:1])
        low, high = self._place_meshes()
        self._lowest, self._highest = low - _OUT_OF_REACH * whole, high + _OUT_OF_REACH * whole
        prices = self._watched_prices(low - whole, high + whole)
        self._levels = np.clip(coordinate(prices, self.log), self._lowest, self._highest)
        self._taken = self._exercise_values(prices)
        self._edges_near = self._boundary_layers(prices)

    def _place_meshes(self) -> tuple[Array, Array]:
        """Follow the cash dividends. Returns the lowest and the highest coordinate of any mesh."""
        whole = self._deviations[-1]
        bottom, top, moved = self.cone(self._means, whole, self._shares, self.log)
        low, high = (self._means + np.outer(end, whole) for end in (bottom, top))
        shift, stretch, self.absorbs = moved or (np.zeros(low.shape), np.zeros(low.shape), False)
        self._shifts, self._stretches = shift, (stretch / whole).max(axis=1)
        return (low + shift).min(axis=0), (high + shift + stretch).max(axis=0)

    def _watched_prices(self, low: Array, high: Array) -> Array:
        """A row for each barrier, or else for each peak between these coordinates."""
        if self._touch is not None:
            return np.array(np.broadcast_arrays(self._touch.lower, self._touch.upper)).reshape(
                2, -1
            )
        assert self._exercise is not None
        prices = peaks(self._exercise)
        at = coordinate(prices, self.log)
        return np.asarray(prices[((at > low) & (at < high)).any(axis=1)])

    def _exercise_values(self, prices: Array) -> Array:
        """What the holder can take at each level, the instant before it is touched."""
        if self._exercise is None:
            return np.full(self._levels.shape, -np.inf)
        reached = (self._levels > self._lowest) & (self._levels < self._highest)
        near = best_near(self._exercise, np.where(reached, prices, self.spot))
        return np.where(reached, near, 0.0)

    def _boundary_layers(self, prices: Array) -> list[tuple[Array, Array]]:
        """Each level, with the distances from it of some more edges, as shares of a cell."""
        count = int(barrier_layers(self._means, self._deviations).max())
        layers = np.append(0.0, _GRADING ** -np.arange(1.0, count + 1))
        sides = [[1.0], [-1.0]] if self._touch else [[1.0, -1.0]] * len(prices)
        return [
            (level, np.unique(np.outer(side, layers))[:, None])
            for level, side, price in zip(self._levels, sides, prices, strict=True)
            if np.isfinite(price).any()
        ]

    def edges(self, date: int) -> Array:
        deviation = np.maximum(self._deviations[date], LEAST_DEVIATION * self._deviations[-1])
        scores = self.scores(self._shares, self._steps, date, self._stretches[date])
        even = self._means[date] + self._shifts[date] + deviation * scores
        even = even + np.zeros(self._levels.shape[1])
        near = [level + layers * (even[1] - even[0]) for level, layers in self._edges_near]
        extra = np.clip(np.vstack([even[:0], *near]), even[0], even[-1])
        inside = ((extra > even[0]) & (extra < even[-1])).any(axis=1)
        return np.sort(np.vstack([even, extra[inside]]), axis=0)

    def expected(self, date: int, prices: Array, values: Array) -> Array:
        deviation, drift = self._move(date)
        start = coordinate(prices, self.log) + np.zeros(self.mesh(date).edges.shape[1])
        points = self._points_from(date, start + drift, deviation, values)
        later = np.einsum("qnt,rqnt->rnt", points.weights, points.values) * self.discount(date)

        # Only the nodes from which a level can be reached need the bridge.
        reach = (self.resolution.reach + self.tilt) * deviation + np.abs(drift)
        near = (np.abs(start - self._levels[:, None]) < reach).any(axis=(0, 2))
        if not near.any():
            return np.asarray(later)
        start, points = start[near], Points(*(x[..., near, :] for x in points))
        if self._touch is None:
            later[:, near] = np.maximum(later[:, near], self._best_stop(date, start, points))
            return np.asarray(later)

        lower, upper = self._levels
        rebate, regime = self._touch.rebate + np.zeros((2, 1)), self._touch.regime
        if regime is None:
            paid = np.maximum(rebate, self._taken)
            later[:, near] = self._stopped(date, start, points, lower, upper, paid)
        else:
            # A regime is worth the one that a touch leads to, plus the excess if none comes.
            excess = points._replace(values=points.values - points.values[regime])
            stopped = self._stopped(date, start, excess, lower, upper, rebate)
            stopped[regime] = 0.0
            later[:, near] = later[regime, near] + stopped
        return np.asarray(later)

    def _points_from(self, date: int, means: Array, deviation: Array, values: Array) -> Points:
        """The date's own nodes as quadrature points (Nyström's method), if they can serve."""
        mesh, reach = self.mesh(date), self.resolution.reach + self.tilt
        resolved = self._shares[date] - self._shares[date - 1] > self._steps[date] ** 2 / 2
        if date == 1 or not resolved:
            law = NextLaw(lambda z: means + deviation * z, lambda x: (x - means) / deviation, reach)
            return self.points(date, law, means.shape, values)
        first, last = mesh.cells_of(
            np.array([means - reach * deviation, means + reach * deviation])
        )
        numbers = first + np.arange((last - first).max() + 1)[:, None, None]
        cell, basis = np.minimum(numbers, last), mesh.basis
        left, right = mesh.ends(cell)
        widths = np.where(numbers > last, 0.0, right - left)
        coordinates = left + widths * basis.nodes[:, None, None, None]
        z = (coordinates - means) / deviation
        weights = widths * basis.weights[:, None, None, None] * np.exp(-0.5 * z * z)
        at_nodes = values.swapaxes(1, 2)[:, :, cell, np.arange(values.shape[-1])]
        return Points(
            coordinates.reshape(-1, *means.shape),
            (weights / (weights.sum(axis=(0, 1)) + TINY)).reshape(-1, *means.shape),
            at_nodes.reshape(len(values), -1, len(means), values.shape[-1]),
        )

    def _move(self, date: int) -> tuple[Array, Array]:
        """The deviation and the mean of the step to `date`."""
        share = max(self._shares[date] - self._shares[date - 1], _NO_DEVIATION**2)
        return self._deviations[-1] * math.sqrt(share), self._drifts[date]

    def _stopped(
        self, date: int, start: Array, points: Points, lower: Array, upper: Array, paid: Array
    ) -> Array:
        """The value if a touch of `lower` or `upper` ends the product, with that row of `paid`."""
        (deviation, drift), discount = self._move(date), self.discount(date)
        corridor = np.maximum((upper - lower) / deviation, _NO_DEVIATION)
        above_lower = (start - lower) / deviation
        alive = survival(above_lower, (points.coordinates - lower) / deviation, corridor)
        later = (points.weights * alive * points.values).sum(axis=1) * discount
        if paid.any():
            down, up = hit_values(above_lower, corridor, drift / deviation, -np.log(discount))
            later += paid[0] * down + paid[1] * up
        return np.asarray(later)

    def _best_stop(self, date: int, start: Array, points: Points) -> Array:
        """The best of stopping at the nearest peak below, or at that above, or at either."""
        ends = np.zeros(self._levels.shape[1])
        levels = np.vstack([self._lowest + ends, self._levels, self._highest + ends])
        taken = np.pad(self._taken, ((1, 1), (0, 0)))
        below, trades = (self._levels[:, None] < start).sum(axis=0), np.arange(len(ends))
        # The first and the last row of `levels` are out of reach, so they stand for no stop.
        above, none_below, none_above = below + 1, np.full_like(below, 0), np.full_like(below, -1)
        pairs = [(below, none_above), (none_below, above), (below, above)]
        if len(self._levels) == 1:
            pairs = pairs[2:]
        stopped = []
        for pair in pairs:
            lower, upper = levels[pair, trades]
            stopped.append(self._stopped(date, start, points, lower, upper, taken[pair, trades]))
        return np.asarray(np.max(stopped, axis=0))
