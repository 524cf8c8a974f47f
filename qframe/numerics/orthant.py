"""Draws of a normal vector inside an orthant, by Genz's sequential conditioning.

Write the vector as `mean + L e`, with `L` lower triangular. Given the earlier `e`, each constraint
is a bound on the next one. So draw each `e` inside its bound, and multiply the probabilities of the
bounds into a weight. The weight's mean is the probability of the orthant, however small that is,
and it is a smooth function of the draws. See Genz, "Numerical computation of multivariate normal
probabilities" (1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import erfcx, ndtr, ndtri, owens_t

from qframe.core.types import Array

# A conditional variance below this share of the largest variance is rounding.
_SINGULAR = 1e-13
# Keeps the draw inside an interval of no mass finite. Its weight is 0.
_LEAST_MASS = 1e-300
# A probability within this of 1 has lost too many digits to give a quantile.
_NEAR_ONE = 1e-4
# Stand-ins for a limit of 0, and for one beyond which a normal has no mass that a float can hold.
_LEAST_LIMIT, _ALL = 1e-100, 40.0
# Within this many deviations, a normal density is a float that can be divided by.
_DENSE = 37.0


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def bivariate_cdf(h: Array, k: Array, correlation: Array) -> Array:
    """`P(X < h, Y < k)` for standard normals, to about 1e-16, by formula 2.1 of Owen (1956)."""
    # The formula divides by each limit, and tends to the right value as one goes to 0 or infinity.
    h, k = (np.where(abs(x) > _LEAST_LIMIT, x, _LEAST_LIMIT).clip(-_ALL, _ALL) for x in (h, k))
    root = np.sqrt((1 - correlation) * (1 + correlation)) + _LEAST_LIMIT
    wedges = owens_t(h, (k / h - correlation) / root) + owens_t(k, (h / k - correlation) / root)
    first, second = ndtr(h), ndtr(k)
    # Far in a tail the formula leaves only rounding, which the smaller marginal cuts down.
    joint = (first + second - (h * k < 0)) / 2 - wedges
    return np.asarray(np.clip(joint, 0.0, np.minimum(first, second)))


class Draws(NamedTuple):
    """Standard normal draws `z`, with the mass `above` each, which several orthants can share."""

    z: Array
    above: Array

    @classmethod
    def of(cls, z: Array) -> "Draws":
        z = np.ascontiguousarray(z)
        return cls(z, ndtr(-z))

    def row(self, k: int) -> "Draws":
        return Draws(self.z[k], self.above[k])


class Inside(NamedTuple):
    """Weighted draws `e` in an orthant, with a row for each column of its factor.

    Attributes:
        bounds: The least value that each draw could have had, given the earlier ones.
        masses: The probability of the range that it was drawn in.
    """

    weight: Array
    e: Array
    bounds: Array
    masses: Array


def truncated(draws: Draws, low: Array, high: Array | None = None) -> tuple[Array, Array]:
    """The normal mass between `low` and `high`, and `draws` moved to the same quantile of it."""
    if high is None:
        mass = ndtr(-low)
        above = mass * draws.above
    else:
        # Subtract the smaller tails, which keep their digits.
        mass = np.maximum(np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)), 0.0)
        above = ndtr(-high) + mass * draws.above
    moved = -ndtri(np.maximum(above, _LEAST_MASS))
    if (far_below := above > 1 - _NEAR_ONE).any():
        z, low, part = (np.broadcast_to(v, moved.shape)[far_below] for v in (draws.z, low, mass))
        moved[far_below] = ndtri(np.maximum(ndtr(low) + part * ndtr(z), _LEAST_MASS))
    return mass, moved


@attrs.frozen(eq=False)
class Orthant:
    """The region where every entry of `mean + factor @ e` is positive, for standard normal `e`.

    Attributes:
        order: The original number of each entry, in the order in which they are conditioned.
        factor: Lower triangular, with a column for each dimension in which the vector varies.
    """

    order: Sequence[int]
    mean: Array
    factor: Array

    @classmethod
    def of(cls, mean: Array, cov: Array, order: Sequence[int] | None = None) -> "Orthant":
        """Factor `cov` by Cholesky's method, taking the entries in `order`.

        By default each step takes the constraint that is least likely to hold, given the means of
        the earlier draws. That is the ordering of Gibson, Glasbey and Elston (1994), and it puts
        most of the variation in the first draws. Entries that the others determine come last.
        """
        waiting, columns = list(range(len(mean)) if order is None else order), []
        chosen: list[int] = []
        rest, expected = cov.copy(), mean.copy()
        noise = _SINGULAR * cov.diagonal().max()
        while free := [k for k in waiting if rest[k, k] > noise]:
            scores = expected[free] / np.sqrt(rest[free, free])
            place = int(np.argmin(scores)) if order is None else 0
            column = rest[free[place]] / np.sqrt(rest[free[place], free[place]])
            column[chosen] = 0.0
            rest -= np.outer(column, column)
            expected += column * _hazard(-scores[place])
            waiting.remove(free[place])
            chosen.append(free[place])
            columns.append(column)
        chosen += waiting
        factor = np.reshape(columns, (len(columns), len(mean))).T[chosen]
        return cls(chosen, mean[chosen], np.where(factor**2 > noise, factor, 0.0))

    def draw(self, draws: Draws, shift: Array | None = None) -> Inside:
        """Moves `draws` into the orthant.

        Args:
            draws: Independent, with a row for each column of `factor`. Without the last row, the
                weights are the same, and the last `e` is not drawn.
            shift: Added to the mean, with a row for each entry in its original order.
        """
        rank, count = self.factor.shape[1], draws.z.shape[1]
        weight, (e, lows, masses) = np.ones(count), np.empty((3, rank, count))
        mean = self.mean[:, None] if shift is None else self.mean[:, None] + shift[self.order]
        # An entry that the others determine bounds the last draw that it depends on.
        last_draw = {row: _last_nonzero(self.factor[row]) for row in range(rank, len(self.mean))}
        for row, last in last_draw.items():
            if last < 0:
                weight *= mean[row] > 0

        for k in range(rank):
            low, high = self._bound(k, e[:k], mean[k]), None
            for row in (row for row, last in last_draw.items() if last == k):
                bound = self._bound(row, e[:k], mean[row])
                if self.factor[row, k] > 0:
                    low = np.maximum(low, bound)
                else:
                    high = bound if high is None else np.minimum(high, bound)
            if k < len(draws.z):
                mass, e[k] = truncated(draws.row(k), low, high)
            else:
                mass = ndtr(-low) if high is None else truncated(draws.row(0), low, high)[0]
            weight *= mass
            lows[k], masses[k] = low, mass
        return Inside(weight, e, lows, masses)

    def mean_gradient(self, draws: Draws, inside: Inside, values: Array, slopes: Array) -> Array:
        """The gradient in `mean` of the sum of `values`, by one sweep back through `draw`.

        The orthant has full rank, and the result is in the entries' original order.

        Args:
            inside: What `draw` made of these `draws`.
            values: At each point, its weight times a function of `e`.
            slopes: Its weight times that function's gradient, with a row for each draw.
        """
        (_, e, bounds, masses), diagonal = inside, self.factor.diagonal()
        gradient = np.empty(e.shape)
        for k in reversed(range(len(e))):
            # Raising a bound thins the weight at its hazard rate. It also raises the draw, above
            # which lies a fixed share of the mass above the bound.
            in_draw = slopes[k] + self.factor[k + 1 :, k] @ gradient[k + 1 :]
            thinning = values / (np.sqrt(2 * np.pi) * masses[k] + _LEAST_MASS)
            raising = in_draw * draws.above[k] * np.exp(np.minimum(e[k] ** 2, _DENSE**2) / 2)
            gradient[k] = (thinning - raising) * np.exp(-0.5 * bounds[k] ** 2) / diagonal[k]
        return np.asarray(gradient.sum(axis=1)[np.argsort(self.order)])

    def _bound(self, row: int, earlier: Array, mean: Array) -> Array:
        """The value of the next draw at which entry `row` is 0."""
        loadings, k = self.factor[row], len(earlier)
        total = np.einsum("k,kn->n", loadings[:k], earlier) if k else 0.0
        return np.asarray((total + mean) * (-1 / loadings[k]))

    def loadings_of(self, covariances: Array) -> Array:
        """Another variable's loadings on `e`, from its covariances with the entries."""
        rank = self.factor.shape[1]
        return np.asarray(np.linalg.solve(self.factor[:rank], covariances[self.order[:rank]]))


def _hazard(z: Array) -> Array:
    """`φ(z) / (1 - Φ(z))`, which is also the mean of a standard normal above `z`."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(np.maximum(z, -_DENSE) / np.sqrt(2)))


def _last_nonzero(row: Array) -> int:
    return int(np.flatnonzero(row).max(initial=-1))
