"""A density held as one polynomial a panel, with a power law beyond each last panel."""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr, ndtri

from qframe.core.types import Array, Index, Mask
from qframe.distributions.cell_moments import REACH, between, central, normal_score

# A moment this close to the tail's exponent is taken to diverge.
_MARGIN = 1e-6


@attrs.frozen
class Tail:
    """Beyond `origin + offset`, the mass further out than `x` is `mass * r**power`.

    Here `r = (x - origin) / offset`. The origin is the end of the support (`power` > 0), or the
    middle of the law where that end is infinite (`power` < 0). `doubt` is the relative error of
    the mass, from the change in the power between the last panels.
    """

    origin: float
    offset: float
    mass: float = 0.0
    power: float = 1.0
    doubt: float = 0.0

    def beyond(self, x: Array, centre: float, unit: float, order: int) -> list[Array]:
        """`E[Y**k; further out than x]` with `Y = (X - centre) / unit`, for `k` up to `order`."""
        if not self.mass:
            return [np.zeros_like(x)] * (order + 1)
        ratio = (x - self.origin) / self.offset
        ratio = np.clip(ratio, 0.0, 1.0) if self.power > 0 else np.maximum(ratio, 1.0)
        mass, distance = self.mass * ratio**self.power, ratio * self.offset / unit
        first, second = (
            mass * distance**k * self.power / (self.power + k)
            if self.power > 0 or self.power + k < -_MARGIN
            else np.sign(distance) ** k * np.inf
            for k in (1, 2)
        )
        if shift := (self.origin - centre) / unit:
            first, second = first + shift * mass, second + 2 * shift * first + shift**2 * mass
        return [mass, first, second][: order + 1]

    def locate(self, mass: Array) -> Array:
        """The point with `mass` further out."""
        ratio = np.minimum(mass / self.mass, 1.0) ** (1 / self.power) if self.mass else 1.0
        return np.asarray(self.origin + self.offset * ratio)


@functools.cache
def _to_powers(size: int) -> Array:
    matrix = np.zeros((size, size))
    for degree in range(size):
        matrix[: degree + 1, degree] = legendre.leg2poly(np.eye(degree + 1)[degree])
    return matrix


def _horner(coefficients: Array, t: Any) -> Array:
    total = coefficients[-1] * np.ones_like(t)
    for coefficient in coefficients[-2::-1]:
        total *= t
        total += coefficient
    return np.asarray(total)


