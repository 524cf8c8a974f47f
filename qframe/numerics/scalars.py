"""NumPy's elementwise functions, made quick for the floats of a single trade.

On two floats, a NumPy function of two arguments costs as much as a whole formula. These give the
same results, NaN included, so that one formula serves one trade and a batch.
"""

import numpy as np

from qframe.core.types import Floats, Mask


def maximum(a: Floats, b: Floats) -> Floats:
    if isinstance(a, float) and isinstance(b, float):
        return a if a > b or a != a else b
    return np.maximum(a, b)


def minimum(a: Floats, b: Floats) -> Floats:
    if isinstance(a, float) and isinstance(b, float):
        return a if a < b or a != a else b
    return np.minimum(a, b)


def fmin(a: Floats, b: Floats) -> Floats:
    """The minimum, or the other number where one is NaN."""
    if isinstance(a, float) and isinstance(b, float):
        return a if a < b or b != b else b
    return np.fmin(a, b)


def subtract(a: Floats, b: Floats) -> Floats:
    """`a - b`, where either may also be a list."""
    return a - b if isinstance(a, float) and isinstance(b, float) else np.subtract(a, b)


def where(condition: bool | Mask, chosen: Floats, other: Floats) -> Floats:
    if isinstance(condition, np.ndarray):
        return np.where(condition, chosen, other)
    return chosen if condition else other
