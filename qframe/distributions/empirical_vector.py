"""The law of a sample of vectors."""

import functools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Matrix, Weights, array_like, optional_array_like
from qframe.distributions.base import Univariate
from qframe.distributions.empirical import Empirical
from qframe.distributions.multivariate import Multivariate, check_dimension


@final
@attrs.frozen(eq=False)
class MultivariateEmpirical(Multivariate):
    """The law that takes each row of `samples` with a probability in proportion to its weight."""

    samples: Matrix = attrs.field(converter=array_like)
    weights: Weights | None = attrs.field(default=None, converter=optional_array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.samples.ndim != 2 or len(self.samples) < 2:
            raise refusal(
                self,
                f"samples must have two or more rows, one a vector, got shape "
                f"{self.samples.shape}. For a list of numbers, use Empirical.",
            )
        if self.weights is not None and self.weights.shape != self.samples.shape[:1]:
            raise refusal(
                self,
                f"weights has {self.weights.size} values but samples has {len(self.samples)} rows.",
            )
        if self.weights is not None and not self.weights.any():
            raise refusal(self, "weights are all 0.")
        check_dimension(self)

    @property
    def dimension(self) -> int:
        return int(self.samples.shape[1])

    @functools.cached_property
    def marginals(self) -> Sequence[Univariate]:
        return [Empirical(column, self.weights) for column in self.samples.T]

    @functools.cached_property
    def atoms(self) -> tuple[Array, Array]:
        """The distinct rows, along the widest coordinate, so that near draws pick near rows."""
        rows, place = np.unique(self.samples, axis=0, return_inverse=True)
        given = None if self.weights is None else self.weights / self.weights.max()
        weights = np.bincount(place.ravel(), given)
        order = np.argsort(rows[:, rows.var(axis=0).argmax()], kind="stable")
        order = order[weights[order] > 0]
        return rows[order], weights[order] / weights.sum()

    @functools.cached_property
    def drivers(self) -> Sequence[Univariate]:
        """One draw: the number of a row of `atoms`."""
        return (Empirical(np.arange(len(self.atoms[1])), self.atoms[1]),)

    def transform(self, draws: Array) -> Array:
        # A point of the driver's grid may lie between two rows.
        return np.asarray(self.atoms[0][np.rint(draws[..., 0]).astype(int)])
