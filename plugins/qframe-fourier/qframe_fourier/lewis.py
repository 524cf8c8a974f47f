"""Calls and puts to an absolute accuracy, from one Fourier integral and with no table.

For a price of mean 1 whose logarithm has the cumulant `K`, and a strike `exp(k)`, Lewis (2001) has

    E[min(price, strike)] = exp(k / 2) / π  ∫₀^∞ Re exp(K(1/2 + iu) - iuk) / (u² + 1/4) du.

The same for a log-normal price is taken off, which cancels the poles at `u = ±i/2`. What is left is
analytic across the whole strip of `K`, so the trapezoidal rule converges geometrically.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import qframe as qf
from qframe_fourier.cumulant import EPS, Complex, Cumulant

# A rule with a step h adds the time values of strikes 2π / h apart in k. The coarser of two rules
# puts them where the tails have fallen by exp(-_DEPTH), and at least so many deviations away.
_DEPTH, _DEVIATIONS = 22.0, 16.0
# The nodes are doubled between these numbers, until the integral beyond them is negligible.
_FEWEST_NODES, _MOST_NODES, _NEGLIGIBLE = 256, 2**14, 1e-12
# They are laid out in rows of this many, so that a strike needs only two complex exponentials.
_ROW = 32
# Heuristic: the sum loses this many units in the last place of its terms.
_ROUNDING = 100 * EPS


class _Rule(NamedTuple):
    """The weighted integrand at the nodes `step * n`, in rows.

    Attributes:
        log_mean: `K(1)`, by which the logarithm is shifted to give the price a mean of 1.
        deviation: That of the log-normal law which is taken off.
        error: From rounding, and from the integral beyond the nodes.
    """

    step: float
    terms: Complex
    log_mean: float
    deviation: float
    error: float


@functools.lru_cache(maxsize=256)
@np.errstate(all="ignore")
def rule_of(cumulant: Cumulant) -> _Rule | None:
    """`None` if the characteristic function decays too slowly, or the tails are too heavy.

    A law with a density in closed form, as Merton's, has no rule either. Its `K` is given only for
    real `s`, and its characteristic function may rise again after it has died out.
    """
    if cumulant.log_density() is not None:
        return None
    (left, right), log_mean = cumulant.strip, cumulant.log_moment(1)
    # This variance gives the log-normal law the same mean of the price's square root.
    variance = 4 * log_mean - 8 * cumulant.log_moment(0.5)
    if not (0 < variance < np.inf and left < 0 and right > 1):
        return None
    period = max(_DEPTH / min(0.5 - left, right - 0.5), _DEVIATIONS * math.sqrt(variance))
    step, terms = math.pi / period, np.empty(0, complex)
    while len(terms) < _MOST_NODES:
        u = step * np.arange(len(terms), max(2 * len(terms), _FEWEST_NODES))
        s, poles = np.asarray(0.5 + 1j * u, complex), u * u + 0.25
        own, normal = np.exp(cumulant(s) - s * log_mean), np.exp(-variance / 2 * poles)
        terms = np.append(terms, (own - normal) / poles * (step / math.pi))
        beyond = float((np.abs(own) + normal)[-len(u) // 8 :].max() / u[-1])
        if beyond < _NEGLIGIBLE and np.isfinite(terms).all():
            terms[0] /= 2
            rows = terms.reshape(-1, _ROW)
            return _Rule(step, rows, log_mean, math.sqrt(variance), beyond + _ROUNDING)
    return None


@np.errstate(all="ignore")
def time_values(
    cumulant: Cumulant, scale: qf.Real, strike: qf.Real
) -> tuple[qf.Array, qf.Array, qf.Array] | None:
    """As `Univariate.approximate_time_value`, for the price `scale * exp(Y)`."""
    if (rule := rule_of(cumulant)) is None:
        return None
    forward, strike = np.broadcast_arrays(scale * math.exp(rule.log_mean), strike)
    k = np.log(strike / forward).ravel()
    # With n = _ROW * row + column, exp(-i n step k) is the product of a factor for each of the two.
    by_column = np.vander(np.exp(-1j * rule.step * k), _ROW, increasing=True)
    by_row = np.vander(np.exp(-1j * rule.step * _ROW * k), len(rule.terms), increasing=True)
    even, odd = (
        np.einsum("kc,kc->k", by_row @ rule.terms[:, first::2], by_column[:, first::2]).real
        for first in (0, 1)
    )
    root, d = np.exp(k / 2), rule.deviation / 2 - np.abs(k) / rule.deviation
    black = np.exp(np.minimum(k, 0)) * ndtr(d) - np.exp(np.maximum(k, 0)) * ndtr(d - rule.deviation)
    value = np.maximum(black - root * (even + odd), 0.0)
    # The rule on the even nodes alone is off by their gap from the odd ones. Beyond half of its
    # period both rules see another strike's value.
    error = root * (np.abs(even - odd) + rule.error)
    error = np.where(np.abs(k) * rule.step < math.pi / 2, error, np.inf)
    return forward, forward * value.reshape(forward.shape), forward * error.reshape(forward.shape)
