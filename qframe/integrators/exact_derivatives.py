"""The delta and the gamma of a piecewise affine payoff, under a normal or a log-normal law.

They are in the forward `F`, and are not discounted. With `d` the usual `d₁` of a break, `s` the
deviation, `w = F s`, and `P` the probabilities under the asset's own measure:

    delta = Σ slope P(piece) + Σ jump φ(d - s) / w
    gamma = Σ kink φ(d) / w - Σ jump φ(d - s) d / w².

Under a normal law `d = (F - break) / s`, `w = s`, and `d - s` becomes `d`.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.types import EPS, Array, Floats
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


class _Terms(NamedTuple):
    """Those of the formulas above, with the pieces or the breaks on the first axis.

    Attributes:
        held: Each `slope P(piece)`.
        bends: Each `kink φ(d)`.
        crossings: Each `jump φ(d - s) / w`; `None` without jumps.
    """

    d: Array
    width: Floats
    held: Array
    bends: Array
    crossings: Array | None

    @classmethod
    def of(cls, pieces: Pieces, form: BlackForm) -> "_Terms":
        forward, s, log, shift = form
        strikes = pieces.breaks - shift
        if log:
            d = (np.log(forward) - np.log(np.maximum(strikes, 0.0))) / s + s / 2
        else:
            d = (forward - strikes) / s
        d, width = d.clip(-_FAR - s * log, _FAR + s * log), forward * s if log else s
        held, bends = pieces.slopes * normal_masses(-d), pieces.kinks * normal_density(d)
        if pieces.jumps is None:
            return cls(d, width, held, bends, None)
        return cls(d, width, held, bends, pieces.jumps * normal_density(d - s * log) / width)

    def summed(self) -> Slopes:
        delta, gamma = self.held.sum(axis=0), self.bends.sum(axis=0)
        if self.crossings is not None:
            delta = delta + self.crossings.sum(axis=0)
            gamma = gamma - (self.crossings * self.d).sum(axis=0)
        return Slopes(delta, gamma / self.width)


@np.errstate(all="ignore")
def affine_slopes(pieces: Pieces, form: BlackForm) -> Slopes:
    """The formulas above."""
    return _Terms.of(pieces, form).summed()


@np.errstate(all="ignore")
def affine_slopes_and_errors(pieces: Pieces, form: BlackForm) -> tuple[Slopes, Slopes]:
    """The formulas above, and the effect of rounding on them."""
    forward, s, log, shift = form
    d, width, held, bends, crossings = terms = _Terms.of(pieces, form)
    # What rounding does to `d`, and so in proportion to a density there.
    if log:
        d_error = EPS * (4 + 3 * np.abs(np.log(forward)) + s * s + np.abs(shift / forward)) / s
    else:
        d_error = 4 * EPS * np.abs(forward) / s
    d_error = d_error + 4 * EPS * np.abs(d)
    precision = _ROUNDING + (
        _FOUND_ROUNDING * (1 + np.abs(forward / width)) if pieces.inferred else 0
    )
    share, bends = _ROUNDING + precision + (1 + np.abs(d) + s * log) * d_error, np.abs(bends)

    delta_error = precision * np.abs(held).sum(axis=0) + (bends * d_error).sum(axis=0)
    gamma_error = (bends * share).sum(axis=0)
    if crossings is not None:
        crossings = np.abs(crossings)
        delta_error = delta_error + (crossings * share).sum(axis=0)
        gamma_error = gamma_error + (crossings * (np.abs(d) * share + d_error)).sum(axis=0)
    return terms.summed(), Slopes(delta_error, gamma_error / width)