class Table:
    """Derives a continuous law from its tabulated density.

    Args:
        edges: The `n + 1` edges of the panels.
        series: Legendre coefficients of the density, one column a panel, over `t` in [-1, 1].
        tails: The left and the right tail. With the panels they hold a mass of 1.
        centre: A point in the bulk, and `unit` its width: moments are taken in those units.
        precision: The error of the total mass.
    """

    def __init__(
        self,
        edges: Array,
        series: Array,
        tails: tuple[Tail, Tail],
        centre: float,
        unit: float,
        precision: float,
    ) -> None:
        self.precision = precision
        self._edges, self._tails, self._centre, self._unit = edges, tails, centre, unit
        self._half = np.diff(edges) / 2
        self._density = _to_powers(len(series)) @ series * self._half
        self.nbytes = 5 * self._density.nbytes

        # For k = 0, 1, 2: E[Y**k] from a panel's left edge to t, and beyond each edge.
        self._integrals: list[Array] = []
        self._below, self._above = [], []
        middle, slope = (edges[:-1] - centre + self._half) / unit, self._half / unit
        powers, blank = self._density, np.zeros((1, len(slope)))
        with np.errstate(all="ignore"):
            outer = [t.beyond(np.array(t.origin + t.offset), centre, unit, 2) for t in tails]
            for left, right in zip(*outer, strict=True):
                integral = np.vstack([blank, powers / np.arange(1, len(powers) + 1)[:, None]])
                integral[0] = integral[1::2].sum(axis=0) - integral[2::2].sum(axis=0)
                whole = 2 * integral[1::2].sum(axis=0)
                whole = whole if self._integrals else np.maximum(whole, 0.0)
                self._integrals.append(integral)
                self._below.append(np.cumsum(np.r_[left, whole]))
                self._above.append(np.cumsum(np.r_[right, whole[::-1]])[::-1])
                powers = np.vstack([powers * middle, blank]) + np.vstack([blank, powers * slope])
        self._median = int(np.searchsorted(self._below[0], 0.5))
        # A power law fitted to a light tail is too heavy, so the reach stops short of it.
        unknown = max([1e-54] + [tail.mass for tail in tails if tail.power < 0])
        settled = all(t.mass > 1e-50 if t.power > 0 else t.doubt < 1e-10 for t in tails)
        self.reach = REACH if settled else max(8.0, -float(ndtri(unknown)))

    def _smaller_tails(self, x: Array, order: int) -> tuple[list[Array], Mask]:
        """`E[Y**k]` over the side of `x` away from the median, and whether that is above."""
        count = np.searchsorted(self._edges, x)
        panel = np.clip(count - 1, 0, len(self._half) - 1)
        t = np.clip((x - self._edges[panel]) / self._half[panel] - 1, -1.0, 1.0)
        above = count > self._median
        tails = []
        for k in range(order + 1):
            integral = self._integrals[k][:, panel]
            part = _horner(integral, t)
            rest = 2 * integral[1::2].sum(axis=0) - part
            tails.append(
                np.where(above, self._above[k][panel + 1] + rest, self._below[k][panel] + part)
            )
        for tail, out in zip(self._tails, (x <= self._edges[0], x >= self._edges[-1]), strict=True):
            if out.any():
                far = tail.beyond(x, self._centre, self._unit, order)
                tails = [np.where(out, a, b) for a, b in zip(far, tails, strict=True)]
        return tails, (above | (x >= self._edges[-1])) & (x > self._edges[0])

    @np.errstate(all="ignore")
    def to_normal(self, x: Array) -> Array:
        (tail,), above = self._smaller_tails(np.asarray(x, float), 0)
        return normal_score(np.where(above, 1 - tail, tail), np.where(above, tail, 1 - tail))

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        tails, above = self._smaller_tails(cuts, order)
        totals = (self._below[k][self._median] + self._above[k][self._median] for k in range(3))
        raw = [between(tail, above, total) for tail, total in zip(tails, totals, strict=False)]
        return central(raw, self._centre, self._unit)

    @np.errstate(all="ignore")
    def from_normal(self, z: Array) -> Array:
        flat = np.ravel(z)
        mass, upper = ndtr(-np.abs(flat)), flat > 0
        below, above = self._below[0], self._above[0]
        count = np.where(upper, np.searchsorted(-above, -mass), np.searchsorted(below, mass))
        panel = np.clip(count - 1, 0, len(self._half) - 1)
        target = np.where(upper, above[panel] - mass, mass - below[panel])
        x = np.empty(len(flat))
        for start in range(0, len(flat), 2048):
            block = slice(start, start + 2048)
            x[block] = self._invert(panel[block], target[block])
        x = self._edges[panel] + self._half[panel] * (x + 1)
        for tail, out, far in (
            (self._tails[0], count == 0, np.where(upper, 1 - mass, mass)),
            (self._tails[1], count == len(below), np.where(upper, mass, 1 - mass)),
        ):
            x[out] = tail.locate(far[out])
        return np.asarray(x.reshape(np.shape(z)))

    def _invert(self, panel: Index, target: Array) -> Array:
        """The `t` with `target` of the panel's mass on its left: Newton, kept in a bracket."""
        integral, density = self._integrals[0][:, panel], self._density[:, panel]
        whole = 2 * integral[1::2].sum(axis=0)
        target = np.clip(target, 0.0, whole)
        low, high = np.full(len(panel), -1.0), np.ones(len(panel))
        t = np.nan_to_num(2 * target / whole - 1)
        for _ in range(60):
            excess = _horner(integral, t) - target
            low, high = np.where(excess < 0, t, low), np.where(excess > 0, t, high)
            new = t - excess / _horner(density, t)
            inside = (new >= low) & (new <= high)
            settled = np.abs(excess) <= 4e-16 * whole
            new = np.where(inside, new, np.where(settled, t, (low + high) / 2))
            settled |= inside & (np.abs(new - t) < 1e-9) | (high - low < 1e-15)
            t = new
            if settled.all():
                break
        return np.asarray(t)
