"""Several payoffs under one law: a list of them, or the entries of a function's value."""

from collections.abc import Sequence

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, flatten, take
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError, Estimate, gather
from qframe.core.functions import ShapeError
from qframe.distributions.vector import Multivariate
from qframe.numerics.memo import memo_capacity
from qframe.payoffs.base import Expectation
from qframe.payoffs.entries import entries_of
from qframe.solving.remembered_law import RememberedLaw
from qframe.solving.request import Request
from qframe.solving.solve import solve

# Of the points that the entries can share, the part that the default's sample may use. The rest is
# for its grids and its scans.
_SAMPLE_SHARE = 0.75
# Beyond this many, draws that are tuned to each entry are usually quicker.
_MAX_SHARED_SAMPLES = 2**20


def solve_any_shape(problem: Expectation, request: Request) -> Estimate:
    """`solve`, also for a plain function that returns an array at each point.

    It is first taken for a function with one value, which so pays for no probe.
    """
    try:
        return solve(problem, request)
    except ShapeError as refusal:
        payoff, law = problem.payoff, problem.law
        if batch_shape(law):
            _refuse_array(problem, refusal, "a batch of laws takes no array. Give one law a call")
            raise
        if (found := entries_of(payoff, law, refusal)) is None:
            raise
    entries, shape = found
    shared = int(_SAMPLE_SHARE * memo_capacity(law.dimension, len(entries)))
    request = attrs.evolve(request, shared_samples=min(shared, _MAX_SHARED_SAMPLES))
    # A Gaussian law's points cost less to compute than to look up, and processes share no memory.
    by_default_here = request.method is None and request.executor is None
    if by_default_here and isinstance(law, Multivariate) and law.gaussian_form is None:
        law = RememberedLaw(law)
    return solve_each([Expectation(entry, law) for entry in entries], request, shape)


def solve_each(problems: Sequence[Expectation], request: Request, shape: Shape) -> Estimate:
    """One estimate of `shape` for these problems, each of one trade."""
    if batch_shape(request) not in ((), shape):
        raise InputError(
            f"There are results of shape {shape}, which take one tol or one for each, but tol "
            f"has shape {batch_shape(request)}."
        )
    request = flatten(request, shape)
    return gather(
        [(k, _solve_entry(one, take(request, k), k, shape)) for k, one in enumerate(problems)],
        shape,
    )


def _solve_entry(problem: Expectation, request: Request, number: int, shape: Shape) -> Estimate:
    """`solve`, with a refusal that names the entry."""
    try:
        try:
            return solve(problem, request)
        except ShapeError as refusal:
            _refuse_array(problem, refusal, "a list of payoffs takes no array. Give it alone")
            raise
    except (InputError, ConvergenceError) as error:
        place = ", ".join(map(str, np.unravel_index(number, shape)))
        error.args = (f"Entry [{place}]: {error}",)
        raise


def _refuse_array(problem: Expectation, refusal: ShapeError, reason: str) -> None:
    """Raise for that `reason` if the payoff is a function that returns an array at each point."""
    payoff, law = problem.payoff, take(flatten(problem.law, batch_shape(problem.law)), 0)
    if found := entries_of(payoff, law, refusal):
        raise InputError(
            f"payoff returns an array of shape {found[1]} at each point, but {reason}."
        ) from None
