"""The default for a law with `orderings`, such as a path's: which one suits the payoff."""

from collections.abc import Callable

import attrs

from qframe.core.estimate import Estimate
from qframe.core.fields import replaced
from qframe.core.types import Array, Floats
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate, drivers_of
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo, run_sobol
from qframe.estimators.sampler import Sampler
from qframe.integrators.adaptive import adaptive
from qframe.numerics.figure import Figure
from qframe.payoffs.base import Expectation, Function, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.solving.request import Request
from qframe.solving.sobol_runs import Solution

# The trial has a seed of its own, so it biases nothing, and its choice is the same for every seed.
_TRIAL = QuasiMonteCarlo(2**13, sets=16, seed=2**40 + 2)


def in_best_ordering(
    problem: Expectation, request: Request, solve: Callable[[Expectation], Solution]
) -> Solution:
    """`solve` under the ordering whose Sobol points have the least error in a short trial.

    With one draw there is nothing to order, and the default of one dimension takes over.
    """
    assert isinstance(problem.law, Multivariate)
    if len(problem.law.drivers) == 1:
        tol = None if request.tol is None else request.tol / problem.discount
        return _on_one_draw(problem.payoff, problem.law, tol), _again_on_one_draw
    orderings = problem.law.orderings
    trials = [run_sobol(_TRIAL, Sampler(problem.payoff, ordering)) for ordering in orderings]
    best = min(range(len(trials)), key=lambda k: trials[k].error or 0.0)
    estimate, repeat = solve(replaced(problem, law=orderings[best]))
    evaluations = estimate.evaluations + sum(trial.evaluations for trial in trials)

    def in_that_ordering(payoff: Payoff, law: Distribution) -> Figure:
        assert isinstance(law, Multivariate)
        return repeat(payoff, law.orderings[best])

    return attrs.evolve(estimate, evaluations=evaluations), in_that_ordering


def _on_one_draw(payoff: Payoff, law: Multivariate, tol: Floats | None) -> Estimate:
    def of_draw(draw: Array) -> Array:
        return evaluate_with_errors(payoff, law.transform(draw[:, None]), vector=True)[0]

    return adaptive(Function(of_draw, resolution=payoff.resolution), drivers_of(law)[0], (), tol)


def _again_on_one_draw(payoff: Payoff, law: Distribution) -> Figure:
    assert isinstance(law, Multivariate)
    return Figure.of_estimate(_on_one_draw(payoff, law, None))
