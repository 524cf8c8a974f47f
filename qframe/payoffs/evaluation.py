"""The one checked way in which methods call a payoff."""

import numpy as np

from qframe.core.errors import InputError
from qframe.core.functions import as_values
from qframe.core.types import Array
from qframe.payoffs.base import Payoff, label


@np.errstate(all="ignore")
def evaluate_with_errors(
    payoff: Payoff, x: Array, vector: bool = False
) -> tuple[Array, Array | None]:
    """Call `payoff` on points with any leading axes. The values may not be finite."""
    shape = x.shape[:-1] if vector else x.shape
    if not payoff.batched:
        values, errors = payoff.values_and_errors(
            x.reshape(-1, x.shape[-1]) if vector else x.ravel()
        )
        return values.reshape(shape), None if errors is None else errors.reshape(shape)
    values, errors = payoff.values_and_errors(x)
    # An axis of length 1 in the points may have been broadcast against the trades.
    broadcast = np.ndim(values) == len(shape) and all(
        given in (1, got) for given, got in zip(shape, np.shape(values), strict=True)
    )
    return as_values(values, np.shape(values) if broadcast else shape, label(payoff)), errors


def evaluate(payoff: Payoff, x: Array, vector: bool = False) -> Array:
    """Call `payoff` on points with any leading axes, and refuse a value that is not finite."""
    values = evaluate_with_errors(payoff, x, vector)[0]
    if not np.isfinite(values).all():
        raise not_finite(payoff, x, values)
    return values


def not_finite(payoff: Payoff, x: Array, values: Array) -> InputError:
    """The error for the first of `values` that is not finite."""
    place = tuple(np.argwhere(~np.isfinite(values))[0])
    point = np.broadcast_to(x, values.shape + x.shape[values.ndim :])[place]
    shown = np.array2string(np.asarray(point), precision=8, threshold=6)
    return InputError(
        f"{label(payoff)} returned {values[place]} at x = {shown}. "
        "It must be finite wherever the law has mass."
    )
