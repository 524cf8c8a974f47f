"""Scans the one-dimensional payoff inside a payoff of a vector, where it will be applied.

The law of a sum or of an extreme has no closed form, so simple laws that span it stand in.
"""

import numpy as np

from qframe.conditioning.factors import matvec
from qframe.core.fields import unchecked
from qframe.core.types import Array, Floats
from qframe.distributions.base import Affine, Univariate
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.integrators.scan import scanned
from qframe.payoffs.base import Payoff

# Heuristic: terms that cancel to first order leave at least this share of their deviation.
_LEAST_DEVIATION = 0.01


def scanned_for_extreme(payoff: Payoff, medians: Array, std: Array, log: bool) -> Payoff:
    """The best or the worst entry is one of the entries, so scan under the law of each."""
    if payoff.verified:
        return payoff
    medians, std = np.broadcast_arrays(medians, std)
    entries = zip(np.moveaxis(medians, -1, 0), np.moveaxis(std, -1, 0), strict=True)
    laws = (_log_normal(m, s, 0.0) if log else unchecked(Normal, m, s) for m, s in entries)
    return scanned(payoff, *laws)


def scanned_for_sum(payoff: Payoff, forwards: Array, cov: Array, shift: Floats) -> Payoff:
    """For `shift` plus log-normal terms with these signed means and this covariance of logarithms.

    One law fits the centre of the sum. The long terms together, at the largest deviation of any
    term, reach as far as its upper tail, and the short ones as far as its lower tail.
    """
    if payoff.verified:
        return payoff
    variances = np.diagonal(cov, axis1=-2, axis2=-1) * (forwards != 0)
    medians, widest = forwards * np.exp(-variances / 2), np.sqrt(variances.max(axis=-1))
    sides = [side(medians, 0.0).sum(axis=-1) for side in (np.maximum, np.minimum)]
    tails = [_log_normal(side, widest, shift) for side in sides if np.any(side)]

    total, gross = medians.sum(axis=-1), np.abs(medians).sum(axis=-1)
    variance = (medians * matvec(cov, medians)).sum(axis=-1)
    std = np.sqrt(np.maximum(variance, (_LEAST_DEVIATION * widest * gross) ** 2))
    if len(tails) == 1:  # The payoff need not be defined on the other side of `shift`.
        return scanned(payoff, _log_normal(total, std / gross, shift), *tails)
    return scanned(payoff, unchecked(Normal, shift + total, std), *tails)


@np.errstate(divide="ignore")
def _log_normal(median: Floats, sigma: Floats, shift: Floats) -> Univariate:
    """The law of `shift + median * exp(sigma Z)`, for a median of any sign."""
    size = unchecked(LogNormal, np.log(np.abs(median)), sigma)
    return unchecked(Affine, size, shift, np.where(median < 0, -1.0, 1.0)[()])
