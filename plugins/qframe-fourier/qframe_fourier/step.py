"""A model's `conditional_normal` over one length of time, from a table where that is as good.

Inverting a gamma law takes microseconds, and a path does it at every date.
"""

from collections.abc import Callable

import numpy as np

import qframe as qf

ConditionalNormal = Callable[[qf.Array, float], tuple[qf.Array, qf.Array]]

# The table covers the draws that a sample makes. Those beyond it go to the model.
_REACH, _KNOTS = 7.0, 4097
# It must give the mean and the deviation of the log return to this, halfway between its knots.
# A count of jumps is a step function and fails, but is quick as it is.
_TOLERANCE = 1e-10


class Step:
    """Maps normal draws of any shape to the mean and variance of a log return over `years`."""

    def __init__(self, conditional_normal: ConditionalNormal, years: float) -> None:
        from scipy.interpolate import CubicSpline  # Keeps the plugin's import light.

        self._conditional_normal, self._years = conditional_normal, years
        z = np.linspace(-_REACH, _REACH, 2 * _KNOTS - 1)
        mean, variance = conditional_normal(z, years)
        values = np.column_stack([mean, np.sqrt(variance)])
        spline = CubicSpline(z[::2], values[::2])
        self._spline = spline if np.abs(spline(z) - values).max() <= _TOLERANCE else None

    def __call__(self, z: qf.Array) -> tuple[qf.Array, qf.Array]:
        draws = z.ravel()
        if self._spline is None:
            mean, variance = self._conditional_normal(draws, self._years)
        else:
            mean, deviation = self._spline(draws).T
            variance = deviation**2
            if (far := np.abs(draws) > _REACH).any():
                mean[far], variance[far] = self._conditional_normal(draws[far], self._years)
        return mean.reshape(z.shape), variance.reshape(z.shape)
