"""A law conditioned on an interval."""

import functools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.fields import refusal
from qframe.core.types import HUGE, Array, Limit, Real, array_like
from qframe.distributions.base import Univariate, as_univariate
from qframe.distributions.lattice import Lattice, representative_atoms, truncated_lattice
from qframe.distributions.mixture import density


def _mass(law: Univariate, low: Real, high: Real) -> float:
    """`P(low <= X <= high)`."""
    if law.lattice is not None:  # A cell is open on its left.
        low = np.nextafter(low, -np.inf)
    elif law.atoms is not None:
        values, weights = law.atoms
        return float(weights[(values >= low) & (values <= high)].sum())
    if law.components is not None:
        return sum(weight * _mass(part, low, high) for weight, part in law.components)
    with np.errstate(all="ignore"):
        return float(law.cell_moments(np.clip([low, high], -HUGE, HUGE), 1)[0][1])


@final
@attrs.frozen(eq=False)
class Truncated(Univariate):
    """The law of `X` given `low <= X <= high`."""

    law: Univariate = attrs.field(converter=as_univariate)
    low: Limit = attrs.field(default=-np.inf, converter=array_like)
    high: Limit = attrs.field(default=np.inf, converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not np.all(self.low < self.high):
            raise refusal(self, f"low must be below high, got low={self.low}, high={self.high}.")
        if not batch_shape(self) and not self._kept > 0:
            raise refusal(self, f"law has no mass between low={self.low} and high={self.high}.")

    @functools.cached_property
    def _kept(self) -> float:
        return _mass(self.law, self.low, self.high)

    def pdf(self, x: Array) -> Array:
        return np.where((x >= self.low) & (x <= self.high), density(self.law, x) / self._kept, 0.0)

    @property
    def density_breaks(self) -> Array:
        breaks = self.law.density_breaks
        return breaks[(breaks > self.low) & (breaks < self.high)]

    def peak_hints(self) -> list[float]:
        return [float(self.law.quantile(0.5))]

    @property
    def support(self) -> tuple[Real, Real]:
        low, high = self.law.support
        return max(low, self.low), min(high, self.high)

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        if self.lattice is not None:
            return representative_atoms(self.lattice)
        if self.law.atoms is None:
            return None
        values, weights = self.law.atoms
        inside = (values >= self.low) & (values <= self.high)
        return values[inside], weights[inside] / self._kept

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        if (lattice := self.law.lattice) is None:
            return None
        return truncated_lattice(lattice, float(self.low), float(self.high), self._kept)

    @functools.cached_property
    def components(self) -> Sequence[tuple[float, Univariate]] | None:
        if self.law.components is None:
            return None
        return [
            (weight * mass / self._kept, Truncated(law, self.low, self.high))
            for weight, law in self.law.components
            if (mass := _mass(law, self.low, self.high)) > 0
        ]
