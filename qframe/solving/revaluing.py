"""Prices a trade again after small changes, on the grids or samples of its first price."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.batch import MixedBatchError, batch_shape, flatten, groups, squeeze, take
from qframe.core.estimate import Estimate, gather
from qframe.core.fields import changed
from qframe.core.types import Real
from qframe.distributions.base import Univariate
from qframe.estimators.base import Estimator
from qframe.numerics.differences import EXACT, ROUGH, SMOOTH, NoRoomError
from qframe.pricing.base import Model, Product
from qframe.pricing.greeks import NAMES, Bumper, Greeks
from qframe.solving.request import Request
from qframe.solving.routes import fixed_fields, formulate, solve, value
from qframe.solving.vectors import several_dimensions

Found = tuple[Estimate, dict[Any, Any]]


def sensitivities(
    product: Product, model: Model, request: Request, fields: Sequence[str]
) -> Greeks:
    """The Greeks of any batch. Trades that missed their tolerance are flagged, not raised."""
    shape = batch_shape(product, model, request)
    if not math.prod(shape):
        none = np.zeros(shape)
        return Greeks(
            value(product, model, request),
            none,
            none,
            none,
            none,
            none,
            dict.fromkeys(fields, none),
        )
    price, found = _any(*flatten((product, model, request), shape), fields)

    def fit(figure: Any) -> Any:
        if figure is None:
            return None
        figure = np.reshape(figure, shape + np.shape(figure)[bool(shape) :]) + 0.0
        return figure if figure.ndim else float(figure)

    delta, gamma, vega, theta, rho = (fit(found[name]) for name in NAMES)
    price = gather([(np.arange(math.prod(shape)), price)], shape)
    return Greeks(
        price, delta, gamma, vega, theta, rho, {f: fit(found["field", f]) for f in fields}
    )


def _any(product: Product, model: Model, request: Request, fields: Sequence[str]) -> Found:
    items = product, model, request
    if not (shape := batch_shape(items)):
        return _one(*items, fields)
    trades = np.arange(shape[0])
    parts = list(trades[:, None])
    if fixed := fixed_fields(product, model):
        parts = groups(fixed, len(trades))
    elif request.method is None and product.batched and model.batched:
        try:
            if isinstance(product.expectation(model).law, Univariate):
                return _exact(*items, fields)
        except MixedBatchError as mixed:
            mask = np.broadcast_to(mixed.mask, shape)
            parts = [trades[mask], trades[~mask]]
        except NoRoomError:
            parts = np.array_split(trades, min(2, len(trades)))

    results = []
    for part in parts:
        some = squeeze(take(items, part))
        results.append((part, bool(batch_shape(some)), *_any(*some, fields)))
    columns: dict[Any, Any] = {}
    for part, batch, _, found in results:
        for name, figure in found.items():
            if figure is not None and columns.get(name) is None:
                columns[name] = np.full(shape + np.shape(figure)[batch:], np.nan)
            if columns.setdefault(name, None) is not None:
                columns[name][part] = np.nan if figure is None else figure
    return gather([(part, price) for part, _, price, _ in results], shape), columns


def _exact(product: Product, model: Model, request: Request, fields: Sequence[str]) -> Found:
    """In one dimension, prices good to rounding need no common grid."""
    price = value(product, model, request)
    tight = request.with_tol(1e-13 * np.abs(price.value) + 1e-300)

    def revalue(product: Product, model: Model) -> tuple[Real, Real]:
        found = value(product, model, tight)
        return found.value, found.error

    return price, Bumper(product, model, revalue, EXACT).greeks(fields)


def _one(product: Product, model: Model, request: Request, fields: Sequence[str]) -> Found:
    problem, method = formulate(product, model, request.method), request.method
    if method is None and isinstance(problem.law, Univariate):
        return _exact(product, model, request, fields)
    if method is None:
        price, method = several_dimensions(problem, request)
    else:
        price = solve(problem, request)
        if isinstance(method, Estimator) and {"samples", "tol"} <= field_types(type(method)).keys():
            method = changed(method, samples=price.samples, tol=None)
    again = attrs.evolve(request, method=method, tol=None if price.samples else request.tol)

    def revalue(product: Product, model: Model) -> tuple[Real, Real]:
        moved = formulate(product, model, request.method)
        moved = attrs.evolve(moved, payoff=moved.payoff.aligned_with(problem.payoff))
        found = solve(moved, again).value
        return found, 1e-12 * (abs(found) + problem.scale)

    declared = problem.payoff.regularity
    smooth = declared.smoothness == math.inf and not len(problem.payoff.breaks)
    return price, Bumper(product, model, revalue, SMOOTH if smooth else ROUGH).greeks(fields)
