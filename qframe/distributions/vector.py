"""Laws of any dimension: what callers may pass for one, and the bases of vector laws."""

from typing import TypeAlias, cast

from qframe.distributions.base import Distribution, UnivariateLike, as_univariate
from qframe.distributions.multivariate import (
    MAX_DIMENSION,
    GaussianForm,
    Independent,
    Multivariate,
    drivers_of,
    marginals_of,
)
from qframe.distributions.scipy_vectors import (
    SciPyDirichlet,
    SciPyMultivariateNormal,
    SciPyMultivariateT,
    read_vector_law,
)

__all__ = [
    "MAX_DIMENSION",
    "GaussianForm",
    "Independent",
    "LawLike",
    "Multivariate",
    "as_distribution",
    "drivers_of",
    "marginals_of",
]

LawLike: TypeAlias = (
    Distribution | UnivariateLike | SciPyMultivariateNormal | SciPyMultivariateT | SciPyDirichlet
)


def as_distribution(law: LawLike) -> Distribution:
    """Return `law`, which may be SciPy's, as a `Distribution`."""
    if isinstance(law, Distribution):
        return law
    return read_vector_law(law) or as_univariate(cast(UnivariateLike, law))
