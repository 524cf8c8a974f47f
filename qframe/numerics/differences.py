"""Derivatives by finite differences, with their errors, on a step that shrinks as it must."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import weakest
from qframe.core.types import TINY, Array, Floats
from qframe.numerics.figure import Figure, padded, spread

T = TypeVar("T")

_SHRINK = 4
# Heuristic: the truncation error is below this many times what the outermost points add.
_SAFETY = 2.0
# At a kink, each side's slope is 3 times (five points) or 7.5 times (seven) as far from their mean
# as what the outermost points add to the second difference. With `_SAFETY`, these cover that.
_KINK_WEIGHTS = {2: 2.0, 3: 4.0}
# Where the outermost points still add this share on the shortest step, there is a kink or a jump.
_UNSETTLED = 0.01


class Stencil(NamedTuple):
    """How to differentiate one kind of function.

    Attributes:
        side: The points on each side of a central difference.
        step: The first step, in units of the scale on which the function is thought to bend.
        agreement: A step will do once the outer points change the result by less than this share.
        shrinks: Until then, how often it may be divided by 4.
        finds_kinks: The steps get so short that one which never does shows a kink or a jump.
    """

    side: int
    step: float
    agreement: float
    shrinks: int
    finds_kinks: bool = False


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


def _around(
    moved: Callable[[Floats], T], figure: Callable[[T], Figure], step: Floats, side: int
) -> tuple[int, list[Figure]]:
    """The first offset, and the figures at all but 0: on both sides, or on one at a range's end."""
    failure = None
    for first in (-side, 0, -2 * side):
        offsets = [k for k in range(first, first + 2 * side + 1) if k]
        try:
            # All are built before any is valued, so that a bad one wastes no work.
            return first, [figure(item) for item in [moved(k * step) for k in offsets]]
        except InputError as error:
            failure = failure or error
    raise OutOfRangeError(str(failure))


class _Differences(NamedTuple):
    """On one step, with a first axis for the first and the second derivative.

    Attributes:
        rows: As those of a `Figure`, on the second axis.
        unsettled: The share that the outermost points add, beyond what noise explains.
    """

    rows: Array
    bound: Array
    unsettled: Array

    @property
    def errors(self) -> Array:
        return np.asarray(self.bound + spread(self.rows.swapaxes(0, 1)))


def _differences(first: int, figures: list[Figure], step: Array, stencil: Stencil) -> _Differences:
    weights, rows = _weights(first, stencil.side), np.array(padded([f.rows for f in figures]))
    bounds = np.array([np.broadcast_to(figure.bound, rows.shape[2:]) for figure in figures])
    sums = np.tensordot(weights, rows - rows[-first], 1)
    noise = np.tensordot(np.abs(weights), bounds, 1)
    added, added_error = np.abs(sums[2:, 0]), noise[2:] + spread(sums[2:].swapaxes(0, 1))
    # A central difference is blind to a jump in its own derivative, and gives the mean of the two
    # sides. The difference of the other order shows it.
    shown = np.array([[1.0, _KINK_WEIGHTS[stencil.side]], [stencil.finds_kinks, 1.0]])
    added, added_error = np.tensordot(shown, added, 1), np.tensordot(shown, added_error, 1)
    unsettled = np.maximum(added - added_error, 0.0) / (np.abs(sums[:2, 0]) + TINY)
    # What rounding alone may have made is better given as 0 than with a chance sign.
    lost = (np.abs(sums[:2, 0]) <= noise[:2]) & stencil.finds_kinks
    bound = noise[:2] + _SAFETY * added + np.abs(sums[:2, 0]) * lost
    sums[:2, 0] = np.where(lost, 0.0, sums[:2, 0])
    powers = np.array([step, step * step])
    return _Differences(sums[:2] / powers[:, None], bound / powers, unsettled)


@np.errstate(over="ignore", invalid="ignore")
def derivatives(
    moved: Callable[[Floats], T],
    figure: Callable[[T], Figure],
    centre: Figure,
    scale: Floats,
    stencil: Stencil,
    order: int,
) -> list[Figure]:
    """The derivatives up to `order` (1 or 2) of `figure(moved(h))` at 0, where it is `centre`.

    Each entry keeps the result of least error, from the steps up to the first that settles. One
    that does not exist is NaN, with an infinite error.

    Args:
        scale: The move over which the figure is thought to bend. The figure may have more axes,
            after those of `scale`.
    """
    step, shape = (stencil.step * np.asarray(scale))[()], centre.value.shape
    tried: list[_Differences] = []
    settled = np.zeros((order, *shape), bool)
    last = np.zeros(settled.shape, int)
    for count in range(stencil.shrinks + 1):
        first, figures = _around(moved, figure, step, stencil.side)
        figures.insert(-first, centre)
        steps = np.broadcast_to(np.transpose(step), shape[::-1]).T
        tried.append(
            _Differences(*(x[:order] for x in _differences(first, figures, steps, stencil)))
        )
        last = np.where(settled, last, count)
        if (settled := settled | ~(tried[-1].unsettled > stencil.agreement)).all():
            break
        step = step / _SHRINK

    kind = weakest(["estimate", *(each.kind for each in figures)])
    rows, bound = _best(tried, last) if len(tried) > 1 else tried[0][:2]
    missing = ~np.isfinite(rows[:, 0] + bound)
    if stencil.finds_kinks:
        missing |= ~settled & (tried[-1].unsettled > _UNSETTLED)
    each = zip(rows, bound, np.logical_or.accumulate(missing), strict=True)
    return [Figure(rows, bound, kind).without(missing) for rows, bound, missing in each]


def _best(tried: list[_Differences], last: Array) -> tuple[Array, Array]:
    """The rows and the bound of least error, among the steps up to each entry's `last`.

    A step that did not settle must also answer for its distance from the next.
    """
    each = padded([step.rows.swapaxes(0, 1) for step in tried])
    rows = np.array(each).swapaxes(1, 2)
    numbers = np.arange(len(tried)).reshape(-1, *(1,) * last.ndim)
    distance = np.abs(np.diff(rows[:, :, 0], axis=0, append=rows[-1:, :, 0])) * (numbers < last)
    errors = np.array([step.errors for step in tried]) + distance
    best = np.where((numbers <= last) & ~np.isnan(errors), errors, np.inf).argmin(axis=0)[None]
    bounds = np.array([step.bound for step in tried]) + distance
    return np.take_along_axis(rows, best[:, :, None], 0)[0], np.take_along_axis(bounds, best, 0)[0]
