"""The numeric fields of a trade, found by name, and the trade with one of them changed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.core.annotations import field_specs, field_types
from qframe.core.errors import InputError, suggest
from qframe.core.fields import changed, rank_of
from qframe.core.types import Floats
from qframe.models.base import Model
from qframe.payoffs.base import Payoff
from qframe.products.base import Product

Trade = tuple[Product, Model]


class Parameter(NamedTuple):
    """A number of a trade that can be moved.

    Attributes:
        rank: 0 for a number, 1 for a vector and 2 for a matrix, in one trade.
        trade_with: Gives the trade in which it has another value.
    """

    value: Floats
    rank: int
    trade_with: Callable[[Floats], Trade]


def model_parameter(product: Product, model: Model, name: str) -> Parameter | None:
    """The model's `parameter` of this name, if it has one."""
    value, spec = model.parameter(name), field_specs(type(model)).get(name)
    if value is None or (spec and spec.integer):
        return None
    rank = rank_of(model, spec) if spec else int(np.ndim(value))
    return Parameter(value, rank, lambda new: (product, model.with_parameter(name, new)))


def _product_parameter(product: Product, model: Model, name: str) -> Parameter:
    rank = field_specs(type(product))[name].rank
    return Parameter(
        getattr(product, name), rank, lambda new: (changed(product, **{name: new}), model)
    )


def _payoff_parameter(product: Product, model: Model, holder: str, name: str) -> Parameter:
    payoff = getattr(product, holder)

    def trade_with(new: Floats) -> Trade:
        return changed(product, **{holder: changed(payoff, **{name: new})}), model

    return Parameter(getattr(payoff, name), field_specs(type(payoff))[name].rank, trade_with)


def find_parameter(caller: str, product: Product, model: Model, name: str) -> Parameter:
    """The field that `name` means, in the model, the product or a payoff of it.

    A name may be qualified, as `model.x`, `product.x` or `payoff.x`. The strike of an
    `underlying_payoff` is `underlying_strike`, as in a book.
    """
    known = {
        f"product.{field}": _product_parameter(product, model, field)
        for field in field_specs(type(product))
    }
    for holder in field_types(type(product)):
        if isinstance(payoff := getattr(product, holder), Payoff):
            for field in field_specs(type(payoff)):
                full = f"payoff.{holder.removesuffix('payoff')}{field}"
                known[full] = _payoff_parameter(product, model, holder, field)
    for field in {*field_specs(type(model)), name.removeprefix("model.")}:
        if parameter := model_parameter(product, model, field):
            known[f"model.{field}"] = parameter

    matches = [full for full in known if name in (full, full.partition(".")[2])]
    if len(matches) > 1:
        raise InputError(f"{caller}: {name!r} could be {' or '.join(matches)}. Write one of those.")
    if not matches:
        advice = suggest(name, {full.partition(".")[2] for full in known})
        raise InputError(f"{caller}: no numeric field is named {name!r}. {advice}")
    return known[matches[0]]
