"""Every point where a curve crosses given levels, for many curves at once."""

from collections.abc import Callable

import numpy as np

from qframe.core.types import Array, Index
from qframe.numerics.roots import find_root

Curves = Callable[[Array, Index], Array]

# The secant method's error after a step of this size is near the rounding of the root.
_LAST_STEP = 1e-10
# A secant over a longer span than this is too rough a slope to settle a root.
_LOCAL_SPAN = 1e-3
# Each round of the search for an extremum keeps 2 of 8 intervals, so 12 rounds gain 4**12.
_ZOOM_POINTS, _ZOOM_ROUNDS = 9, 12
# A rise and fall below this share of a curve's value is rounding, not an extremum.
_FLAT = 1e-12


@np.errstate(all="ignore")
def crossings(curves: Curves, levels: Array, scan: Array) -> Array:
    """The `z` in the range of `scan` where each curve equals one of its `levels`.

    Args:
        curves: `curves(z, which)` maps `z` of shape `(n, len(which))` to the values of the curves
            numbered `which`.
        levels: Of shape `(k, count)`.
        scan: Of shape `(n, count)`, increasing, and close enough to separate the extrema.

    Returns:
        One row a curve, padded with infinities.
    """
    scan, values = _scan_with_extrema(curves, scan)

    # Bracket: a crossing lies wherever the gap to a level changes sign between scan points.
    gaps = values.T[:, None] - levels.T[:, :, None]
    which, level, k = np.nonzero((gaps[..., 1:] > 0) != (gaps[..., :-1] > 0))
    low, high = scan[k, which], scan[k + 1, which]
    gap_low, gap_high = gaps[which, level, k], gaps[which, level, k + 1]

    # Solve, from where the chord crosses, but not too near an end.
    rising = np.where(gap_high > 0, 1.0, -1.0)
    share = np.fmin(np.fmax(gap_low / (gap_low - gap_high), 0.1), 0.9)
    nearer = share < 0.5
    secant = _Secant(
        lambda z, some: (
            rising[some] * (curves(z[None], which[some])[0] - levels[level, which][some])
        ),
        np.where(nearer, low, high),
        rising * np.where(nearer, gap_low, gap_high),
    )
    roots = find_root(secant, low, high, low + share * (high - low), _LAST_STEP) if len(k) else low

    place = np.arange(len(which)) - np.searchsorted(which, which)
    table = np.full((scan.shape[1], place.max(initial=-1) + 1), np.inf)
    table[which, place] = roots
    return table


def _scan_with_extrema(curves: Curves, scan: Array) -> tuple[Array, Array]:
    """The scan and the values on it, with a point moved onto each extremum.

    Two crossings may otherwise hide between scan points, on either side of the extremum.
    """
    scan, values = scan.copy(), curves(scan, np.arange(scan.shape[1]))
    rise = np.diff(values, axis=0)
    visible = np.abs(rise[1:]) + np.abs(rise[:-1]) > _FLAT * np.abs(values[1:-1])
    k, which = np.nonzero((rise[1:] * rise[:-1] < 0) & visible)
    if len(k):
        low, high, columns = scan[k, which], scan[k + 2, which], np.arange(len(k))
        for _ in range(_ZOOM_ROUNDS):
            z = np.linspace(low, high, _ZOOM_POINTS)
            best = np.argmax(curves(z, which) * np.sign(rise[k, which]), axis=0)
            best = np.clip(best, 1, _ZOOM_POINTS - 2)
            low, high = z[best - 1, columns], z[best + 1, columns]
        extremum = (low + high) / 2
        scan[k + 1, which], values[k + 1, which] = extremum, curves(extremum[None], which)[0]
    return scan, values


class _Secant:
    """Gives a function without a derivative the slope through its last two points.

    `function(z, some)` evaluates the entries numbered `some`. Settled ones are skipped.
    """

    def __init__(self, function: Callable[[Array, Index], Array], z: Array, values: Array) -> None:
        self._function, self._z, self._values = function, z, values

    def __call__(self, z: Array) -> tuple[Array, Array]:
        span, values = z - self._z, self._values.copy()
        if len(moved := np.flatnonzero(span)):
            values[moved] = self._function(z[moved], moved)
        slope = (values - self._values) / span
        falsely_settled = (np.abs(values / slope) < _LAST_STEP) & (np.abs(span) > _LOCAL_SPAN)
        self._z, self._values = z, values
        return values, np.where(falsely_settled & (values != 0), np.nan, slope)
