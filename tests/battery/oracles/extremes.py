"""The best and the worst of several log-normal prices, and joint events of normals."""

import math

import attrs
import numpy as np
from scipy.special import ndtr, owens_t

from tests.battery.oracles.quadrature import integral, normal_integral, normal_lattice
from tests.battery.oracles.underlying import ROUNDING, Truth, Underlying, finer_of

# Normal scores beyond this hold 3e-14.
REACH = 7.5
TRUNCATION = 1e-12


def factor_correlation(loadings):
    """The correlations of normals that have a row each of `loadings` on independent factors."""
    loadings = np.reshape(loadings, (len(loadings), -1))
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1)
    return correlation


def bivariate_below(h, k, rho):
    """`P(X < h, Y < k)` for standard normals, by Owen's (1956) T function."""
    h, k = (np.where(x == 0, 1e-100, x) for x in (h, k))
    root = math.sqrt(1 - rho * rho)
    wedges = owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - wedges


def all_positive(mean, cov):
    """The probability that two or three normals are all positive."""
    stds = np.sqrt(np.diag(cov))
    limits, rho = mean / stds, cov / np.outer(stds, stds)
    rounding = Truth(0, ROUNDING * (1 + 1 / stds.min()))
    if len(mean) == 2:
        return rounding + float(bivariate_below(*limits, rho[0, 1]))
    roots = np.sqrt(1 - rho[0, 1:] ** 2)
    partial = (rho[1, 2] - rho[0, 1] * rho[0, 2]) / roots.prod()

    def given_first(z):
        h, k = (limits[1:, None] - rho[0, 1:, None] * z) / roots[:, None]
        return (z < limits[0]) * bivariate_below(h, k, partial)

    return rounding + normal_integral(given_first, [limits[0]], floor=1.0)


def all_below(limits, loadings, fineness=1.0, reach=REACH, negated=False):
    """`P(X < limit)` for each row of `limits`, where `X` has the `factor_correlation`.

    Given the factors, it is a product. If `negated`, this gives 1 less it, to full precision.
    """
    loadings = np.reshape(loadings, (len(loadings), -1))
    residual = np.sqrt(1 - (loadings**2).sum(axis=1))
    slopes = loadings / residual[:, None]
    # The lattice's error is about exp(-2 π² / (step² (1 + |slopes|²))), here 1e-10.
    step = 0.92 / math.sqrt(1 + np.linalg.norm(slopes, 2) ** 2) / fineness
    nodes, weights = normal_lattice(loadings.shape[1], step, reach)
    joint = 0.0 if negated else 1.0
    for limit, shift in zip((limits / residual).T, slopes @ nodes.T, strict=True):
        scores = limit[:, None] - shift
        joint = joint + (1 - joint) * ndtr(-scores) if negated else joint * ndtr(scores)
    return joint @ weights


def on_two_lattices(truth_at):
    return finer_of(truth_at(1.0), truth_at(1.2)) + Truth(0, TRUNCATION)


@attrs.frozen
class Extreme(Underlying):
    """The best of the prices if `sign` is 1, and the worst if it is -1."""

    sign: int
    forwards: np.ndarray
    stds: np.ndarray


@attrs.frozen
class ExtremeOfFew(Extreme):
    """Two or three prices with any `correlation`, by Stulz (1982) and Johnson (1987)."""

    correlation: np.ndarray

    def _logs(self, strike):
        """The mean and the covariance of `log(prices / strike)`."""
        cov = self.correlation * np.outer(self.stds, self.stds)
        return np.log(self.forwards / strike) - self.stds**2 / 2, cov

    def above(self, strike):
        mean, cov = self._logs(strike)
        joint = all_positive(-self.sign * mean, cov)
        return joint if self.sign < 0 else Truth(1) - joint

    def call(self, strike):
        (mean, cov), total = self._logs(strike), self.above(strike) * -strike
        identity = np.eye(len(mean))
        for k, forward in enumerate(self.forwards):
            # With price k as the numeraire: it is the extreme, and it is above the strike.
            rows = self.sign * (identity[k] - identity)
            rows[k] = identity[k]
            total += all_positive(rows @ (mean + cov[k]), rows @ cov @ rows.T) * float(forward)
        return total

    def mean(self):
        return self.call(1e-30)


@attrs.frozen
class ExtremeOnFactors(Extreme):
    """Any number of prices with `loadings` on one or two factors.

    An option is the integral of the distribution function beyond its strike.
    """

    loadings: np.ndarray

    def _above(self, logs, fineness):
        scores = (logs[:, None] - np.log(self.forwards)) / self.stds + self.stds / 2
        reach = REACH + self.stds.max()
        return all_below(self.sign * scores, self.loadings, fineness, reach, negated=self.sign > 0)

    def above(self, strike):
        return on_two_lattices(lambda fineness: Truth(self._above(np.log([strike]), fineness)[0]))

    def _range(self):
        """Logarithms between which the extreme lies."""
        centres, extreme = np.log(self.forwards), np.max if self.sign > 0 else np.min
        margins = self.stds * (REACH + self.stds / 2)
        return extreme(centres - margins), extreme(centres + margins)

    def _area(self, height, low, high):
        """The integral of `height(P(extreme > x))` over `x` from `exp(low)` to `exp(high)`."""
        if low >= high:
            return Truth(0, TRUNCATION * self.forwards.max())
        edges = np.linspace(low, high, 2 + int((high - low) / (6 * self.stds.min())))

        def at(fineness):
            def integrand(logs):
                return height(self._above(logs, fineness)) * np.exp(logs)

            return integral(integrand, edges, aim=1e-9, floor=self.forwards.max() * self.stds.min())

        return on_two_lattices(at) + Truth(0, TRUNCATION * self.forwards.max())

    def call(self, strike):
        low, high = self._range()
        sure = max(math.exp(low) - strike, 0)
        return self._area(lambda above: above, max(low, math.log(strike)), high) + sure

    def put(self, strike):
        low, high = self._range()
        sure = max(strike - math.exp(high), 0)
        return self._area(lambda above: 1 - above, low, min(high, math.log(strike))) + sure
