"""The density of an average of prices whose logarithm has independent increments.

Let `X_k` be the growth over period `k`, divided by its mean, and `a_k` the share of date `k` in the
forward of the dates from `k` on. The arithmetic average over its forward is `A_1`, where

    A_n = X_n,    A_k = X_k (a_k + (1 - a_k) A_(k+1)).

This is known as the Carverhill-Clewlow recursion. The law of `log A_k` is held as masses on an even
lattice. A step moves them to `log(a + (1 - a) A)`, and adds `log X` by a fast Fourier transform.
A geometric average needs only one transform. The error is the change from a lattice half as fine.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias, final

import attrs
import numpy as np
from scipy import fft

import qframe as qf
from qframe_fourier.cumulant import Complex, Index, chernoff_range

# Maps `s` to `log E[(price / forward)**s]` after one year.
Exponent: TypeAlias = Callable[[Complex], Complex]

# The lattice leaves out tails of exp(-_DEPTH), which is the rounding of its masses. They are
# bounded with the moments of these orders.
_DEPTH = 36.0
_TAIL_ORDERS = np.outer([-1.0, 1.0], np.geomspace(1e-2, 1e6, 200)).ravel()
# The lattice is doubled from the first size, up to the largest, and to a few seconds' work in
# points times dates.
_FIRST_SIZE, _MAX_SIZE, _MAX_WORK = 2**10, 2**15, 2**22
# Doubling stops when the mass and the mean are this close. If they stay further apart than
# _USABLE, the density is too rough for a lattice.
_AIM, _USABLE = 1e-9, 1e-5
# The rounding of the density, as a share of its peak.
_ROUNDING = 2e-15
# As in a non-uniform Fourier transform, a point off the lattice meets these neighbours through a
# Gaussian kernel, of this deviation in steps, whose blur is then divided out of the transform.
_STENCIL, _BLUR = np.arange(-10, 12), 1.4
# That is accurate only in the lower _BAND of the frequencies, so the rest are cut, by the factor
# exp(-_DEPTH * (frequency / band)**_FILTER_ORDER). A sharp cut would make the pole of a short
# period's density ring across the whole lattice.
_BAND, _FILTER_ORDER = 0.5, 16


@final
@attrs.frozen(eq=False)
class PeriodicGrid:
    """`size` even points from `low`, with `high` wrapped round to it."""

    low: float
    high: float
    size: int

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.size

    @property
    def points(self) -> qf.Array:
        return np.linspace(self.low, self.high, self.size, endpoint=False)

    @property
    def orders(self) -> Complex:
        """The `s = -i u` at which the lattice's Fourier transform is `E[exp(s Y)]`."""
        return np.asarray(-2j * np.pi * fft.rfftfreq(self.size, self.step))

    def spread(self, masses: qf.Array, y: qf.Array) -> qf.Array:
        """Share masses at `y` among their neighbours, which blurs them."""
        neighbours, weights = self._kernel(y)
        return np.asarray(np.bincount(neighbours.ravel(), (weights * masses).ravel(), self.size))

    def read(self, values: qf.Array, y: qf.Array) -> qf.Array:
        """The blur of `values` at the points `y`. It interpolates what was `sharpened`."""
        neighbours, weights = self._kernel(y)
        return np.asarray((values[neighbours] * weights).sum(axis=0))

    def sharpened(self, masses: qf.Array, log_transform: Complex | float = 0.0) -> qf.Array:
        """Undo one blur, and add an independent `Y` given `log E[exp(s Y)]` at the `orders`."""
        share = np.linspace(0, 1, self.size // 2 + 1)  # Of the highest frequency.
        gain = (_BLUR * np.pi * share) ** 2 / 2 - _DEPTH * (share / _BAND) ** _FILTER_ORDER
        return np.asarray(fft.irfft(fft.rfft(masses) * np.exp(log_transform + gain)))

    def _kernel(self, y: qf.Array) -> tuple[Index, qf.Array]:
        cell, offset = np.divmod((y - self.low) / self.step, 1.0)
        gaps = (offset - _STENCIL[:, None]) / _BLUR
        neighbours = (cell.astype(np.intp) + _STENCIL[:, None]) % self.size
        return neighbours, np.exp(-gaps * gaps / 2) / (_BLUR * math.sqrt(2 * math.pi))


@final
@attrs.frozen(eq=False)
class Density:
    """The density of the logarithm of an average, from its `masses` on a lattice.

    Attributes:
        changes: How far the masses are from those that a lattice half as fine implies.
        masses_on: Computes them on any lattice, at a cost of one transform for each of the `dates`.
    """

    lattice: PeriodicGrid
    masses: qf.Array
    changes: qf.Array
    masses_on: Callable[[PeriodicGrid], qf.Array]
    dates: int

    @np.errstate(all="ignore")
    def finer(self, max_size: int) -> "Density | None":
        """The same on twice as many points; `None` if that is too many, or too much work."""
        lattice = attrs.evolve(self.lattice, size=2 * self.lattice.size)
        if lattice.size > min(max_size, _MAX_WORK / self.dates):
            return None
        masses = self.masses_on(lattice)
        changes = masses - fft.irfft(fft.rfft(self.masses), lattice.size)
        return Density(lattice, masses, changes, self.masses_on, self.dates)

    @functools.cached_property
    def values(self) -> qf.Array:
        """The density at the points, sharpened for reading."""
        return self.lattice.sharpened(self.masses / self.lattice.step)

    @functools.cached_property
    def errors(self) -> qf.Array:
        return np.asarray((abs(self.changes) + _ROUNDING * self.masses.max()) / self.lattice.step)

    @property
    def distance(self) -> float:
        """A bound on the change in the mass plus that in the mean."""
        return float(self.lattice.step * self.errors @ (1 + np.exp(self.lattice.points)))

    @property
    def rough(self) -> bool:
        """Whether the lattice cannot follow it, so that it is not to be read point by point."""
        return self.distance > _USABLE

    def at(self, y: qf.Array) -> tuple[qf.Array, qf.Array]:
        """The density and its error, inside the lattice."""
        return self.lattice.read(self.values, y), np.interp(y, self.lattice.points, self.errors)

    @property
    def mean_and_deviation(self) -> tuple[float, float]:
        y, masses = self.lattice.points, self.values * self.lattice.step
        mean = float(masses @ y)
        return mean, math.sqrt(max(float(masses @ (y - mean) ** 2), 0.0))


def arithmetic_density(exponent: Exponent, times: qf.Array, forwards: qf.Array) -> Density | None:
    """That of a sum of prices over its mean, given the positive mean of each term."""
    periods, shares = np.diff(times, prepend=0.0), forwards / np.cumsum(forwards[::-1])[::-1]

    def masses_on(lattice: PeriodicGrid) -> qf.Array:
        yearly, growth = exponent(lattice.orders), np.exp(lattice.points)
        masses = lattice.spread(np.ones(1), np.zeros(1))
        for period, share in zip(periods[::-1], shares[::-1], strict=True):
            masses = lattice.spread(masses, np.log(share + (1 - share) * growth))
            masses = lattice.sharpened(masses, period * yearly)
        return masses

    return _refined(masses_on, *_range(exponent, times[-1]), len(times))


def geometric_density(exponent: Exponent, times: qf.Array, powers: qf.Array) -> Density | None:
    """That of `prod (price / forward)**powers`, for positive powers."""
    periods, exposures = np.diff(times, prepend=0.0), np.cumsum(powers[::-1])[::-1]

    def masses_on(lattice: PeriodicGrid) -> qf.Array:
        s = lattice.orders
        total = sum((t * exponent(c * s) for t, c in zip(periods, exposures, strict=True)), 0 * s)
        return lattice.sharpened(lattice.spread(np.ones(1), np.zeros(1)), total)

    low, high = _range(exponent, times[-1])
    return _refined(masses_on, exposures[0] * low, exposures[0] * high, len(times))


@np.errstate(all="ignore")
def _range(exponent: Exponent, years: float) -> tuple[float, float]:
    """Where the log of price over forward stays at all times, by Doob's maximal inequality."""
    values = years * exponent(_TAIL_ORDERS.astype(complex))
    exists = np.isfinite(values) & (values.imag == 0)
    bounds = np.where(exists, np.maximum(values.real, 0), np.inf)
    return chernoff_range(_TAIL_ORDERS, bounds, _DEPTH)


@np.errstate(all="ignore")
def _refined(
    masses_on: Callable[[PeriodicGrid], qf.Array], low: float, high: float, dates: int
) -> Density | None:
    """Double the lattice until the density settles, or proves rough; `None` if floats fail."""
    if not np.isfinite(np.exp(high - low)):
        return None
    lattice = PeriodicGrid(low, high, _FIRST_SIZE)
    masses = masses_on(lattice)
    density = Density(lattice, masses, masses, masses_on, dates)
    while density.distance > _AIM and (finer := density.finer(_MAX_SIZE)):
        density = finer
    return density if math.isfinite(density.distance) else None
