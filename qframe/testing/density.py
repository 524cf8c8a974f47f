"""A scalar law as its density alone gives it, against which its closed forms are played."""

import itertools

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.errors import InputError
from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.distributions.mixture import Mixture

# Half the width of the gap that is left around a pole, relative to its distance from 0.
_GAP = 1e-6


@attrs.frozen(eq=False, repr=False)
class _DensityAlone(Univariate):
    """The density of `law` between `ends`, where it is said to have this `mass`."""

    law: Univariate
    ends: tuple[Real, Real]
    mass: float = 1.0

    def pdf(self, x: Array) -> Array:
        return self.law.pdf(x) / self.mass

    @property
    def support(self) -> tuple[Real, Real]:
        return self.ends

    @property
    def density_breaks(self) -> Array:
        return self.law.density_breaks

    def peak_hints(self) -> list[float]:
        return [float(self.law.from_normal(np.zeros(1))[0]), *self.law.peak_hints()]

    def __repr__(self) -> str:
        return type(self.law).__name__


@attrs.frozen(eq=False, repr=False)
class _Gap(_DensityAlone):
    """The same piece of `law`, but by its closed forms."""

    def to_normal(self, x: Array) -> Array:
        share = (self.law.cdf(x) - self.law.cdf(self.ends[0])) / self.mass
        return np.asarray(ndtri(np.where(x < self.ends[1], np.clip(share, 0, 1), 1.0)))

    def from_normal(self, z: Array) -> Array:
        x = self.law.from_normal(ndtri(self.law.cdf(self.ends[0]) + self.mass * ndtr(z)))
        return np.clip(x, *self.ends)

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        low, high = self.ends
        inside = np.r_[low, np.clip(cuts, low, high), high]
        mass, *rest = (moment[1:-1] for moment in self.law.cell_moments(inside, order))
        return [mass / self.mass, *rest]


def derived(law: Univariate) -> Univariate:
    """The law without any of its closed forms.

    Floats cannot resolve a density next to a pole away from 0. Within a narrow gap around one, the
    law is taken at its word. The density on each side must hold the mass that the law puts there.
    """
    if law.components is not None:
        weights, parts = zip(*law.components, strict=True)
        return Mixture(tuple(map(derived, parts)), weights)
    if law.atoms is not None:
        return law
    if not (poles := _poles(law)):
        return _DensityAlone(law, law.support)
    cuts = np.array([pole + side * _GAP * abs(pole) for pole in poles for side in (-1, 1)])
    masses = np.diff(np.r_[0.0, law.cdf(cuts), 1.0]).tolist()
    if not min(masses) > 0:
        raise InputError(f"{type(law).__name__}: cdf does not rise around the pole at {poles[0]}.")
    spans = itertools.pairwise([law.support[0], *cuts.tolist(), law.support[1]])
    pieces = [
        (_Gap if place % 2 else _DensityAlone)(law, ends, mass)
        for place, (ends, mass) in enumerate(zip(spans, masses, strict=True))
    ]
    return Mixture(tuple(pieces), masses)


@np.errstate(all="ignore")
def _poles(law: Univariate) -> list[float]:
    """The peaks inside the support, and away from 0, at which the density does not level off."""
    low, high = law.support
    x = np.unique(law.from_normal(np.linspace(-5.0, 5.0, 401)))
    x = x[(x > low) & (x < high)]
    density, poles = law.pdf(x), list[float]()
    for peak in np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])):
        near = x[peak : peak + 3]
        for _ in range(16):
            near = np.linspace(near[0], near[-1], 17)
            top = 1 + int(np.argmax(law.pdf(near[1:-1])))
            near = near[top - 1 : top + 2]
        pole, gap = float(near[1]), _GAP * abs(near[1])
        apart = max([low, *poles]) + 3 * gap < pole < high - 3 * gap
        if apart and 0 < gap > 1e-12 * np.ptp(x[peak : peak + 3]):
            # A narrow smooth peak is level at the smaller distances. A pole is not.
            closer, further = (law.pdf(pole + gap * np.array([-d, d])).max() for d in (1e-6, 1e-5))
            if closer > 1.02 * further:
                poles.append(pole)
    return poles
