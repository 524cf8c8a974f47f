"""Derivatives by finite differences, with a step that shrinks until it is small enough."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import TINY, Array, Floats

T = TypeVar("T")

_SHRINK = 4
# A difference of several values carries about this many times the noise of one.
_NOISE_GAIN = 4


class Stencil(NamedTuple):
    """How to differentiate one kind of function.

    Attributes:
        side: The points on each side of a central difference.
        step: The first step, in units of the scale on which the function is thought to bend.
        agreement: A step will do once the outer points change the result by less than this share.
        shrinks: Until then, how often it may be divided by 4.
    """

    side: int
    step: float
    agreement: float
    shrinks: int


class OutOfRangeError(InputError):
    """The argument can be moved neither up nor down, for all the entries at once."""


@functools.cache
def _weights(first: int, side: int) -> Array:
    """Weights on the offsets from `first`, from the polynomial through them.

    The rows give the first and the second derivative, then what the two outermost points add to
    each, which is a heuristic for its truncation error.
    """
    offsets = np.arange(first, first + 2 * side + 1)
    inner = np.sort(np.argsort(np.abs(offsets), kind="stable")[:-2])
    full, fewer = np.zeros((2, 2, len(offsets)))
    for rows, used in (full, np.arange(len(offsets))), (fewer, inner):
        rows[:, used] = np.linalg.inv(np.vander(offsets[used], increasing=True))[1:3] * [[1], [2]]
    return np.vstack([full, full - fewer])


def _differences(
    moved: Callable[[Floats], T], change: Callable[[T], Floats], step: Floats, side: int
) -> Array:
    """The rows of `_weights` applied: centrally, or on one side at the end of a range."""
    failure = None
    for first in (-side, 0, -2 * side):
        offsets = [k for k in range(first, first + 2 * side + 1) if k]
        try:
            # All are built before any is valued, so that a bad one wastes no work.
            changes = [change(item) for item in [moved(k * step) for k in offsets]]
        except InputError as error:
            failure = failure or error
        else:
            return np.tensordot(
                np.delete(_weights(first, side), -first, axis=1), np.array(changes), 1
            )
    raise OutOfRangeError(str(failure))


@np.errstate(over="ignore")
def derivatives(
    moved: Callable[[Floats], T],
    change: Callable[[T], Floats],
    step: Floats,
    stencil: Stencil,
    noise: Floats,
    order: int,
) -> Array:
    """The derivatives up to `order` (1 or 2) of `change(moved(h))` at `h = 0`, for each entry.

    `change` is 0 there, and good to `noise`. Each entry keeps its first result that meets the
    stencil's `agreement`, or else the one that came nearest.
    """
    best, best_gap = np.zeros(()), np.array(np.inf)
    for _ in range(stencil.shrinks + 1):
        differences, truncation = np.split(_differences(moved, change, step, stencil.side), 2)
        beyond_noise = np.maximum(np.abs(truncation) - _NOISE_GAIN * noise, 0.0)
        gap = np.minimum(beyond_noise / (np.abs(differences) + TINY), 1e300)[:order].max(axis=0)
        better = (gap < best_gap) & (best_gap > stencil.agreement)
        best = np.where(better, [differences[0] / step, differences[1] / step / step], best)
        best_gap = np.where(better, gap, best_gap)
        if np.all(best_gap <= stencil.agreement):
            break
        step = step / _SHRINK
    return best[:order]
