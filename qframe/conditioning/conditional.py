"""Payoffs that are themselves expectations, given some of the normal draws."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import attrs
import numpy as np

from qframe.core.batch import batch_shape, flatten, take
from qframe.core.fields import refusal, replaced, unchecked
from qframe.core.types import Array, Floats, Index, Real, Spec
from qframe.distributions.base import Univariate
from qframe.integrators.adaptive import expectation
from qframe.integrators.exact import affine_value, sorted_breaks
from qframe.numerics.crossings import crossings
from qframe.numerics.special import BULK
from qframe.payoffs.base import INTEGRAL_COST, ROOT_COST, Labels, Payoff, each_apart, trades_differ
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.payoffs.regularity import Regularity

NO_CUTS = np.empty(0)
# Heuristic: conditioning smooths a break if the deviation that is integrated out is at least this
# share of the deviation that is left. Below it the result is treated as having the break still.
SMOOTHING = 0.15
# Inner integrals are taken to near rounding, so that an outer rule sees a smooth function.
INNER_PRECISION = 2e-13
_INNER_EVALUATIONS = 20_000
# Inner laws centred outside these sizes overflow or underflow in an integral.
_SMALLEST, _LARGEST = 1e-100, 1e100


class InnerMean(NamedTuple):
    """Expectations under a batch of laws. `errors` is `None` where they are exact."""

    values: Array
    errors: Array | None
    evaluations: int


def inner_mean(payoff: Payoff, law: Univariate, precision: float = INNER_PRECISION) -> InnerMean:
    """The expectation of `payoff` under each law of a batch, to a relative `precision`."""
    shape = batch_shape(payoff, law)
    if payoff.regularity.piecewise_affine and law.components is None and law.atoms is None:
        return InnerMean(affine_value(payoff, law, len(shape)), None, 0)
    # Far in a tail of the outer law the result is left undefined, for the outer method to judge.
    payoff, law = flatten((payoff, law), shape)
    median = np.abs(law.from_normal(np.zeros(math.prod(shape))))
    usable = np.flatnonzero((median < _LARGEST) & ((median > _SMALLEST) | (median == 0)))
    (values, errors), evaluations = np.full((2, len(median)), np.nan), 0
    if len(usable):
        some, their_laws = take((payoff, law), usable)
        values[usable], errors[usable], _, counts, _ = expectation(
            some, their_laws, usable.shape, None, precision, _INNER_EVALUATIONS
        )
        evaluations = int(np.sum(counts))
    return InnerMean(values.reshape(shape), errors.reshape(shape), evaluations)


def alone_if_curved(inner: Payoff, *trade: object) -> Labels:
    """Labels that part all the trades if `inner` needs an integral at each point.

    One such trade already fills large arrays, and alone its evaluations can be counted.
    """
    return () if inner.regularity.piecewise_affine else each_apart(*trade)


def require_alike(owner: Payoff, labels: Labels) -> None:
    """Refuse to condition, in one way, trades that need different ways."""
    if trades_differ(labels):
        raise refusal(
            owner,
            "these trades cannot be conditioned together. A batched payoff that calls this one's "
            "conditioned must pass on its batch_labels too.",
        )


def typical_size(payoff: Payoff, mean: Floats, std: Floats) -> Array:
    """The largest value of `payoff` within two deviations of `mean` or of one of its breaks."""
    ones = np.ones(np.broadcast_shapes(batch_shape(payoff), np.shape(mean + std)))
    x = [centre + k * std * ones for centre in (mean, *payoff.breaks) for k in (-2, 0, 2)]
    values = np.abs(evaluate_with_errors(payoff, np.array(x))[0])
    return np.asarray(np.where(np.isfinite(values), values, 0.0).max(axis=0))


@attrs.frozen(eq=False)
class Conditional(Payoff):
    """`E[payoff(Y) | z]`, for an underlying `Y` whose law given the normal draws `z` is known.

    Attributes:
        smoothness: That of the result, between the cuts.
        cuts: The breaks in `z`, padded with infinities.
        tally: The evaluations of `payoff` in each batch of inner integrals so far.
    """

    batched = True
    payoff: Payoff
    smoothness: float
    cuts: Annotated[Array, Spec(rank=1)]
    tally: list[int]

    @classmethod
    def of(cls, payoff: Payoff, smoothness: float, **fields: object) -> Self:
        """Build one with no cuts. Its fields are valid by construction, and are not checked."""
        return unchecked(cls, payoff, smoothness, NO_CUTS, [], **fields)

    @abstractmethod
    def given(self, z: Array) -> Univariate:
        """The laws of the underlying, as a batch with one entry a draw and a trade."""

    def mean_under(self, law: Univariate, precision: float = INNER_PRECISION) -> InnerMean:
        """`inner_mean` of `payoff`, with its evaluations counted."""
        mean = inner_mean(self.payoff, law, precision)
        if mean.evaluations:
            self.tally.append(mean.evaluations)
        return mean

    def __call__(self, x: Array) -> Array:
        return self.values_and_errors(x)[0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        return self.mean_under(self.given(x))[:2]

    @property
    def evaluation_cost(self) -> float:
        return ROOT_COST if self.payoff.regularity.piecewise_affine else INTEGRAL_COST

    def evaluations_behind(self, points: int | Index) -> int | Index:
        declared, breaks = self.payoff.regularity, len(self.payoff.breaks)
        if not declared.piecewise_affine:
            # The tally misses what ran in other processes, but each point cost at least one.
            shortfall = max(sum(self.tally) - int(np.max(points)), 0)
            return self.payoff.evaluations_behind(points + shortfall)
        # A call or a put is evaluated at the mean, and any other at the mean of each piece.
        each = 1 if breaks == 1 and declared.continuous else breaks + 1
        return self.payoff.evaluations_behind(points * each)

    @property
    def breaks(self) -> Sequence[Real]:
        return tuple(np.moveaxis(self.cuts, -1, 0))

    @property
    def regularity(self) -> Regularity:
        continuous = not self.cuts.size or self.outermost.regularity.continuous
        return Regularity(continuous=continuous, smoothness=self.smoothness)

    @property
    def outermost(self) -> Payoff:
        """The payoff whose breaks may show in the result."""
        return self.payoff

    def centre(self, z: Array) -> Array:
        """Roughly what `outermost` is applied to: the result bends where this meets a break."""
        return self.given(z).from_normal(np.zeros(()))

    def with_cuts(self, scan_points: int = 81, known: Array | None = None) -> Self:
        """For one draw: declare as breaks the `z` where `centre` meets a break of `outermost`.

        Args:
            scan_points: How many even points must separate the extrema of `centre`.
            known: More breaks in `z`, on the first axis.
        """
        shape = batch_shape(self)
        flat, count = flatten(self, shape), math.prod(shape)
        known = np.empty((0, *shape)) if known is None else known
        known = np.broadcast_to(known, (len(known), *shape)).reshape(len(known), count)
        cuts = known.T
        if len(levels := sorted_breaks(flat.outermost, 1)):
            even = np.repeat(np.linspace(-BULK, BULK, scan_points)[:, None], count, axis=1)
            scan = np.sort(np.vstack([even, np.clip(known, -BULK, BULK)]), axis=0)
            levels = np.broadcast_to(levels, (len(levels), count))
            cuts = np.hstack([cuts, crossings(lambda z, k: take(flat, k).centre(z), levels, scan)])
        return replaced(self, cuts=cuts.reshape(*shape, cuts.shape[1]))
