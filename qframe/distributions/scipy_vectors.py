"""The vector laws of `scipy.stats`, each as a map from independent draws."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, Protocol, final

import attrs
import numpy as np
from scipy import special

from qframe.core.errors import InputError
from qframe.core.types import Array, Index, Matrix, Positive, Vector, Weights
from qframe.distributions.base import Univariate, as_univariate, from_density
from qframe.distributions.empirical import Empirical
from qframe.distributions.gamma import Gamma
from qframe.distributions.gaussian import MultivariateNormal
from qframe.distributions.kernel import standard_kernel_density
from qframe.distributions.multivariate import Multivariate
from qframe.distributions.normal import STANDARD_NORMAL, Normal

# A chi-squared draw that underflows would give an infinite point.
_LEAST_CHI_SQUARED = 1e-300
# SciPy's inverse of the beta cdf fails further out. No method gives weight to what lies there.
_LEAST_TAIL = 1e-60


class SciPyMultivariateNormal(Protocol):
    """For type checkers: a frozen `scipy.stats.multivariate_normal`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def mean(self) -> object: ...
    @property
    def cov(self) -> object: ...


class SciPyMultivariateT(Protocol):
    """For type checkers: a frozen `scipy.stats.multivariate_t`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def df(self) -> object: ...


class SciPyDirichlet(Protocol):
    """For type checkers: a frozen `scipy.stats.dirichlet`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def alpha(self) -> object: ...


def read_vector_law(law: Any) -> Multivariate | None:
    """`law` as a `Multivariate`; `None` if it is no vector law of SciPy's."""
    if (stats := sys.modules.get("scipy.stats")) is None:
        return None
    # SciPy does not export the classes of its frozen laws.
    name = type(law).__name__
    if name == "multivariate_normal_frozen":
        return MultivariateNormal(law.mean, law.cov)
    if name == "multivariate_t_frozen":
        if law.df == np.inf:
            return MultivariateNormal(law.loc, law.shape)
        return MultivariateT(law.loc, law.shape, law.df)
    if name == "dirichlet_frozen":
        return Dirichlet(law.alpha)
    if isinstance(law, stats.gaussian_kde) and law.d > 1:
        return KernelMixture(law.dataset.T, law.weights, law.covariance)
    if type(law).__module__ == type(stats.dirichlet).__module__:
        raise InputError(
            f"law is SciPy's {name}. Of its laws of several numbers, qframe takes a frozen "
            "multivariate_normal, multivariate_t or dirichlet, and a gaussian_kde."
        )
    return None


@final
@attrs.frozen(eq=False)
class MultivariateT(Multivariate):
    """`loc + Y / sqrt(W / df)`, with `Y` normal of covariance `shape`, and `W` chi-squared."""

    loc: Vector
    shape: Matrix
    df: Positive

    @functools.cached_property
    def _normal(self) -> Multivariate:
        return MultivariateNormal(np.zeros(len(self.loc)), self.shape)

    @functools.cached_property
    def marginals(self) -> Sequence[Univariate]:
        student = as_univariate(sys.modules["scipy.stats"].t(self.df))
        pairs = zip(self.loc.tolist(), np.sqrt(np.diag(self.shape)).tolist(), strict=True)
        return [student * scale + loc if scale else Normal(loc, 0.0) for loc, scale in pairs]

    @functools.cached_property
    def drivers(self) -> Sequence[Univariate]:
        return Gamma(self.df / 2, 2.0), *self._normal.drivers

    def transform(self, draws: Array) -> Array:
        chi_squared = np.maximum(draws[..., :1], _LEAST_CHI_SQUARED)
        return self.loc + self._normal.transform(draws[..., 1:]) * np.sqrt(self.df / chi_squared)


@final
@attrs.frozen(eq=False)
class Dirichlet(Multivariate):
    """Shares that sum to 1, by stick breaking.

    Coordinate `k` takes a share of what is left, of law `Beta(alpha[k], sum(alpha[k + 1:]))`.
    Unlike a ratio of gamma draws, that cannot give 0 / 0 for small `alpha`.
    """

    alpha: Weights

    @functools.cached_property
    def marginals(self) -> Sequence[Univariate]:
        beta, total = sys.modules["scipy.stats"].beta, self.alpha.sum()
        if len(self.alpha) == 1:
            return [Normal(1.0, 0.0)]
        return [as_univariate(beta(a, total - a)) for a in self.alpha]

    @property
    def dimension(self) -> int:
        return len(self.alpha)

    @property
    def drivers(self) -> Sequence[Univariate]:
        return (STANDARD_NORMAL,) * max(self.dimension - 1, 1)

    def transform(self, draws: Array) -> Array:
        left, shares = np.ones(draws.shape[:-1]), []
        for k, a in enumerate(self.alpha[:-1]):
            taken, kept = _beta_quantile(a, self.alpha[k + 1 :].sum(), draws[..., k])
            shares.append(left * taken)
            left = left * kept
        return np.stack([*shares, left], axis=-1)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.dirichlet(self.alpha, size)


def _beta_quantile(a: float, b: float, z: Array) -> tuple[Array, Array]:
    """The quantile `v` of `Beta(a, b)` at `Φ(z)`, and `1 - v`. The smaller is solved for."""
    mirrored = special.ndtr(z) > special.betainc(a, b, 0.5)
    first, second = np.where(mirrored, b, a), np.where(mirrored, a, b)
    tail, smaller = np.maximum(special.ndtr(-np.abs(z)), _LEAST_TAIL), np.empty(z.shape)
    upper = (z > 0) != mirrored
    for inverse, chosen in ((special.betainccinv, upper), (special.betaincinv, ~upper)):
        smaller[chosen] = inverse(first[chosen], second[chosen], tail[chosen])
    return np.where(mirrored, 1 - smaller, smaller), np.where(mirrored, smaller, 1 - smaller)


@final
@attrs.frozen(eq=False)
class KernelMixture(Multivariate):
    """One row of `centres`, drawn by its weight, plus a normal vector of covariance `cov`."""

    centres: Matrix
    weights: Weights
    cov: Matrix

    @functools.cached_property
    def _kernel(self) -> Multivariate:
        return MultivariateNormal(np.zeros(self.dimension), self.cov)

    @functools.cached_property
    def _order(self) -> Index:
        """The centres along their principal axis, so that nearby draws pick nearby centres."""
        return np.argsort(self.centres @ np.linalg.eigh(self.cov)[1][:, -1])

    @property
    def dimension(self) -> int:
        return int(self.centres.shape[1])

    @functools.cached_property
    def marginals(self) -> Sequence[Univariate]:
        pairs = zip(self.centres.T, np.diag(self.cov), strict=True)
        return [from_density(*standard_kernel_density(x, self.weights, v)) for x, v in pairs]

    @functools.cached_property
    def drivers(self) -> Sequence[Univariate]:
        rank = Empirical(np.arange(len(self.weights)), self.weights[self._order])
        return rank, *self._kernel.drivers

    def transform(self, draws: Array) -> Array:
        # A grid's points may lie between two ranks.
        chosen = self._order[np.rint(draws[..., 0]).astype(int)]
        return np.asarray(self.centres[chosen] + self._kernel.transform(draws[..., 1:]))
