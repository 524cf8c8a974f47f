"""The delta and the gamma of a piecewise affine payoff, under a normal or a log-normal law.

They are in the forward `F`, and are not discounted. With `d` the usual `d₁` of a break, `s` the
deviation, `w = F s`, and `P` the probabilities under the asset's own measure:

    delta = Σ slope P(piece) + Σ jump φ(d - s) / w
    gamma = Σ kink φ(d) / w - Σ jump φ(d - s) d / w².

Under a normal law `d = (F - break) / s`, `w = s`, and `d - s` becomes `d`.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.types import EPS, Array
from qframe.distributions.base import BlackForm
from qframe.distributions.cell_moments import normal_density, normal_masses
from qframe.integrators.exact import piece_slopes, sorted_breaks
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate

# Beyond this many deviations a normal density is 0 in floats.
_FAR = 40.0
# The relative rounding of a slope, a jump or a normal probability.
_ROUNDING = 16 * EPS
# Slopes that a scan found are differences of values about a deviation apart, with this rounding.
_FOUND_ROUNDING = 256 * EPS


class Pieces(NamedTuple):
    """A piecewise affine payoff, with its breaks or its pieces in order on the first axis.

    Attributes:
        jumps: `None` if it is continuous.
        inferred: A scan found them.
    """

    breaks: Array
    slopes: Array
    jumps: Array | None
    inferred: bool

    @classmethod
    def of(cls, payoff: Payoff, axes: int) -> "Pieces":
        """With `axes` more axes, which broadcast against trades."""
        breaks, declared = sorted_breaks(payoff, axes), payoff.regularity
        if len(breaks) == 1 and declared.slopes:
            ends = np.array(np.broadcast_arrays(*declared.slopes), float)
            slopes = ends.reshape(2, *(1,) * (axes + 1 - ends.ndim), *ends.shape[1:])
        else:
            slopes = piece_slopes(payoff, breaks)
        jumps = None if declared.continuous or not len(breaks) else _jumps(payoff, breaks, slopes)
        return cls(breaks, slopes, jumps, declared.inferred)

    @property
    def kinks(self) -> Array:
        return np.asarray(self.slopes[1:] - self.slopes[:-1])


def _jumps(payoff: Payoff, breaks: Array, slopes: Array) -> Array:
    """Each is read off the lines on its two sides. A repeated break has its jump once."""
    span = np.abs(breaks).max(axis=0, keepdims=True) + 1
    edges = np.concatenate([breaks[:1] - span, breaks, breaks[-1:] + span])
    middles = (edges[:-1] + edges[1:]) / 2
    values = evaluate(payoff, middles)
    left = values[:-1] + slopes[:-1] * (breaks - middles[:-1])
    right = values[1:] + slopes[1:] * (breaks - middles[1:])
    size = np.abs(values) + np.abs(slopes) * span
    return np.where(np.abs(right - left) > _ROUNDING * (size[:-1] + size[1:]), right - left, 0.0)


class Slopes(NamedTuple):
    """A delta and a gamma, or their errors."""

    delta: Array
    gamma: Array


@np.errstate(all="ignore")
def affine_slopes(pieces: Pieces, form: BlackForm) -> tuple[Slopes, Slopes]:
    """The formulas above, and the effect of rounding on them."""
    forward, s, log, shift = form
    strikes = pieces.breaks - shift
    if log:
        log_forward = np.log(forward)
        d, width = (log_forward - np.log(np.maximum(strikes, 0.0))) / s + s / 2, forward * s
        doubt = EPS * (4 + 3 * np.abs(log_forward) + s * s + np.abs(shift / forward)) / s
    else:
        d, width = (forward - strikes) / s, s
        doubt = 4 * EPS * np.abs(forward) / s
    d = d.clip(-_FAR - s * log, _FAR + s * log)
    # What rounding does to `d`, and so in proportion to a density there.
    doubt = doubt + 4 * EPS * np.abs(d)
    share = _ROUNDING + (1 + np.abs(d) + s * log) * doubt
    precision = _ROUNDING + (
        _FOUND_ROUNDING * (1 + np.abs(forward / width)) if pieces.inferred else 0
    )

    terms, bends = pieces.slopes * normal_masses(-d), pieces.kinks * normal_density(d)
    delta, gamma = terms.sum(axis=0), bends.sum(axis=0) / width
    bends = np.abs(bends)
    delta_error = precision * np.abs(terms).sum(axis=0) + (bends * doubt).sum(axis=0)
    gamma_error = (bends * (share + precision)).sum(axis=0) / width
    if pieces.jumps is not None:
        crossing = pieces.jumps * normal_density(d - s * log) / width
        delta, gamma = delta + crossing.sum(axis=0), gamma - (crossing * d).sum(axis=0) / width
        crossing, share = np.abs(crossing), share + precision
        delta_error = delta_error + (crossing * share).sum(axis=0)
        gamma_error = gamma_error + (crossing * (np.abs(d) * share + doubt)).sum(axis=0) / width
    return Slopes(delta, gamma), Slopes(delta_error, gamma_error)
