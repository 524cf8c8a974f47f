"""Plain functions as payoffs, and the one checked way in which methods call a payoff."""

import reprlib
from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.functions import as_values, vectorised
from qframe.core.types import Array
from qframe.payoffs.base import Payoff


@final
@attrs.frozen(eq=False)
class Function(Payoff):
    """A function that declares nothing."""

    function: Callable[[Any], Any]

    def __call__(self, x: Array) -> Array:
        return vectorised(self.function, "payoff")(x)


def as_payoff(payoff: Payoff | Callable[[Any], Any]) -> Payoff:
    if isinstance(payoff, Payoff):
        return payoff
    if isinstance(payoff, type) or not callable(payoff):
        raise InputError(
            f"payoff must be a function, or a Payoff such as Call(100), got {reprlib.repr(payoff)}."
        )
    return Function(payoff)


def label(payoff: Payoff) -> str:
    """How a message names a payoff."""
    name = type(payoff).__name__
    return "payoff" if isinstance(payoff, Function) or name[0] == "_" else f"payoff {name}"


@np.errstate(all="ignore")
def evaluate_with_errors(
    payoff: Payoff, x: Array, vector: bool = False
) -> tuple[Array, Array | None]:
    """Call `payoff` on points with any leading axes. The values may not be finite."""
    shape = x.shape[:-1] if vector else x.shape
    if payoff.batched:
        values, errors = payoff._with_errors(x)
        wider = np.ndim(values) == len(shape) and all(
            given in (1, got) for given, got in zip(shape, np.shape(values), strict=True)
        )
        return as_values(values, np.shape(values) if wider else shape, label(payoff)), errors
    rows = x.reshape(-1, x.shape[-1]) if vector else x.ravel()
    call = payoff if payoff._trusted else vectorised(payoff, label(payoff))
    return call(rows).reshape(shape), None


def evaluate(payoff: Payoff, x: Array, vector: bool = False) -> Array:
    """Call `payoff` on points with any leading axes, and refuse a value that is not finite."""
    values = evaluate_with_errors(payoff, x, vector)[0]
    if not np.isfinite(values).all():
        raise not_finite(payoff, x, values)
    return values


def not_finite(payoff: Payoff, x: Array, values: Array) -> InputError:
    place = tuple(np.argwhere(~np.isfinite(values))[0])
    point = np.broadcast_to(x, values.shape + x.shape[values.ndim :])[place]
    shown = np.array2string(np.asarray(point), precision=8, threshold=6)
    return InputError(
        f"{label(payoff)} returned {values[place]} at x = {shown}. "
        "It must be finite wherever the law has mass."
    )
