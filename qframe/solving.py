"""Takes an expectation to a method: splits batches, and chooses the default."""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

import attrs
import numpy as np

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
from qframe.core.errors import ConvergenceError, InputError, QFrameError
from qframe.core.estimate import Estimate, gather, scaled, shaped
from qframe.core.fields import Component, field_types, unchecked
from qframe.core.types import Positive, Real, Seed
from qframe.distributions.base import Univariate
from qframe.distributions.vector import Multivariate
from qframe.estimators.automatic import FixedSobol, tuned_sampler
from qframe.estimators.base import Estimator
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo
from qframe.estimators.sampler import Sampler, values_at
from qframe.integrators.adaptive import Adaptive
from qframe.integrators.base import Integrator
from qframe.integrators.gauss_grid import GaussGrid, climb, gauss_sum
from qframe.pricing.base import Expectation, Model, Product
from qframe.pricing.factors import OnFactors
from qframe.pricing.opaque import Opaque

Method = Integrator | Estimator
T = TypeVar("T")

_GRID_AXES = 5
_TRADES_A_PASS = 4096
# Without a tol the default aims at 1e-5 of the scale, but gives up after this many samples.
_DEFAULT_SAMPLES = 2**23


@attrs.frozen(eq=False)
class Request(Component):
    """How the caller wants an expectation computed."""

    batched = True
    tol: Positive | None = None
    method: Any = None
    seed: Seed | None = None
    executor: Executor | None = None

    def _validate(self) -> None:
        if self.method is not None and not isinstance(self.method, Integrator | Estimator):
            raise InputError(
                "method must be an Integrator or an Estimator, such as Cubature(200), "
                f"got {self.method!r}."
            )

    def with_tol(self, tol: Real | None) -> "Request":
        return unchecked(Request, tol, self.method, self.seed, self.executor)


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
    if isinstance(method, Estimator) and (
        getattr(method, "controls", None) or not product.payoff.regularity.piecewise_affine
    ):
        model = Opaque(model)
    return product.expectation(model)


