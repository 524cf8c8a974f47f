"""The abstract laws. Each is a map from independent standard normal draws, which serves all
methods alike, at any location and scale."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from qframe.core.annotations import field_specs, field_types
from qframe.core.fields import Component, checked, fingerprint, is_frozen, refusal
from qframe.core.types import UNBOUNDED, Array, Real, Spec
from qframe.distributions.cells import REACH, Atoms, Blend
from qframe.distributions.tabulate import tabulate

_PROBABILITY = Spec("between 0 and 1", 0.0, 1.0)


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


class _Engine(Protocol):
    """What derives the rest of a law from the part that it gives."""

    @property
    def reach(self) -> float: ...
    @property
    def precision(self) -> float: ...
    def to_normal(self, x: Array) -> Array: ...
    def from_normal(self, z: Array) -> Array: ...
    def cell_moments(self, cuts: Array, order: int) -> list[Array]: ...


class Univariate(Distribution):
    """The law of a scalar. A subclass gives `pdf` and `support`; the rest is derived.

    Any derived member may be overridden with a closed form. Methods lean on `from_normal`,
    `to_normal` and `cell_moments`, so those are the ones that buy speed.
    """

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

    def cdf(self, x: ArrayLike) -> Real:
        """`P(X <= x)`."""
        return ndtr(self.to_normal(np.asarray(checked("cdf", "x", x, UNBOUNDED))))

    def sf(self, x: ArrayLike) -> Real:
        """`P(X > x)`, which keeps its digits in the upper tail."""
        return ndtr(-self.to_normal(np.asarray(checked("sf", "x", x, UNBOUNDED))))

    def quantile(self, p: ArrayLike) -> Real:
        """The least `x` with `cdf(x) >= p`."""
        z = ndtri(checked("quantile", "p", p, _PROBABILITY))
        inside = self.from_normal(np.asarray(np.clip(z, -38.5, 38.5)))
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
        return self._engine.from_normal(z)

    def to_normal(self, x: Array) -> Array:
        """The `z` with `Φ(z) = cdf(x)`, for any `x`, in the support or not."""
        return self._engine.to_normal(x)

    def cell_moments(self, cuts: Array, order: int = 2) -> list[Array]:
        """The mass, the mean and the variance of the law on each cell.

        Args:
            cuts: `k` finite increasing points on the first axis. They cut the line into `k + 1`
                cells, each closed on its right. Further axes run over trades.
            order: 1 to leave the variance out.

        Returns:
            Arrays with one row a cell. Where the mass is 0 the others may be anything.
        """
        return self._engine.cell_moments(cuts, order)

    @property
    def moments(self) -> tuple[Real, Real]:
        """The mean and the variance. They are infinite or NaN where they do not exist."""
        with np.errstate(all="ignore"):
            _, mean, variance = self.cell_moments(np.empty(0))
        return float(mean[0]), float(variance[0])

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        """For a discrete law, its increasing values and their probabilities."""
        return None

    @property
    def components(self) -> Sequence[tuple[float, "Univariate"]] | None:
        """For a mixture, the probability and the law of each part."""
        return None

    @property
    def standard_form(self) -> tuple["Univariate", float, float]:
        """`(law, shift, scale)` with `X = shift + scale * Y`. Grids are cached by that law."""
        return self, 0.0, 1.0

    @property
    def symmetric(self) -> bool:
        """Whether the density is even and log-concave. A grid of even size then costs half."""
        return False

    @property
    def reach(self) -> float:
        """`from_normal` is reliable for `|z|` up to this."""
        return REACH if self._closed_form else self._engine.reach

    @property
    def precision(self) -> float:
        """The relative error of the law's probabilities, beyond rounding. Error figures add it."""
        return 0.0 if self._closed_form else self._engine.precision

    def time_value(self, strike: Real) -> tuple[Real, Real, Real] | None:
        """A shortcut past `cell_moments` for calls and puts, where there is a closed form.

        Returns:
            The mean; the expectation of the call or put that is out of the money at the mean; and
            the size of the terms whose difference that is.
        """
        return None

    def check_reach(self) -> None:
        """Refuse a law whose mean comes from beyond its `reach`."""

    def peak_hints(self) -> list[float]:
        """Where to look for a narrow peak far from 0. One of the law's fields is often that."""
        fields = (getattr(self, name) for name in field_specs(type(self)))
        return [value for value in fields if isinstance(value, float)]

    @property
    def _closed_form(self) -> bool:
        return type(self).from_normal is not Univariate.from_normal

    @property
    def _engine(self) -> _Engine:
        """Built once, or again if the law is mutable and has been changed."""
        engine, state = vars(self).get("_built", (None, None))
        if engine is None or state != self._state():
            engine = self._new_engine()
            vars(self)["_built"] = engine, self._state()
        return cast(_Engine, engine)

    def _state(self) -> Hashable:
        if is_frozen(type(self)):
            return None
        values = (getattr(self, name) for name in [*field_types(type(self)), *vars(self)])
        plain = float | int | str | np.ndarray | np.generic
        return fingerprint([value for value in values if isinstance(value, plain)])

    def _new_engine(self) -> _Engine:
        if self.atoms is not None:
            return Atoms(*self.atoms)
        if self.components is not None:
            return Blend(self.components)
        return tabulate(self)

    def __mul__(self, scale: float) -> "Univariate":
        from qframe.distributions.affine import Affine

        return Affine(self, scale=scale)

    def __add__(self, shift: float) -> "Univariate":
        from qframe.distributions.affine import Affine

        return Affine(self, shift=shift)

    def __rmul__(self, scale: float) -> "Univariate":
        return self * scale

    def __radd__(self, shift: float) -> "Univariate":
        return self + shift

    def __neg__(self) -> "Univariate":
        return self * -1.0

    def __sub__(self, shift: float) -> "Univariate":
        return self + -shift

    def __rsub__(self, shift: float) -> "Univariate":
        return -self + shift

    def __truediv__(self, scale: float) -> "Univariate":
        if not scale:
            raise refusal(self, "cannot be divided by 0.")
        return self * (1 / scale)

    # Makes `np.float64(2) * law` call `__rmul__`.
    __array_ufunc__: Any = None
