"""The abstract model."""

from abc import abstractmethod
from typing import ClassVar, final

import attrs
import numpy as np

from qframe.core.annotations import field_specs, field_types, per_class
from qframe.core.errors import InputError
from qframe.core.fields import Component, changed, replaced
from qframe.core.inheritance import reset_stale
from qframe.core.types import Array, Real
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import Multivariate
from qframe.models.curves import (
    curve_fields,
    curves_in,
    first_values,
    in_form_of,
    jump_times,
    shifted,
)
from qframe.models.dividends import CashDividends
from qframe.models.factor import Factor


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
    Compounds, early exercise and barriers need `transition`. A subclass that replaces `path` does
    not inherit `batched_path`, and one that replaces `transition` does not inherit `increments`.

    Attributes:
        batched_path: `path` accepts fields that are arrays, and `times` of shape `(trades, dates)`.
            Arithmetic Asians are then priced in batches, and otherwise one at a time.
    """

    batched_path: ClassVar[bool] = False

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        reset_stale(cls, Model, "path", "batched_path")
        reset_stale(cls, Model, "transition", "increments")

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

    @property
    def second_factor(self) -> Factor | None:
        """What else one asset's moves depend on, such as a variance. It replaces `transition`."""
        return None

    def changes(self, maturity: float) -> Array:
        """The times between today and `maturity` at which a parameter jumps, in order.

        They include those of cash dividends. In a batch they are those of all its trades. By
        default they are the pillars of the model's curves, and the changes of any model it holds.
        """
        times = [model.changes(maturity) for model in _inner_models(self).values()]
        for name, spec in curve_fields(type(self)).items():
            times += [jump_times(curve, spec.power) for curve in curves_in(getattr(self, name))]
        if not times:
            return np.empty(0)
        distinct = np.unique(np.concatenate(times))
        return distinct[(distinct > 0) & (distinct < maturity)]

    def aged(self, years: Real) -> "Model":
        """The model after `years` have passed, which theta needs; they may be negative.

        Each positive entry of a `Time` or `Times` field comes closer. Curves keep their forward
        rates and forward variances on the same calendar dates. A model that it holds ages too.
        """
        aged: dict[str, object] = {}
        for name, time in dates_of(self).items():
            passed = np.asarray(years)[..., None] if field_specs(type(self))[name].rank else years
            aged[name] = time - passed * (time > 0)
        for name in curve_fields(type(self)):
            if curves := curves_in(old := getattr(self, name)):
                aged[name] = in_form_of(old, [replaced(c, age=c.age + years) for c in curves])
        for name, model in _inner_models(self).items():
            if (older := model.aged(years)) is not model:
                aged[name] = older
        return changed(self, **aged) if aged else self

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
        """The number that a sensitivity moves, or `None`. Greeks ask for `spot`, `vol`, `rate`.

        For a curve it is the value at the first pillar, with which the others move in parallel.
        """
        if name in curve_fields(type(self)) and curves_in(curves := getattr(self, name)):
            return first_values(curves)
        value: Real | None = getattr(self, name, None)
        if name in field_specs(type(self)):
            return value
        is_attribute = name in field_types(type(self)) or name in vars(self)
        return value if is_attribute and isinstance(value, int | float) else None

    def with_parameter(self, name: str, value: Real) -> "Model":
        """This model, with another value for a `parameter`."""
        if name in curve_fields(type(self)) and curves_in(curves := getattr(self, name)):
            return changed(self, **{name: shifted(curves, value)})
        return changed(self, **{name: value})

    def notes(self) -> list[str]:
        """Warnings about inputs that are valid but look wrong. Books put them in `message`."""
        return []


def dates_of(model: Model) -> dict[str, Real]:
    """The values of the model's `Time` and `Times` fields, by name."""
    names = (name for name, spec in field_specs(type(model)).items() if spec.time)
    given = {name: getattr(model, name) for name in names if name in _arguments(type(model))}
    return {name: time for name, time in given.items() if time is not None}


def _inner_models(model: Model) -> dict[str, Model]:
    held = {name: getattr(model, name) for name in _other_arguments(type(model))}
    return {name: value for name, value in held.items() if isinstance(value, Model)}


@per_class
def _arguments(cls: type) -> tuple[str, ...]:
    """The fields that the constructor takes by their own names. It derives any others again."""
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    return tuple(field.name for field in fields if field.init and field.alias == field.name)


@per_class
def _other_arguments(cls: type) -> tuple[str, ...]:
    return tuple(name for name in _arguments(cls) if name not in field_specs(cls))


def _lacks(model: Model, what: str) -> InputError:
    return InputError(
        f"The model {type(model).__name__} cannot serve this product: it does not give {what}."
    )
