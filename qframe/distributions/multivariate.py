"""The abstract law of a vector, and vectors of independent components."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import cast, final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Numbers
from qframe.distributions.base import Distribution, Univariate, UnivariateLike, as_univariate
from qframe.distributions.mixture import as_laws
from qframe.distributions.normal import STANDARD_NORMAL

MAX_DIMENSION = 4096


def _as_array(values: Numbers) -> Array:
    return np.asarray(values, float)


@final
@attrs.frozen(eq=False)
class GaussianForm:
    """Declares that a vector, or its logarithm if `log`, is normal with `mean` and `cov`."""

    mean: Array = attrs.field(converter=_as_array)
    cov: Array = attrs.field(converter=_as_array)
    log: bool


class Multivariate(Distribution):
    """The law of a vector. A subclass gives its `marginals` and a map from independent draws."""

    @property
    @abstractmethod
    def marginals(self) -> Sequence[Univariate]:
        """The law of each coordinate."""

    @abstractmethod
    def transform(self, draws: Array) -> Array:
        """Map draws of the `drivers`, of shape `(n, m)`, to points of shape `(n, d)`."""

    @property
    def drivers(self) -> Sequence[Univariate]:
        """The laws of the independent draws: by default, a standard normal for each coordinate."""
        return (STANDARD_NORMAL,) * self.dimension

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @property
    def gaussian_form(self) -> GaussianForm | None:
        """If declared, it lets products integrate a direction out in closed form."""
        return None

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        """For a discrete law, its distinct values as rows, and their probabilities.

        If declared, the weights and the distortion of its grids are exact sums.
        """
        return None

    @property
    def orderings(self) -> "Sequence[Multivariate]":
        """This law, built from its draws in other ways. The default tries each on Sobol points."""
        return ()

    def from_normal(self, z: Array) -> Array:
        drivers = drivers_of(self)
        if any(driver is not STANDARD_NORMAL for driver in drivers):
            z = np.stack([law.from_normal(z[..., k]) for k, law in enumerate(drivers)], axis=-1)
        return self.transform(z)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.from_normal(rng.standard_normal((size, len(self.drivers))))


def check_dimension(law: Multivariate) -> None:
    if not 1 <= law.dimension <= MAX_DIMENSION:
        raise refusal(law, f"the dimension must be from 1 to {MAX_DIMENSION}, got {law.dimension}.")


@final
@attrs.frozen(eq=False)
class Independent(Multivariate):
    """A vector whose coordinates are independent, with these laws."""

    laws: tuple[Univariate, ...] = attrs.field(converter=as_laws)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check_dimension(self)

    @property
    def marginals(self) -> Sequence[Univariate]:
        return self.laws

    @property
    def drivers(self) -> Sequence[Univariate]:
        return self.laws

    def transform(self, draws: Array) -> Array:
        return draws


def _converted(laws: Sequence[UnivariateLike]) -> Sequence[Univariate]:
    """A subclass may name its marginals and drivers by SciPy's laws."""
    return [law if law is STANDARD_NORMAL else as_univariate(law) for law in laws]


def drivers_of(law: Distribution) -> Sequence[Univariate]:
    """The independent laws behind `law`; a scalar law is its own."""
    return _converted(law.drivers if isinstance(law, Multivariate) else (cast(Univariate, law),))


def marginals_of(law: Distribution) -> Sequence[Univariate]:
    """The law of each coordinate; a scalar law is its own."""
    return _converted(law.marginals if isinstance(law, Multivariate) else (cast(Univariate, law),))
