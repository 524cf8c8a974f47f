"""The abstract laws. Each is a map from independent standard normal draws, which serves all
methods alike, at any location and scale.

`Affine` and the adapters of SciPy's laws share this module because each is defined by the others:
`shift + scale * law` makes an `Affine`, which takes a SciPy law, which is a `Univariate`.
"""

import functools
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias, cast, final

import attrs
import numpy as np
from scipy.special import ndtr, ndtri

from qframe.core.annotations import field_specs, field_types
from qframe.core.fields import Component, checked, fingerprint, is_frozen, refusal
from qframe.core.inheritance import reset_stale
from qframe.core.types import (
    UNBOUNDED,
    Array,
    Floats,
    Numbers,
    Real,
    Spec,
    array_like,
)
from qframe.distributions.cell_moments import REACH
from qframe.distributions.derived import FromAtoms, FromComponents, LawFunctions
from qframe.distributions.foreign import ForeignDensity, SciPyUnivariate
from qframe.distributions.kernel import SciPyKernelEstimate
from qframe.distributions.lattice import FromLattice, Lattice, affine_lattice, representative_atoms
from qframe.distributions.scipy_discrete import SciPyDiscrete, read_discrete
from qframe.distributions.scipy_law import standard_density
from qframe.distributions.tabulate import tabulate

_PROBABILITY = Spec("between 0 and 1", 0.0, 1.0)
# Beyond the normal score of the least positive float.
_LARGEST_SCORE = 38.5
_NO_BREAKS = np.empty(0)


class BlackForm(NamedTuple):
    """Declares the law of a scalar, with `Z` standard normal and `s` the `deviation`.

    If `log`, it is `shift + forward * exp(s Z - s² / 2)`, with a positive `forward`. If not, it is
    `forward + s Z`, and `shift` is 0.
    """

    forward: Real
    deviation: Real
    log: bool
    shift: Real = 0.0


class Distribution(Component):
    """The law of a scalar or a vector. Subclass `Univariate` or `Multivariate`."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    @abstractmethod
    def from_normal(self, z: Array) -> Array:
        """Map independent standard normal draws to draws of this law."""

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draw `size` independent values."""


