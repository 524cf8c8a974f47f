"""The Greeks of a batch: how each trade is priced again, so that differences are free of noise."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.batch import batch_shape, flatten
from qframe.core.estimate import Estimate, added, gather
from qframe.core.fields import changed, replaced
from qframe.core.types import TINY, Array, Floats, Index
from qframe.distributions.base import Univariate
from qframe.estimators.base import Estimator
from qframe.models.base import Model
from qframe.numerics.differences import OutOfRangeError, Stencil
from qframe.payoffs.base import Expectation, Labels, divide, is_smooth
from qframe.products.base import Product
from qframe.risk.bumping import Bumper, Figures
from qframe.risk.greeks import NAMES, Greeks
from qframe.solving.batches import Trades, one_by_one, problem_labels, split, trade_labels
from qframe.solving.request import Method, Request
from qframe.solving.solve import easier_terms, price_trades, run_method, share_of, solve, terms_of

# Prices good to rounding bear seven points, and a step that shrinks until two orders agree closely.
# A smooth payoff on fixed points is as smooth in a parameter, but is only good to a few digits.
# With a break, a second difference on fixed points is noise unless many points cross it, so the
# step is wide and stays so. The figures are heuristics, checked by the tests against closed forms.
_EXACT = Stencil(side=3, step=0.03, agreement=1e-5, shrinks=8)
_SMOOTH = Stencil(side=2, step=0.03, agreement=3e-3, shrinks=3)
_ROUGH = Stencil(side=2, step=0.1, agreement=2e-2, shrinks=1)
# The share of a price that is rounding: in one dimension, and in a sum over many points.
_ROUNDING_IN_ONE, _ROUNDING_IN_SEVERAL = 1e-13, 1e-12


def sensitivities(
    product: Product, model: Model, request: Request, fields: Sequence[str]
) -> Greeks:
    """The Greeks of any batch. Trades that missed their tolerance are flagged, not raised."""
    trades = product, model, request
    shape = batch_shape(trades)
    if not (count := math.prod(shape)):
        empty = np.zeros(shape)
        named = dict.fromkeys(NAMES, empty)
        return Greeks(price_trades(*trades), **named, sensitivities=dict.fromkeys(fields, empty))

    prices: list[tuple[Index, Estimate]] = []
    columns: dict[str | tuple[str, str], Array] = {}
    for part, price, figures in _parts(flatten(trades, shape), np.arange(count), fields):
        prices.append((part, price))
        for name, figure in figures.items():
            if figure is not None:
                own_axes = np.shape(figure)[np.ndim(price.value) :]
                columns.setdefault(name, np.full((count, *own_axes), np.nan))[part] = figure

    def in_shape(column: Array) -> Floats:
        figure = column.reshape(shape + column.shape[1:]) + 0.0  # Turns -0.0 into 0.0.
        return figure if figure.ndim else float(figure)

    return Greeks(
        gather(prices, shape),
        **{name: in_shape(columns[name]) if name in columns else None for name in NAMES},
        sensitivities={name: in_shape(columns["field", name]) for name in fields},
    )


def _parts(
    trades: Trades, numbers: Index, fields: Sequence[str]
) -> Iterator[tuple[Index, Estimate, Figures]]:
    for part, some in split(trades, numbers, _labels):
        try:
            yield part, *_price_and_figures(*some, fields)
        except OutOfRangeError:
            if not batch_shape(some):
                raise
            # Its trades are at opposite ends of a field's range, so no one stencil fits them all.
            for alone, one in split(some, part, lambda _, count: one_by_one(count)):
                yield alone, *_price_and_figures(*one, fields)


def _labels(trades: Trades, count: int) -> Labels:
    """Trades are bumped together only where the default prices them in one dimension."""
    product, model, request = trades
    if labels := trade_labels(trades, count):
        return labels
    if request.method is not None or not (product.batched and model.batched):
        return one_by_one(count)
    if product.induction(model) is not None:
        return ()
    problem = product.expectation(model)
    labels = problem_labels((problem, request), count)
    if divide(labels):
        return labels
    terms = easier_terms(problem, None) or [problem]
    return () if _in_one_dimension(terms) else one_by_one(count)


def _in_one_dimension(terms: Sequence[Expectation]) -> bool:
    return all(isinstance(term.law, Univariate) for term in terms)


def _price_and_figures(
    product: Product, model: Model, request: Request, fields: Sequence[str]
) -> tuple[Estimate, Figures]:
    by_induction = product.induction(model) is not None
    if not (by_induction or batch_shape(product, model, request)):
        terms = terms_of(product.expectation(model), request.method)
        stencil = _SMOOTH if all(is_smooth(term.payoff) for term in terms) else _ROUGH
        if request.method is None and _in_one_dimension(terms):
            stencil = _EXACT
        points = _CommonPoints(terms, request)
        return points.price, Bumper(product, model, points.reprice, stencil).figures(fields)

    # In one dimension prices can be had to rounding, and need no common points. An induction's
    # meshes move with the model, so its error is nearly as smooth as the price.
    price = price_trades(product, model, request)
    tight, stencil = (request, _SMOOTH) if by_induction else (_to_rounding(request, price), _EXACT)
    stencil = _ROUGH if price.error is None else stencil

    def reprice(product: Product, model: Model) -> tuple[Floats, Floats]:
        again = price_trades(product, model, tight)
        return again.value, 0.0 if again.error is None else again.error

    return price, Bumper(product, model, reprice, stencil).figures(fields)


def _to_rounding(request: Request, price: Estimate) -> Request:
    """Asks for prices near `price` to its rounding. A tolerance must be positive, even for 0."""
    return request.with_tol(_ROUNDING_IN_ONE * np.abs(price.value) + TINY)


class _CommonPoints:
    """Prices one trade, and then nearby ones on the same grids or random numbers."""

    def __init__(self, terms: Sequence[Expectation], request: Request) -> None:
        share = share_of(request, len(terms))
        solved = [run_method(term, share, ()) for term in terms]
        self.price = added([estimate for estimate, _ in solved])
        self._terms, self._request = terms, request
        self._repeats = [_repeating(share, *result) for result in solved]

    def reprice(self, product: Product, model: Model) -> tuple[Floats, Floats]:
        problem = product.expectation(model)
        terms = terms_of(problem, self._request.method)
        aligned = [_aligned(*pair) for pair in zip(terms, self._terms, strict=False)]
        if len(terms) != len(self._terms) or None in aligned:
            # The bump changed the route, as when a vol leaves 0, so no points are common.
            alone = solve(problem, self._request)
            return alone.value, alone.error or 0.0
        value, noise = 0.0, 0.0
        for term, repeat in zip(filter(None, aligned), self._repeats, strict=True):
            again = run_method(term, repeat, ())[0].scalar()
            rounding = _ROUNDING_IN_SEVERAL * (abs(again.value) + float(term.scale))
            value += again.value
            noise += rounding if repeat.method else again.error or 0.0
        return value, noise


def _aligned(term: Expectation, first: Expectation) -> Expectation | None:
    """`term` on the draws of the `first` price; `None` if it has other dimensions and cannot be."""
    payoff = term.payoff.aligned_with(first.payoff)
    if term.law.dimension == first.law.dimension:
        return replaced(term, payoff=payoff)
    return None if payoff is term.payoff else replaced(term, payoff=payoff, law=first.law)


def _repeating(request: Request, estimate: Estimate, method: Method | None) -> Request:
    """The request that evaluates a payoff where `method` did for `estimate`."""
    if method is None:  # The default in one dimension, which can be asked for rounding instead.
        return _to_rounding(request, estimate)
    if isinstance(method, Estimator) and {"samples", "tol"} <= field_types(type(method)).keys():
        method = changed(method, samples=estimate.samples, tol=None)
    return attrs.evolve(request, method=method, tol=None if estimate.samples else request.tol)
