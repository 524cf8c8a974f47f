"""`exp` near 0 and `log` near 1, without cancellation. NumPy's `log1p` has it if complex."""

import math
from typing import TypeVar

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from qframe_fourier.cumulant import Complex

Number = TypeVar("Number", np.float64, np.complex128)

# Within its radius, each series is exact to rounding. Beyond, the plain formula loses little.
_EXP_SERIES, _EXP_RADIUS = [(-1) ** n / math.factorial(n + 2) for n in range(14)], 0.5
_ATANH_SERIES, _LOG_RADIUS = [1 / (2 * n + 3) for n in range(12)], 0.35


@np.errstate(all="ignore")
def exp_shortfall(w: NDArray[Number]) -> tuple[NDArray[Number], NDArray[Number]]:
    """`(1 - exp(-w)) / w`, and 1 less that, both without cancellation."""
    ratio = np.asarray((1 - np.exp(-w)) / w)
    short = 1 - ratio
    if (small := np.abs(w) < _EXP_RADIUS).any():
        short[small] = w[small] * polyval(w[small], _EXP_SERIES)
        ratio[small] = 1 - short[small]
    return ratio, short


@np.errstate(all="ignore")
def log1p_shortfall(x: Complex) -> tuple[Complex, Complex]:
    """`log(1 + x) / x`, and 1 less that, both without cancellation."""
    ratio = (np.log(np.abs(1 + x)) + 1j * np.angle(1 + x)) / x
    short = 1 - ratio
    if (small := np.abs(x) < _LOG_RADIUS).any():
        # log(1 + x) = 2 atanh(w), with w = x / (2 + x).
        w = x[small] / (2 + x[small])
        short[small] = w - (1 - w) * w * w * polyval(w * w, _ATANH_SERIES)
        ratio[small] = 1 - short[small]
    return ratio, short
