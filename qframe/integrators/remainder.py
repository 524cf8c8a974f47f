"""What a series adds beyond the last term that floats can give, and whether it diverges.

All of this is heuristic. It reads the trend of the terms at four distances, out to the last, and
assumes that the trend goes on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.core.types import Array

# The four distances, as shares of the last. Below the least, they are not distinct integers.
_PROBES = (7 / 8) ** np.arange(3.0, -1.0, -1.0)
_LEAST_DISTANCE = 16
# Terms may vanish or change sign from one to the next. So each probe is the largest in a window of
# up to this many, which spans at most the first share of its distance, and far out the second.
_WINDOW, _NEAR_SPAN, _FAR_SPAN = 8, 1 / 16, 1 / 128
# An exponent, or a rate of growth, is steady if it changes by less than this between probes.
_STEADY = 1e-3
# An exponent within this of -1 is that of the harmonic series, as far as rounding lets one tell.
_HARMONIC_MARGIN = 1e-9
_EXPONENT_ROUNDING = 1e-14
# Multiplies the effect of the exponent's drift. Terms of `1 / (d log(d)²)` need 2.
_DRIFT_SAFETY = 4


class Remainder(NamedTuple):
    """The rest of a series, with an infinite `error` if the terms show no sign of summing."""

    value: float = 0.0
    error: float = 0.0
    diverges: bool = False


@np.errstate(all="ignore")
def remainder(term: Callable[[Array], Array], last: float, negligible: float) -> Remainder:
    """The sum of `term(d)` over the integers `d > last`.

    Terms that follow no trend are ignored if as many again would add less than `negligible`.
    """
    if last < _LEAST_DISTANCE:
        size = float(np.abs(term(np.array([last])))[0])
        return Remainder(error=size if size <= negligible else math.inf)

    # Probe the terms, and fit `term ~ d**exponent` between each two probes.
    count = min(_WINDOW, int(_NEAR_SPAN * last))
    spacing = max(1.0, _FAR_SPAN * last / _WINDOW)
    windows = np.rint(last * _PROBES[:, None] - spacing * np.arange(count))
    terms = term(windows.ravel()).reshape(windows.shape)
    largest = np.arange(len(_PROBES)), np.abs(terms).argmax(axis=1)
    distances, sizes = windows[largest], np.abs(terms[largest])
    if not sizes[-1]:
        return Remainder()
    growth, steps = np.log(sizes[1:] / sizes[:-1]), np.log(distances[1:] / distances[:-1])
    exponents = growth / steps
    exponent, drift = exponents[-1], abs(exponents[-1] - exponents[-2])

    if not exponent < -1 - _HARMONIC_MARGIN:
        if drift < _STEADY or _grows_geometrically(distances, sizes):
            return Remainder(error=math.inf, diverges=True)
        size = float(sizes[-1] * last)
        return Remainder(error=size if size <= negligible else math.inf)

    # The integral of that power law from `last` on. Terms that fall ever faster stay below it.
    decay = -1 - exponent
    at_last = sizes[-1] * (last / distances[-1]) ** exponent
    size = float(at_last * last / decay)
    doubt = _DRIFT_SAFETY * drift / steps[-1] / decay**2 + _EXPONENT_ROUNDING / decay
    if not (doubt < 1 and (np.all(terms > 0) or np.all(terms < 0))):
        return Remainder(error=_DRIFT_SAFETY * size + float(at_last))
    return Remainder(math.copysign(size, terms[-1, 0]), float(doubt * size + at_last))


def _grows_geometrically(distances: Array, sizes: Array) -> bool:
    """Whether `log(size) = a + rate * d + c log(d)` fits with a steady, or a rising, `rate > 0`."""
    basis, logs = np.c_[np.ones(4), distances / distances[-1], np.log(distances)], np.log(sizes)
    inner, outer = (np.linalg.solve(basis[k : k + 3], logs[k : k + 3])[1] for k in (0, 1))
    return bool(inner > 0 and outer > inner * (1 - _STEADY))
