"""Derivatives by finite differences, with a step that shrinks until it is small enough."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array, Real

T = TypeVar("T")


class Stencil(NamedTuple):
    """How to differentiate one kind of price.

    Attributes:
        side: The points on each side.
        step: The first step, in units of the scale on which the price is thought to bend.
        agreement: The step will do once the outer points change the result by less than this part.
        shrinks: Until then, how often it may be divided by 4.
    """

    side: int
    step: float
    agreement: float
    shrinks: int


EXACT = Stencil(3, 0.03, 1e-5, 8)
SMOOTH = Stencil(2, 0.03, 3e-3, 3)
# On fixed points, the second difference of a payoff with a kink is noise unless steps are wide.
ROUGH = Stencil(2, 0.1, 2e-2, 1)


class NoRoomError(InputError):
    """A field can be moved neither up nor down, for all the trades at once."""


@functools.cache
def _weights(first: int, side: int) -> Array:
    """Rows for the first and the second derivative, then for what the outer points add to them."""
    offsets = np.arange(first, first + 2 * side + 1)
    inner = np.sort(np.argsort(np.abs(offsets), kind="stable")[:-2])
    full, fewer = np.zeros((2, 2, len(offsets)))
    for rows, used in (full, np.arange(len(offsets))), (fewer, inner):
        rows[:, used] = np.linalg.inv(np.vander(offsets[used], increasing=True))[1:3] * [[1], [2]]
    return np.vstack([full, full - fewer])


def _changes(
    moved: Callable[[Real], T], change: Callable[[T], Real], step: Real, side: int
) -> Array:
    """Central differences; one-sided ones where a field is at the end of its range."""
    failure = None
    for first in (-side, 0, -2 * side):
        offsets = [k for k in range(first, first + 2 * side + 1) if k]
        try:
            changes = [change(item) for item in [moved(k * step) for k in offsets]]
        except InputError as error:
            failure = failure or error
        else:
            return np.tensordot(np.delete(_weights(first, side), -first, axis=1), changes, 1)
    raise NoRoomError(str(failure))


def derivatives(
    moved: Callable[[Real], T],
    change: Callable[[T], Real],
    step: Real,
    stencil: Stencil,
    noise: Real,
    order: int,
) -> Array:
    """The derivatives up to `order` of `change(moved(h))` at 0, for each trade.

    `change` is 0 there, and good to `noise`.
    """
    best, least = np.zeros(()), np.array(np.inf)
    for _ in range(stencil.shrinks + 1):
        found, outer = np.split(_changes(moved, change, step, stencil.side), 2)
        doubt = np.maximum(np.abs(outer) - 4 * noise, 0.0) / (np.abs(found) + 1e-300)
        doubt = doubt[:order].max(axis=0)
        better = (doubt < least) & (least > stencil.agreement)
        best = np.where(better, [found[0] / step, found[1] / step / step], best)
        least = np.where(better, doubt, least)
        if np.all(least <= stencil.agreement):
            break
        step = step / 4
    return best[:order]
