"""Payoffs of the best or the worst entry of a vector."""

from collections.abc import Sequence
from typing import ClassVar, final

import attrs
import numpy as np

from qframe.conditioning.conditional import alone_if_curved, require_alike, typical_size
from qframe.conditioning.density import has_density
from qframe.conditioning.factors import (
    OnFactors,
    assets_first,
    correlations_like,
    remaining_loadings,
    standard_law,
)
from qframe.conditioning.inner_scan import scanned_for_extreme
from qframe.conditioning.minimum import Minimum
from qframe.conditioning.minimum_differential import minimum_differential
from qframe.conditioning.one_factor import OneFactor
from qframe.conditioning.overtaking import Overtaking
from qframe.conditioning.sums import OfSum
from qframe.conditioning.survival import Survival
from qframe.conditioning.three_assets import ThreeAssets
from qframe.conditioning.weighted import as_vectors, check_weights
from qframe.core.fields import unchecked
from qframe.core.types import Array, Real, Vector, optional_array_like
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.correlation import split_covariance
from qframe.distributions.lognormal import check_deviation
from qframe.distributions.lognormal_sum import LogNormalSum
from qframe.distributions.normal import Normal
from qframe.distributions.vector import GaussianForm, Multivariate
from qframe.payoffs.base import Expectation, Labels, Payoff, as_payoff, each_apart
from qframe.payoffs.differential import Differential
from qframe.payoffs.evaluation import evaluate_with_errors

# Up to this many assets `Overtaking` is the quicker formula, since product grids can take it,
# unless it keeps the payoff's jumps.
_FEW_ASSETS = 5
# Slopes on the common move that differ by less than this share are equal.
_SAME_SLOPE = 1e-7


@attrs.frozen(eq=False)
class _OfExtreme(Payoff):
    """`payoff(side * max_k side * weights[k] * x[k])`."""

    batched = True
    _side: ClassVar[int]
    payoff: Payoff = attrs.field(converter=as_payoff)
    weights: Vector | None = attrs.field(default=None, converter=optional_array_like)

    def __call__(self, x: Array) -> Array:
        weights = self._weights(np.shape(x)[-1] if np.ndim(x) > 1 else 1)
        extreme = self._extreme(weights * as_vectors(self, weights, x))
        return evaluate_with_errors(self.payoff, extreme)[0]

    @property
    def resolution(self) -> float:
        return self.payoff.resolution

    def batch_labels(self, law: Distribution) -> Labels:
        weights = self._weights(law.dimension)
        if not isinstance(law, Multivariate):
            return OfSum(self.payoff, weights).batch_labels(law)
        if (form := law.gaussian_form) is None:
            return ()
        if law.dimension > 2:  # The assets' ranking decides each trade's formula.
            return each_apart(self, law)
        certain = _deviation(*_weighted(form, weights), form.log) == 0
        return [certain, *alone_if_curved(self.payoff, self, law)]

    def conditioned(self, law: Distribution) -> Sequence[Expectation] | None:
        weights = self._weights(law.dimension)
        if not isinstance(law, Multivariate):
            return OfSum(self.payoff, weights).conditioned(law)
        if (form := law.gaussian_form) is None:
            return None
        medians, cov = _weighted(form, weights)
        centre, deviation = self._extreme(medians), _deviation(medians, cov, form.log)
        require_alike(self, each_apart(self, law) if law.dimension > 2 else [deviation == 0])
        if np.all(deviation == 0):
            return [Expectation(self.payoff, Normal(centre, 0.0))]
        std, correlation = split_covariance(cov)
        check_deviation(std * form.log)
        inner = scanned_for_extreme(self.payoff, medians, std, form.log)
        scale = typical_size(inner, centre, deviation)
        if law.dimension > 2 and (not form.log or np.all(weights > 0)):
            return [_on_several(self._minimum(inner, medians, cov, form.log))]
        if law.dimension > 2 and not inner.regularity.piecewise_affine:
            return None

        # The common move is a normal on which every asset has the same slope, so that its
        # correlation with each is in proportion to 1 / std. There is none if an asset is certain.
        slopes = std * correlations_like(correlation, 1 / np.where(std > 0, std, np.inf))
        common = slopes.min(axis=-1)
        common = np.where(np.ptp(slopes, axis=-1) <= _SAME_SLOPE * common, common, 0.0)
        given = _GivenRanking.of(
            inner,
            min(inner.regularity.smoothness, 1),
            loadings=remaining_loadings(cov, common[..., None] + 0 * std, np.ones_like(std)),
            medians=medians,
            common=common,
            log=form.log,
            side=self._side,
        )
        given = given.with_cuts() if law.dimension == 2 else given
        return [Expectation(given, standard_law(law.dimension - 1), scale=scale)]

    def differentiated(self, law: Distribution) -> Differential | None:
        weights = self._weights(law.dimension)
        form = law.gaussian_form if isinstance(law, Multivariate) else None
        if form is None or law.dimension < 2 or (form.log and np.any(weights <= 0)):
            return None
        medians, cov = _weighted(form, weights)
        if not _deviation(medians, cov, form.log):
            return None
        inner = scanned_for_extreme(self.payoff, medians, split_covariance(cov)[0], form.log)
        return minimum_differential(self._minimum(inner, medians, cov, form.log), weights)

    def _minimum(self, inner: Payoff, medians: Array, cov: Array, log: bool) -> Minimum:
        scores = -self._side * (np.log(medians) if log else medians)
        scale = typical_size(inner, self._extreme(medians), _deviation(medians, cov, log))
        return Minimum(inner, scores, cov, log, -self._side, float(scale))

    def _weights(self, dimension: int) -> Array:
        weights = np.ones(dimension) if self.weights is None else self.weights
        check_weights(self, weights, dimension)
        return weights

    def _extreme(self, entries: Array) -> Array:
        return np.asarray(self._side * (self._side * entries).max(axis=-1))


