"""Finds the points where a function is not smooth, and how rough it is there."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from qframe.core.types import EPS, Array

_STEPS = 32
_LEVELS = 16


def rough_points(
    function: Callable[[Array], Array], x: Array, breaks: Array
) -> Iterator[tuple[float, float]]:
    """Yield each point in the range of `x` that looks like `|x - point|**exponent`, with that.

    The exponent is 0 at a jump and 1 at a kink; none above 3 is reported. No difference is taken
    across one of `breaks`, so what is found there describes one side.
    """
    breaks = breaks[(breaks > x[0]) & (breaks < x[-1])]
    size = float(np.median(np.abs(function(x))))
    # Panels shrink towards a break, so that it does not outshine a rough point beside it.
    near = np.outer(np.interp(breaks, x[1:], np.diff(x)), 0.5 ** np.arange(8))
    edges = np.unique(np.r_[x, (breaks[:, None] + np.hstack([near, -near])).ravel()])
    ends = np.r_[x[0], breaks, x[-1]]
    for low, high in itertools.pairwise(ends):
        margin = 8 * np.spacing(max(abs(low), abs(high)))
        inner = edges[(edges > low + margin) & (edges < high - margin)]
        piece = np.r_[low + 8 * np.spacing(abs(low)), inner, high - 8 * np.spacing(abs(high))]
        # Each panel overlaps the next, so that no point lies only on edges.
        for k in range(max(len(piece) - 2, 1)):
            found = _zoom(function, piece[k], piece[min(k + 2, len(piece) - 1)], size)
            if found is not None:
                yield found


def _zoom(
    function: Callable[[Array], Array], low: float, high: float, size: float
) -> tuple[float, float] | None:
    """Follow the largest fourth difference. It falls as `step**4` only where all is smooth."""
    peaks: list[float] = []
    point = low
    while len(peaks) < _LEVELS and high - low > 1e4 * EPS * max(abs(low), abs(high)):
        x = np.linspace(low, high, _STEPS + 1)
        values = function(x)
        differences = np.abs(np.diff(values, 4))
        k = int(np.argmax(differences))
        rounding = 64 * EPS * np.abs(x).max() * np.median(np.abs(np.diff(values) / np.diff(x)))
        if differences[k] <= 1e-11 * (size + np.abs(values).max()) + rounding:
            break
        peaks.append(differences[k])
        first = min(max(k - 2, 0), _STEPS - 8)
        low, point, high = x[first], x[k + 2], x[first + 8]
    last = np.log(peaks[-6:]) / np.log(_STEPS / 8)
    # A smooth function with a tight bend is like a kink at first, and gives itself away last.
    if len(last) < 3 or last[-2] - last[-1] > 3.5:
        return None
    exponent = -float(np.polyfit(np.arange(len(last)), last, 1)[0])
    return (float(point), max(exponent, 0.0)) if exponent < 3 else None
