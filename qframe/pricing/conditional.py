"""Payoffs that are themselves expectations, given some of the normal draws."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Self

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.batch import batch_shape, flatten, take
from qframe.core.fields import unchecked
from qframe.core.types import Array, Real, Spec
from qframe.distributions.base import Univariate
from qframe.distributions.normal import Normal
from qframe.integrators.adaptive import expectation
from qframe.integrators.exact import affine_value, sorted_breaks
from qframe.integrators.spot_check import spot_check
from qframe.numerics.crossings import crossings
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.payoffs.regularity import Regularity

NO_CUTS = np.empty(0)
# Conditioning smooths a break if the deviation integrated out is at least this part of the rest.
SMOOTHING = 0.15


def inner_mean(payoff: Payoff, law: Univariate, relative: float) -> tuple[Array, Array | None]:
    """The expectation under a batch of laws, and its error unless it is exact."""
    shape = batch_shape(payoff, law)
    if payoff.regularity.piecewise_affine and law.components is None and law.atoms is None:
        return affine_value(payoff, law, len(shape)), None
    # A far tail may overflow. Those points are left undefined, and the outer method judges them.
    payoff, law = flatten((payoff, law), shape)
    middle = np.abs(law.from_normal(np.zeros(math.prod(shape))))
    usable = np.flatnonzero((middle < 1e100) & ((middle > 1e-100) | (middle == 0)))
    found = np.full((2, len(middle)), np.nan)
    if len(usable):
        some, their_law = take((payoff, law), usable)
        found[:, usable] = expectation(some, their_law, (len(usable),), None, relative, 20_000)[:2]
    return found[0].reshape(shape), found[1].reshape(shape)


def typical_size(payoff: Payoff, mean: Real, std: Real) -> Real:
    """The largest value of `payoff` around `mean` and its breaks. Also spot-checks it."""
    if payoff.regularity.piecewise_affine:
        spot_check(payoff, unchecked(Normal, mean, std))
    ones = np.ones(np.broadcast_shapes(batch_shape(payoff), np.shape(mean + std)))
    x = [c + k * std * ones for c in (mean, *payoff.breaks) for k in (-2, 0, 2)]
    values = np.abs(evaluate_with_errors(payoff, np.array(x))[0])
    return np.where(np.isfinite(values), values, 0.0).max(axis=0)


@attrs.frozen(eq=False)
class Conditional(Payoff):
    """`E[payoff(Y) | z]`, for an underlying `Y` whose law given the draws `z` is known.

    Attributes:
        cuts: The breaks in `z`, padded with infinities.
        smoothness: That of the result, between the cuts.
    """

    batched = True

    def __init_subclass__(cls):
        cls.verified = True

    payoff: Payoff
    cuts: Annotated[Any, Spec(rank=1)]
    smoothness: int | float

    @abstractmethod
    def given(self, z: Array) -> Univariate:
        """The laws of the underlying, as a batch with one entry a draw and a trade."""

    def centre(self, z: Array) -> Array:
        """Roughly what the payoff is applied to. It meets a break near where this does."""
        return self.given(z).from_normal(np.zeros(()))

    def __call__(self, x: Array) -> Array:
        return self.values_and_errors(x)[0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        return inner_mean(self.payoff, self.given(x), 2e-13)

    @property
    def evaluation_cost(self) -> float:
        return 32.0 if self.payoff.regularity.piecewise_affine else 2048.0

    @property
    def breaks(self) -> Sequence[Real]:
        return tuple(np.moveaxis(self.cuts, -1, 0))

    @property
    def regularity(self) -> Regularity:
        continuous = not self.cuts.size or self.payoff.regularity.continuous
        return Regularity(continuous=continuous, smoothness=self.smoothness)

    def replaced(self, **changes: Any) -> Self:
        names = field_types(type(self))
        return unchecked(type(self), *(changes.get(name, getattr(self, name)) for name in names))

    def with_cuts(self, points: int = 81, hints: Array | None = None) -> Self:
        """Declare `hints` as breaks, and the `z` where `centre` meets a break of the payoff."""
        shape = batch_shape(self)
        flat, count = flatten(self, shape), math.prod(shape)
        levels = sorted_breaks(flat.payoff, 1)
        known = np.empty((0, count))
        if hints is not None:
            known = np.broadcast_to(hints, (len(hints), *shape)).reshape(len(hints), count)
        scan = np.repeat(np.linspace(-8.3, 8.3, points)[:, None], count, axis=1)
        scan = np.sort(np.vstack([scan, np.clip(known, -8.3, 8.3)]), axis=0)
        cuts = known.T
        if len(levels):
            levels = np.broadcast_to(levels, (len(levels), count))
            cuts = np.hstack([cuts, crossings(lambda z, k: take(flat, k).centre(z), levels, scan)])
        return self.replaced(cuts=cuts.reshape(*shape, cuts.shape[1]))
