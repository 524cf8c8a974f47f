"""The abstract model."""

from abc import abstractmethod
from typing import final

import attrs
import numpy as np

from qframe.core.annotations import field_specs, field_types
from qframe.core.errors import InputError
from qframe.core.fields import Component, changed
from qframe.core.types import Array, Real
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import Multivariate
from qframe.models.dividends import CashDividends


@final
@attrs.frozen(kw_only=True)
class Increments:
    """Declares that one asset's moves do not depend on its price, which makes an induction quick.

    Between the model's `changes`, the law of a move depends only on how long it lasts, up to a
    shift.

    Attributes:
        log: The moves are those of the logarithm of the price.
        normal: They are those of a Brownian motion with a drift.
    """

    log: bool
    normal: bool


class Model(Component):
    """The law of the underlyings at given times, and discounting. Times are in years from today.

    `law` and `discount` serve every product that looks at one date. Asians also need `path`.
    Compounds, early exercise and barriers need `transition`.
    """

    @abstractmethod
    def law(self, maturity: Real) -> Distribution:
        """The pricing law at `maturity`: a `Univariate` for one asset, else a `Multivariate`."""

    @abstractmethod
    def discount(self, maturity: Real) -> Real:
        """Today's value of 1 paid at `maturity`."""

    def path(self, times: Array) -> Multivariate:
        """The joint law of one asset at increasing positive `times`."""
        raise _lacks(self, "the joint law of the price at several dates")

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        """The law of one asset at `end` given each `price` at `start`, as a batch of that shape."""
        raise _lacks(self, "the law of the price given that at an earlier date")

    @property
    def increments(self) -> Increments | None:
        """What is known of the moves of `transition`; `None` if they depend on the price."""
        return None

    def changes(self, maturity: float) -> Array:
        """The times between today and `maturity` at which a parameter jumps, in order.

        They include those of cash dividends. In a batch they are those of all its trades.
        """
        return np.empty(0)

    @property
    def cash_dividends(self) -> CashDividends | None:
        """The drops in the price, which only an induction can follow.

        A model that has them needs normal `increments` and `without_cash_dividends`. Its `law`,
        `path` and `transition` must refuse a period in which one is due.
        """
        return None

    def without_cash_dividends(self) -> "Model":
        """The model that moves the price between its `cash_dividends`."""
        return self

    def parameter(self, name: str) -> Real | None:
        """The number that a sensitivity moves, or `None`. Greeks ask for `spot`, `vol`, `rate`."""
        value: Real | None = getattr(self, name, None)
        if name in field_specs(type(self)):
            return value
        is_attribute = name in field_types(type(self)) or name in vars(self)
        return value if is_attribute and isinstance(value, int | float) else None

    def with_parameter(self, name: str, value: Real) -> "Model":
        """This model, with another value for a `parameter`."""
        return changed(self, **{name: value})

    def notes(self) -> list[str]:
        """Warnings about inputs that are valid but look wrong. Books put them in `message`."""
        return []


def _lacks(model: Model, what: str) -> InputError:
    return InputError(
        f"The model {type(model).__name__} cannot serve this product: it does not give {what}."
    )
