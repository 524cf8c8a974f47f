"""A piecewise affine payoff of an average whose density is too rough for a lattice to follow.

That is so under variance gamma up to a maturity of about `2 nu`. The lattice then holds the density
smoothed over a few steps, which still prices a payoff whose breaks are clear of the rough spot. On
each piece the payoff is `a + b exp(y)`, so its Fourier coefficients have a closed form, and
Parseval's identity gives the expectation.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import final

import attrs
import numpy as np
from scipy import fft

import qframe as qf
from qframe_fourier.average import Density, PeriodicGrid
from qframe_fourier.cumulant import Complex

# Heuristic error: this many times the change from a lattice half as fine. The change oscillates
# with the strike, so it is taken at its largest over shifts of up to a whole period, in steps.
_SAFETY, _PERIOD = 2, 12
# The rounding, as a share of the payoff's largest value on the lattice.
_ROUNDING = 1e-13
# The lattice is doubled until the error is the first share of the payoff's size near its breaks.
# If it stays above the second at the largest size, sampling may do better.
_AIM, _USABLE, _MAX_SIZE = 1e-6, 3e-4, 2**18


@final
@attrs.frozen(eq=False)
class OfRoughAverage(qf.Payoff):
    """`payoff(shift + factor * ratio(x))`, for a path `x` on which `log(ratio)` has `density`."""

    payoff: qf.Payoff
    density: Density
    shift: qf.Real
    factor: qf.Real
    ratio: Callable[[qf.Array], qf.Array]

    def __call__(self, x: qf.Array) -> qf.Array:
        return self._paid(self.ratio(x))

    @property
    def resolution(self) -> float:
        return self.payoff.resolution

    def conditioned(self, law: qf.Distribution) -> Sequence[qf.Expectation] | None:
        """`None` for a payoff that is curved or not verified, or breaks at the rough spot."""
        if not (self.payoff.verified and self.payoff.regularity.piecewise_affine):
            return None
        ratios = (np.asarray(self.payoff.breaks, float) - self.shift) / self.factor
        breaks, density = np.log(ratios[ratios > 0]), self.density
        ends = density.lattice.low, density.lattice.high
        edges = np.unique(np.clip([*ends, *breaks], *ends))
        centre, width = density.mean_and_deviation
        near = np.add.outer([centre, *edges[1:-1]], [-width, width]).ravel()
        size = np.abs(self._paid(np.exp(near))).max()
        rounding = _ROUNDING * np.abs(self._paid(np.exp(edges))).max()

        value, error = self._mean(density, edges)
        while error > _AIM * size + rounding and (finer := density.finer(_MAX_SIZE)):
            density = finer
            value, error = self._mean(density, edges)
        if not error <= _USABLE * size + rounding:
            return None
        return [qf.Expectation(_Known(value, error + rounding), qf.Normal(), scale=self.factor)]

    def _mean(self, density: Density, edges: qf.Array) -> tuple[float, float]:
        """The expectation of the payoff, which is affine between these `edges`, and its error."""
        lattice = density.lattice
        coefficients = sum(self._coefficients(lattice, *ends) for ends in itertools.pairwise(edges))
        # Entry `m` of each is for the density shifted by `m` steps.
        transforms = fft.rfft([density.masses, density.changes])
        values, changes = fft.irfft(transforms * coefficients) / lattice.step
        return values[0], _SAFETY * np.abs(changes[np.arange(-_PERIOD, _PERIOD + 1)]).max()

    def _paid(self, ratios: qf.Array) -> qf.Array:
        return self.payoff.values_and_errors(self.shift + self.factor * ratios)[0]

    def _coefficients(self, lattice: PeriodicGrid, start: float, end: float) -> Complex:
        """`∫ payoff exp(i u (y - low)) dy` over one piece, at the lattice's frequencies `u`."""
        inside = np.linspace(math.exp(start), math.exp(end), 4)[1:3]
        paid = self._paid(inside)
        slope = (paid[1] - paid[0]) / ((inside[1] - inside[0]) or 1.0)
        iu, length = -lattice.orders, end - start
        of_one = np.append(length, np.expm1(iu[1:] * length) / iu[1:])
        of_ratio = math.exp(start) * np.expm1((1 + iu) * length) / (1 + iu)
        phase = np.exp(iu * (start - lattice.low))
        return np.asarray(phase * ((paid[0] - slope * inside[0]) * of_one + slope * of_ratio))


@final
@attrs.frozen(eq=False)
class _Known(qf.Payoff):
    """A constant, with its error."""

    verified = True
    value: float
    error: float

    def __call__(self, x: qf.Array) -> qf.Array:
        return np.full(np.shape(x), self.value)

    def values_and_errors(self, x: qf.Array) -> tuple[qf.Array, qf.Array]:
        return self(x), np.full(np.shape(x), self.error)

    @property
    def regularity(self) -> qf.Regularity:
        return qf.Regularity(continuous=True, smoothness=math.inf)
