"""The expectation of a payoff of a weighted sum, as spreads, baskets and Asians need it."""

import math

import attrs
import numpy as np

from qframe.core.batch import batch_shape, unanimous
from qframe.core.fields import unchecked
from qframe.core.types import Array, Real, Vector
from qframe.distributions.base import Affine, Distribution, Univariate
from qframe.distributions.cell_moments import normal_masses
from qframe.distributions.correlation import split_covariance
from qframe.distributions.lognormal import check_deviation
from qframe.distributions.lognormal_sum import LogNormalSum
from qframe.distributions.normal import Normal
from qframe.distributions.vector import Multivariate
from qframe.integrators.exact import piece_slopes, sorted_breaks
from qframe.payoffs.base import Expectation, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.pricing.conditional import NO_CUTS, SMOOTHING, inner_mean, typical_size
from qframe.pricing.factors import (
    OnFactors,
    apply,
    assets_first,
    exposure,
    exposure_like,
    loadings_of,
    standard_law,
)

# Past this many assets, integrating a curved payoff at every point costs more than it gains.
_MAX_NESTED = 5


@attrs.frozen(eq=False)
class _OfSum(Payoff):
    payoff: Payoff
    weights: Vector
    shift: Real

    def __call__(self, x: Array) -> Array:
        return evaluate_with_errors(self.payoff, x @ self.weights + self.shift)[0]


@attrs.frozen(eq=False)
class _GivenRest(OnFactors):
    """`E[payoff(sum) | z]`, less `hedge` times each term's surprise, which has mean 0."""

    terms: Vector
    slopes: Vector
    shift: Real
    hedge: Vector
    hedge_mean: Real

    def given(self, z: Array) -> Univariate:
        return self._law(np.exp(self.moves(z)))

    def _law(self, growth: Array) -> Univariate:
        terms = np.moveaxis(assets_first(self.terms, growth) * growth, 0, -1)
        return unchecked(LogNormalSum, terms, self.slopes, self.shift)

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        growth = np.exp(self.moves(x))
        relative = 2e-13 if self.loadings.shape[-1] == 1 else 1e-10
        values, errors = inner_mean(self.payoff, self._law(growth), relative)
        return values - (assets_first(self.hedge, growth) * growth).sum(
            axis=0
        ) + self.hedge_mean, errors


def _monotone_slopes(cov: Array, forwards: Array) -> Array:
    """The loadings on a direction close to the sum's main one, along which every term rises.

    They are 0 if there is none, as for two long assets of correlation -1.
    """
    std, correlation = split_covariance(cov)
    signs = np.sign(forwards * std)
    found = exposure(correlation, forwards * std)
    if unanimous(np.any((signs * found < 0.01) & (signs != 0), axis=-1)):
        least = 0.1 * np.abs(found).max(axis=-1, keepdims=True) + 1e-3
        wanted = np.where(signs != 0, signs * np.maximum(signs * found, least), found)
        found = exposure_like(correlation, wanted)
        found = found * np.all(signs * found >= 0, axis=-1, keepdims=True)
    return np.asarray(found * std)


def on_sum(
    payoff: Payoff, law: Distribution, weights: Array, shift: Real, discount: Real
) -> Expectation:
    """The expectation of `payoff(shift + weights @ X)`."""
    if not isinstance(law, Multivariate):
        weight = weights[..., 0]
        if unanimous(weight == 0):
            return Expectation(payoff, Normal(shift + weight, 0.0), discount)
        return Expectation(payoff, Affine(law, shift, weight), discount)
    form = law.gaussian_form
    if form is None:
        return Expectation(_OfSum(payoff, weights, shift), law, discount)
    variances = np.diagonal(form.cov, axis1=-2, axis2=-1)
    forwards = weights * (np.exp(form.mean + variances / 2) if form.log else 1.0)
    mean = shift + (forwards if form.log else weights * form.mean).sum(axis=-1)
    std = np.sqrt(np.maximum((forwards * apply(form.cov, forwards)).sum(axis=-1), 0.0))
    if not form.log or unanimous(np.all(variances * forwards == 0, axis=-1)):
        return Expectation(payoff, Normal(mean, std), discount)

    check_deviation(np.sqrt(variances))
    scale = typical_size(payoff, mean, std)
    plain, nested = _OfSum(payoff, weights, shift), not payoff.regularity.piecewise_affine
    if nested and law.dimension > _MAX_NESTED:
        return Expectation(plain, law, discount, scale=scale)
    slopes = _monotone_slopes(form.cov, forwards)
    loadings = loadings_of(form.cov, slopes, np.abs(forwards))
    slopes = slopes * (forwards != 0)
    terms = forwards * np.exp(-(slopes**2 + (loadings**2).sum(axis=-1)) / 2)

    # The size of what is left to sample, to second order, against that of what is integrated out.
    rest = form.cov - slopes[..., :, None] * slopes[..., None, :]
    left = np.sqrt(np.abs(forwards * apply(rest + rest * rest / 2, forwards)).sum(axis=-1))
    sharp = unanimous((forwards * slopes).sum(axis=-1) <= SMOOTHING * left)
    if nested and sharp and law.dimension > 2:
        return Expectation(plain, law, discount, scale=scale)
    smoothness = min(payoff.regularity.smoothness, 1) if sharp else math.inf
    outer = unchecked(
        _GivenRest, payoff, NO_CUTS, smoothness, loadings, terms, slopes, shift, 0 * terms, 0.0
    )
    if sharp and law.dimension == 2:
        outer = outer.with_cuts()
    elif not nested:
        outer = _hedged(outer, forwards)
    return Expectation(outer, standard_law(law.dimension - 1), discount, scale=scale)


def _hedged(outer: _GivenRest, forwards: Array) -> _GivenRest:
    """Take off the payoff's linear growth, which Sobol points resolve worst.

    Their error comes from the tails, so each ratio is the payoff's mean slope after that asset has
    risen by about a deviation. Any ratio leaves the expectation as it is.
    """
    axes = len(batch_shape(outer))
    cuts = sorted_breaks(outer.payoff, axes)
    at_forwards = forwards * np.exp(-(outer.slopes**2) / 2)
    z = unchecked(LogNormalSum, at_forwards, outer.slopes, outer.shift).to_normal(cuts)
    rise = outer.slopes + 1.25 * np.sign(forwards) * np.linalg.norm(outer.loadings, axis=-1)
    slopes = piece_slopes(outer.payoff, cuts)[..., None]
    ratio = (slopes * normal_masses(z[..., None] - rise)).sum(axis=0)
    means = outer.terms * np.exp(outer.slopes**2 / 2)
    return outer.replaced(hedge=ratio * means, hedge_mean=(ratio * forwards).sum(axis=-1))
