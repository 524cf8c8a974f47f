"""Importance sampling from wider normal draws, for a payoff whose error comes from its tails.

The likelihood ratio falls faster than any log-normal grows, so the weighted payoff is bounded and
vanishes at the edges of the unit cube, where Sobol points do worst.
"""

from typing import final

import attrs
import numpy as np

from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Independent, Multivariate, drivers_of
from qframe.estimators.sampler import points, values_at
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# Heuristic: the k-th axis is stretched by 1 + _WIDENING / k. The leading axes matter most, and the
# variance of the likelihood ratio stays bounded however many there are.
_WIDENING = 0.6


def stretched(payoff: Payoff, law: Distribution) -> tuple[Payoff, Multivariate]:
    """A payoff of standard normal draws with the same expectation, and the law of those draws."""
    axes = len(drivers_of(law))
    factors = 1 + _WIDENING / np.arange(1, axes + 1)
    centre = float(values_at(payoff, law, np.zeros((1, axes)))[0])
    return _Stretched(payoff, law, factors, centre), Independent((STANDARD_NORMAL,) * axes)


@final
@attrs.frozen(eq=False)
class _Stretched(Payoff):
    """`centre + (payoff(factors * z) - centre) * likelihood ratio`.

    Taking off the value at the `centre` keeps the payoff's level from adding variance.
    """

    payoff: Payoff
    law: Distribution
    factors: Array
    centre: float

    @property
    def verified(self) -> bool:  # type: ignore[override]
        return self.payoff.verified

    @property
    def resolution(self) -> float:
        # No region is made rarer by more than the largest likelihood ratio.
        own = self.payoff.resolution
        return own if own == 1 else own / float(self.factors.prod())

    def __call__(self, x: Array) -> Array:
        ratio = self.factors.prod() * np.exp(-(x * x) @ (self.factors**2 - 1) / 2)
        at = points(self.law, self.factors * x)
        values = evaluate_with_errors(self.payoff, at, isinstance(self.law, Multivariate))[0]
        return np.asarray(self.centre + (values - self.centre) * ratio)
