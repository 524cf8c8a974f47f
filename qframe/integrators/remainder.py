"""What a series adds beyond the last term that floats can give, and whether it diverges.

All of this is heuristic. It reads the trend of the terms at four distances, out to the last, and
assumes that the trend goes on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.core.types import Array
from qframe.integrators.divergence import HARMONIC_MARGIN, PROBES, diverges

# Below this distance, the probes are not distinct integers.
_LEAST_DISTANCE = 16
# Terms may vanish or change sign from one to the next. So each probe is the largest in a window of
# up to this many, which spans at most the first share of its distance, and far out the second.
_WINDOW, _NEAR_SPAN, _FAR_SPAN = 8, 1 / 16, 1 / 128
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
    windows = np.rint(last * PROBES[:, None] - spacing * np.arange(count))
    terms = term(windows.ravel()).reshape(windows.shape)
    largest = np.arange(len(PROBES)), np.abs(terms).argmax(axis=1)
    distances, sizes = windows[largest], np.abs(terms[largest])
    if not sizes[-1]:
        return Remainder()
    growth, steps = np.log(sizes[1:] / sizes[:-1]), np.log(distances[1:] / distances[:-1])
    exponents = growth / steps
    exponent, drift = exponents[-1], abs(exponents[-1] - exponents[-2])

    if not exponent < -1 - HARMONIC_MARGIN:
        if diverges(distances, np.log(sizes)):
            return Remainder(error=math.inf, diverges=True)
        size = float(sizes[-1] * last)
        return Remainder(error=size if size <= negligible else math.inf)

    # The integral of that power law from `last` on. Terms that fall ever faster stay below it.
    decay = -1 - exponent
    at_last = sizes[-1] * (last / distances[-1]) ** exponent
    size = float(at_last * last / decay)
    relative_error = _DRIFT_SAFETY * drift / steps[-1] / decay**2 + _EXPONENT_ROUNDING / decay
    if not (relative_error < 1 and (np.all(terms > 0) or np.all(terms < 0))):
        return Remainder(error=_DRIFT_SAFETY * size + float(at_last))
    return Remainder(math.copysign(size, terms[-1, 0]), float(relative_error * size + at_last))
