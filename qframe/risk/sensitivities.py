"""The Greeks of any batch: which trades go together, and the result that joins them."""

import math
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten
from qframe.core.errors import QFrameWarning
from qframe.core.estimate import ErrorKind, Estimate, Texts, gather
from qframe.core.fields import unchecked
from qframe.core.types import Array, Floats, Index
from qframe.distributions.base import Univariate
from qframe.models.base import Model
from qframe.numerics.differences import OutOfRangeError
from qframe.payoffs.base import Labels, trades_differ
from qframe.products.base import Product
from qframe.risk.differentiating import price_and_figures
from qframe.risk.greeks import NAMES, SECOND_ORDER, SECOND_ORDER_BY_ASSET, Greeks, error_key
from qframe.risk.revaluing import in_one_dimension, is_certain
from qframe.solving.batches import (
    Trades,
    map_parts,
    one_by_one,
    problem_labels,
    split,
    trade_labels,
)
from qframe.solving.request import Request
from qframe.solving.solve import easier_terms, price_trades

Key: TypeAlias = str | tuple[str, str]
# Some trades' numbers, their price, and each Greek's value, error and kind of error.
Part: TypeAlias = tuple[Index, Estimate, dict[Key, tuple[Array, Array, ErrorKind]]]

# Greeks in closed form make many short calls, so they take longer passes than a price does.
_CLOSED_FORMS_A_PASS = 2**15


def sensitivities(
    product: Product,
    model: Model,
    request: Request,
    fields: Sequence[str],
    second_order: bool = False,
) -> Greeks:
    """Trades that missed their tolerance are flagged, not raised."""
    trades = product, model, request
    shape = batch_shape(trades)

    def solved(numbers: Index, some: Trades) -> list[Part]:
        try:
            price, figures = price_and_figures(some[:2], some[2], fields, second_order)
        except OutOfRangeError:
            if not batch_shape(some):
                raise
            # Its trades are at opposite ends of a field's range, so no one stencil fits them all.
            each = split(some, numbers, lambda _, count: one_by_one(count))
            return [part for one in each for part in solved(*one)]
        return [(numbers, price, {k: (x.value, x.error, x.kind) for k, x in figures.items()})]

    if count := math.prod(shape):
        parts = [p for ps in map_parts(flatten(trades, shape), count, _labels, solved) for p in ps]
        price = gather([(numbers, price) for numbers, price, _ in parts], shape)
    else:
        keys: list[Key] = [
            *NAMES,
            *SECOND_ORDER_BY_ASSET * second_order,
            *(("field", f) for f in fields),
        ]
        price, empty = price_trades(*trades), np.zeros(0)
        parts = [(np.arange(0), price, dict.fromkeys(keys, (empty, empty, "exact")))]

    keys = list(dict.fromkeys(key for *_, figures in parts for key in figures))
    joined = {key: _joined(parts, key, shape) for key in keys}
    named = {error_key(*key[1:]) if isinstance(key, tuple) else key: x for key, x in joined.items()}
    _warn_of_missing({name: error for name, (_, error, _) in named.items()})
    return unchecked(
        Greeks,
        price,
        **{name: joined[name][0] if name in joined else None for name in NAMES + SECOND_ORDER},
        sensitivities={name: joined["field", name][0] for name in fields},
        errors={name: error for name, (_, error, _) in named.items()},
        error_kinds={name: kind for name, (*_, kind) in named.items()},
    )


def _joined(parts: list[Part], key: Key, shape: Shape) -> tuple[Floats, Floats, ErrorKind | Texts]:
    """One Greek's values, errors and kinds, for all the trades."""
    having = [(numbers, price, figures[key]) for numbers, price, figures in parts if key in figures]
    _, price, (value, _, first_kind) = having[0]
    own_axes = value.shape[np.ndim(price.value) :]
    values, errors = (np.full((math.prod(shape), *own_axes), x) for x in (np.nan, np.inf))
    for numbers, _, (value, error, _) in having:
        values[numbers], errors[numbers] = value + 0.0, error  # Turns -0.0 into 0.0.
    kinds: ErrorKind | Texts = first_kind
    if any(kind != first_kind for *_, (_, _, kind) in having):
        kinds = np.full(shape, first_kind, object)
        for numbers, _, (_, _, kind) in having:
            kinds.flat[numbers] = kind
    if not shape + own_axes:
        return values.item(), errors.item(), kinds
    return values.reshape(shape + own_axes), errors.reshape(shape + own_axes), kinds


def _warn_of_missing(errors: dict[str, Floats]) -> None:
    if missing := [name for name, error in errors.items() if np.isinf(error).any()]:
        one = len(missing) == 1
        warnings.warn(
            f"{', '.join(missing)} {'does' if one else 'do'} not exist where given as NaN: "
            "the price has a kink or a jump there, or the parameter cannot move.",
            QFrameWarning,
            stacklevel=4,
        )


def _labels(trades: Trades, count: int) -> Labels:
    """Trades go together only where the default prices them in one dimension, or by induction."""
    product, model, request = trades
    if labels := trade_labels(trades, count, _CLOSED_FORMS_A_PASS):
        return labels
    if not (product.batched and model.batched):
        return one_by_one(count)
    if product.induction(model) is not None:
        return trade_labels(trades, count) or [np.asarray(product.maturity > 0)]
    problem = product.expectation(model)
    closed = isinstance(problem.law, Univariate) and problem.payoff.regularity.piecewise_affine
    if not closed and (labels := trade_labels(trades, count)):
        return labels
    if trades_differ(labels := problem_labels((problem, request), count, _CLOSED_FORMS_A_PASS)):
        return labels
    if not in_one_dimension(terms := easier_terms(problem, None) or [problem]):
        return one_by_one(count)
    return [is_certain(term) for term in terms]  # It has no density to differentiate.
