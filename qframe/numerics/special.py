"""Special functions whose textbook formulas cancel."""

import numpy as np
from scipy import special

from qframe.core.types import Array, Floats

# The mass of the standard normal law beyond this score is below the rounding of 1.
BULK = 8.3
# From here on, four terms of Stirling's series are exact to rounding.
_STIRLING_FROM = 30


@np.errstate(all="ignore")
def poisson_probability(k: Floats, mean: Floats) -> Array:
    """`mean**k exp(-mean) / Γ(k + 1)`, for a real `k > -1`. In `mean`, it is a gamma density."""
    log = special.xlogy(k, mean) - mean - special.gammaln(k + 1)
    # For a large k those terms cancel. Stirling's series, taken about the mode, does not.
    n = np.maximum(k, 1.0)
    # log(n!) - log(sqrt(2πn) (n/e)**n) = 1/(12n) - 1/(360n³) + 1/(1260n⁵) - 1/(1680n⁷)
    stirling = (1 - (1 - (1 - 0.75 / n**2) / (3.5 * n**2)) / (30 * n**2)) / (12 * n)
    gap = (mean - n) / n
    log_ratio = np.where(gap > -0.5, np.log1p(gap), np.log(mean / n))
    centred = n * (log_ratio - gap) - np.log(2 * np.pi * n) / 2 - stirling
    return np.asarray(np.exp(np.where(n > _STIRLING_FROM, centred, log)))
