"""The prices of one asset at several dates, and payoffs of their averages in one dimension."""

import functools
import math
from collections.abc import Sequence
from typing import Protocol, final

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.average import Density, arithmetic_density, geometric_density
from qframe_fourier.cumulant import Complex
from qframe_fourier.rough_average import OfRoughAverage
from qframe_fourier.step import Step

# The probability that lies outside a lattice, with a margin.
_LEFT_OUT = 1e-15
# Heuristic: `_OfAverage` makes no region of the average more than this many times rarer.
_MAX_LIKELIHOOD_RATIO = 4
# Steps whose lengths agree to this many digits differ by rounding, and are drawn together.
_SAME_STEP_DIGITS = 11


class Increments(Protocol):
    """What a path needs of a model with independent increments; see `Levy`."""

    def law(self, maturity: qf.Real) -> qf.Univariate: ...
    def exponent(self, s: Complex) -> Complex: ...
    def conditional_normal(self, z: qf.Array, years: float) -> tuple[qf.Array, qf.Array]: ...


@final
@attrs.frozen(eq=False)
class Path(qf.Multivariate):
    """The prices at `times`, whose means are `forwards`."""

    model: Increments
    times: qf.Times
    forwards: qf.Vector

    @property
    def marginals(self) -> Sequence[qf.Univariate]:
        return [self.model.law(time) for time in self.times]

    @property
    def dimension(self) -> int:
        return len(self.times)

    @property
    def drivers(self) -> Sequence[qf.Univariate]:
        return (qf.Normal(),) * (2 * len(self.times))

    def from_normal(self, z: qf.Array) -> qf.Array:
        return self.transform(z)

    def transform(self, draws: qf.Array) -> qf.Array:
        # Each date takes two draws: one for the jumps or the clock, and one given those.
        diffusion, jumps = draws.T[::2], draws.T[1::2]
        moves = np.empty(jumps.shape)
        for dates, step in self._steps:
            mean, variance = step(jumps[dates])
            moves[dates] = mean + np.sqrt(variance) * diffusion[dates]
        return np.asarray(self.forwards * np.exp(moves.cumsum(axis=0).T))

    @functools.cached_property
    def _steps(self) -> list[tuple[list[int], Step]]:
        """Each length of step, with the dates that have it."""
        years = np.diff(self.times, prepend=0.0)
        lengths = np.round(np.log(years), _SAME_STEP_DIGITS)
        groups = [np.flatnonzero(lengths == length).tolist() for length in np.unique(lengths)]
        return [(rows, Step(self.model.conditional_normal, years[rows[0]])) for rows in groups]

    def conditioned_sum(
        self, payoff: qf.Payoff, weights: qf.Array, shift: qf.Real
    ) -> Sequence[qf.Expectation] | None:
        if weights.ndim > 1 or not np.all(weights > 0):
            return None
        density = arithmetic_density(self.model.exponent, self.times, weights * self.forwards)
        factor = weights @ self.forwards
        if density and density.rough:
            ratio = functools.partial(_weighted_sum, weights / factor)
            return [qf.Expectation(OfRoughAverage(payoff, density, shift, factor, ratio), self)]
        return density and _on_one_draw(payoff, density, shift, factor)

    def conditioned_product(
        self, payoff: qf.Payoff, powers: qf.Array, shift: qf.Real
    ) -> Sequence[qf.Expectation] | None:
        if powers.ndim > 1 or not np.all(powers > 0):
            return None
        density = geometric_density(self.model.exponent, self.times, powers)
        factor = np.exp(shift + powers @ np.log(self.forwards))
        if density and density.rough:
            ratio = functools.partial(_product_of_powers, powers, self.forwards)
            return [qf.Expectation(OfRoughAverage(payoff, density, 0.0, factor, ratio), self)]
        return density and _on_one_draw(payoff, density, 0.0, factor)


def _weighted_sum(weights: qf.Array, prices: qf.Array) -> qf.Array:
    return prices @ weights


def _product_of_powers(powers: qf.Array, forwards: qf.Array, prices: qf.Array) -> qf.Array:
    return np.asarray(np.prod((prices / forwards) ** powers, axis=-1))


def _on_one_draw(
    payoff: qf.Payoff, density: Density, shift: qf.Real, factor: qf.Real
) -> list[qf.Expectation]:
    centre, width = density.mean_and_deviation
    # A lattice has an absolute error, so a far strike's price is judged beside the forward.
    average = _OfAverage(payoff, density, shift, factor, centre, width)
    return [qf.Expectation(average, qf.Normal(), scale=factor)]


@final
@attrs.frozen(eq=False)
class _OfAverage(qf.Payoff):
    """`payoff(shift + factor * exp(y))` times a likelihood ratio, at `y = centre + width sinh(z)`.

    The ratio is that of `density` to the law of this `y` for a normal `z`, whose tails are heavier.
    The errors allow for a payoff as large as `factor` in the tails that the lattice leaves out.
    """

    payoff: qf.Payoff
    density: Density
    shift: qf.Real
    factor: qf.Real
    centre: float
    width: float

    def __call__(self, x: qf.Array) -> qf.Array:
        return self.values_and_errors(x)[0]

    def values_and_errors(self, x: qf.Array) -> tuple[qf.Array, qf.Array]:
        lattice = self.density.lattice
        z = np.clip(x, self._draw_at(lattice.low), self._draw_at(lattice.high))
        y = self.centre + self.width * np.sinh(z)
        paid = self.payoff.values_and_errors(self.shift + self.factor * np.exp(y))[0]
        density_of_y = np.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * self.width * np.cosh(z))
        weighted = np.where(z == x, paid / density_of_y, 0.0)
        density, error = self.density.at(y)
        return weighted * density, np.abs(weighted) * error + _LEFT_OUT * self.factor

    @property
    def breaks(self) -> Sequence[qf.Real]:
        growths = [(point - self.shift) / self.factor for point in self.payoff.breaks]
        return [self._draw_at(math.log(growth)) for growth in growths if growth > 0]

    @property
    def verified(self) -> bool:  # type: ignore[override]
        return self.payoff.verified

    @property
    def resolution(self) -> float:
        own = self.payoff.resolution
        return own if own == 1 else own / _MAX_LIKELIHOOD_RATIO

    def _draw_at(self, y: float) -> float:
        return math.asinh((y - self.centre) / self.width)
