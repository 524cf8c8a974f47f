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

# A payoff's tail index is read between these normal scores, on so many leading axes.
_INNER, _OUTER, _MAX_AXES = 10.0, 15.0, 32
# A tail is heavy if its index is below this. The fourth moment is then infinite or nearly so, and a
# sample's own spread is a poor guide to its error.
_HEAVY_INDEX = 4.5
# Sobol points reach 6.1 deviations, so with this factor they stay about within `_OUTER`.
_MAX_FACTOR = 2.45


def leading_axis_factors(law: Distribution) -> Array:
    """The stretch of each axis, for a payoff whose axes come in order of importance."""
    return 1 + _WIDENING / np.arange(1, len(drivers_of(law)) + 1)


@np.errstate(all="ignore")
def heavy_tail_factors(payoff: Payoff, law: Multivariate) -> tuple[Array, int]:
    """The stretch of each axis, 1 unless the payoff has a heavy tail on it, and the evaluations.

    A payoff of tail index `a` grows like `exp(z² / 2a)`. Stretched by `s` and weighted, it is
    bounded if `s² >= a / (a - 1)`. The factor is the square of the least such `s`, which makes it
    vanish at the edges too.
    """
    size = len(law.drivers)
    axes = np.eye(min(size, _MAX_AXES), size)
    # An axis may scale the others, as in Student's law, so those take uneven values of both signs.
    others = np.random.default_rng(0).standard_normal(size) * (1 - axes)
    z = np.array(
        [
            [side * others + end * score * axes for side in (1, -1) for end in (1, -1)]
            for score in (_INNER, _OUTER)
        ]
    )
    values = evaluate_with_errors(payoff, law.from_normal(z.reshape(-1, size)), vector=True)[0]
    inner, outer = np.log(np.abs(values)).reshape(z.shape[:-1])
    growth = 2 * (outer - inner) / (_OUTER**2 - _INNER**2)  # It is 1 / a.
    growth = np.where(np.isfinite(growth), growth, 0.0).max(axis=0)
    factors = np.ones(size)
    heavy = np.flatnonzero(growth > 1 / _HEAVY_INDEX)
    factors[heavy] = 1 / np.maximum(1 - growth[heavy], 1 / _MAX_FACTOR)
    return factors, len(values)


def stretched(payoff: Payoff, law: Distribution, factors: Array) -> tuple[Payoff, Multivariate]:
    """A payoff of standard normal draws with the same expectation, and the law of those draws."""
    centre = float(values_at(payoff, law, np.zeros((1, len(factors))))[0])
    return _Stretched(payoff, law, factors, centre), Independent((STANDARD_NORMAL,) * len(factors))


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
