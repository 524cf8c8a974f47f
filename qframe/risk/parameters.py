"""The numeric fields of a trade, found by name, and the trade with one of them changed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qframe.core.annotations import field_specs, field_types
from qframe.core.errors import InputError, suggest
from qframe.core.fields import Component, changed, rank_of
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


def _numbers_in(item: Any, rebuilt: Callable[[Any], Trade]) -> dict[str, list[Parameter]]:
    """The numeric fields of a payoff and of its parts, by name. A field hides those of its parts.

    Args:
        rebuilt: Gives the trade in which another object stands for `item`.
    """

    def with_part(key: Any, new: object) -> Trade:
        if isinstance(item, tuple):
            return rebuilt((*item[:key], new, *item[key + 1 :]))
        return rebuilt(changed(item, **{key: new}))

    parts: dict[Any, Any] = dict(enumerate(item)) if isinstance(item, tuple) else {}
    if isinstance(item, Component):
        parts = {name: getattr(item, name) for name in field_types(type(item))}
    numbers: dict[str, list[Parameter]] = {}
    for key, part in parts.items():
        for name, found in _numbers_in(part, partial(with_part, key)).items():
            numbers.setdefault(name, []).extend(found)
    for name, spec in field_specs(type(item)).items() if isinstance(item, Component) else ():
        if parts[name] is not None:
            numbers[name] = [Parameter(parts[name], spec.rank, partial(with_part, name))]
    return numbers


def find_parameter(caller: str, product: Product, model: Model, name: str) -> Parameter:
    """The field that `name` means, in the model, the product or a payoff of it.

    A name may be qualified, as `model.x`, `product.x` or `payoff.x`. The strike of an
    `underlying_payoff` is `underlying_strike`, as in a book.
    """

    def holding(holder: str, payoff: Payoff) -> Trade:
        return changed(product, **{holder: payoff}), model

    known = {
        f"product.{field}": [_product_parameter(product, model, field)]
        for field in field_specs(type(product))
        if getattr(product, field) is not None
    }
    for holder in field_types(type(product)):
        if isinstance(payoff := getattr(product, holder), Payoff):
            for field, found in _numbers_in(payoff, partial(holding, holder)).items():
                known[f"payoff.{holder.removesuffix('payoff')}{field}"] = found
    for field in {*field_specs(type(model)), name.removeprefix("model.")}:
        if parameter := model_parameter(product, model, field):
            known[f"model.{field}"] = [parameter]

    matches = [full for full in known if name in (full, full.partition(".")[2])]
    if len(matches) > 1:
        raise InputError(f"{caller}: {name!r} could be {' or '.join(matches)}. Write one of those.")
    if not matches:
        advice = suggest(name, {full.partition(".")[2] for full in known})
        raise InputError(f"{caller}: no numeric field is named {name!r}. {advice}")
    parameter, *others = known[matches[0]]
    if others:
        raise InputError(
            f"{caller}: {1 + len(others)} terms of the payoff have a {name!r}. Price them apart."
        )
    return parameter
