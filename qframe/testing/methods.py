"""Checks of integrators and estimators: their values, and the honesty of their error figures."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from qframe.core.estimate import ConvergenceError, Estimate
from qframe.estimators.base import Estimator
from qframe.integrators.base import Integrator
from qframe.testing.problems import Problem, problems, served
from qframe.testing.setting import Rule, Setting, agree, require

_SEEDS = 60
# An honest 95% interval misses more often than this once in 6,000 trials.
_MISSES = 10


def run(method: Integrator | Estimator, problem: Problem) -> Estimate:
    """The method's estimate, or the best that it reached if it missed its tolerance."""
    call = method.integrate if isinstance(method, Integrator) else method.estimate
    try:
        found: Any = call(problem.payoff, problem.law)
    except ConvergenceError as error:
        found = error.estimate
    require(isinstance(found, Estimate), f"For {problem.name} it gave {found!r}, not an Estimate.")
    estimate: Estimate = found
    return estimate


def _misses(estimate: Estimate, problem: Problem) -> bool:
    gap = np.abs(estimate.value - problem.truth)
    return estimate.error is not None and not gap <= estimate.error + problem.slack


def comes_near_known_values(method: Integrator | Estimator, setting: Setting) -> None:
    for problem, found in served(problems(setting), lambda problem: run(method, problem)):
        # A small fixed grid is far off at a jump, through no fault of its own.
        jumps = len(problem.payoff.breaks) and not problem.payoff.regularity.continuous
        tol = (0.5 if jumps else 0.1) * np.abs(problem.truth) + 3 * (found.error or 0.0)
        agree(f"The value for {problem.name}", found.value, "the truth is", problem.truth, tol)
        require(found.evaluations > 0, f"It counts {found.evaluations} evaluations.")


def error_figure_covers_the_true_error(method: Integrator, setting: Setting) -> None:
    for problem, found in served(problems(setting), lambda problem: run(method, problem)):
        require(
            not _misses(found, problem),
            f"For {problem.name} it states the error {found.error or 0:.3g} ({found.error_kind}), "
            f"but is off by {np.abs(found.value - problem.truth):.3g}.",
        )
        if found.error_kind == "bound":
            require(
                found.lower is not None
                and found.upper is not None
                and found.lower - problem.slack <= problem.truth <= found.upper + problem.slack,
                f"For {problem.name} its bracket [{found.lower}, {found.upper}] does not hold "
                f"the truth, {problem.truth:.12g}.",
            )


def intervals_cover_the_truth_95_times_in_100(method: Estimator, setting: Setting) -> None:
    def runs(problem: Problem) -> list[Estimate]:
        return [run(attrs.evolve(method, seed=seed), problem) for seed in range(_SEEDS)]

    for problem, found in served(problems(setting), runs, most=4):
        misses = sum(_misses(estimate, problem) for estimate in found)
        require(
            misses <= _MISSES,
            f"For {problem.name}, {misses} of {_SEEDS} intervals miss the truth, where about "
            f"{_SEEDS // 20} should: the error figure is too small, or the value is biased.",
        )


def seed_chooses_the_sample(method: Estimator, setting: Setting) -> None:
    def values(problem: Problem) -> list[float]:
        return [float(run(attrs.evolve(method, seed=seed), problem)) for seed in (1, 1, 2)]

    first, again, other = np.array([found for _, found in served(problems(setting), values)]).T
    require(first == again, "One seed gives two values. Draw from default_rng(self.seed).")
    require(np.any(first != other), "Two seeds give the same values: the seed is not used.")


INTEGRATOR: Sequence[Rule] = (comes_near_known_values, error_figure_covers_the_true_error)
ESTIMATOR: Sequence[Rule] = (
    comes_near_known_values,
    intervals_cover_the_truth_95_times_in_100,
    seed_chooses_the_sample,
)
