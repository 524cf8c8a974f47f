"""A payoff of a weighted sum, as spreads, baskets and Asians have."""

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.conditioning.conditional import alone_if_curved, require_alike, typical_size
from qframe.conditioning.factors import matvec
from qframe.conditioning.inner_scan import scanned_for_sum
from qframe.conditioning.long_short import LongShort
from qframe.conditioning.main_direction import MainDirectionSplit
from qframe.conditioning.sum_differential import SumDifferential
from qframe.conditioning.weighted import ConditionsAverages, as_vectors, check_weights
from qframe.core.batch import batch_shape
from qframe.core.types import Array, Mask, Real, Vector, array_like
from qframe.distributions.base import Affine, Distribution, Univariate
from qframe.distributions.lognormal import check_deviation
from qframe.distributions.normal import Normal
from qframe.distributions.vector import GaussianForm, Multivariate
from qframe.payoffs.base import Expectation, Labels, Payoff, as_payoff, trades_differ
from qframe.payoffs.differential import Differential
from qframe.payoffs.evaluation import evaluate_with_errors


@final
@attrs.frozen(eq=False)
class OfSum(Payoff):
    """`payoff(shift + sum_k weights[k] * x[k])`, a payoff of a vector. The weights have any sign.

    Under a law with a `gaussian_form` it integrates one direction out, in closed form if `payoff`
    is piecewise affine. What is left is smooth, and has one dimension fewer.
    """

    batched = True
    payoff: Payoff = attrs.field(converter=as_payoff)
    weights: Vector = attrs.field(converter=array_like)
    shift: Real = attrs.field(default=0.0, converter=array_like)

    def __call__(self, x: Array) -> Array:
        x, weights = as_vectors(self, self.weights, x), self.weights
        total = x @ weights if weights.ndim == 1 else (x * weights).sum(axis=-1)
        return evaluate_with_errors(self.payoff, np.asarray(total + self.shift))[0]

    @property
    def verified(self) -> bool:  # type: ignore[override]
        """Between two breaks there may be a narrow region, which a vector cannot declare."""
        return self.payoff.verified and len(self.payoff.breaks) <= 1

    @property
    def resolution(self) -> float:
        return self.payoff.resolution

    def batch_labels(self, law: Distribution) -> Labels:
        check_weights(self, self.weights, law.dimension)
        if not isinstance(law, Multivariate):
            return [np.sign(self.weights[..., 0])]
        if (form := law.gaussian_form) is None or not form.log:
            return ()
        # Only trades that are split in one way can be asked whether that keeps their breaks.
        route = [*self._route(form), *alone_if_curved(self.payoff, self, law)]
        if trades_differ(route) or np.all(self._is_certain(form)):
            return route
        return [self._split(form).keeps_breaks]

    def conditioned(self, law: Distribution) -> Sequence[Expectation] | None:
        check_weights(self, self.weights, law.dimension)
        if isinstance(law, Univariate):
            require_alike(self, self.batch_labels(law))
            weight = self.weights[..., 0]
            image = Affine(law, self.shift, weight) if weight.all() else Normal(self.shift, 0.0)
            return [Expectation(self.payoff, image)]
        if not isinstance(law, Multivariate) or (form := law.gaussian_form) is None:
            if isinstance(law, ConditionsAverages):
                return law.conditioned_sum(self.payoff, self.weights, self.shift)
            return None

        # The sum's mean and deviation: exact for normals, and to first order for log-normals.
        exposures = self._forwards(form) if form.log else self.weights
        mean = self.shift + (exposures if form.log else exposures * form.mean).sum(axis=-1)
        std = np.sqrt(np.maximum((exposures * matvec(form.cov, exposures)).sum(axis=-1), 0.0))
        if not form.log or np.all(self._is_certain(form)):
            return [Expectation(self.payoff, Normal(mean, std))]

        # A sum of log-normals has no closed law, so one direction is integrated out.
        check_deviation(np.sqrt(_variances(form)))
        inner = scanned_for_sum(self.payoff, exposures, form.cov, self.shift)
        require_alike(self, self._route(form))
        split = self._split(form)
        if batch_shape(split):
            require_alike(self, [split.keeps_breaks])
        if (conditional := split.conditional(inner, self.shift)) is None:
            return None
        payoff, draws = conditional
        scale = typical_size(inner, mean, std) if draws.dimension > 1 else 0.0
        return [Expectation(payoff, draws, scale=scale)]

    def differentiated(self, law: Distribution) -> Differential | None:
        """For log-normal terms. A sum of normals is normal, and needs none."""
        form = law.gaussian_form if isinstance(law, Multivariate) else None
        if form is None or not form.log or self._is_certain(form):
            return None
        inner = scanned_for_sum(self.payoff, self._forwards(form), form.cov, self.shift)
        if law.dimension == 2 and not inner.regularity.piecewise_affine:
            return None  # Its prices are exact, and their differences beat a sample.
        forwards = np.exp(form.mean + _variances(form) / 2)
        return SumDifferential.of(inner, self.weights, float(self.shift), forwards, form.cov)

    def _route(self, form: GaussianForm) -> Labels:
        """What decides how a sum of log-normals is split."""
        if self.weights.shape[-1] != 2:
            return [self._is_certain(form)]
        long_short = self._is_long_short()
        return [self._is_certain(form), long_short, long_short & (self.weights[..., 0] > 0)]

    def _split(self, form: GaussianForm) -> LongShort | MainDirectionSplit:
        """The way to condition a sum of log-normals."""
        if self.weights.shape[-1] == 2 and np.all(self._is_long_short()):
            return LongShort.of(form, self.weights)
        return MainDirectionSplit.of(form.cov, self._forwards(form))

    def _forwards(self, form: GaussianForm) -> Array:
        """The mean of each weighted log-normal term."""
        return np.asarray(self.weights * np.exp(form.mean + _variances(form) / 2))

    def _is_certain(self, form: GaussianForm) -> Mask:
        return np.asarray(np.all(_variances(form) * self._forwards(form) == 0, axis=-1))

    def _is_long_short(self) -> Mask:
        return np.asarray(np.sign(self.weights).prod(axis=-1) < 0)


def _variances(form: GaussianForm) -> Array:
    return np.diagonal(form.cov, axis1=-2, axis2=-1)
