"""Laws on evenly spaced points, which may be too many to list: counts, for the most part."""

import functools
import math
from collections.abc import Iterable
from typing import final

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.cache import Cache
from qframe.core.fields import refusal
from qframe.core.types import HUGE, Array
from qframe.distributions.cell_moments import REACH
from qframe.distributions.density_table import DensityTable, PowerTail
from qframe.distributions.derived import FromAtoms, FromComponents, LawFunctions
from qframe.distributions.lattice_table import LatticeTable, MassFunction, Side, tabulate_lattice
from qframe.numerics import block_sums

_TABLES: Cache[LatticeTable] = Cache(64 * 2**20, lambda table: table.nbytes)


def _as_floats(values: Iterable[float]) -> tuple[float, ...]:
    return tuple(map(float, values))


@final
@attrs.frozen(eq=False)
class Lattice:
    """Declares that a law takes the value `origin + step * k` with the probability `pmf(k)`.

    Attributes:
        pmf: Maps an array of whole numbers, held as floats, to their probabilities. More than a
            million points from the mode, it must vary smoothly.
        low: The least `k`, or minus infinity.
        high: The greatest `k`, or infinity.
        origin: The value at `k = 0`.
        step: The positive spacing of the values.
        peak_hints: Values of `k` near the mode, if that is narrow and far from 0 and the ends.
    """

    pmf: MassFunction
    low: float = 0.0
    high: float = math.inf
    origin: float = attrs.field(default=0.0, kw_only=True)
    step: float = attrs.field(default=1.0, kw_only=True)
    peak_hints: tuple[float, ...] = attrs.field(default=(), converter=_as_floats, kw_only=True)

    def __attrs_post_init__(self) -> None:
        ends = self.low, self.high
        if not (self.low <= self.high and all(end == np.floor(end) for end in ends)):
            raise refusal(self, f"low and high must be whole numbers in order, got {ends}.")
        if not (0 < self.step < math.inf and math.isfinite(self.origin)):
            raise refusal(
                self, f"needs a finite origin and a positive step, got {self.origin}, {self.step}."
            )

    @functools.cached_property
    def table(self) -> LatticeTable:
        """The tabulated probabilities, which all the law's shifts and scalings share."""
        subject = self.pmf, self.low, self.high, self.peak_hints
        return _TABLES.get(subject, lambda: tabulate_lattice(*subject))

    def value(self, k: Array) -> Array:
        """`origin + step * k`."""
        return self.origin + self.step * k

    @np.errstate(all="ignore")
    def floor(self, x: Array) -> Array:
        """The greatest `k` whose `value`, as rounded, is at most `x`."""
        k = np.floor((x - self.origin) / self.step)
        return np.asarray(k + (self.value(k + 1) <= x) - (self.value(k) > x))


@attrs.frozen(eq=False, repr=False)
class _Derived:
    """`k -> pmf(sign * k) / mass`, as an object, so that it pickles and keys a cache."""

    pmf: MassFunction
    sign: int = 1
    mass: float = 1.0

    def __call__(self, k: Array) -> Array:
        return self.pmf(self.sign * k) / self.mass

    def __repr__(self) -> str:
        return repr(self.pmf)


def affine_lattice(lattice: Lattice, shift: float, scale: float) -> Lattice:
    """The lattice of `shift + scale * X`."""
    if scale < 0:
        mirrored = _Derived(lattice.pmf, sign=-1), -lattice.high, -lattice.low
        hints = [-k for k in lattice.peak_hints]
        lattice = Lattice(*mirrored, origin=lattice.origin, step=lattice.step, peak_hints=hints)
    origin, step = shift + scale * lattice.origin, abs(scale) * lattice.step
    return attrs.evolve(lattice, origin=origin, step=step)


def truncated_lattice(lattice: Lattice, low: float, high: float, mass: float) -> Lattice:
    """The lattice of `X` given `low <= X <= high`, an event of this `mass`."""
    before, last = lattice.floor(np.array([np.nextafter(low, -np.inf), high])).tolist()
    first = -math.inf if low == -math.inf else before + 1
    pmf = _Derived(lattice.pmf, mass=mass)
    return attrs.evolve(lattice, pmf=pmf, low=max(lattice.low, first), high=min(lattice.high, last))