class Univariate(Distribution):
    """The law of a scalar. A subclass gives `pdf` and `support`; the rest is derived.

    Any derived member may be overridden with a closed form. Methods lean on `from_normal`,
    `to_normal` and `cell_moments`, so those are the ones that buy speed. A subclass that replaces
    `pdf` does not inherit `black_form`, `time_value` or `approximate_time_value`.
    """

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        reset_stale(cls, Univariate, "pdf", "black_form", "time_value", "approximate_time_value")

    @abstractmethod
    def pdf(self, x: Array) -> Array:
        """The density at each of `x`. qframe asks only for points inside the support."""

    @property
    @abstractmethod
    def support(self) -> tuple[Real, Real]:
        """The ends of an interval that holds all the mass. Either may be infinite."""

    @property
    def dimension(self) -> int:
        return 1

    def cdf(self, x: Numbers) -> Real:
        """`P(X <= x)`."""
        return ndtr(self.to_normal(np.asarray(checked("cdf", "x", x, UNBOUNDED))))

    def sf(self, x: Numbers) -> Real:
        """`P(X > x)`, which keeps its digits in the upper tail."""
        return ndtr(-self.to_normal(np.asarray(checked("sf", "x", x, UNBOUNDED))))

    def quantile(self, p: Numbers) -> Real:
        """The least `x` with `cdf(x) >= p`."""
        z = ndtri(checked("quantile", "p", p, _PROBABILITY))
        inside = self.from_normal(np.asarray(np.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)))
        return np.select([z == -np.inf, z == np.inf], list(self.support), inside)[()]

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        if self.components is None:
            return self.from_normal(rng.standard_normal(size))
        chosen = rng.choice(len(self.components), size, p=[w for w, _ in self.components])
        draws = np.empty(size)
        for k, (_, law) in enumerate(self.components):
            draws[chosen == k] = law.sample(int(np.sum(chosen == k)), rng)
        return draws

    def from_normal(self, z: Array) -> Array:
        """The quantile at `Φ(z)`. Unlike a probability, `z` resolves both tails."""
        return self._derived.from_normal(z)

    def to_normal(self, x: Array) -> Array:
        """The `z` with `Φ(z) = cdf(x)`, for any `x`, in the support or not."""
        return self._derived.to_normal(x)

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        """The mass, the mean and the variance of the law on each cell.

        Args:
            cuts: `k` finite increasing points on the first axis. They cut the line into `k + 1`
                cells, each closed on its right. Further axes run over trades.
            order: 1 to leave the variance out.

        Returns:
            Arrays with one row a cell. Where the mass is 0 the others may be anything.
        """
        return self._derived.cell_moments(cuts, order)

    @property
    def moments(self) -> tuple[Real, Real]:
        """The mean and the variance. They are infinite or NaN where they do not exist."""
        with np.errstate(all="ignore"):
            _, mean, variance = self.cell_moments(np.empty(0))
        return float(mean[0]), float(variance[0])

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        """For a discrete law, its increasing values and their probabilities.

        A `lattice` may have too many. Then a few points stand for each long run of its tails.
        """
        return None if (lattice := self.lattice) is None else representative_atoms(lattice)

    @property
    def lattice(self) -> Lattice | None:
        """For a law on evenly spaced points, which may be endless, its mass function.

        The default then sums a payoff as a series, and counts its remainder in the error.
        """
        return None

    @property
    def density_breaks(self) -> Array:
        """The points where the density jumps, or changes too sharply for a scan to be sure of it.

        Its table and the default's cells are cut there. They are the same for all trades.
        """
        return _NO_BREAKS

    @property
    def components(self) -> Sequence[tuple[float, "Univariate"]] | None:
        """For a mixture, the probability and the law of each part."""
        return None

    @property
    def standard_form(self) -> tuple["Univariate", float, float]:
        """`(law, shift, scale)` with `X = shift + scale * Y`. Grids are cached by that law.

        It is asked of one law, never of a batch.
        """
        return self, 0.0, 1.0

    @property
    def black_form(self) -> BlackForm | None:
        """If the law is normal or log-normal, declaring so gives Greeks without repricing."""
        return None

    @property
    def symmetric(self) -> bool:
        """Whether the density is even and log-concave. A grid then costs half as much."""
        return False

    @property
    def reach(self) -> float:
        """`from_normal` is reliable for `|z|` up to this."""
        return REACH if self._closed_form else self._derived.reach

    @property
    def precision(self) -> float:
        """The relative error of the law's probabilities, beyond rounding. Error figures add it."""
        return 0.0 if self._closed_form else self._derived.precision

    def time_value(self, strike: Real) -> tuple[Real, Real, Real] | None:
        """A closed form for calls and puts, which is quicker than `cell_moments`; or `None`.

        By put-call parity, a call and a put at `strike` are each worth their payoff at the mean,
        plus the same time value. Nothing is discounted.

        Returns:
            `(mean, time_value, gross)`, broadcast over `strike` and the law's fields. `mean` is
            `E[X]`. `time_value` is `E[(X - strike)⁺]` if `strike >= mean`, else `E[(strike - X)⁺]`.
            `gross` is the larger of the terms whose difference gave it, such as `F Φ(d₁)` in
            Black's formula for a call: the error figure allows for rounding on that scale.
        """
        return None

    def approximate_time_value(self, strike: Real) -> tuple[Real, Real, Real] | None:
        """An approximation of `time_value` that is quicker than `cell_moments`; or `None`.

        The default uses it for each call or put that is given a `tol` which allows its error.

        Returns:
            `(mean, time_value, error)`. The first two are as in `time_value`, and `mean` is exact.
            `error` bounds the absolute error of the second, and is infinite at a strike that the
            approximation cannot serve.
        """
        return None

    def check_reach(self) -> None:
        """Raise `InputError` if much of the mean comes from normal scores beyond `reach`.

        Methods that evaluate a payoff at quantiles call this first, since they would miss that
        part. A log-normal law with a huge `sigma` is the example. By default nothing is refused.
        """

    def peak_hints(self) -> list[float]:
        """Points near which the density may have a narrow peak; by default, the law's fields.

        A law that gives only `pdf` is scanned around 0 and the ends of its support. If that misses
        some of the mass, a finer scan looks around the first eight of these too.
        """
        fields = (getattr(self, name) for name in field_specs(type(self)))
        return [value for value in fields if isinstance(value, float)]

    @property
    def _closed_form(self) -> bool:
        return type(self).from_normal is not Univariate.from_normal

    @property
    def _derived(self) -> LawFunctions:
        """Built once, or again if the law is mutable and has been changed."""
        derived, state = vars(self).get("_built", (None, None))
        if derived is None or state != self._state():
            derived = self._derive()
            vars(self)["_built"] = derived, self._state()
        return cast(LawFunctions, derived)

    def _state(self) -> Hashable:
        if is_frozen(type(self)):
            return None
        values = (getattr(self, name) for name in [*field_types(type(self)), *vars(self)])
        plain = float | int | str | np.ndarray | np.generic
        return fingerprint([value for value in values if isinstance(value, plain)])

    def _derive(self) -> LawFunctions:
        if (lattice := self.lattice) is not None:
            return FromLattice(lattice)
        if self.atoms is not None:
            return FromAtoms(*self.atoms)
        if self.components is not None:
            return FromComponents(self.components)
        return tabulate(self)

    def __mul__(self, scale: Floats) -> "Univariate":
        return Affine(self, scale=scale)

    def __add__(self, shift: Floats) -> "Univariate":
        return Affine(self, shift=shift)

    def __rmul__(self, scale: Floats) -> "Univariate":
        return self * scale

    def __radd__(self, shift: Floats) -> "Univariate":
        return self + shift

    def __neg__(self) -> "Univariate":
        return self * -1.0

    def __sub__(self, shift: Floats) -> "Univariate":
        return self + -shift

    def __rsub__(self, shift: Floats) -> "Univariate":
        return -self + shift

    def __truediv__(self, scale: float) -> "Univariate":
        if not scale:
            raise refusal(self, "cannot be divided by 0.")
        return self * (1 / scale)

    # Makes `np.float64(2) * law` call `__rmul__`.
    __array_ufunc__: ClassVar[None] = None


