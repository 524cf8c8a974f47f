"""Expectations under SciPy's laws, by routes that use neither their densities nor their masses."""

import numpy as np
from scipy.special import ndtr, ndtri

from tests.battery.oracles.quadrature import normal_integral
from tests.battery.oracles.underlying import ROUNDING, Truth

# SciPy's quantiles are taken to be this good, relative to the size of the payoff.
QUANTILE_ACCURACY = 1e-13


def by_quantiles(f, law, breaks):
    """`E[f(X)]` as the integral of `f` of the quantile. Both are smooth between `breaks`."""

    def at_score(z):
        x = np.empty_like(z)
        x[z < 0], x[z >= 0] = law.ppf(ndtr(z[z < 0])), law.isf(ndtr(-z[z >= 0]))
        return f(x)

    breaks = np.array(breaks, float)
    scores = np.where(law.cdf(breaks) < 0.5, ndtri(law.cdf(breaks)), -ndtri(law.sf(breaks)))
    size = float(np.abs(at_score(np.linspace(-2, 2, 9))).max() + abs(law.median()))
    return normal_integral(at_score, scores, 11.0, size) + Truth(0, QUANTILE_ACCURACY * size)


def by_masses(f, atoms, masses):
    """`E[f(X)]`, with masses in proportion to `masses`."""
    terms = f(np.asarray(atoms, float)) * masses / np.sum(masses)
    return Truth(float(terms.sum()), float(ROUNDING * np.abs(terms).sum()) + 1e-30)


def by_ratios(f, first, last, ratio):
    """`E[f(X)]` on the integers from `first` to `last`, given `ratio(k) = p(k + 1) / p(k)`."""
    atoms = np.arange(first, last + 1).astype(np.longdouble)
    logs = np.r_[0, np.cumsum(np.log(ratio(atoms[:-1])))]
    truth = by_masses(f, atoms, np.exp(logs - logs.max()))
    drift = float(np.finfo(np.longdouble).eps * np.sqrt(len(atoms)) * np.ptp(logs))
    return truth + Truth(0, truth.error * drift / ROUNDING)
