"""The numeric fields of a trade, found by name, and the trade with one of them changed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qframe.core.annotations import field_specs, field_types
from qframe.core.batch import batch_shape, flatten, take
from qframe.core.errors import InputError, suggest
from qframe.core.fields import Component, changed, rank_of, replaced
from qframe.core.types import Array, Floats
from qframe.models.base import Model
from qframe.models.curves import VOL, curve_fields, curves_in, first_values, in_form_of, vol_room
from qframe.payoffs.base import Payoff
from qframe.products.base import Product

Trade = tuple[Product, Model]


class Parameter(NamedTuple):
    """A number of a trade that can be moved.

    Attributes:
        rank: 0 for a number, 1 for a vector and 2 for a matrix, in one trade.
        trade_with: Gives the trade in which it has another value.
        room: How far each entry can move, where its neighbours limit that.
    """

    value: Floats
    rank: int
    trade_with: Callable[[Floats], Trade]
    room: Floats = np.inf


def model_parameter(product: Product, model: Model, name: str) -> Parameter | None:
    """The model's `parameter` of this name, if it has one."""
    value, spec = model.parameter(name), field_specs(type(model)).get(name)
    if value is None or (spec and spec.integer):
        return None
    if spec:
        rank = rank_of(model, spec)
    elif np.ndim(value) and all(shape := batch_shape(model)) and shape:
        rank = np.ndim(np.asarray(take(flatten(model, shape), 0).parameter(name)))
    else:
        rank = np.ndim(value)
    return Parameter(value, rank, lambda new: (product, model.with_parameter(name, new)))


def _curve_parameter(product: Product, model: Model, name: str, by_pillar: bool) -> Parameter:
    """The values at the pillars, asset after asset; or else a number in place of the curve."""
    spec, old = curve_fields(type(model))[name], getattr(model, name)
    curves = curves_in(old)

    def trade_with(new: object) -> Trade:
        return product, changed(model, **{name: new})

    if not by_pillar:
        return Parameter(first_values(old), rank_of(model, spec), trade_with)

    def joined(parts: list[Array]) -> Array:
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1)

    def with_values(values: Floats) -> Trade:
        parts = np.split(np.asarray(values), np.cumsum([c.times.shape[-1] for c in curves]), -1)
        moved = [replaced(c, values=part) for c, part in zip(curves, parts[:-1], strict=True)]
        return trade_with(in_form_of(old, moved))

    room = joined([vol_room(curve) for curve in curves]) if spec.power == VOL.power else np.inf
    return Parameter(joined([curve.values for curve in curves]), 1, with_values, room)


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


def find_parameter(
    caller: str, product: Product, model: Model, name: str, *, by_pillar: bool = False
) -> Parameter:
    """The field that `name` means, in the model, the product or a payoff of it.

    A name may be qualified, as `model.x`, `product.x` or `payoff.x`. The strike of an
    `underlying_payoff` is `underlying_strike`, as in a book. A curve is replaced by a number, or
    `by_pillar` is the vector of its values.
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
            if field in curve_fields(type(model)) and curves_in(getattr(model, field)):
                parameter = _curve_parameter(product, model, field, by_pillar)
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