def representative_atoms(lattice: Lattice) -> tuple[Array, Array]:
    """The listed points, and for each block a few that give its mass and its first moments."""
    table = lattice.table
    parts = [table.listed()]
    for side in table.sides:
        if len(side.series):
            blocks = side.edges[:-1], side.edges[1:]
            k = table.mode + side.direction * block_sums.nodes(*blocks).ravel()
            weights = block_sums.weights(*blocks).ravel() * table.pmf(k)
            weights[-1] += side.beyond.mass
            parts.append((k, weights / table.total))
    k, weights = map(np.concatenate, zip(*parts, strict=True))
    values, place = np.unique(lattice.value(k[weights > 0]), return_inverse=True)
    return values, np.bincount(place, weights[weights > 0]).astype(float)


class FromLattice:
    """The `LawFunctions` of a law on a lattice.

    Listed points are atoms. The blocks of each tail are read as a density, whose draws are rounded:
    so far out, the probability of `k` is the integral from `k - 1/2` to `k + 1/2`.
    """

    reach = REACH

    def __init__(self, lattice: Lattice) -> None:
        table = lattice.table
        self._lattice, self.precision = lattice, table.precision
        k, weights = table.listed()
        self._mode, k = table.mode, k - table.mode  # Sums about the mode keep more digits.
        listed = float(weights.sum())
        parts: list[tuple[float, LawFunctions]] = [(listed, FromAtoms(k, weights / listed))]
        self._tails = [_RoundedTail(side, table.total) for side in table.sides if len(side.series)]
        self._whole = FromComponents([*parts, *((tail.mass, tail) for tail in self._tails)])
        # For quantiles, each tail is first one atom at infinity.
        below, above = (side.unlisted_mass / table.total for side in table.sides)
        self._lumped = FromAtoms(np.r_[-np.inf, k, np.inf], np.r_[below, weights, above])
        self._listed_range = k[0], k[-1]

    def to_normal(self, x: Array) -> Array:
        return self._whole.to_normal(self._lattice.floor(np.asarray(x)) - self._mode)

    def from_normal(self, z: Array) -> Array:
        scores = np.ravel(z)
        lumped = self._lumped.from_normal(scores)
        k = np.clip(lumped, *self._listed_range)
        for tail in self._tails:
            if (inside := lumped == tail.direction * np.inf).any():
                further = np.minimum(ndtr(-tail.direction * scores[inside]) / tail.mass, 1.0)
                k[inside] = tail.from_normal(-tail.direction * ndtri(further))
        return self._lattice.value(self._mode + k).reshape(np.shape(z))

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        lattice = self._lattice
        mass, mean, *variance = self._whole.cell_moments(lattice.floor(cuts) - self._mode, order)
        return [mass, lattice.value(self._mode + mean), *(v * lattice.step**2 for v in variance)]


class _RoundedTail:
    """The `LawFunctions` of `k` less the mode, given that it lies beyond the list on one side."""

    reach = REACH
    precision = 0.0

    def __init__(self, side: Side, total: float) -> None:
        self.direction, self.mass = side.direction, side.unlisted_mass / total
        self._distances = side.edges[0], side.edges[-1] - 1 if side.complete else HUGE
        beyond = attrs.evolve(side.beyond, mass=side.beyond.mass / side.unlisted_mass)
        edges, series = side.edges - 0.5, side.series.T / side.unlisted_mass
        tails = PowerTail(0.0, edges[0]), beyond
        self._distance = DensityTable(edges, series, tails, edges[0], edges[0], 0.0)

    def _midway(self, k: Array) -> Array:
        """The distance from the mode of the point between `k` and `k + 1`."""
        return np.clip(self.direction * (k + 0.5), -HUGE, HUGE)

    def to_normal(self, x: Array) -> Array:
        return self.direction * self._distance.to_normal(self._midway(x))

    def from_normal(self, z: Array) -> Array:
        distance = np.rint(self._distance.from_normal(self.direction * z))
        return np.asarray(self.direction * np.clip(distance, *self._distances))

    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        outwards = slice(None, None, self.direction)
        mass, mean, *variance = self._distance.cell_moments(self._midway(cuts)[outwards], order)
        # Sheppard's correction: a density that stands for integers has 1/12 more variance.
        variance = [np.maximum(v - 1 / 12, 0.0) for v in variance]
        return [m[outwards] for m in (mass, self.direction * mean, *variance)]
