"""Tests on a sample whether a payoff is as smooth as Gauss grids take it to be.

Grids can all step over a narrow or a rare region. A Gauss rule is the exact mean of the polynomial
that interpolates the payoff at its nodes, so the rule can be trusted if the payoff follows that
polynomial at every point of a sample large enough to hit such a region.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import shaped
from qframe.distributions.vector import Multivariate
from qframe.estimators.sampler import points
from qframe.estimators.statistics import samples_to_see
from qframe.integrators.gauss_grid import gauss_sum, on_grids
from qframe.integrators.hermite import envelope, interpolate
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.solving.sobol_runs import Solution

# For a black box: three sizes of grid by the number of axes, each of about 10⁵ points at most.
TRIAL_SIZES = {1: (40, 61, 90), 2: (40, 61, 90), 3: (20, 25, 32), 4: (12, 15, 18)}
# The size of the interpolating grid, by the number of axes.
INTERPOLATION_SIZES = {axes: sizes[-1] for axes, sizes in TRIAL_SIZES.items()} | {5: 10}
# Heuristic: at these sizes a kink leaves grids apart by about 1e-4 of the payoff or more. Grids
# that agree to this many times their rounding, which is about 1e-7 of it, have met none.
SMOOTH_AGREEMENT = 1e7
# The error of three such grids is taken as this many times their range.
SAFETY = 2
# The samples that are held in memory at once.
_BLOCK = 2**11


class Comparison(NamedTuple):
    """Whether a sample `agrees` with the interpolant, and its `largest_gap` from it."""

    agrees: bool
    largest_gap: float
    evaluations: int


def compare_with_sample(payoff: Payoff, law: Multivariate, seed: int) -> Comparison:
    """Compare the payoff with its interpolant, on enough draws for its `resolution`."""
    axes = len(law.drivers)
    if not (samples := samples_to_see(payoff.resolution)):
        return Comparison(True, 0.0, 0)
    size = INTERPOLATION_SIZES[axes]
    series, rng = interpolate(payoff, law, size), np.random.default_rng(seed)
    largest_gap = 0.0
    for drawn in range(0, samples, _BLOCK):
        z = rng.standard_normal((min(_BLOCK, samples - drawn), axes))
        values = evaluate_with_errors(payoff, points(law, z), vector=True)[0]
        gap = float(np.max(np.abs(values - series(z)) / envelope(z)))
        if not gap <= series.error:
            return Comparison(False, math.inf, size**axes + drawn + len(z))
        largest_gap = max(largest_gap, gap)
    return Comparison(True, largest_gap, size**axes + samples)


def grids_if_smooth(payoff: Payoff, law: Multivariate, tol: float, seed: int) -> Solution | None:
    """Gauss grids for a black box, if three of them agree closely and a sample agrees with them."""
    axes = len(law.drivers)
    if (sizes := TRIAL_SIZES.get(axes)) is None:
        return None
    try:
        values, roundings = np.hstack([gauss_sum(payoff, law, size, 1) for size in sizes])
    except InputError:  # The grids reach further out than samples do.
        return None
    rounding = roundings.max()  # It is 0 only if the payoff was 0 at every node.
    error = SAFETY * np.ptp(values) + rounding
    if not (rounding and error <= min(tol, SMOOTH_AGREEMENT * rounding)):
        return None

    # Allow for a region that is too low to stand out from the error of the interpolant.
    comparison = compare_with_sample(payoff, law, seed)
    error += payoff.resolution * comparison.largest_gap
    if not (comparison.agrees and error <= tol):
        return None
    spent = comparison.evaluations + sum(size**axes for size in sizes)
    estimate = shaped((), values[-1], error, "estimate", spent, "product_grid")
    return estimate, functools.partial(on_grids, sizes[-2:])
