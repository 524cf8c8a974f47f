"""Schemes for models whose moves do not depend on the price, so that a step is a convolution."""

import functools
import math
from typing import NamedTuple, final

import numpy as np

from qframe.core.types import EPS, Array, Floats
from qframe.distributions.base import Univariate
from qframe.engines.dynamics import law_at, normal_moments, quantiles
from qframe.engines.induction import Induction
from qframe.engines.kernels import (
    Kernel,
    Move,
    galerkin_kernel,
    halving,
    node_weights,
    normal_kernel,
    normal_move,
)
from qframe.engines.mesh import Mesh, coordinate, gauss_basis
from qframe.engines.scheme import Resolution, Scheme

# A cell may be this much wider than asked, so that steps of 28 to 31 days share one width.
_SLACK = 1.15
# A move is followed this much further than a mesh reaches, as a normal score.
_BEYOND = 0.5
# With jumps, at the width of one deviation, a mesh has from the first to the second many cells.
_FEWEST_CELLS, _MOST_CELLS = 64, 512
# Steps whose lengths agree to this many decimals share a kernel.
_DECIMALS = 12
# A move with jumps may have a spike at its median, as variance gamma's does: of this many cells.
_SPIKE = 2.0**-30
# Business days come in about this many lengths, from one day to a long weekend.
_KERNELS_KEPT = 6
# This keeps a round vol, such as 50% for a year, off a step in the tilt, which a bump would cross.
_OFF_ROUND = 0.997


class _Cells(NamedTuple):
    """A function on consecutive cells, of which the first has the number `first`."""

    first: int
    values: Array

    def on(self, first: int, stop: int) -> Array:
        """The values on other cells. Off the mesh, its end cells are repeated."""
        return self.values.take(
            np.arange(first - self.first, stop - self.first), axis=1, mode="clip"
        )

    def convolved(self, kernel: Kernel, first: int, stop: int) -> "_Cells":
        band = self.on(first + kernel.first, stop + kernel.first + len(kernel.blocks) - 1)
        return _Cells(first, kernel.apply(band))

    def merged(self) -> "_Cells":
        """The projection on cells of twice the width."""
        regimes, cells, nodes, trades = self.values.shape
        first, stop = self.first // 2, (self.first + cells + 1) // 2
        pairs = self.on(2 * first, 2 * stop).reshape(regimes, -1, 2 * nodes, trades)
        return _Cells(first, halving(nodes)[1] @ pairs)

    def halved(self) -> "_Cells":
        regimes, _, nodes, trades = self.values.shape
        halves = halving(nodes)[0] @ self.values
        return _Cells(2 * self.first, halves.reshape(regimes, -1, nodes, trades))

    def means(self, rows: list[tuple[int, Array]]) -> Array:
        """The sums by each of several `node_weights`, as the nodes of one cell."""
        regimes, *_, trades = self.values.shape
        sums = [
            weights.ravel() @ self.on(first, first + len(weights)).reshape(regimes, -1, trades)
            for first, weights in rows
        ]
        return np.stack(sums, axis=1)[:, None]


def tilt_of(deviation: Floats, log: bool) -> Array:
    """`Scheme.tilt` for normal moves. It is rounded up to a half, so that trades can share it."""
    return np.asarray(np.ceil(2 * deviation * _OFF_ROUND) / 2 * log)


def variance_shares(induction: Induction, deviations: Array) -> Array:
    """The share of the whole variance that has built up by each date, with a column a trade."""
    if len(induction.model.changes(float(np.max(induction.maturity)))):
        return np.asarray((deviations / deviations[-1]) ** 2)
    dates = induction.dates.reshape(-1, induction.dates.shape[-1])[0]
    return np.asarray(dates / dates[-1])[:, None]


