"""Mixtures of laws."""

from collections.abc import Iterable, Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import refusal
from qframe.core.types import Array, Real, Weights, optional_array_like
from qframe.distributions.base import Univariate, UnivariateLike, as_univariate

# Weights that were typed to ten digits still sum to 1.
_SUM_TOLERANCE = 1e-9


def as_laws(laws: Iterable[UnivariateLike]) -> tuple[Univariate, ...]:
    if not isinstance(laws, Iterable) or not (converted := tuple(map(as_univariate, laws))):
        raise InputError(f"Expected a list of one or more laws, got {laws!r}.")
    return converted


def density(law: Univariate, x: Array) -> Array:
    """The pdf of `law` at any `x`, inside its support or not."""
    x = np.asarray(x, float)
    low, high = law.support
    inside, values = (x > low) & (x < high), np.zeros(x.shape)
    if inside.any():
        values[inside] = law.pdf(x[inside])
    return values


@final
@attrs.frozen(eq=False)
class Mixture(Univariate):
    """Draws from `laws[k]` with probability `weights[k]`; with equal ones by default.

    For a law with both a density and atoms, mix in an `Empirical`.
    """

    laws: tuple[Univariate, ...] = attrs.field(converter=as_laws)
    weights: Weights | None = attrs.field(default=None, converter=optional_array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.weights is None:
            return
        if self.weights.shape != (len(self.laws),):
            raise refusal(self, f"weights has {self.weights.size} values, laws {len(self.laws)}.")
        if abs(self.weights.sum() - 1) > _SUM_TOLERANCE:
            raise refusal(self, f"weights must sum to 1, got {self.weights.sum():.12g}.")

    @property
    def components(self) -> Sequence[tuple[float, Univariate]]:
        weights = np.ones(len(self.laws)) if self.weights is None else self.weights
        shares = (weights / weights.sum()).tolist()
        return [(share, law) for share, law in zip(shares, self.laws, strict=True) if share]

    def pdf(self, x: Array) -> Array:
        return np.asarray(sum(weight * density(law, x) for weight, law in self.components))

    @property
    def support(self) -> tuple[Real, Real]:
        lows, highs = zip(*(law.support for _, law in self.components), strict=True)
        return min(lows), max(highs)
