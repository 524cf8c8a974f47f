"""A model that hides its Gaussian form, so that products leave their payoff unconditioned."""

from collections.abc import Sequence

import attrs

from qframe.core.types import Array, Real
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import Multivariate
from qframe.pricing.base import Model


@attrs.frozen(eq=False)
class _OpaqueLaw(Multivariate):
    law: Multivariate

    @property
    def marginals(self) -> Sequence[Univariate]:
        return self.law.marginals

    @property
    def drivers(self) -> Sequence[Univariate]:
        return self.law.drivers

    def transform(self, draws: Array) -> Array:
        return self.law.transform(draws)


@attrs.frozen(eq=False)
class Opaque(Model):
    model: Model

    def law(self, maturity: Real) -> Distribution:
        law = self.model.law(maturity)
        return _OpaqueLaw(law) if isinstance(law, Multivariate) else law

    def discount(self, maturity: Real) -> Real:
        return self.model.discount(maturity)

    def path(self, times: Array) -> Multivariate:
        return _OpaqueLaw(self.model.path(times))

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        return self.model.transition(start, end, price)
