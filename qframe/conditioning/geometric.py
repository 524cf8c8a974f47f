"""A payoff of a geometric mean."""

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.conditioning.weighted import ConditionsAverages
from qframe.core.types import Array, Real, Vector
from qframe.distributions.base import Distribution
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.vector import Multivariate
from qframe.payoffs.base import Expectation, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors


@final
@attrs.frozen(eq=False)
class OfProduct(Payoff):
    """`payoff(exp(shift) * prod_k x[k]**powers[k])`. A negative entry counts as 0."""

    payoff: Payoff
    powers: Vector
    shift: Real

    def __call__(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(x.reshape(len(x), -1), 0.0))
        return evaluate_with_errors(self.payoff, np.exp(self.shift + logs @ self.powers))[0]

    @property
    def resolution(self) -> float:
        return self.payoff.resolution

    def conditioned(self, law: Distribution) -> Sequence[Expectation] | None:
        """A product of powers of log-normals is log-normal."""
        form = law.gaussian_form if isinstance(law, Multivariate) else None
        if form is None and isinstance(law, ConditionsAverages):
            return law.conditioned_product(self.payoff, self.powers, self.shift)
        if form is None or not form.log:
            return None
        sigma = np.sqrt(self.powers @ form.cov @ self.powers)
        return [Expectation(self.payoff, LogNormal(self.shift + self.powers @ form.mean, sigma))]
