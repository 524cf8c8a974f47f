"""The abstract model and the abstract product."""

from abc import abstractmethod
from typing import Any, Self

import attrs

from qframe.core.annotations import field_specs, field_types
from qframe.core.errors import InputError
from qframe.core.fields import Component, changed, refusal
from qframe.core.types import Array, Real, Time
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import Multivariate, as_distribution
from qframe.payoffs.base import Expectation, Payoff, as_payoff


class Model(Component):
    """The law of the underlyings at given times, and discounting. Times are in years from today.

    `law` and `discount` serve every product that looks at one date. Asians also need `path`, and
    compounds `transition`.
    """

    @abstractmethod
    def law(self, maturity: Real) -> Distribution:
        """The pricing law at `maturity`: a `Univariate` for one asset, else a `Multivariate`."""

    @abstractmethod
    def discount(self, maturity: Real) -> Real:
        """Today's value of 1 paid at `maturity`."""

    def path(self, times: Array) -> Multivariate:
        """The joint law of one asset at increasing positive `times`."""
        raise self._cannot("the joint law of the price at several dates")

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        """The law of one asset at `end` given each `price` at `start`, as a batch of that shape."""
        raise self._cannot("the law of the price given that at an earlier date")

    def parameter(self, name: str) -> Real | None:
        """The number that a sensitivity moves, or `None`. Greeks ask for `spot`, `vol`, `rate`."""
        value = getattr(self, name, None)
        own = name in field_types(type(self)) or name in vars(self)
        return (
            value
            if name in field_specs(type(self)) or (own and isinstance(value, int | float))
            else None
        )

    def with_parameter(self, name: str, value: Real) -> "Model":
        """This model, with another value for a `parameter`."""
        return changed(self, **{name: value})

    def notes(self) -> list[str]:
        """Warnings about inputs that are valid but look wrong. Books put them in `message`."""
        return []

    def _cannot(self, what: str) -> InputError:
        return InputError(
            f"The model {type(self).__name__} cannot serve this product: it does not give {what}."
        )


@attrs.frozen(eq=False)
class Product(Component):
    """Says what a `payoff` is applied to. It is paid at `maturity`, in years."""

    payoff: Payoff = attrs.field(converter=as_payoff)
    maturity: Time

    @abstractmethod
    def expectation(self, model: Model) -> Expectation:
        """The price under `model` as an expectation, in as few dimensions as can be."""

    def aged(self, years: Real) -> Self:
        """The product after `years` have passed, which theta needs; they may be negative.

        Each positive entry of a time field comes closer. Time fields are those annotated `Time` or
        `Times`, and numbers whose name ends in `maturity`.
        """
        changes: dict[str, Any] = {}
        for name, times in self._times().items():
            changes[name] = times - years * (times > 0)
        return changed(self, **changes)

    def _times(self) -> dict[str, Real]:
        specs = field_specs(type(self))
        names = (name for name, spec in specs.items() if spec.time or name.endswith("maturity"))
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _one_asset(self, model: Model, maturity: Real) -> Univariate:
        law = as_distribution(model.law(maturity))
        if not isinstance(law, Univariate):
            raise refusal(self, f"needs one asset, but the model has {law.dimension}.")
        return law