UnivariateLike: TypeAlias = Univariate | SciPyUnivariate | SciPyDiscrete | SciPyKernelEstimate


def as_univariate(law: UnivariateLike) -> Univariate:
    """Return `law` as a `Univariate`, or raise an error that says why it is none."""
    if isinstance(law, Univariate):
        return law
    if (discrete := read_discrete(law)) is not None:
        return _SciPyDiscreteLaw(discrete)
    return from_density(*standard_density(law))


def from_density(density: ForeignDensity, shift: Floats, scale: Floats) -> Univariate:
    """The law of `shift + scale * X`, where `X` has this density."""
    standard = _SciPyLaw(density)
    return standard if (shift, scale) == (0, 1) else standard * scale + shift


@final
@attrs.frozen(eq=False, repr=False)
class _SciPyLaw(Univariate):
    density: ForeignDensity

    def __repr__(self) -> str:
        return repr(self.density)

    def pdf(self, x: Array) -> Array:
        return self.density.pdf(x)

    @property
    def support(self) -> tuple[Real, Real]:
        return self.density.support()

    @property
    def moments(self) -> tuple[Real, Real]:
        # A density that SciPy cuts short in a heavy tail would pass for one with a variance.
        stated = self.density.closed_form_moments()
        return stated if stated and stated[1] == np.inf else super().moments

    @functools.cached_property
    def components(self) -> Sequence[tuple[float, Univariate]] | None:
        if (parts := self.density.mixture_parts()) is None:
            return None
        return [(weight, as_univariate(law)) for weight, law in parts]

    @property
    def density_breaks(self) -> Array:
        return self.density.breaks()

    def peak_hints(self) -> list[float]:
        return self.density.bulk_quantiles()


@final
@attrs.frozen(eq=False, repr=False)
class _SciPyDiscreteLaw(Univariate):
    points: Lattice | tuple[Array, Array]

    def __repr__(self) -> str:
        return "scipy.stats.rv_discrete" if self.lattice is None else repr(self.lattice.pmf)

    def pdf(self, x: Array) -> Array:
        return np.zeros(np.shape(x))

    @property
    def support(self) -> tuple[Real, Real]:
        if (lattice := self.lattice) is None:
            return float(self.atoms[0][0]), float(self.atoms[0][-1])
        low, high = lattice.value(np.array([lattice.low, lattice.high])).tolist()
        return low, high

    @functools.cached_property
    def atoms(self) -> tuple[Array, Array]:
        return self.points if isinstance(self.points, tuple) else representative_atoms(self.points)

    @property
    def lattice(self) -> Lattice | None:
        return None if isinstance(self.points, tuple) else self.points


