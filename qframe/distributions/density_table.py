"""A density held as one polynomial a panel, with a power law beyond each last panel."""

import functools

import attrs
import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr, ndtri

from qframe.core.types import Array, Index, Mask
from qframe.distributions.cell_moments import REACH, between, central, normal_score
from qframe.numerics.roots import find_root

# A moment whose order is this close to the tail's exponent is taken to diverge.
_DIVERGENCE_MARGIN = 1e-6
# Heuristics for the reach. Panels stop where about 1e-60 of the mass is left, so a power law that
# holds more than the first of these is a real one, and no quantile is trusted beyond the second.
_LEAST_POWER_LAW_MASS = 1e-50
_LEAST_TRUSTED_MASS = 1e-54
# An infinite tail is a true power law if its exponent has settled to this.
_SETTLED_EXPONENT = 1e-10
# At this normal score the probability left out, 6e-16, is of the size of rounding.
_LEAST_REACH = 8.0
# Newton's error after a step this short, in half panels, is about its square: below rounding.
_LAST_STEP = 1e-9
# A density is monotone on most panels, where Newton's method needs no bracket. This many steps
# serve even the steep panels of a tail.
_PLAIN_STEPS = 16
# Quantiles are solved this many at a time, so that their coefficients stay in the CPU's cache.
_BLOCK = 2048


@attrs.frozen
class PowerTail:
    """Beyond `origin + offset`, the mass further out than `x` is `mass * r**power`.

    Here `r = (x - origin) / offset`. The origin is the end of the support (`power` > 0), or the
    middle of the law where that end is infinite (`power` < 0). `relative_error` is that of the
    mass, from the change in the power between the last panels.
    """

    origin: float
    offset: float
    mass: float = 0.0
    power: float = 1.0
    relative_error: float = 0.0

    @property
    def extrapolates(self) -> bool:
        """Heuristic: whether the density follows this power law all the way out."""
        if self.power > 0:
            return self.mass > _LEAST_POWER_LAW_MASS
        return self.relative_error < _SETTLED_EXPONENT

    def moments_beyond(self, x: Array, centre: float, unit: float, order: int) -> list[Array]:
        """`E[Y**k; further out than x]` with `Y = (X - centre) / unit`, for `k` up to `order`."""
        if not self.mass:
            return [np.zeros_like(x)] * (order + 1)
        ratio = (x - self.origin) / self.offset
        ratio = np.clip(ratio, 0.0, 1.0) if self.power > 0 else np.maximum(ratio, 1.0)
        mass, distance = self.mass * ratio**self.power, ratio * self.offset / unit
        # About the origin, the moment of order k is mass * distance**k * power / (power + k).
        first, second = (
            mass * distance**k * self.power / (self.power + k)
            if self.power > 0 or self.power + k < -_DIVERGENCE_MARGIN
            else np.sign(distance) ** k * np.inf
            for k in (1, 2)
        )
        if shift := (self.origin - centre) / unit:
            first, second = first + shift * mass, second + 2 * shift * first + shift**2 * mass
        return [mass, first, second][: order + 1]

    def quantile(self, mass: Array) -> Array:
        """The point with `mass` further out."""
        ratio = np.minimum(mass / self.mass, 1.0) ** (1 / self.power) if self.mass else 1.0
        return np.asarray(self.origin + self.offset * ratio)


def _reach(tails: tuple[PowerTail, PowerTail]) -> float:
    """A power law fitted to a light tail is too heavy, so the reach stops short of it."""
    if all(tail.extrapolates for tail in tails):
        return REACH
    untrusted = max([_LEAST_TRUSTED_MASS] + [tail.mass for tail in tails if tail.power < 0])
    return max(_LEAST_REACH, -float(ndtri(untrusted)))


# A polynomial is held by its coefficients of 1, t, t**2... down the rows, with a column a panel.


@functools.cache
def _legendre_to_powers(size: int) -> Array:
    matrix = np.zeros((size, size))
    for degree in range(size):
        matrix[: degree + 1, degree] = legendre.leg2poly(np.eye(degree + 1)[degree])
    return matrix


def _horner(polynomial: Array, t: Array) -> Array:
    """NumPy's `polyval`, but in place, which is quicker."""
    total = polynomial[-1] * np.ones_like(t)
    for coefficient in polynomial[-2::-1]:
        total *= t
        total += coefficient
    return np.asarray(total)


def _antiderivative(polynomial: Array) -> Array:
    """The integral from -1 to `t`."""
    integral = np.empty((len(polynomial) + 1, polynomial.shape[1]))
    integral[1:] = polynomial / np.arange(1, len(polynomial) + 1)[:, None]
    integral[0] = integral[1::2].sum(axis=0) - integral[2::2].sum(axis=0)
    return integral


def _over_panel(antiderivative: Array) -> Array:
    """Its change from -1 to 1, in which the even powers cancel."""
    return np.asarray(2 * antiderivative[1::2].sum(axis=0))


def _times_line(polynomial: Array, intercept: Array, slope: Array) -> Array:
    """The product with `intercept + slope * t`."""
    zeros = np.zeros((1, len(slope)))
    product = np.vstack([polynomial * intercept, zeros])
    product[1:] += polynomial * slope
    return product


