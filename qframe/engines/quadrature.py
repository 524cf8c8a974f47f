"""Schemes that integrate the law of the next price from each node, over each cell that it reaches.

They serve what a convolution cannot: moves that depend on the price, and a barrier that is watched
between the dates.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np

from qframe.core.batch import flatten, take, unbatchable
from qframe.core.types import TINY, Array
from qframe.engines.convolution import tilt_of
from qframe.engines.dynamics import law_at, quantiles
from qframe.engines.induction import Induction
from qframe.engines.mesh import Mesh, coordinate, gauss_basis
from qframe.engines.scheme import LEAST_DEVIATION, Resolution, Scheme

# One Gauss rule spans at most this normal score, and has this many more nodes than a cell.
_PANEL, _EXTRA_NODES = 4.0, 3
# Nodes are rolled back in groups of about this many, over all trades, which bounds the memory.
_GROUP = 1024


class NextLaw(NamedTuple):
    """The next date's coordinate from each of some nodes, which are on the last axis but one."""

    from_normal: Callable[[Array], Array]
    to_normal: Callable[[Array], Array]
    reach: float


class Points(NamedTuple):
    """Quadrature points, of shape `(points, nodes, trades)`, and a function's values there."""

    coordinates: Array
    weights: Array
    values: Array


class QuadratureScheme(Scheme):
    """A subclass gives the meshes, and the expectation from some nodes by way of `points`."""

    log: bool

    def __init__(self, induction: Induction, resolution: Resolution) -> None:
        super().__init__(induction, resolution)
        self._meshes: dict[int, Mesh] = {}

    @abstractmethod
    def edges(self, date: int) -> Array:
        """Those of the date's mesh."""

    @abstractmethod
    def expected(self, date: int, prices: Array, values: Array) -> Array:
        """`roll_back` at some `prices` of the date before, with a row for each regime."""

    def mesh(self, date: int) -> Mesh:
        if date not in self._meshes:
            mesh = Mesh(self.edges(date), self.log, gauss_basis(self.resolution.nodes))
            self._meshes = {k: m for k, m in self._meshes.items() if k == date + 1} | {date: mesh}
        return self._meshes[date]

    def scores(self, shares: Array, steps: Array, date: int, stretch: float = 0.0) -> Array:
        """Even normal scores of the date's law, as close as the steps before and after it need.

        Args:
            steps: The `step_deviations` of the variance `shares`.
            stretch: How much further up they go, in deviations at maturity.
        """
        step = steps[date : date + 2].min()
        deviation = max(math.sqrt(shares[date]), LEAST_DEVIATION)
        reach = self.resolution.reach + self.resolution.probe / deviation
        top = reach + self.tilt * deviation + stretch / deviation
        cells = math.ceil((reach + top) * deviation / (self.resolution.width * step))
        return np.linspace(-reach, top, cells + 1)[:, None]

    def roll_back(self, date: int, values: Array) -> Array:
        regimes, _, nodes, trades = values.shape
        prices = self.mesh(date - 1).node_prices() if date > 1 else self.probes
        groups = np.array_split(prices, min(math.ceil(len(prices) * trades / _GROUP), len(prices)))
        later = np.concatenate([self.expected(date, group, values) for group in groups], axis=1)
        return later.reshape(regimes, -1, nodes if date > 1 else len(prices), trades)

    def points(self, date: int, law: NextLaw, shape: tuple[int, ...], values: Array) -> Points:
        """A Gauss rule in the normal score on each cell. The end cells take the tails."""
        mesh, reach = self.mesh(date), law.reach
        ends = law.from_normal(np.array([-reach, reach])[:, None, None] + np.zeros(shape))
        first, last = mesh.cells_of(ends)
        numbers = first + np.arange((last - first).max() + 1)[:, None, None]
        cell = np.minimum(numbers, last)
        left, right = mesh.ends(cell)
        low = np.where(numbers > last, reach, np.clip(law.to_normal(left), -reach, reach))
        low[0] = -reach
        spans = np.diff(low, axis=0, append=np.full_like(low[:1], reach))

        rule, panels = (
            gauss_basis(len(mesh.basis.nodes) + _EXTRA_NODES),
            math.ceil(spans.max() / _PANEL),
        )
        shares = (np.add.outer(np.arange(panels), rule.nodes) / panels).reshape(-1, 1, 1, 1)
        z = low + spans * shares
        weights = np.tile(rule.weights, panels)[:, None, None, None] * spans * np.exp(-z * z / 2)
        coordinates = law.from_normal(z.reshape(-1, *shape)).reshape(z.shape)
        inside = np.minimum(np.maximum(coordinates, left), right)
        powers = mesh.basis.powers((inside - left) / (right - left + TINY))
        regimes, _, nodes, trades = values.shape
        coefficients = mesh.coefficients(values, cell.reshape(-1, shape[-1]))
        coefficients = coefficients.reshape(regimes, *cell.shape[:2], nodes, trades)
        at_points = np.einsum("rcnpt,pqcnt->rqcnt", coefficients, powers)
        return Points(
            coordinates.reshape(-1, *shape),
            (weights / weights.sum(axis=(0, 1))).reshape(-1, *shape),
            at_points.reshape(regimes, -1, shape[0], trades),
        )


@final
class TransitionScheme(QuadratureScheme):
    """For one model that gives only `transition`. Edges are quantiles of each date's law."""

    def __init__(self, induction: Induction, resolution: Resolution) -> None:
        super().__init__(induction, resolution)
        last = law_at(self.model, self.times[-1])
        lowest, below, above = quantiles(last, np.array([[-last.reach], [-1.0], [1.0]]))[:, 0]
        self.log = bool(last.support[0] >= 0 and lowest > 0 and self.spot[0] > 0)
        deviation = np.ptp(coordinate(np.array([below, above]), self.log)) / 2
        self.probes = np.clip(self.around_spot(deviation, self.log), *last.support)
        self.probes[0] = self.spot
        self.tilt = float(tilt_of(deviation, self.log))
        self._shares = self.times[:, 0] / self.times[-1, 0]
        self._steps = self.step_deviations(self._shares)

    def edges(self, date: int) -> Array:
        law = law_at(self.model, self.times[date])
        scores = self.scores(self._shares, self._steps, date)
        prices = quantiles(law, np.clip(scores, -law.reach, law.reach))
        edges = np.unique(coordinate(prices, self.log))
        return np.asarray(edges if len(edges) > 1 else np.repeat(edges, 2))[:, None]

    def expected(self, date: int, prices: Array, values: Array) -> Array:
        start, end = self.times[date - 1 : date + 1, 0].tolist()
        batch = self.model.transition(start, end, prices[:, 0])
        if any(unbatchable(batch)):
            batch = flatten(batch, (len(prices),))
            laws = [(take(batch, k), slice(k, k + 1)) for k in range(len(prices))]
        else:
            laws = [(batch, slice(None))]

        def by_node(method: str, x: Array) -> Array:
            result = np.empty(x.shape)
            for law, nodes in laws:
                some = x[:, nodes, 0]
                flat = some if len(laws) == 1 else some.ravel()
                result[:, nodes, 0] = getattr(law, method)(flat).reshape(some.shape)
            return result

        law = NextLaw(
            lambda z: coordinate(by_node("from_normal", z), self.log),
            lambda x: by_node("to_normal", np.exp(x) if self.log else x),
            min(self.resolution.reach + self.tilt, laws[0][0].reach),
        )
        points = self.points(date, law, prices.shape, values)
        return np.asarray((points.weights * points.values).sum(axis=1) * self.discount(date))
