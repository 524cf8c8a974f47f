"""A logarithm near 1. NumPy's `log1p` loses its digits on complex numbers."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from qframe_fourier._cumulant import Complex

_ATANH_SERIES = [1 / (2 * n + 3) for n in range(12)]


@np.errstate(all="ignore")
def log1p_shortfall(x: Complex) -> tuple[Complex, Complex]:
    """`log(1 + x) / x`, and 1 less that, both without cancellation."""
    ratio = (np.log(np.abs(1 + x)) + 1j * np.angle(1 + x)) / x
    short = 1 - ratio
    if (small := np.abs(x) < 0.35).any():
        # log(1 + x) = 2 atanh(w), with w = x / (2 + x).
        w = x[small] / (2 + x[small])
        short[small] = w - (1 - w) * w * w * polyval(w * w, _ATANH_SERIES)
        ratio[small] = 1 - short[small]
    return ratio, short
