"""Several payoffs under one law: a list of them, or the entries of a function's value."""

from collections.abc import Sequence

import attrs

from qframe.core.batch import Shape, batch_shape, flatten, take
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, gather
from qframe.core.functions import ShapeError
from qframe.numerics.memo import memo_capacity
from qframe.payoffs.base import Expectation, Function
from qframe.payoffs.entries import entries_of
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
        if not isinstance(payoff, Function) or batch_shape(law):
            raise
        if (found := entries_of(payoff, law, refusal)) is None:
            raise
    entries, shape = found
    shared = int(_SAMPLE_SHARE * memo_capacity(law.dimension, len(entries)))
    request = attrs.evolve(request, shared_samples=min(shared, _MAX_SHARED_SAMPLES))
    return solve_each([Expectation(entry, law) for entry in entries], request, shape)


def solve_each(problems: Sequence[Expectation], request: Request, shape: Shape) -> Estimate:
    """One estimate of `shape` for these problems, each of one trade."""
    if batch_shape(request) not in ((), shape):
        raise InputError(
            f"There are results of shape {shape}, which take one tol or one for each, but tol "
            f"has shape {batch_shape(request)}."
        )
    request = flatten(request, shape)
    return gather([(k, solve(one, take(request, k))) for k, one in enumerate(problems)], shape)
