"""Where a function of the normal draw crosses given levels, for many trades at once.

SciPy's elementwise root finder does this job too, but its set-up costs more than a whole price.
"""

from collections.abc import Callable

import numpy as np

from qframe.core.types import Array, Index

Curve = Callable[[Array, Index], Array]


@np.errstate(all="ignore")
def crossings(curve: Curve, levels: Array, scan: Array) -> Array:
    """The `z` in the range of `scan` where `curve(z, trades)` equals one of `levels`.

    Args:
        curve: Maps `z` of shape `(n, len(trades))` to values of that shape.
        levels: Of shape `(k, count)`.
        scan: Of shape `(n, count)`, increasing, and close enough to separate the extrema.

    Returns:
        One row a trade, padded with infinities.
    """
    count = scan.shape[1]
    scan, values = scan.copy(), curve(scan, np.arange(count))
    rise = np.diff(values, axis=0)
    flat = 1e-12 * np.abs(values[1:-1])
    turns = (rise[1:] * rise[:-1] < 0) & (np.abs(rise[1:]) + np.abs(rise[:-1]) > flat)
    if turns.any():
        # Two crossings may hide between scan points, on either side of an extremum.
        k, trades = np.nonzero(turns)
        peak = _extremum(curve, trades, scan[k, trades], scan[k + 2, trades], rise[k, trades])
        scan[k + 1, trades], values[k + 1, trades] = peak, curve(peak[None], trades)[0]
    gaps = values.T[:, None] - levels.T[:, :, None]
    trades, level, k = np.nonzero((gaps[..., 1:] > 0) != (gaps[..., :-1] > 0))
    ends = [(scan[j, trades], gaps[trades, level, j]) for j in (k, k + 1)]
    roots = _root(curve, trades, levels[level, trades], *ends[0], *ends[1])
    place = np.arange(len(trades)) - np.searchsorted(trades, trades)
    found = np.full((count, place.max(initial=-1) + 1), np.inf)
    found[trades, place] = roots
    return found


def _extremum(curve: Curve, trades: Index, low: Array, high: Array, sign: Array) -> Array:
    columns = np.arange(len(trades))
    for _ in range(12):
        z = np.linspace(low, high, 9)
        best = np.clip(np.argmax(curve(z, trades) * np.sign(sign), axis=0), 1, 7)
        low, high = z[best - 1, columns], z[best + 1, columns]
    return (low + high) / 2


def _root(
    curve: Curve, trades: Index, level: Array, a: Array, fa: Array, b: Array, fb: Array
) -> Array:
    """Chandrupatla's method: inverse quadratic interpolation where it is safe, else bisection."""
    roots, active, t = np.empty(len(a)), np.arange(len(a)), np.clip(fa / (fa - fb), 0.1, 0.9)
    while len(active):
        x = a + np.where(np.isfinite(t), t, 0.5) * (b - a)
        fx = curve(x[None], trades[active])[0] - level[active]
        same = (fx > 0) == (fa > 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        a, fa, b, fb = x, fx, np.where(same, b, a), np.where(same, fb, fa)
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        safe = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
        t = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        t = np.where(safe, t, 0.5)
        going = np.abs(t * (b - a)) > 1e-13
        roots[active] = a + t * (b - a)
        active = active[going]
        a, fa, b, fb, t = (v[going] for v in (a, fa, b, fb, np.clip(t, 0, 1 - 1e-3)))
    return roots
