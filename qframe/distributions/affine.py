"""Shifts and scalings of any law."""

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.distributions.scipy_law import as_univariate


@final
@attrs.frozen(eq=False)
class Affine(Univariate):
    """The law of `shift + scale * X`. Writing `shift + scale * law` makes one."""

    law: Univariate = attrs.field(converter=as_univariate)
    shift: Real = 0.0
    scale: Real = 1.0

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if np.any(self.scale == 0):
            raise refusal(self, "scale must not be 0. For a constant, use Normal(value, 0).")

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return self._continuous and bool(np.all(self.scale > 0) or np.all(self.scale < 0))

    def _inverse(self, x: Array) -> Array:
        return np.asarray((np.asarray(x) - self.shift) / self.scale)

    @property
    def _continuous(self) -> bool:
        """Otherwise the parts are mapped, so that a flip keeps each atom in its own cell."""
        return self.law.atoms is None and self.law.components is None

    def pdf(self, x: Array) -> Array:
        return np.asarray(self.law.pdf(self._inverse(x)) / abs(self.scale))

    @property
    def support(self) -> tuple[Real, Real]:
        low, high = (self.shift + self.scale * end for end in self.law.support)
        return np.minimum(low, high), np.maximum(low, high)

    def from_normal(self, z: Array) -> Array:
        if not self._continuous:
            return super().from_normal(z)
        return np.asarray(self.shift + self.scale * self.law.from_normal(z * np.sign(self.scale)))

    def to_normal(self, x: Array) -> Array:
        if not self._continuous:
            return super().to_normal(x)
        return np.asarray(np.sign(self.scale) * self.law.to_normal(self._inverse(x)))

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        if not self._continuous:
            return super().cell_moments(cuts, order)
        way = slice(None, None, 1 if np.all(self.scale > 0) else -1)
        mass, mean, *variance = self.law.cell_moments(self._inverse(cuts)[way], order)
        with np.errstate(all="ignore"):
            moments = [mass, self.shift + self.scale * mean, *(v * self.scale**2 for v in variance)]
        return [moment[way] for moment in moments]

    @property
    def moments(self) -> tuple[Real, Real]:
        mean, variance = self.law.moments
        return self.shift + self.scale * mean, self.scale**2 * variance

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        if (atoms := self.law.atoms) is None:
            return None
        way = slice(None, None, 1 if self.scale > 0 else -1)
        return (self.shift + self.scale * atoms[0])[way], atoms[1][way]

    @property
    def components(self) -> Sequence[tuple[float, Univariate]] | None:
        if (parts := self.law.components) is None:
            return None
        return [(weight, Affine(law, self.shift, self.scale)) for weight, law in parts]

    @property
    def standard_form(self) -> tuple[Univariate, float, float]:
        law, shift, scale = self.law.standard_form
        return law, self.shift + self.scale * shift, self.scale * scale

    @property
    def reach(self) -> float:
        return self.law.reach

    def time_value(self, strike: Real) -> tuple[Real, Real, Real] | None:
        unscaled = isinstance(self.scale, float) and self.scale == 1
        found = self.law.time_value(strike - self.shift if unscaled else self._inverse(strike))
        if found is None:
            return None
        mean, value, gross = found
        if unscaled:
            return self.shift + mean, value, gross
        return self.shift + self.scale * mean, abs(self.scale) * value, abs(self.scale) * gross

    def check_reach(self) -> None:
        self.law.check_reach()

    @property
    def precision(self) -> float:
        return self.law.precision