def value(product: Product, model: Model, request: Request) -> Estimate:
    """Price any batch. Trades that missed their tolerance are flagged, not raised."""
    items = product, model, request
    if not (shape := batch_shape(items)):
        return solve(formulate(product, model, request.method), request)
    items, count = flatten(items, shape), int(np.prod(shape))
    trades = np.arange(count)
    if fixed := fixed_fields(*items[:2]):
        parts = groups(fixed, count)
    elif isinstance(request.method, Estimator):
        parts = list(trades[:, None])
    elif count > _TRADES_A_PASS or not count:
        parts = np.array_split(trades, -(-count // _TRADES_A_PASS)) if count else []
    else:
        try:
            return gather([(trades, solve(items[0].expectation(items[1]), items[2]))], shape)
        except MixedBatchError as mixed:
            mask = np.broadcast_to(mixed.mask, count)
            parts = [trades[mask], trades[~mask]]
    if not parts:
        return shaped(shape, 0.0, 0.0, "exact", 0, "adaptive")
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
        elif not (method.batched if method else scalar or _takes_grids(problem)):
            parts = range(count)
        if parts is not None:
            return split_trades(flatten(items, shape), shape, parts, lambda some: solve(*some))
    if method is None and isinstance(problem.law, Multivariate):
        return several_dimensions(problem, request)[0]
    return _apply(method or Adaptive(), problem, request)


def _apply(method: Method, problem: Expectation, request: Request) -> Estimate:
    tol = getattr(method, "tol", None) if request.tol is None else request.tol
    offered = {"seed": request.seed, "executor": request.executor}
    offered["tol"] = None if tol is None else tol / problem.discount
    fields = field_types(type(method))
    if changes := {name: x for name, x in offered.items() if x is not None and name in fields}:
        method = attrs.evolve(method, **changes)  # type: ignore[misc]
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
    if tol is None or isinstance(method, Adaptive):
        return estimate
    met = estimate.converged & (estimate.error is not None and estimate.error <= tol * (1 + 1e-12))
    return attrs.evolve(estimate, converged=met if np.ndim(met) else bool(met))


def _takes_grids(problem: Expectation) -> bool:
    """Whether the payoff is declared smooth, in few enough dimensions for product grids."""
    payoff, law = problem.payoff, problem.law
    few = isinstance(law, Multivariate) and len(law.drivers) <= _GRID_AXES
    return few and payoff.regularity.smoothness == np.inf and not payoff.breaks


def several_dimensions(problem: Expectation, request: Request) -> tuple[Estimate, Method]:
    """The default for a vector law, and a method that repeats its points on a nearby problem."""
    tol = None if request.tol is None else request.tol / problem.discount
    shape = batch_shape(problem, request)
    if tol is None and np.all(problem.scale > 0):
        tol = 1e-5 * problem.scale
    if tol is None and shape:
        solver = functools.partial(lambda some: several_dimensions(*some)[0])
        trades = range(int(np.prod(shape)))
        return split_trades(flatten((problem, request), shape), shape, trades, solver), Adaptive()
    tol = _default_tol(problem) if tol is None else tol
    if not _takes_grids(problem):
        estimate, repeat = _sobol(problem, request, tol)
        return scaled(estimate, problem.discount), repeat

    estimate, size = climb(problem.payoff, problem.law, np.broadcast_to(tol, shape))
    estimate, repeat = scaled(estimate, problem.discount), GaussGrid(size + 1)
    parts: list[tuple[Any, Estimate]] = [(np.arange(np.size(estimate.value)), estimate)]
    for trade in np.flatnonzero(~np.asarray(estimate.converged)):
        one, its_request = take(flatten((problem, request), shape), trade)
        sampled, again = _sobol(one, its_request, np.broadcast_to(tol, shape).flat[trade])
        sampled = scaled(sampled, one.discount)
        if sampled.error < np.ravel(estimate.error)[trade]:
            spent = sampled.evaluations + np.ravel(estimate.evaluations)[trade]
            parts.append((trade, attrs.evolve(sampled, evaluations=spent)))
            repeat = again
    return (gather(parts, shape) if len(parts) > 1 else estimate), repeat


def _default_tol(problem: Expectation) -> float:
    """1e-5 of the payoff's root mean square, on draws wide enough to reach a far strike."""
    law = problem.law
    assert isinstance(law, Multivariate)
    z = np.random.default_rng(0).standard_normal((1024, len(law.drivers)))
    for widening in (1, 2, 4):
        if np.count_nonzero(values := values_at(problem.payoff, law, widening * z)) >= 64:
            break
    size = float(np.abs(values).max()) or 1.0
    return 1e-5 * size * (float(np.sqrt(np.mean((values / size) ** 2))) or 1.0)


def _sobol(problem: Expectation, request: Request, tol: float) -> tuple[Estimate, Method]:
    payoff, law, seed = problem.payoff, problem.law, request.seed or 0
    assert isinstance(law, Multivariate)
    limit = _DEFAULT_SAMPLES if request.tol is None else 2**27
    limit = 2**14 if payoff._nested else min(limit, 2**32 // len(law.drivers))
    method = QuasiMonteCarlo(tol=tol, seed=seed, executor=request.executor, max_samples=limit)
    if isinstance(payoff, OnFactors) and payoff.smoothness > 1:  # Its axes are in order already.
        sampler, spent = Sampler(payoff, law), 0
    else:
        if (found := _smooth_after_all(problem, tol)) is not None:
            return found
        sampler, spent = tuned_sampler(payoff, law)
    estimate = method._run(sampler)
    if request.tol is None:  # An aim is no promise, and the error figure tells how near it came.
        estimate = attrs.evolve(estimate, converged=bool(estimate.error <= 1000 * tol))
    repeat = FixedSobol(max(estimate.samples, 2**14), sampler.rotation, seed=seed)
    return attrs.evolve(estimate, evaluations=estimate.evaluations + spent), repeat


def _smooth_after_all(problem: Expectation, tol: float) -> tuple[Estimate, Method] | None:
    """Product grids for a black box, if three of them agree far beyond what a kink would allow."""
    payoff, law = problem.payoff, problem.law
    assert isinstance(law, Multivariate)
    sizes = {1: (40, 61, 90), 2: (40, 61, 90), 3: (20, 25, 32), 4: (12, 15, 18)}.get(
        len(law.drivers)
    )
    if sizes is None:
        return None
    try:
        values, noise = np.hstack([gauss_sum(payoff, law, size, 1) for size in sizes])
    except InputError:  # The grids reach further out than samples do.
        return None
    error = 2 * np.ptp(values) + noise.max()
    if not (error <= min(tol, 1e7 * noise.max()) and noise.max()):
        return None
    # Grids can all step over a narrow feature, which a sample would hit.
    check = QuasiMonteCarlo(2**14)._run(Sampler(payoff, law))
    if abs(check.value - values[-1]) > 3 * check.error:
        return None
    spent = check.evaluations + sum(size ** len(law.drivers) for size in sizes)
    return shaped((), values[-1], error, "estimate", spent, "product_grid"), GaussGrid(sizes[-1])
