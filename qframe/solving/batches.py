"""The one place where a batch is split into parts that can each be solved in one pass.

Trades go apart where they differ in a label. Labels come from what the parts declare: a class that
is not `batched` labels trades by its fields, and a payoff by its `batch_labels`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten, squeeze, take, unbatchable, varying
from qframe.core.estimate import Estimate, gather, shaped
from qframe.core.types import Index
from qframe.models.base import Model
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import Expectation, Labels, trades_differ
from qframe.products.base import Product
from qframe.solving.request import Request

T = TypeVar("T")
R = TypeVar("R")
Trades = tuple[Product, Model, Request]
Problems = tuple[Expectation, Request]

# More trades than this no longer fit the processor's cache, and are shared between threads.
_TRADES_A_PASS = 4096
# A part this large spends its time in NumPy, which lets other threads run.
_WORTH_A_THREAD = _TRADES_A_PASS // 4


def split(
    items: T, trades: Index, labels_of: Callable[[T, int], Labels]
) -> Iterator[tuple[Index, T]]:
    """Yield the numbers and the items of each part of a flattened batch.

    A field that a part's trades share becomes a single value. Each part is asked for its labels
    again, so `labels_of(items, count)` may stop at the first that divide it.
    """
    items, count = squeeze(items), len(trades)
    labels = labels_of(items, count) if varying(items) else ()
    dividing = [label for label in labels if np.min(label) != np.max(label)]
    if not dividing:
        yield trades, items
        return
    # Sorting by all the labels brings equal trades together.
    table = np.array([np.broadcast_to(label, count) for label in dividing], float)
    order = np.lexsort(table)
    starts = np.flatnonzero(np.any(table[:, order[1:]] != table[:, order[:-1]], axis=0)) + 1
    for part in np.split(order, starts):
        if len(part) == 1:
            yield trades[part], take(items, part[0])
        else:
            yield from split(take(items, part), trades[part], labels_of)


def solve_in_parts(
    items: T, labels_of: Callable[[T, int], Labels], solve: Callable[[T, Shape], Estimate]
) -> Estimate:
    """Split `items`, which may be one trade, `solve` each part, and join the estimates."""
    if not (shape := batch_shape(items)):
        return solve(items, shape)
    if not (count := math.prod(shape)):
        return shaped(shape, 0.0, 0.0, "exact", 0, "adaptive")

    def solved(trades: Index, part: T) -> tuple[Index, Estimate]:
        return trades, solve(part, batch_shape(part))

    results = map_parts(flatten(items, shape), count, labels_of, solved)
    if len(results) == 1 and np.shape(results[0][1].value) == shape:
        return results[0][1]
    return gather(results, shape)


def map_parts(
    items: T, count: int, labels_of: Callable[[T, int], Labels], work: Callable[[Index, T], R]
) -> list[R]:
    """`work` on the numbers and the items of each part of a flat batch. Large parts get threads."""
    results, large = [], []
    for part in split(items, np.arange(count), labels_of):
        if count > _TRADES_A_PASS and len(part[0]) >= _WORTH_A_THREAD:
            large.append(part)
        else:
            results.append(work(*part))
    return results + list(ordered_map(lambda part: work(*part), large) if large else ())


def one_by_one(count: int) -> Labels:
    """Labels that differ for every trade."""
    return [np.arange(count)]


def trade_labels(items: Trades, count: int, most: int = _TRADES_A_PASS) -> Labels:
    """What must agree for a product to state the problem of these trades, `most` at once."""
    product, model, _ = items
    fields = list(unbatchable((product, model)))
    if not product.batched:
        fields += [(owner, name) for owner, name, _ in varying(model)]
    if not model.batched:  # It is asked about one maturity at a time.
        fields += [(owner, name) for owner, name, _ in varying(product) if owner is product]
    if labels := field_labels(fields, count) or _dividends(product, model, count):
        return labels
    return labels if trades_differ(labels := product.batch_labels(model)) else _passes(count, most)


def _dividends(product: Product, model: Model, count: int) -> Labels:
    """The times of the cash dividends that each trade meets, if they differ."""
    if (cash := model.cash_dividends) is None:
        return ()
    times = np.where(cash.due(0.0, product.maturity), cash.times, -1.0)
    labels = list(np.broadcast_to(times, (count, times.shape[-1])).T)
    return labels if trades_differ(labels) else ()


def problem_labels(items: Problems, count: int, most: int = _TRADES_A_PASS) -> Labels:
    """What must agree for these problems to be conditioned, and go to their method, at once."""
    problem, request = items
    if labels := field_labels(unbatchable(problem), count):
        return labels
    if request.method is not None and not request.method.batched:
        return one_by_one(count)
    return _passes(count, most) or problem.payoff.batch_labels(problem.law)


def field_labels(fields: Iterable[tuple[object, str]], count: int) -> Labels:
    """A label for each entry of each of these fields."""
    return [row for owner, name in fields for row in getattr(owner, name).reshape(count, -1).T]


def _passes(count: int, most: int) -> Labels:
    """Cuts a large batch into an even number of equal passes, which suits two threads or more."""
    if count <= most:
        return ()
    return [np.arange(count) * 2 * math.ceil(count / (2 * most)) // count]
