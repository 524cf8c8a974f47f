"""The default's first choice: a formula that the payoff declares, where it is precise enough."""

import contextlib
import reprlib
from collections.abc import Callable

import numpy as np

from qframe.core.batch import Shape, batch_shape, take
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, gather, shaped
from qframe.core.types import Array
from qframe.payoffs.base import Expectation, label
from qframe.solving.batches import Problems

# Without a tol, a formula must be good to this share of its value. Far out of the money its terms
# may cancel, and quadrature then keeps more digits.
_DEFAULT_PRECISION = 1e-10


def in_closed_form(
    items: Problems, shape: Shape, otherwise: Callable[[Problems, Shape], Estimate]
) -> Estimate:
    """One trade or a flat batch by the payoff's `exact_expectation`, and the rest `otherwise`."""
    problem, request = items
    if request.method is not None or (formula := by_formula(problem, shape)) is None:
        return otherwise(items, shape)
    value, error = formula
    tol = _DEFAULT_PRECISION * np.abs(value) if request.tol is None else request.tol
    met = np.isfinite(value) & (error <= tol)
    if not met.any():
        return otherwise(items, shape)
    estimate = shaped(shape, value, error, "exact", 1, "adaptive")
    if met.all():
        return estimate
    rest = take(items, missed := np.flatnonzero(~met))
    parts = [(np.arange(met.size), estimate), (missed, otherwise(rest, batch_shape(rest)))]
    return gather(parts, shape)


def by_formula(problem: Expectation, shape: Shape) -> tuple[Array, Array] | None:
    """The payoff's `exact_expectation`, checked, discounted, and with an entry a trade."""
    if (result := problem.payoff.exact_expectation(problem.law)) is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        value, error = (np.broadcast_to(x, shape or 1).reshape(shape) for x in result)
        if isinstance(result, tuple) and not np.any(error < 0):
            return value * problem.discount, error * problem.discount
    raise InputError(
        f"{label(problem.payoff)}: exact_expectation must return None or a tuple (value, error), "
        f"with an error of 0 or more for each trade, got {reprlib.repr(result)}."
    )
