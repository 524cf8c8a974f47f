"""Vectors driven by correlated normals: normal, log-normal, and the Gaussian copula."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Matrix, Vector, array_like
from qframe.distributions.base import Univariate
from qframe.distributions.correlation import (
    check_correlation,
    check_semidefinite,
    cholesky,
    full_correlation,
)
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.mixture import as_laws
from qframe.distributions.multivariate import GaussianForm, Multivariate, check_dimension
from qframe.distributions.normal import Normal
from qframe.numerics.threads import product


class _Gaussian(Multivariate):
    batched = True

    @property
    @abstractmethod
    def gaussian_form(self) -> GaussianForm: ...

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        form = self.gaussian_form
        check_dimension(self)
        if form.cov.shape[-2:] != (self.dimension,) * 2:
            raise refusal(
                self,
                f"{'mu' if form.log else 'mean'} has {self.dimension} values but cov has shape "
                f"{form.cov.shape}.",
            )
        check_semidefinite(type(self).__name__, "cov", form.cov)

    @property
    def dimension(self) -> int:
        return int(self.gaussian_form.mean.shape[-1])

    @functools.cached_property
    def marginals(self) -> Sequence[Univariate]:
        form = self.gaussian_form
        std = np.sqrt(np.diagonal(form.cov, axis1=-2, axis2=-1))
        kind = LogNormal if form.log else Normal
        return tuple(kind(form.mean[..., k], std[..., k]) for k in range(self.dimension))

    @functools.cached_property
    def _factor(self) -> Array:
        cov = self.gaussian_form.cov
        return np.reshape([cholesky(one) for one in cov.reshape(-1, *cov.shape[-2:])], cov.shape)

    def transform(self, draws: Array) -> Array:
        form = self.gaussian_form
        if form.cov.ndim > 2 or form.mean.ndim > 1:  # A batch, on draws of shape (n, trades, d).
            x = form.mean + (self._factor @ draws[..., None])[..., 0]
            return np.asarray(np.exp(x) if form.log else x)
        # NumPy is much faster along the points than along a few coordinates.
        x = product(self._factor, np.atleast_2d(draws).T)
        x += form.mean[:, None]
        return (np.exp(x, out=x) if form.log else x).T.reshape(np.shape(draws))


@final
@attrs.frozen(eq=False)
class MultivariateNormal(_Gaussian):
    """The law of `mean + L Z`, with `L` the Cholesky factor of `cov`, which may be singular."""

    mean: Vector = attrs.field(converter=array_like)
    cov: Matrix = attrs.field(converter=array_like)

    @property
    def gaussian_form(self) -> GaussianForm:
        return GaussianForm(self.mean, self.cov, log=False)


@final
@attrs.frozen(eq=False)
class MultivariateLogNormal(_Gaussian):
    """The law of a vector whose logarithm is `MultivariateNormal(mu, cov)`."""

    mu: Vector = attrs.field(converter=array_like)
    cov: Matrix = attrs.field(converter=array_like)

    @property
    def gaussian_form(self) -> GaussianForm:
        return GaussianForm(self.mu, self.cov, log=True)


@final
@attrs.frozen(eq=False)
class GaussianCopula(Multivariate):
    """Any `laws`, tied by normals whose `correlation` is a matrix, or one number for all pairs."""

    laws: tuple[Univariate, ...] = attrs.field(converter=as_laws)
    correlation: Matrix = attrs.field(converter=array_like)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check_dimension(self)
        check_correlation("GaussianCopula", self.correlation, len(self.laws))

    @property
    def marginals(self) -> Sequence[Univariate]:
        return self.laws

    @functools.cached_property
    def _factor(self) -> Array:
        return cholesky(full_correlation(self.correlation, len(self.laws)))

    def transform(self, draws: Array) -> Array:
        z = product(self._factor, draws.T)
        return np.array([law.from_normal(row) for law, row in zip(self.laws, z, strict=True)]).T
