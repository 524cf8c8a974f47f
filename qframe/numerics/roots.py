"""The root finder, for many equations at once.

SciPy's elementwise one does this job too, but its set-up costs more than a whole price.
"""

from collections.abc import Callable

import numpy as np

from qframe.core.types import Array, Floats

# Newton's steps can cycle inside a bracket, so every so often the bracket is halved instead.
_BISECT_EVERY = 8
# Enough for those bisections alone to narrow a bracket by 2**50.
_MAX_STEPS = 400


@np.errstate(all="ignore")
def find_root(
    function: Callable[[Array], tuple[Array, Array]],
    low: Floats,
    high: Floats,
    start: Floats,
    tolerance: Floats,
    plain_steps: int = 0,
) -> Array:
    """Where each entry of an increasing function is 0; the nearer end if it never is.

    This is Newton's method, kept in a bracket by bisection: `rtsafe` of Press and others,
    *Numerical Recipes*, section 9.4.

    Args:
        function: Gives the values and the slopes. A slope that is NaN asks for a bisection.
        low: With `high`, the range to search.
        high: See `low`.
        start: The first guess.
        tolerance: An entry is settled by a step shorter than this. The error after a Newton step is
            about its square.
        plain_steps: How many steps to take before keeping a bracket, which is cheaper. It suits a
            convex or concave function, on which Newton's method cannot go astray.
    """
    x = np.asarray(start, float)
    for _ in range(plain_steps):
        value, slope = function(x)
        newton = np.fmax(np.fmin(x - value / slope, high), low)
        previous, x = x, np.where(value == np.inf, low, newton)
        if np.all(np.abs(x - previous) < tolerance):
            return x

    settled = np.zeros((), bool)
    for count in range(1, _MAX_STEPS + 1):
        value, slope = function(x)
        low, high = np.where(value > 0, low, x), np.where(value > 0, x, high)
        step = np.where(value == 0, 0.0, value / np.where(np.isinf(slope), np.nan, slope))
        newton = x - step
        inside = (newton > low) & (newton < high) & bool(count % _BISECT_EVERY)
        trial = np.where(inside | (np.abs(step) < tolerance), newton, (low + high) / 2)
        previous, x = x, np.where(settled, x, np.clip(trial, low, high))
        settled = np.abs(x - previous) < tolerance
        if settled.all():
            break
    return x
