"""The law of one asset's prices at a product's fixings, of which some may be known."""

import functools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.types import Array, Index
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.multivariate import GaussianForm, Multivariate, drivers_of, marginals_of
from qframe.distributions.normal import STANDARD_NORMAL, Normal
from qframe.distributions.orderings import Ordering, brownian_bridge, date_order


@final
@attrs.frozen(eq=False)
class FixedPath(Multivariate):
    """The `known` prices, followed by those of `future` at `dates`, which index its coordinates."""

    known: tuple[float, ...]
    future: Distribution
    dates: tuple[int, ...]

    @functools.cached_property
    def marginals(self) -> Sequence[Univariate]:
        future = marginals_of(self.future)
        return [*(Normal(price, 0.0) for price in self.known), *(future[k] for k in self.dates)]

    @property
    def dimension(self) -> int:
        return len(self.known) + len(self.dates)

    @property
    def drivers(self) -> Sequence[Univariate]:
        return drivers_of(self.future)

    @property
    def orderings(self) -> Sequence[Multivariate]:
        others = self.future.orderings if isinstance(self.future, Multivariate) else ()
        return [attrs.evolve(self, future=future) for future in others] or [self]

    @property
    def gaussian_form(self) -> GaussianForm | None:
        form = self.future.gaussian_form if isinstance(self.future, Multivariate) else None
        if form is None or (form.log and min(self.known, default=1.0) <= 0):
            return None
        known = np.log(self.known) if form.log else self.known
        cov = np.pad(form.cov[np.ix_(self._dates, self._dates)], (len(known), 0))
        return GaussianForm(np.append(known, form.mean[self._dates]), cov, form.log)

    @functools.cached_property
    def _dates(self) -> Index:
        return np.array(self.dates, np.intp)

    def transform(self, draws: Array) -> Array:
        future = self.future.transform(draws) if isinstance(self.future, Multivariate) else draws
        if not self.known and len(self.dates) == future.shape[-1]:
            return future
        prices = np.empty((self.dimension, len(draws)))
        prices[: len(self.known)] = np.array(self.known)[:, None]
        prices[len(self.known) :] = future.T[self._dates]
        return prices.T


@final
@attrs.frozen(eq=False)
class Reordered(Multivariate):
    """A model's `path` at `times`, with its normal draws taken in another `ordering`.

    The path's draws are taken to go date by date, with as many for each. If a date has several,
    the first is reordered, and the rest, such as those for jumps, stay with their date. Were that
    not the path's layout, the law would still be right, and only the gain would be lost.
    """

    path: Multivariate
    times: tuple[float, ...]
    ordering: Ordering = brownian_bridge

    @property
    def marginals(self) -> Sequence[Univariate]:
        return self.path.marginals

    @property
    def dimension(self) -> int:
        return len(self.times)

    @functools.cached_property
    def drivers(self) -> Sequence[Univariate]:
        return (STANDARD_NORMAL,) * len(self.path.drivers)

    @property
    def gaussian_form(self) -> GaussianForm | None:
        return self.path.gaussian_form

    @property
    def orderings(self) -> Sequence[Multivariate]:
        return [attrs.evolve(self, ordering=each) for each in (brownian_bridge, date_order)]

    def transform(self, draws: Array) -> Array:
        per_date, left_over = divmod(draws.shape[1], len(self.times))
        if left_over:
            return self.path.from_normal(draws)
        z = draws.T.copy()
        z[::per_date] = self.ordering(z[::per_date], np.array(self.times))
        return self.path.from_normal(z.T)
