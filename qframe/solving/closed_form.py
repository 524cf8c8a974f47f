"""The default's first choice: a formula that the payoff declares, where it is precise enough."""

from collections.abc import Callable

import numpy as np

from qframe.core.batch import Shape, batch_shape, take
from qframe.core.estimate import Estimate, gather, shaped
from qframe.solving.batches import Problems

# Without a tol, a formula must be good to this share of its value. Far out of the money its terms
# may cancel, and quadrature then keeps more digits.
_DEFAULT_PRECISION = 1e-10


def in_closed_form(
    items: Problems, shape: Shape, otherwise: Callable[[Problems, Shape], Estimate]
) -> Estimate:
    """One trade or a flat batch by the payoff's `exact_expectation`, and the rest `otherwise`."""
    problem, request = items
    formula = getattr(problem.payoff, "exact_expectation", None) if request.method is None else None
    if formula is None or (result := formula(problem.law)) is None:
        return otherwise(items, shape)
    value, error = (
        np.broadcast_to(x * problem.discount, shape or 1).reshape(shape) for x in result
    )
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