@final
class BrownianScheme(Scheme):
    """Cells in the Brownian motion behind the price, scaled to variance 1 at maturity.

    There the kernel is the same for every spot, vol and rate. The meshes form a cone around today.
    Each step is taken on cells that suit its own length. Their widths differ by powers of 2, and a
    date's mesh has the finer of those before and after it.
    """

    def __init__(self, induction: Induction, resolution: Resolution) -> None:
        super().__init__(induction, resolution)
        self._log = self.model.increments is not None and self.model.increments.log
        self._means, deviations = normal_moments(self.model, self.spot, self.times)
        self._scale = deviations[-1]
        self.probes = self.around_spot(self._scale, self._log)
        self.tilt = float(tilt_of(self._scale, self._log).max())

        shares = variance_shares(induction, deviations)[:, 0]
        steps = np.sqrt(np.maximum(np.diff(shares, prepend=0.0), EPS))
        floored = self.step_deviations(shares)
        typical = np.sort(floored[1:])[(len(steps) - 1) // 2]
        self._unit = resolution.width * float(typical)
        self._width = self._unit * self._scale
        # Widths are `unit * 2**power`: for the step that ends on each date, and for its mesh.
        step_powers = np.floor(np.log2(_SLACK * floored / typical)).astype(int)
        mesh_powers = np.minimum(step_powers, np.append(step_powers[1:], step_powers[-1]))
        self._step_powers: list[int] = step_powers.tolist()
        self._mesh_powers: list[int] = mesh_powers.tolist()
        self._deviations: list[float] = (steps / (self._unit * 2.0**step_powers)).tolist()
        self._reaches = resolution.reach + _BEYOND + np.ceil(self.tilt * steps * 2) / 2

        widths = 2.0**mesh_powers
        bottom, top, moved = self.cone(self._means, self._scale, shares, self._log)
        if moved is not None:
            self._means, self.absorbs = self._means + moved.shift, moved.absorbs
            top += (moved.stretch / self._scale).max(axis=1)
        self._firsts: list[int] = np.floor(bottom / self._unit / widths).astype(int).tolist()
        self._stops: list[int] = np.ceil(top / self._unit / widths).astype(int).tolist()

    def mesh(self, date: int) -> Mesh:
        numbers = np.arange(self._firsts[date], self._stops[date] + 1.0)[:, None]
        edges = self._means[date] + numbers * (self._width * 2.0 ** self._mesh_powers[date])
        return Mesh(edges, self._log, gauss_basis(self.resolution.nodes), even=True)

    def roll_back(self, date: int, values: Array) -> Array:
        power, cells = self._step_powers[date], _Cells(self._firsts[date], values)
        for _ in range(power - self._mesh_powers[date]):
            cells = cells.merged()
        move = float(f"{self._deviations[date]:.13g}"), float(self._reaches[date])
        if date == 1:
            starts = self.resolution.offsets[:, 0] / (self._unit * 2.0**power)
            rows = _normal_rows(*move, self.resolution.nodes, tuple(starts.tolist()))
            return cells.means(rows) * self.discount(date)

        first, stop = self._firsts[date - 1], self._stops[date - 1]
        halvings, kernel = (
            power - self._mesh_powers[date - 1],
            normal_kernel(*move, values.shape[2]),
        )
        cells = cells.convolved(kernel, first >> halvings, -(-stop >> halvings))
        for left in reversed(range(halvings)):
            cells = _Cells(first >> left, cells.halved().on(first >> left, -(-stop >> left)))
        return np.multiply(cells.values, self.discount(date), out=cells.values)


@functools.lru_cache(128)
def _normal_rows(
    deviation: float, reach: float, nodes: int, starts: tuple[float, ...]
) -> list[tuple[int, Array]]:
    move = normal_move(deviation, reach)
    return [node_weights(move, nodes, start) for start in starts]


def lasting_breaks(induction: Induction) -> list[Array]:
    """Up to two breaks of the date before the last, which are usually barriers."""
    assert induction.rule is not None
    breaks = induction.rule.breaks(max(induction.dates.shape[-1] - 2, 0))
    return [np.asarray(level, float) for level in breaks[:2]]


@final
class JumpScheme(Scheme):
    """One mesh for all dates, for one model whose moves are independent but not normal.

    A jump can cross the whole mesh, so a cone would save little. A short step may leave the value
    as sharp as it was, so the `lasting_breaks` are made edges of cells.
    """

    def __init__(self, induction: Induction, resolution: Resolution) -> None:
        super().__init__(induction, resolution)
        self._log = self.model.increments is not None and self.model.increments.log
        self._origin = float(coordinate(self.spot, self._log)[0])
        self._kernels: dict[tuple[float, float], Kernel] = {}

        last = law_at(self.model, self.times[-1])
        below, median, above = self._moves(last, np.array([-1.0, 0.0, 1.0]))
        self.probes = self.around_spot((above - below) / 2, self._log)
        self._reach = min(resolution.reach, last.reach)
        self.tilt = min(float(tilt_of(above - below, self._log)), last.reach - self._reach)
        low, high = self._moves(last, np.array([-self._reach, self._reach + self.tilt]))
        low, high = low - max(median, 0), high - min(median, 0)

        steps = np.diff(self.times[:, 0])
        typical = 1 + int(np.argsort(steps)[(len(steps) - 1) // 4])
        bulk = np.ptp(self._moves(self._law(typical), np.array([-0.5, 0.5])))
        narrowest, widest = (high - low) / _MOST_CELLS, (high - low) / _FEWEST_CELLS
        self._width = resolution.width * float(np.clip(bulk, narrowest, widest))
        breaks = (coordinate(level, self._log) for level in lasting_breaks(induction))
        levels = [float(np.ravel(level)[0]) - self._origin for level in breaks]
        levels = [level for level in levels if low < level < high] or [0.0]
        if (corridor := abs(levels[-1] - levels[0])) > self._width / 4:
            self._width = corridor / math.ceil(corridor / self._width)

        # Cells are numbered from the first level.
        self._spot_place = -levels[0] / self._width
        self._first = math.floor(self._spot_place + low / self._width)
        self._stop = math.ceil(self._spot_place + high / self._width)
        numbers = np.arange(self._first, self._stop + 1)[:, None] - self._spot_place
        edges = self._origin + numbers * self._width
        self._mesh = Mesh(edges, self._log, gauss_basis(resolution.nodes), even=True)

    def _law(self, date: int) -> Univariate:
        """Of the price on `date`, had it been the spot on the date before."""
        start, end = self.times[date - 1 : date + 1, 0].tolist()
        return self.model.transition(start, end, self.spot.reshape(()))

    def _moves(self, law: Univariate, scores: Array) -> Array:
        return np.asarray(
            coordinate(quantiles(law, scores[:, None])[:, 0], self._log) - self._origin
        )

    def _move(self, law: Univariate) -> Move:
        def to_normal(move: Array) -> Array:
            point = self._origin + move * self._width
            return law.to_normal(np.exp(point) if self._log else point)

        reach = min(self._reach + self.tilt + _BEYOND, law.reach)
        low, median, high = self._moves(law, np.array([-reach, 0.0, reach])) / self._width
        return Move(to_normal, low, median, high, _SPIKE)

    def mesh(self, date: int) -> Mesh:
        return self._mesh

    def roll_back(self, date: int, values: Array) -> Array:
        law, cells, nodes = self._law(date), _Cells(self._first, values), self.resolution.nodes
        if date == 1:
            moves = coordinate(self.probes[:, 0], self._log) - self._origin
            starts = self._spot_place + moves / self._width
            move = self._move(law)
            rows = [node_weights(move, nodes, start) for start in starts]
            return cells.means(rows) * self.discount(date)
        # Moves of one length differ at most by a shift, which shows in the spot's normal score.
        years = self.times[date, 0] - self.times[date - 1, 0]
        score = law.to_normal(self.spot)[0]
        key = round(years, _DECIMALS), round(score, _DECIMALS - 3) if abs(score) < 3 else date
        if key not in self._kernels:
            if len(self._kernels) == _KERNELS_KEPT:
                self._kernels.clear()
            self._kernels[key] = galerkin_kernel(self._move(law), nodes)
        later = cells.convolved(self._kernels[key], self._first, self._stop).values
        return later * self.discount(date)