@final
@attrs.frozen(eq=False)
class Affine(Univariate):
    """The law of `shift + scale * X`. Writing `shift + scale * law` makes one."""

    law: Univariate = attrs.field(converter=as_univariate)
    shift: Real = attrs.field(default=0.0, converter=array_like)
    scale: Real = attrs.field(default=1.0, converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if np.any(self.scale == 0):
            raise refusal(self, "scale must not be 0. For a constant, use Normal(value, 0).")

    @property
    def batched(self) -> bool:  # type: ignore[override]
        one_sign = bool(np.all(self.scale > 0) or np.all(self.scale < 0))
        return self._continuous and one_sign and not len(self.law.density_breaks)

    def _inverse(self, x: Floats) -> Array:
        return np.asarray((np.asarray(x) - self.shift) / self.scale)

    @property
    def _continuous(self) -> bool:
        """Otherwise the parts are mapped, so that a flip keeps each atom in its own cell."""
        law = self.law
        return law.lattice is None and law.atoms is None and law.components is None

    def pdf(self, x: Array) -> Array:
        return np.asarray(self.law.pdf(self._inverse(x)) / np.abs(self.scale))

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
        direction = slice(None, None, 1 if np.all(self.scale > 0) else -1)
        mass, mean, *variance = self.law.cell_moments(self._inverse(cuts)[direction], order)
        with np.errstate(all="ignore"):
            moments = [mass, self.shift + self.scale * mean, *(v * self.scale**2 for v in variance)]
        return [moment[direction] for moment in moments]

    @property
    def moments(self) -> tuple[Real, Real]:
        mean, variance = self.law.moments
        return self.shift + self.scale * mean, self.scale**2 * variance

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        if (atoms := self.law.atoms) is None:
            return None
        direction = slice(None, None, 1 if self.scale > 0 else -1)
        return (self.shift + self.scale * atoms[0])[direction], atoms[1][direction]

    @property
    def density_breaks(self) -> Array:
        breaks = self.law.density_breaks
        return self.shift + self.scale * breaks if len(breaks) else breaks

    @property
    def lattice(self) -> Lattice | None:
        return None if self.law.lattice is None else self._lattice

    @functools.cached_property
    def _lattice(self) -> Lattice:
        return affine_lattice(cast(Lattice, self.law.lattice), float(self.shift), float(self.scale))

    @property
    def components(self) -> Sequence[tuple[float, Univariate]] | None:
        if (parts := self.law.components) is None:
            return None
        return [(weight, Affine(law, self.shift, self.scale)) for weight, law in parts]

    @property
    def standard_form(self) -> tuple[Univariate, float, float]:
        law, shift, scale = self.law.standard_form
        return law, float(self.shift + self.scale * shift), float(self.scale * scale)

    @property
    def black_form(self) -> BlackForm | None:
        if (form := self.law.black_form) is None or not np.all(self.scale > 0):
            return None
        forward, deviation, log, shift = form
        if log:
            return BlackForm(self.scale * forward, deviation, log, self.shift + self.scale * shift)
        return BlackForm(self.shift + self.scale * forward, self.scale * deviation, log)

    @property
    def reach(self) -> float:
        return self.law.reach

    def time_value(self, strike: Real) -> tuple[Real, Real, Real] | None:
        unscaled = isinstance(self.scale, float) and self.scale == 1
        inner = self.law.time_value(strike - self.shift if unscaled else self._inverse(strike))
        if inner is None:
            return None
        mean, value, gross = inner
        if unscaled:
            return self.shift + mean, value, gross
        stretch = np.abs(self.scale)
        return self.shift + self.scale * mean, stretch * value, stretch * gross

    def check_reach(self) -> None:
        self.law.check_reach()

    @property
    def precision(self) -> float:
        return self.law.precision
