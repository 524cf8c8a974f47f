"""The abstract integrator."""

from abc import abstractmethod

from qframe.core.batch import varying
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.core.fields import Component
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import LawLike, as_distribution
from qframe.payoffs.base import Payoff, PayoffLike, as_payoff


class Integrator(Component):
    """A deterministic way to compute `E[payoff(X)]`.

    If the class has a field `tol`, `expect` and `price` put their own `tol` in it.
    """

    @abstractmethod
    def integrate(self, payoff: Payoff, law: Distribution) -> Estimate:
        """The expectation of `payoff` under `law`."""

    def has_grid_for(self, law: Distribution) -> bool:
        """Whether it was given a grid of `law` itself.

        Such a grid would not fit the law that conditioning leaves, so `integrate` then receives
        the payoff and the law as they were stated.
        """
        return False


def one_trade(method: object, payoff: PayoffLike, law: LawLike) -> tuple[Payoff, Distribution]:
    """Convert the arguments of a method that takes no batch."""
    problem = as_payoff(payoff), as_distribution(law)
    for owner, name, _ in varying(problem):
        raise InputError(
            f"{type(method).__name__} takes one trade, but {type(owner).__name__}.{name} is an "
            "array. Pass the method to expect() or price(), which take batches."
        )
    return problem


def scalar_law(method: object, law: LawLike) -> Univariate:
    """Convert the law given to a method that works in one dimension."""
    distribution = as_distribution(law)
    if not isinstance(distribution, Univariate):
        raise InputError(
            f"{type(method).__name__} needs the law of a scalar, but this problem has "
            f"{distribution.dimension} dimensions. Leave the method out, or use QuasiMonteCarlo."
        )
    return distribution