def _hides_nothing(outer: _OfExtreme) -> bool:
    """Between two breaks there may be a narrow region, which a vector cannot declare."""
    return outer.payoff.verified and len(outer.payoff.breaks) <= 1


@final
@attrs.frozen(eq=False)
class OfBest(_OfExtreme):
    """`payoff(max_k weights[k] * x[k])`, a payoff of a vector. The weights are 1 by default."""

    _side = 1
    verified = property(_hides_nothing)


@final
@attrs.frozen(eq=False)
class OfWorst(_OfExtreme):
    """`payoff(min_k weights[k] * x[k])`, a payoff of a vector. The weights are 1 by default."""

    _side = -1
    verified = property(_hides_nothing)


def _on_several(minimum: Minimum) -> Expectation:
    """The quickest formula that suits a trade on three assets or more."""
    assets = len(minimum.mean)
    if has_density(minimum) and (
        on_level := ThreeAssets.of(minimum) if assets == 3 else OneFactor.of(minimum)
    ):
        return Expectation(on_level, standard_law(1), scale=minimum.scale)
    if assets > _FEW_ASSETS and (survival := Survival.of(minimum)):
        return Expectation(survival, standard_law(assets + 1), scale=minimum.scale)
    overtaking = Overtaking.of(minimum)
    if assets <= _FEW_ASSETS and overtaking.keeps_jumps and (survival := Survival.of(minimum)):
        return Expectation(survival, standard_law(assets + 1), scale=minimum.scale)
    return Expectation(overtaking, standard_law(overtaking.dimension), scale=minimum.scale)


def _weighted(form: GaussianForm, weights: Array) -> tuple[Array, Array]:
    """The medians of the weighted entries, and the covariance of them or of their logarithms."""
    if form.log:
        return weights * np.exp(form.mean), form.cov
    return weights * form.mean, form.cov * weights[..., :, None] * weights[..., None, :]


def _deviation(medians: Array, cov: Array, log: bool) -> Array:
    """About the largest standard deviation of a weighted entry."""
    std = split_covariance(cov)[0]
    return np.asarray((std * np.abs(medians) if log else std).max(axis=-1))


@attrs.frozen(eq=False)
class _GivenRanking(OnFactors):
    """Integrates out the `common` move of all the assets, which leaves their ranking as it is."""

    verified = True
    medians: Vector
    common: Real
    log: bool
    side: int

    def given(self, z: Array) -> Univariate:
        moves = self.moves(z)
        medians = assets_first(self.medians, moves)
        entries = medians * np.exp(moves) if self.log else medians + moves
        extreme = self.side * (self.side * entries).max(axis=0)
        if not self.log:
            return unchecked(Normal, extreme, self.common)
        slope = np.sign(extreme) * self.common
        return unchecked(LogNormalSum, extreme[..., None], slope[..., None], 0.0)
