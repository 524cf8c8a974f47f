"""The abstract estimator and the abstract control variate."""

from abc import abstractmethod
from collections.abc import Callable
from typing import final

import attrs
import numpy as np

from qframe.core.estimate import Estimate
from qframe.core.fields import Component, refusal
from qframe.core.types import Array, Seed, Vector, Weights, array_like, whole
from qframe.distributions.base import Distribution
from qframe.payoffs.base import Payoff


@attrs.frozen(eq=False)
class Estimator(Component):
    """A way to compute `E[payoff(X)]` by sampling.

    `expect` and `price` put their `seed` in the field of that name, and likewise their `tol` and
    `executor` if the class has such fields.
    """

    seed: Seed = attrs.field(default=0, converter=whole, kw_only=True)

    @abstractmethod
    def estimate(self, payoff: Payoff, law: Distribution) -> Estimate:
        """The expectation of `payoff` under `law`."""


@final
@attrs.frozen(eq=False)
class Controls(Component):
    """`k` functions with known means.

    Attributes:
        function: Maps `n` points `x`, and the normal draws `z` of shape `(n, m)` with
            `x = law.from_normal(z)`, to shape `(n, k)`. It must pickle to run on a cluster.
        means: Their `k` expectations.
        errors: Bounds on the errors of `means`. They are added to the interval.
        evaluations: How often the payoff was evaluated to make these.
        evaluations_per_sample: How often `function` evaluates it at each point.
    """

    function: Callable[[Array, Array], Array]
    means: Vector = attrs.field(converter=array_like)
    errors: Weights = attrs.field(default=0.0, converter=array_like)
    evaluations: int = attrs.field(default=0, converter=whole, kw_only=True)
    evaluations_per_sample: int = attrs.field(default=0, converter=whole, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.errors.size not in (1, self.means.size):
            raise refusal(self, f"errors has {self.errors.size} values, means {self.means.size}.")
        object.__setattr__(self, "errors", np.broadcast_to(self.errors, self.means.shape))


class ControlVariate(Component):
    """Finds functions that move with a payoff and whose means are known.

    If the class has a field `tol` left at `None`, an estimator that works to a tolerance puts
    there the bias that it can afford. The built-in estimators refuse a control whose values
    contradict its stated mean. To be sure of that, they may call it far out in the tails.
    """

    @abstractmethod
    def controls(self, payoff: Payoff, law: Distribution) -> Controls:
        """The controls for this payoff under this law."""
