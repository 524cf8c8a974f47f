"""What the payoffs of a weighted vector share: the check of weights, and a law's own route."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Real
from qframe.payoffs.base import Expectation, Payoff


@runtime_checkable
class ConditionsAverages(Protocol):
    """A vector law with its own way to a payoff of a weighted sum or product of its entries.

    Each method answers as `Payoff.conditioned` does.
    """

    def conditioned_sum(
        self, payoff: Payoff, weights: Array, shift: Real
    ) -> Sequence[Expectation] | None:
        """For `payoff(shift + sum_k weights[k] * x[k])`."""

    def conditioned_product(
        self, payoff: Payoff, powers: Array, shift: Real
    ) -> Sequence[Expectation] | None:
        """For `payoff(exp(shift) * prod_k x[k]**powers[k])`."""


def check_weights(owner: object, weights: Array, dimension: int, source: str = "the law") -> None:
    """Refuse weights that are not one for each of the `dimension` coordinates of `source`."""
    if (size := weights.shape[-1]) != dimension:
        advice = " Several assets need a correlation." if dimension == 1 else ""
        raise refusal(owner, f"weights has {size} values but {source} has {dimension}.{advice}")


def as_vectors(owner: object, weights: Array, x: Array) -> Array:
    """The points with a last axis that suits `weights`. Scalars count as vectors of one entry."""
    x = np.asarray(x, float)
    x = x[..., None] if x.ndim < 2 and weights.shape[-1] == 1 else np.atleast_1d(x)
    check_weights(owner, weights, x.shape[-1], "each point")
    return x
