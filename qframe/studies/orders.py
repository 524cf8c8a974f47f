"""Orders of convergence: the one that is proved, and the one that errors show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qframe.api import quantize
from qframe.core.types import Array
from qframe.distributions.base import Univariate
from qframe.distributions.vector import drivers_of
from qframe.integrators.base import Integrator
from qframe.payoffs.base import Expectation
from qframe.quantizers.given import spanned_dimension
from qframe.quantizers.grid import Grid

# How far a fit may fall below a true order.
SLACK = 0.15
# The envelope has a peak from each of this many runs of sizes.
_WINDOWS = 6
# Peaks are the highest points above the trend, which is fitted to the peaks, so the two alternate.
_REFITS = 3
# A slope needs this many sizes, whose largest is this many times their smallest.
_FEWEST_SIZES, _NARROWEST_RANGE = 3, 1.5
# A grid whose residual is under this counts as stationary.
_STATIONARY_RESIDUAL = 1e-4


class Line(NamedTuple):
    """`constant / N**order`, fitted on the sizes from `first` to `last`."""

    order: float
    constant: float
    first: int
    last: int


def fitted_line(sizes: Sequence[int], errors: Array, floor: float = 0.0) -> Line | None:
    """The line through the envelope of those `|errors|` that exceed `floor`, if enough do.

    An order is a limit, so the lower half of the logarithmic range of sizes is left out. At a break
    the error swings, and may pass through 0, so only the peak of each of six runs of sizes counts.
    """
    usable = np.abs(errors) > floor
    if usable.sum() < _FEWEST_SIZES:
        return None
    n, y = np.asarray(sizes)[usable], np.log(np.abs(errors[usable]))
    x = np.log(n)
    start = min(int(np.searchsorted(x, (x[0] + x[-1]) / 2 - 1e-9)), len(x) - _FEWEST_SIZES)
    if n[-1] < _NARROWEST_RANGE * n[start]:
        return None
    windows = np.array_split(np.arange(start, len(x)), min(_WINDOWS, len(x) - start))
    order = np.polyfit(-x[start:], y[start:], 1)[0]
    for _ in range(_REFITS):
        peaks = [window[np.argmax(y[window] + order * x[window])] for window in windows]
        order, level = np.polyfit(-x[peaks], y[peaks], 1)
    with np.errstate(over="ignore"):
        return Line(float(order), float(np.exp(level)), int(n[start]), int(n[-1]))


def has_density(law: Univariate) -> bool:
    if law.components is not None:
        return all(has_density(part) for _, part in law.components)
    return law.atoms is None and law.moments[1] != 0


def stationary(grid: Grid) -> bool:
    """Whether each point is the mean of its cell, as on a quadratic optimal grid."""
    # An L^p-optimal grid's own residual is the distance from its L^p centres, not from the means.
    residual = None if grid.law is None else Grid.from_points(grid.law, grid.points).residual
    return residual is not None and residual < _STATIONARY_RESIDUAL


def order_in_all_points(problem: Expectation, dimension: int) -> float | None:
    """The proved order of a cubature on stationary grids, against their total number of points."""
    payoff = problem.payoff
    if payoff.order is None or not all(map(has_density, drivers_of(problem.law))):
        return None
    return min(payoff.order, payoff.regularity.smoothness) / dimension


def proved_order(problem: Expectation, method: Integrator, name: str, size: int) -> float | None:
    """What the paper proves of `method`, which calls itself `name`, from what `problem` declares.

    The extrapolation's 3 stands for every order below 3.
    """
    drivers, payoff = drivers_of(problem.law), problem.payoff
    if name not in ("cubature", "richardson_romberg") or not all(map(has_density, drivers)):
        return None
    declared, order = payoff.regularity, payoff.order
    if order is None:
        return None
    if grids := getattr(method, "grids", ()):
        return order_in_all_points(problem, spanned_dimension(grids[-1]))
    if not stationary(quantize(drivers[0], size, quantizer=getattr(method, "quantizer", None))):
        return None
    has_break = any(np.isfinite(point).any() for point in payoff.breaks)
    smooth = order == 2 and declared.smoothness >= 3 and not has_break
    if name == "richardson_romberg" and smooth:
        return 3.0
    # Convexity lifts the order in one dimension only.
    return order if len(drivers) == 1 else min(order, declared.smoothness)
