"""A payoff of the best or the worst asset, written as a function of the least of some normals."""

from abc import abstractmethod

import attrs
import numpy as np

from qframe.core.fields import unchecked
from qframe.core.types import Array, Floats, Index
from qframe.distributions.base import Univariate
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# Growth is measured between these many deviations up, and counts up to this power of the price.
_FAR, _FASTEST = (5.0, 6.0), 2.0


@attrs.frozen(eq=False)
class Minimum:
    """One trade's `payoff(price(min_k Y_k))`, for normal scores `Y` with `mean` and `cov`.

    A score is a weighted price, or its logarithm if `log`, times `sign`: 1 for the worst asset, and
    -1 for the best. `scale` is a typical size of the payoff.
    """

    payoff: Payoff
    mean: Array
    cov: Array
    log: bool
    sign: int
    scale: float

    def price(self, score: Floats) -> Array:
        return np.asarray(np.exp(self.sign * score) if self.log else self.sign * score)

    def paid(self, score: Floats) -> Array:
        return evaluate_with_errors(self.payoff, self.price(score))[0]

    def price_law(self, mean: Floats, std: float) -> Univariate:
        """The law of the price whose score is normal."""
        return unchecked(LogNormal if self.log else Normal, self.sign * mean, std)

    def break_scores(self) -> Array:
        """The payoff's breaks as increasing scores, less those that no price can reach."""
        breaks = np.unique(np.asarray(self.payoff.breaks, float))
        return np.sort(self.sign * (np.log(breaks[breaks > 0]) if self.log else breaks))

    @property
    def std(self) -> Array:
        return np.asarray(np.sqrt(self.cov.diagonal()))

    @property
    def leader(self) -> int:
        """The asset that is expected to have the least score."""
        return int(np.argmin(self.mean))

    def growth(self) -> float:
        """About the power of the price at which the payoff grows, far above the forwards."""
        far = self.mean[self.leader] + self.sign * (1 + self.std.max()) * np.array(_FAR)
        with np.errstate(all="ignore"):
            power = np.diff(np.log(np.abs(self.paid(far)))) / np.abs(np.diff(far))
        return float(np.clip(power[0], 0.0, _FASTEST)) if self.log and np.isfinite(power) else 0.0


@attrs.frozen(eq=False)
class OnMinimum(Payoff):
    """A smooth function of standard normal draws whose mean is that of a `Minimum`."""

    minimum: Minimum

    @abstractmethod
    def applied_to(self, minimum: Minimum) -> Payoff:
        """The like function for a nearby trade, with the assets and the draws in the same order."""

    def evaluations_behind(self, points: int | Index) -> int | Index:
        return self.minimum.payoff.evaluations_behind(points)

    def aligned_with(self, other: Payoff) -> Payoff:
        return other.applied_to(self.minimum) if isinstance(other, OnMinimum) else self


@attrs.frozen(eq=False)
class Line(Payoff):
    """`payoff` of the draws `t * direction`, as a function of `t`."""

    payoff: Payoff
    direction: Array

    def __call__(self, x: Array) -> Array:
        return self.payoff(np.outer(x, self.direction))
