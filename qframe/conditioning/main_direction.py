"""Conditions a sum of log-normals on all but its main direction.

The logarithms are written `mean + slopes * Z + loadings @ z`. Along `Z` every term rises, so given
`z` the sum meets each break once, and a piecewise affine payoff has a closed form. This is the
conditioning of Choi, "Sum of all Black-Scholes-Merton models" (2018).
"""

import math

import attrs
import numpy as np

from qframe.conditioning.conditional import INNER_PRECISION, SMOOTHING
from qframe.conditioning.factors import (
    OnFactors,
    assets_first,
    correlations_like,
    correlations_with,
    matvec,
    remaining_loadings,
    standard_law,
)
from qframe.core.batch import batch_shape
from qframe.core.fields import replaced, unchecked
from qframe.core.types import Array, Floats, Mask, Real, Vector
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.cell_moments import normal_masses
from qframe.distributions.correlation import split_covariance
from qframe.distributions.lognormal_sum import LogNormalSum
from qframe.integrators.exact import piece_slopes, sorted_breaks
from qframe.payoffs.base import Payoff

# Past this many assets, integrating a curved payoff at every point costs more than it gains.
_MAX_CURVED_ASSETS = 5
# Product grids and samples need fewer digits from an inner integral than a rule in one dimension.
_PRECISION_IN_SEVERAL = 1e-10
# A term whose correlation with the main direction is below this barely rises along it.
_BARELY_RISES = 0.01
# The direction is then tilted until each term has this share of the largest correlation.
_TILTED_SHARE = 0.1
# Heuristic: the error of Sobol points comes from about this many deviations out.
_TAIL_DEVIATIONS = 1.25
# The result bends gently if the deviation that is left is below this share of that along `Z`. In
# trials on baskets of any signs and correlations, sparse grids began to miss regions at 0.25.
_GENTLE = 0.18


@attrs.frozen(eq=False)
class MainDirectionSplit:
    """Terms with the means `forwards`, whose logarithms have `cov`, and their `slopes` on `Z`."""

    cov: Array
    forwards: Array
    slopes: Array

    @classmethod
    def of(cls, cov: Array, forwards: Array) -> "MainDirectionSplit":
        """Take for `Z` the sum's gradient, tilted if need be so that every term rises along it.

        The slopes are 0 if no direction does that, as for two long assets of correlation -1.
        """
        std, correlation = split_covariance(cov)
        signs = np.sign(forwards * std)
        main = correlations_with(correlation, forwards * std)
        lagging = np.any((signs * main < _BARELY_RISES) & (signs != 0), axis=-1, keepdims=True)
        if lagging.any():
            least = _TILTED_SHARE * (np.abs(main).max(axis=-1, keepdims=True) + _BARELY_RISES)
            wanted = np.where(signs != 0, signs * np.maximum(signs * main, least), main)
            tilted = correlations_like(correlation, wanted)
            all_rise = np.all(signs * tilted >= 0, axis=-1, keepdims=True)
            main = np.where(lagging, tilted * all_rise, main)
        return cls(cov, forwards, main * std)

    @property
    def keeps_breaks(self) -> Mask:
        """Whether too little is integrated out to smooth a break."""
        along, left = self._deviations()
        return np.asarray(along <= SMOOTHING * left)

    def _deviations(self) -> tuple[Array, Array]:
        """The sum's deviation along `Z`, and what is left, with `exp(rest) - 1` to second order."""
        rest = self.cov - self.slopes[..., :, None] * self.slopes[..., None, :]
        left = np.abs(self.forwards * matvec(rest + rest * rest / 2, self.forwards)).sum(axis=-1)
        return (self.forwards * self.slopes).sum(axis=-1), np.sqrt(left)

    def conditional(self, payoff: Payoff, shift: Floats) -> tuple[Payoff, Distribution] | None:
        """`E[payoff(shift + sum) | z]` and the law of `z`; `None` if that is not worth its cost."""
        assets, declared = self.forwards.shape[-1], payoff.regularity
        sharp, curved = np.all(self.keeps_breaks), not declared.piecewise_affine
        if curved and assets > (2 if sharp else _MAX_CURVED_ASSETS):
            return None
        loadings = remaining_loadings(self.cov, self.slopes, np.abs(self.forwards))
        slopes = self.slopes * (self.forwards != 0)
        medians = self.forwards * np.exp(-(slopes**2 + (loadings**2).sum(axis=-1)) / 2)
        along, left = self._deviations()
        given = _GivenRest.of(
            payoff,
            min(declared.smoothness, 1) if sharp else math.inf,
            loadings=loadings,
            medians=medians,
            slopes=slopes,
            shift=shift,
            control=np.zeros(assets),
            control_mean=0.0,
            room=_GENTLE * along - left,
        )
        if sharp and assets == 2:
            given = given.with_cuts()
        elif not curved:
            given = _with_control(given, self.forwards)
        return given, standard_law(assets - 1)


@attrs.frozen(eq=False)
class _GivenRest(OnFactors):
    """`E[payoff(sum) | z]`, less a control variate of mean 0.

    With `growth = exp(loadings @ z)`, the sum is `shift + sum_k medians growth exp(slopes Z)`, and
    the control variate is `control @ growth - control_mean`. `room` is how much more deviation `z`
    could give the sum while the result still bends gently.
    """

    verified = True
    medians: Vector
    slopes: Vector
    shift: Real
    control: Vector
    control_mean: Real
    room: Real

    @property
    def nearly_polynomial(self) -> Mask:
        return np.asarray(self.room > 0)

    def given(self, z: Array) -> Univariate:
        return self._law(np.exp(self.moves(z)))

    def _law(self, growth: Array) -> Univariate:
        terms = np.moveaxis(assets_first(self.medians, growth) * growth, 0, -1)
        return unchecked(LogNormalSum, terms, self.slopes, self.shift)

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        growth = np.exp(self.moves(x))
        precision = INNER_PRECISION if self.loadings.shape[-1] == 1 else _PRECISION_IN_SEVERAL
        values, errors, _ = self.mean_under(self._law(growth), precision)
        control = (assets_first(self.control, growth) * growth).sum(axis=0)
        return values - control + self.control_mean, errors


def _with_control(given: _GivenRest, forwards: Array) -> _GivenRest:
    """Take off the payoff's linear growth in each asset, which Sobol points resolve worst.

    Their error comes from the tails, so each coefficient is the payoff's delta after that asset has
    moved out there. That choice is a heuristic: any coefficient leaves the expectation as it is.
    """
    breaks = sorted_breaks(given.payoff, len(batch_shape(given)))
    at_forwards = forwards * np.exp(-(given.slopes**2) / 2)
    break_draws = unchecked(LogNormalSum, at_forwards, given.slopes, given.shift).to_normal(breaks)
    own_move = _TAIL_DEVIATIONS * np.sign(forwards) * np.linalg.norm(given.loadings, axis=-1)
    chances = normal_masses(break_draws[..., None] - given.slopes - own_move)
    deltas = (piece_slopes(given.payoff, breaks)[..., None] * chances).sum(axis=0)
    means = given.medians * np.exp(given.slopes**2 / 2)
    return replaced(given, control=deltas * means, control_mean=(deltas * forwards).sum(axis=-1))
