"""Sums of log-normals: spreads, baskets and averages."""

import math

import attrs
import numpy as np
from scipy import fft

from tests.battery.oracles.one_asset import Lognormal, forward_price
from tests.battery.oracles.quadrature import lattice_mean, normal_density
from tests.battery.oracles.underlying import ROUNDING, MixedLognormal, Truth, finer_of, mp

# Normal scores beyond this hold 1e-15.
REACH = 8.0


@attrs.frozen
class Sum(MixedLognormal):
    """A sum of log-normal terms, whose means `forwards` have either sign."""

    forwards: np.ndarray

    def mean(self):
        return Truth(float(self.forwards.sum()), ROUNDING * np.abs(self.forwards).sum())


@attrs.frozen
class FewTerms(Sum):
    """Two or three terms, with any covariance `cov` of their logarithms.

    The one that varies most given the others is in closed form, and the others are on a lattice.
    """

    cov: np.ndarray

    def average(self, formula, strike):
        order = np.argsort(np.abs(self.forwards) / np.sqrt(np.diag(np.linalg.inv(self.cov))))
        root = np.linalg.cholesky(self.cov[np.ix_(order, order)])
        exposures, std = root[:, :-1], root[-1, -1]

        def given_others(z):
            terms = self.forwards[order] * np.exp(z @ exposures.T - (exposures**2).sum(axis=1) / 2)
            return formula(terms[:, -1], strike - terms[:, :-1].sum(axis=1), std)

        reach = REACH + math.sqrt(self.cov.max())
        aim = 1e-9 if len(order) == 2 else 1e-7  # A lattice in the plane is dear.
        return lattice_mean(given_others, len(order) - 1, reach, aim) + Truth(0, 1e-12)


@attrs.frozen
class CommonFactor(Sum):
    """Any number of independent terms, all multiplied by one log-normal factor.

    Their densities are convolved on an even grid, and the factor is in closed form. `stds` and
    `factor_std` are the deviations of the logarithms.
    """

    stds: np.ndarray
    factor_std: float

    def average(self, formula, strike):
        # A density is narrowest in its lower tail, and the grid must resolve it there.
        widths = np.abs(self.forwards) * self.stds * np.exp(-3 * self.stds)
        step = min(widths.min(), self.factor_std * max(abs(strike), widths.min())) / 2
        return finer_of(*(self._on_grid(formula, strike, h) for h in (step, step / 1.5)))

    def _on_grid(self, formula, strike, step):
        first, masses = 0, []
        for forward, std in zip(self.forwards, self.stds, strict=True):
            ends = forward * np.exp(std * np.array([-REACH, REACH + std]) - std**2 / 2) / step
            nodes = np.arange(math.ceil(ends.min()), math.floor(ends.max()) + 1)
            scores = np.log(nodes * step / forward) / std + std / 2
            masses.append(normal_density(scores) / np.abs(nodes * std))
            first += nodes[0]
        count = sum(map(len, masses))
        size = fft.next_fast_len(count, real=True)
        mass = fft.irfft(math.prod(fft.rfft(each, size) for each in masses), size)[:count]
        values = formula(step * (first + np.arange(count)), strike, self.factor_std)
        return Truth(float(mass @ values), 10 * ROUNDING * np.abs(values).max())


@attrs.frozen
class ArithmeticAverage(MixedLognormal):
    """The Black-Scholes average over `times`, which are positive and rise, and `past` prices.

    With `R` the returns between fixings, the sum to come is `spot R1 (1 + R2 (1 + ...))`, as in
    Carverhill and Clewlow (1990). The law of each bracket's logarithm is carried on an even grid.
    """

    spot: float
    vol: float
    carry: float
    times: list
    past: list

    def mean(self):
        total = self.spot * np.exp(self.carry * np.array(self.times)).sum() + sum(self.past)
        return Truth(float(total), ROUNDING * total) * (1 / (len(self.times) + len(self.past)))

    def average(self, formula, strike):
        return finer_of(*(self._on_grid(formula, strike, density) for density in (1.5, 2.0)))

    def _on_grid(self, formula, strike, density):
        gaps = np.diff(np.r_[0, self.times])
        stds, count = self.vol * np.sqrt(gaps), len(self.times) + len(self.past)
        logs, mass = np.zeros(1), np.ones(1)
        for k in range(len(gaps) - 1, 0, -1):
            centres = logs + self.carry * gaps[k] - stds[k] ** 2 / 2
            step, margin = min(stds[k], stds[k - 1], 0.5) / density, (REACH + 1) * stds[k]
            nodes = step * np.arange((centres[0] - margin) // step, (centres[-1] + margin) // step)
            mass = normal_density((nodes[:, None] - centres) / stds[k]) @ mass * step / stds[k]
            kept = mass * np.exp(np.maximum(nodes - nodes[mass.argmax()], 0)) > 1e-19
            logs, mass = np.logaddexp(0, nodes[kept]), mass[kept]
        forwards = self.spot * np.exp(logs + self.carry * gaps[0]) / count
        value = float(mass @ formula(forwards, strike - sum(self.past) / count, stds[0]))
        return Truth(value, ROUNDING * (len(gaps) * value + count / stds[0]))


def geometric_average(spot, vol, rate, dividend, times, past):
    """The log-normal law of a Black-Scholes geometric average over rising `times` and `past`."""
    count, variance = len(times) + len(past), mp.mpf(vol) ** 2
    logs = [mp.log(forward_price(spot, rate, dividend, t)) - variance * t / 2 for t in times]
    mean = mp.fsum([*logs, *map(mp.log, past)]) / count
    # The sum of min(s, t) over all pairs of times.
    overlap = mp.fsum(mp.mpf(t) * (2 * k + 1) for k, t in enumerate(reversed(times)))
    std = mp.sqrt(variance * overlap) / count
    return Lognormal(mp.exp(mean + std**2 / 2), std)
