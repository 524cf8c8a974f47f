"""Splits a batch into the parts that a method can take, and applies the method."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.batch import (
    MixedBatchError,
    Shape,
    batch_shape,
    flatten,
    groups,
    squeeze,
    take,
    unbatchable,
    varying,
)
from qframe.core.errors import QFrameError
from qframe.core.estimate import ConvergenceError, Estimate, gather, scaled, shaped
from qframe.core.fields import Component, changed
from qframe.distributions.base import Univariate
from qframe.estimators.base import Estimator
from qframe.integrators.adaptive import adaptive
from qframe.integrators.base import Integrator
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import Expectation
from qframe.pricing.base import Model, Product
from qframe.pricing.opaque import Opaque
from qframe.solving.request import Method, Request

T = TypeVar("T")
_TRADES_A_PASS = 4096


def split_trades(
    items: T, shape: Shape, parts: Iterable[Any], solve: Callable[[T], Estimate]
) -> Estimate:
    """Solve each part of the trades of flattened `items`, and join the estimates."""
    return gather([(part, solve(squeeze(take(items, part)))) for part in parts], shape)


def formulate(product: Product, model: Model, method: Method | None) -> Expectation:
    """One trade's expectation, conditioned unless that would not suit a sampling `method`.

    Controls are written for the assets' prices, and a curved payoff would need an integral at each
    sample.
    """
    ours = type(product).__module__.startswith("qframe.")
    if (
        ours
        and isinstance(method, Estimator)
        and (getattr(method, "controls", None) or not product.payoff.regularity.piecewise_affine)
    ):
        model = Opaque(model)
    return product.expectation(model)


def value(product: Product, model: Model, request: Request) -> Estimate:
    """Price any batch. Trades that missed their tolerance are flagged, not raised."""
    items = product, model, request
    if not (shape := batch_shape(items)):
        return solve(formulate(product, model, request.method), request)
    items, count = flatten(items, shape), int(np.prod(shape))
    if not len(trades := np.arange(count)):
        return shaped(shape, 0.0, 0.0, "exact", 0, "adaptive")
    if fixed := fixed_fields(*items[:2]):
        parts = groups(fixed, count)
    elif isinstance(request.method, Estimator):
        parts = list(trades[:, None])
    elif count > _TRADES_A_PASS:
        parts = np.array_split(trades, 2 * -(-count // (2 * _TRADES_A_PASS)))
        found = ordered_map(lambda part: value(*take(items, part)), parts)
        return gather(list(zip(parts, found, strict=True)), shape)
    else:
        try:
            return gather([(trades, solve(items[0].expectation(items[1]), items[2]))], shape)
        except MixedBatchError as mixed:
            mask = np.broadcast_to(mixed.mask, count)
            parts = [trades[mask], trades[~mask]]
    return split_trades(items, shape, parts, lambda some: value(*some))


def fixed_fields(product: Product, model: Model) -> list[tuple[Component, str]]:
    """The varying fields that must be the same for trades to be priced in one pass."""
    fixed = list(unbatchable((product, model)))
    if not product.batched:
        fixed += [(owner, name) for owner, name, _ in varying(model)]
    if not model.batched:
        fixed += [(owner, name) for owner, name, _ in varying(product) if owner is product]
    return fixed


def solve(problem: Expectation, request: Request) -> Estimate:
    """The discounted expectation. Trades that missed their tolerance are flagged, not raised."""
    items, method = (problem, request), request.method
    if shape := batch_shape(items):
        count = int(np.prod(shape))
        if not count:
            return shaped(shape, 0.0, 0.0, "exact", 0, "adaptive")
        scalar = isinstance(problem.law, Univariate)
        parts: Iterable[Any] | None = None
        if fixed := list(unbatchable(flatten(problem, shape))):
            parts = groups(fixed, count)
        elif not (method.batched if method else scalar or _takes_batch(problem, request)):
            parts = range(count)
        if parts is not None:
            return split_trades(flatten(items, shape), shape, parts, lambda some: solve(*some))
    if method is not None:
        return _apply(method, problem, request)
    if isinstance(problem.law, Univariate):
        tol = None if request.tol is None else request.tol / problem.discount
        return scaled(adaptive(problem.payoff, problem.law, shape, tol), problem.discount)
    from qframe.solving.vectors import several_dimensions  # Keeps `import qframe` light.

    return several_dimensions(problem, request)[0]


def _apply(method: Method, problem: Expectation, request: Request) -> Estimate:
    tol = getattr(method, "tol", None) if request.tol is None else request.tol
    offered = {"seed": request.seed, "executor": request.executor}
    offered["tol"] = None if tol is None else tol / problem.discount
    fields = field_types(type(method))
    if changes := {name: x for name, x in offered.items() if x is not None and name in fields}:
        method = changed(method, **changes)
    run = method.integrate if isinstance(method, Integrator) else method.estimate
    try:
        estimate = run(problem.payoff, problem.law)
    except ConvergenceError as error:
        if error.estimate is None:
            raise
        estimate = error.estimate
    if not isinstance(estimate, Estimate) or not np.isfinite(estimate.value).all():
        raise QFrameError(f"{type(method).__name__} returned {estimate!r}, not a finite Estimate.")
    estimate = scaled(estimate, problem.discount)
    if np.shape(estimate.value) != np.shape(estimate.converged):
        shape = np.shape(estimate.value)
        estimate = gather([(np.arange(np.prod(shape)), estimate)], shape)
    if tol is None:
        return estimate
    met = estimate.converged & (estimate.error is not None and estimate.error <= tol * (1 + 1e-12))
    return attrs.evolve(estimate, converged=met if np.ndim(met) else bool(met))


def _takes_batch(problem: Expectation, request: Request) -> bool:
    """Whether the default for a vector law can take all these trades in one pass."""
    from qframe.solving.vectors import takes_grids

    return takes_grids(problem) and (request.tol is not None or bool(np.all(problem.scale > 0)))
