"""Normal quantiles of many uniform draws at once, at less than half the cost of SciPy's.

Equal cells of the unit interval each hold the parabola through the quantiles at their three
Gauss-Legendre nodes. Its error is below 3e-9, which is less than a Sobol point of 30 bits
resolves there, and averages to almost 0 over a cell. The tails bend too much, and go to SciPy.
"""

import functools

import numpy as np
from scipy.special import ndtri

from qframe.core.types import Array

# The cells of the unit interval, and how many at each end have no parabola.
_CELLS, _TAIL_CELLS = 2**13, 2**7
# So that the arrays stay in the processor's cache.
_VALUES_PER_PASS = 2**15


def normal_quantiles(uniforms: Array) -> Array:
    """The quantiles of `uniforms`, which must lie strictly between 0 and 1."""
    constant, linear, quadratic = _parabolas()
    flat, quantiles = uniforms.ravel(), np.empty(uniforms.size)
    for start in range(0, len(flat), _VALUES_PER_PASS):
        u, z = (x[start : start + _VALUES_PER_PASS] for x in (flat, quantiles))
        cell = (u * _CELLS).astype(np.intp)
        np.multiply(quadratic.take(cell), u, out=z)
        z += linear.take(cell)
        z *= u
        z += constant.take(cell)
        in_tails = np.flatnonzero(np.isnan(z))
        z[in_tails] = ndtri(u[in_tails])
    return quantiles.reshape(uniforms.shape)


@functools.cache
def _parabolas() -> tuple[Array, Array, Array]:
    """Each cell's coefficients of 1, `u` and `u²`. The first is NaN in the tails."""
    middle, step = (np.arange(_CELLS) + 0.5) / _CELLS, np.sqrt(3 / 5) / 2 / _CELLS
    left, centre, right = (ndtri(middle + k * step) for k in (-1, 0, 1))
    slope, bend = (right - left) / (2 * step), (right - 2 * centre + left) / (2 * step**2)
    constant = centre - middle * (slope - bend * middle)
    constant[:_TAIL_CELLS] = constant[-_TAIL_CELLS:] = np.nan
    return constant, slope - 2 * bend * middle, bend
