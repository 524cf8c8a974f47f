"""Payoffs on several assets at one date: their sum, the best, or the worst."""

from typing import ClassVar, final

import attrs
import numpy as np

from qframe.core.batch import unanimous
from qframe.core.fields import refusal, unchecked
from qframe.core.types import Array, Real, Vector
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.correlation import split_covariance
from qframe.distributions.lognormal import check_deviation
from qframe.distributions.lognormal_sum import LogNormalSum
from qframe.distributions.normal import Normal
from qframe.distributions.vector import GaussianForm, Multivariate, as_distribution
from qframe.payoffs.base import Expectation, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.pricing.base import Model, Product
from qframe.pricing.conditional import NO_CUTS, typical_size
from qframe.pricing.factors import (
    OnFactors,
    assets_first,
    exposure_like,
    loadings_of,
    standard_law,
)
from qframe.pricing.sums import on_sum


def _check_weights(product: Product, weights: Array, law: Distribution) -> None:
    if (size := weights.shape[-1]) != law.dimension:
        advice = " Several assets need a correlation." if law.dimension == 1 else ""
        raise refusal(
            product, f"weights has {size} values but the model's spot has {law.dimension}.{advice}"
        )


@final
@attrs.frozen(eq=False)
class Basket(Product):
    """Pays `payoff(sum_k weights[k] * S_k)` at `maturity`. The weights have any sign."""

    batched = True
    weights: Vector

    def expectation(self, model: Model) -> Expectation:
        law = as_distribution(model.law(self.maturity))
        _check_weights(self, self.weights, law)
        return on_sum(self.payoff, law, self.weights, 0.0, model.discount(self.maturity))


@attrs.frozen(eq=False)
class _OfExtreme(Payoff):
    payoff: Payoff
    weights: Vector
    sign: int

    def __call__(self, x: Array) -> Array:
        extreme = self.sign * (self.sign * self.weights * x).max(axis=-1)
        return evaluate_with_errors(self.payoff, extreme)[0]


@attrs.frozen(eq=False)
class _GivenRanking(OnFactors):
    """Integrates out the move that all assets share. It leaves their ranking as it is."""

    levels: Vector
    shared: Real
    log: bool
    sign: int

    def given(self, z: Array) -> Univariate:
        moves = self.moves(z)
        levels = self.sign * assets_first(self.levels, moves)
        extreme = self.sign * (
            levels * np.exp(moves) if self.log else levels + moves * self.sign
        ).max(0)
        if not self.log:
            return unchecked(Normal, extreme, self.shared)
        slope = np.sign(extreme) * self.shared
        return unchecked(LogNormalSum, extreme[..., None], slope[..., None], 0.0)


@attrs.frozen(eq=False)
class _Rainbow(Product):
    batched = True
    _sign: ClassVar[int]
    weights: Vector | None = None

    def expectation(self, model: Model) -> Expectation:
        law, discount = as_distribution(model.law(self.maturity)), model.discount(self.maturity)
        if self.weights is None and not isinstance(law, Multivariate):
            raise refusal(self, "needs several assets. Give the model their spots and correlation.")
        weights = np.ones(law.dimension) if self.weights is None else self.weights
        _check_weights(self, weights, law)
        if not isinstance(law, Multivariate):
            return on_sum(self.payoff, law, weights, 0.0, discount)
        form, plain = law.gaussian_form, _OfExtreme(self.payoff, weights, self._sign)
        if form is None:
            return Expectation(plain, law, discount)
        if not form.log:
            cov = form.cov * weights[..., :, None] * weights[..., None, :]
            form = GaussianForm(form.mean, cov, log=False)
        levels = weights * (np.exp(form.mean) if form.log else form.mean)
        std, correlation = split_covariance(form.cov)
        extreme = self._sign * (self._sign * levels).max(axis=-1)
        spread = (std * np.abs(levels) if form.log else std).max(axis=-1)
        if unanimous(spread == 0):
            return Expectation(self.payoff, Normal(extreme, 0.0), discount)
        check_deviation(std * form.log)
        scale = typical_size(self.payoff, extreme, spread)
        if law.dimension > 2 and not self.payoff.regularity.piecewise_affine:
            return Expectation(plain, law, discount, scale=scale)

        slopes = std * exposure_like(correlation, 1 / np.where(std > 0, std, np.inf))
        shared = slopes.min(axis=-1)
        shared = np.where(np.ptp(slopes, axis=-1) <= 1e-7 * shared, shared, 0.0)
        loadings = loadings_of(form.cov, shared[..., None] + 0 * std, np.ones_like(std))
        smoothness = min(self.payoff.regularity.smoothness, 1)
        outer = unchecked(
            _GivenRanking, self.payoff, NO_CUTS, smoothness, loadings, levels, shared, form.log,
            self._sign,
        )  # fmt: skip
        outer = outer.with_cuts() if law.dimension == 2 else outer
        return Expectation(outer, standard_law(law.dimension - 1), discount, scale=scale)


@final
@attrs.frozen(eq=False)
class BestOf(_Rainbow):
    """Pays `payoff(max_k weights[k] * S_k)` at `maturity`. The weights are 1 by default."""

    _sign = 1


@final
@attrs.frozen(eq=False)
class WorstOf(_Rainbow):
    """Pays `payoff(min_k weights[k] * S_k)` at `maturity`. The weights are 1 by default."""

    _sign = -1
