"""A trade's way to its estimate: state the problem, condition it, and give each term to a method.

Trades that miss their tolerance are flagged here, not raised.
"""

import attrs
import numpy as np

from qframe.core.batch import Shape
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, added, scaled
from qframe.core.fields import unchecked
from qframe.distributions.base import Univariate
from qframe.estimators.base import Estimator
from qframe.integrators.adaptive import adaptive
from qframe.integrators.base import Integrator
from qframe.models.base import Model
from qframe.payoffs.base import INTEGRAL_COST, Expectation, Labels, conditioned_terms
from qframe.products.base import Product
from qframe.solving.batches import (
    Problems,
    Trades,
    one_by_one,
    problem_labels,
    solve_in_parts,
    trade_labels,
)
from qframe.solving.chosen import run_chosen
from qframe.solving.closed_form import in_closed_form
from qframe.solving.request import Method, Request

# A conditioned term is asked to condition itself in turn, at most this many times over.
_MAX_CONDITIONINGS = 8


def price_trades(product: Product, model: Model, request: Request) -> Estimate:
    """The price of one trade or of a batch."""
    return solve_in_parts((product, model, request), trade_labels, _price_part)


def _price_part(trades: Trades, shape: Shape) -> Estimate:
    product, model, request = trades
    if (induction := product.induction(model)) is None:
        return solve(product.expectation(model), request)
    from qframe.solving.inductions import solve_induction  # Keeps `import qframe` light.

    return solve_induction(induction, request)


def solve(problem: Expectation, request: Request, depth: int = 0) -> Estimate:
    """The discounted expectation of one problem or of a batch, conditioned `depth` times so far."""

    def solve_part(items: Problems, shape: Shape) -> Estimate:
        return in_closed_form(items, shape, otherwise=condition)

    def condition(items: Problems, shape: Shape) -> Estimate:
        problem, request = items
        if terms := easier_terms(problem, request.method, depth):
            share = share_of(request, len(terms))
            return added([solve(term, share, depth + 1) for term in terms])
        if not shape:
            return run_method(problem, request, shape)
        return solve_in_parts(items, _method_labels, lambda part, shape: run_method(*part, shape))

    return solve_in_parts((problem, request), problem_labels, solve_part)


def easier_terms(problem: Expectation, method: Method | None, depth: int = 0) -> list[Expectation]:
    """The conditioned terms whose sum is the problem's value; none if it should go as it is.

    A simulation takes the payoff as it is if it has controls, which are written for the
    underlyings, or if conditioning would cost it an integral at every sample. So does an
    integrator that has a grid for the law, which conditioning would change.
    """
    simulation = method is not None and isinstance(method, Estimator)
    if depth == _MAX_CONDITIONINGS or (simulation and getattr(method, "controls", None)):
        return []
    if method is not None and isinstance(method, Integrator) and method.has_grid_for(problem.law):
        return []
    terms = conditioned_terms(problem.payoff, problem.law)
    if not terms or (simulation and any(t.payoff.evaluation_cost >= INTEGRAL_COST for t in terms)):
        return []
    has_scale = np.all(problem.scale > 0)
    return [
        unchecked(
            Expectation,
            payoff=term.payoff,
            law=term.law,
            discount=problem.discount * term.discount,
            scale=problem.scale if has_scale else term.scale,
        )
        for term in terms
    ]


def terms_of(problem: Expectation, method: Method | None, depth: int = 0) -> list[Expectation]:
    """For one trade, the expectations that `solve` gives to `method`, and adds up."""
    terms = easier_terms(problem, method, depth)
    return [last for term in terms for last in terms_of(term, method, depth + 1)] or [problem]


def share_of(request: Request, terms: int) -> Request:
    """The request for each of several terms, whose errors add up."""
    return request if terms == 1 or request.goal is None else request.with_tol(request.goal / terms)


def _method_labels(items: Problems, count: int) -> Labels:
    """The default takes a batch in one dimension and on product grids, but samples trades apart."""
    term, request = items
    if request.method is not None or isinstance(term.law, Univariate):
        return ()
    from qframe.solving.several_dimensions import takes_batch  # Keeps `import qframe` light.

    return () if takes_batch(term, request) else one_by_one(count)


def run_method(term: Expectation, request: Request, shape: Shape) -> Estimate:
    """The estimate of a term as it is."""
    method = request.method
    if method is not None:
        estimate = _run_chosen(method, term, request)
    elif isinstance(term.law, Univariate):
        tol = None if request.tol is None else request.tol / term.discount
        estimate = adaptive(term.payoff, term.law, shape, tol, least_scale=term.scale)
    else:
        from qframe.solving.several_dimensions import estimate_by_default

        estimate = estimate_by_default(term, request, shape)
    evaluations = term.payoff.evaluations_behind(estimate.evaluations)
    if evaluations is not estimate.evaluations:
        evaluations = np.full(shape, evaluations) if shape else int(evaluations)
        estimate = attrs.evolve(estimate, evaluations=evaluations)
    return scaled(estimate, term.discount)


def _run_chosen(method: Method, term: Expectation, request: Request) -> Estimate:
    def run(method: Method) -> Estimate:
        if isinstance(method, Integrator):
            return method.integrate(term.payoff, term.law)
        if isinstance(method, Estimator):
            return method.estimate(term.payoff, term.law)
        raise InputError(
            f"{type(method).__name__} solves a backward induction, but this is one expectation. "
            "Leave method out, or choose one such as Cubature(200)."
        )

    return run_chosen(method, run, request, term.discount)