class DensityTable:
    """The `LawFunctions` of a continuous law, from its tabulated density.

    Moments are those of `Y = (X - centre) / unit`. They are summed from both ends, and each
    question is answered from the smaller tail, which keeps its digits.

    Args:
        edges: The `n + 1` edges of the panels.
        series: Legendre coefficients of the density, one column a panel, over `t` in [-1, 1].
        tails: The left and the right tail. With the panels they hold a mass of 1.
        centre: A point in the bulk.
        unit: The width of the bulk.
        precision: The error of the total mass.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        edges: Array,
        series: Array,
        tails: tuple[PowerTail, PowerTail],
        centre: float,
        unit: float,
        precision: float,
    ) -> None:
        self.precision, self.reach = precision, _reach(tails)
        self._edges, self._tails, self._centre, self._unit = edges, tails, centre, unit
        self._half_widths = half = np.diff(edges) / 2
        self._density = _legendre_to_powers(len(series)) @ series * half  # Per unit of t.

        # For k = 0, 1, 2: E[Y**k] from a panel's left edge to t, below each edge, and above it.
        self._integrals: list[Array] = []
        self._below: list[Array] = []
        self._above: list[Array] = []
        left, right = (
            t.moments_beyond(np.array(t.origin + t.offset), centre, unit, 2) for t in tails
        )
        integrand, y_at_middle = self._density, (edges[:-1] - centre + half) / unit
        for k in range(3):
            self._integrals.append(_antiderivative(integrand))
            by_panel = _over_panel(self._integrals[k])
            if k == 0:
                by_panel = np.maximum(by_panel, 0.0)
            self._below.append(np.cumsum(np.r_[left[k], by_panel]))
            self._above.append(np.cumsum(np.r_[right[k], by_panel[::-1]])[::-1])
            integrand = _times_line(integrand, y_at_middle, half / unit)
        self._median_edge = int(np.searchsorted(self._below[0], 0.5))

    @property
    def nbytes(self) -> int:
        arrays = self._density, *self._integrals, *self._below, *self._above
        return sum(array.nbytes for array in arrays)

    def _smaller_tails(self, x: Array, order: int) -> tuple[list[Array], Mask]:
        """`E[Y**k]` over the side of `x` away from the median, and whether that is above."""
        edges_below = np.searchsorted(self._edges, x)
        panel = np.clip(edges_below - 1, 0, len(self._half_widths) - 1)
        t = np.clip((x - self._edges[panel]) / self._half_widths[panel] - 1, -1.0, 1.0)
        above = edges_below > self._median_edge
        moments = []
        for k in range(order + 1):
            integral = self._integrals[k][:, panel]
            left = _horner(integral, t)
            right = _over_panel(integral) - left
            moments.append(
                np.where(above, self._above[k][panel + 1] + right, self._below[k][panel] + left)
            )
        in_left, in_right = x <= self._edges[0], x >= self._edges[-1]
        for tail, in_tail in zip(self._tails, (in_left, in_right), strict=True):
            if in_tail.any():
                far = tail.moments_beyond(x, self._centre, self._unit, order)
                moments = [np.where(in_tail, far[k], moments[k]) for k in range(order + 1)]
        return moments, (above | in_right) & (x > self._edges[0])

    @np.errstate(all="ignore")
    def to_normal(self, x: Array) -> Array:
        (tail,), above = self._smaller_tails(np.asarray(x, float), 0)
        return normal_score(np.where(above, 1 - tail, tail), np.where(above, tail, 1 - tail))

    @np.errstate(all="ignore")
    def cell_moments(self, cuts: Array, order: int) -> list[Array]:
        tails, above = self._smaller_tails(cuts, order)
        median = self._median_edge
        raw = [
            between(tail, above, self._below[k][median] + self._above[k][median])
            for k, tail in enumerate(tails)
        ]
        return central(raw, self._centre, self._unit)

    @np.errstate(all="ignore")
    def from_normal(self, z: Array) -> Array:
        # Find each quantile's panel, and how much of the panel's mass lies on its left.
        scores = np.ravel(z)
        mass, upper = ndtr(-np.abs(scores)), scores > 0
        below, above = self._below[0], self._above[0]
        edges_below = np.where(upper, np.searchsorted(-above, -mass), np.searchsorted(below, mass))
        panel = np.clip(edges_below - 1, 0, len(self._half_widths) - 1)
        on_left = np.where(upper, above[panel] - mass, mass - below[panel])

        t = np.empty(len(scores))
        for start in range(0, len(scores), _BLOCK):
            block = slice(start, start + _BLOCK)
            t[block] = self._place_in_panel(panel[block], on_left[block])
        x = self._edges[panel] + self._half_widths[panel] * (t + 1)

        in_left, in_right = edges_below == 0, edges_below == len(below)
        x[in_left] = self._tails[0].quantile(np.where(upper, 1 - mass, mass)[in_left])
        x[in_right] = self._tails[1].quantile(np.where(upper, mass, 1 - mass)[in_right])
        return np.asarray(x.reshape(np.shape(z)))

    def _place_in_panel(self, panel: Index, on_left: Array) -> Array:
        """The `t` in [-1, 1] that has this much of the panel's mass on its left."""
        cdf, density = self._integrals[0][:, panel], self._density[:, panel]
        mass = _over_panel(cdf)
        target = np.clip(on_left, 0.0, mass)
        # A polynomial may dip below 0 where the density vanishes, and must not turn a step round.
        return find_root(
            lambda t: (_horner(cdf, t) - target, np.maximum(_horner(density, t), 0.0)),
            low=-1.0,
            high=1.0,
            start=np.nan_to_num(2 * target / mass - 1),
            tolerance=_LAST_STEP,
            plain_steps=_PLAIN_STEPS,
        )
