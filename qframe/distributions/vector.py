"""Laws of any dimension: what callers may pass for one, and the bases of vector laws."""

from typing import Any, TypeAlias

from qframe.distributions.base import Distribution, as_univariate
from qframe.distributions.gaussian import MultivariateNormal
from qframe.distributions.multivariate import (
    MAX_DIMENSION,
    GaussianForm,
    Independent,
    Multivariate,
    drivers_of,
    marginals_of,
)
from qframe.distributions.scipy_law import SciPyMultivariateNormal, SciPyUnivariate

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

LawLike: TypeAlias = Distribution | SciPyUnivariate | SciPyMultivariateNormal


def as_distribution(law: LawLike) -> Distribution:
    """Return `law`, which may be SciPy's, as a `Distribution`."""
    if isinstance(law, Distribution):
        return law
    foreign: Any = law
    if type(foreign).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(foreign.mean, foreign.cov)
    return as_univariate(foreign)
