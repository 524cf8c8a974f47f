"""Adaptive Gauss-Lobatto quadrature of any payoff under a continuous law.

The law is written as a function of a standard normal `z`, so one set of starting cells serves
every law, at any location and scale, with singular ends or heavy tails. The phases are:

1. Probe the payoff at three points, for its level and its size.
2. Choose the first cells, split at the declared breaks, and estimate what lies outside them.
3. Where one smooth piece covers the central cells, try the trapezoidal rule, which is cheaper.
4. Split the cells with the largest errors, until each trade meets its goal or can gain no more.
"""

import attrs
import numpy as np

from qframe.core.types import EPS, Array, Floats, Mask
from qframe.distributions.base import Univariate
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.first_cells import (
    central_cells,
    central_truncation_error,
    full_cells,
    require_finite,
)
from qframe.integrators.panels import Integrand, Panels
from qframe.integrators.trapezoid import MOST_NODES, trapezoid
from qframe.numerics.rules import lobatto
from qframe.payoffs.base import Payoff

# The nodes of the rule on each of the full cells, and on each of the central ones.
NODES, _CENTRAL_NODES = 24, 23
# In z: a point just off the median, where a payoff is often singular, and one on either side.
_PROBES = np.array([[0.1], [-3.0], [3.0]])
# The payoff looks affine if its slopes between the probes agree to this share.
_AFFINE_TOLERANCE = 1e-6
# The central cells are tried if the tolerance is above this share of the payoff's size, and used
# if what they leave out is below 1 / _TRUNCATION_MARGIN of the tolerance.
_LOOSE_TOLERANCE = 1e-9
_TRUNCATION_MARGIN = 3
# The rounding of the sum over the cells, relative to the integral of |f|.
_SUM_ROUNDING = 16 * EPS
# The relative error of a break once it has been through `to_normal`.
_BREAK_ROUNDING = 8 * EPS
# Far more than it takes to narrow a cell to the spacing of floats.
_MAX_ROUNDS = 200
# A cell narrower than this many floats cannot hold distinct nodes once it is split.
_MIN_WIDTH_ULPS = 64
# Halving suits a smooth payoff. What is left after these rounds is a singularity, on which
# splitting in four closes in with fewer calls.
_HALVING_ROUNDS = 2
# Refinement stops when the rule's error is below this share of the error that it cannot reduce.
_WORTH_REFINING = 1 / 4

# Heuristics for a payoff that declares no smoothness, and so may hide a feature between nodes.
# Once refined it must meet a tighter tolerance, as one rough spot often has another beside it.
_UNDECLARED_TIGHTENING = 8
# If it has no breaks and was not scanned, as a conditional payoff is not, and looks affine or has a
# relative error above _ROUGH_ERROR, every first cell is split in _SEARCH_PARTS parts.
_ROUGH_ERROR = 1e-7
_SEARCH_PARTS = 16


@attrs.frozen(eq=False)
class Goal:
    """Reach `tol`, or else `relative` times the scale, within `budget` evaluations a trade."""

    tol: Floats | None
    relative: float
    budget: int


@np.errstate(all="ignore")
def refine(payoff: Payoff, law: Univariate, count: int, goal: Goal) -> Array:
    """For `count` flattened trades, rows of values, errors, scales and evaluations.

    A scale is about `E|payoff|`.
    """
    law.check_reach()
    trades = np.arange(count)
    cuts = sorted_breaks(payoff, 1)
    cuts = np.where(np.isnan(cuts), np.inf, cuts)
    jumps = cuts[:0] if payoff.regularity.continuous else cuts
    beyond = np.full((1, cuts.shape[1]), np.inf)
    level, evaluations = np.zeros(count), np.zeros(count, np.intp)
    integrand = Integrand(
        payoff, law, lobatto(NODES), level, evaluations, np.concatenate([-beyond, jumps, beyond])
    )

    # 1. Probe.
    x, probed, _ = integrand.sample(trades, np.broadcast_to(_PROBES, (len(_PROBES), count)))
    integrand.evaluations[:] = len(_PROBES)
    integrand.level[:] = np.where(np.isfinite(probed[0]), probed[0], 0.0)
    left_slope, right_slope = (probed[1:] - probed[0]) / (x[1:] - x[0])
    looks_affine = np.abs(left_slope - right_slope) <= _AFFINE_TOLERANCE * np.abs(left_slope)

    # 2. Choose each trade's first cells.
    if len(steps := law.density_breaks):
        cuts = np.vstack([cuts, np.broadcast_to(steps[:, None], (len(steps), cuts.shape[1]))])
    breaks = np.broadcast_to(law.to_normal(cuts) if len(cuts) else cuts, (len(cuts), count))
    truncation, central = np.full(count, np.inf), np.zeros(count, bool)
    if goal.tol is not None and payoff.regularity.smoothness == np.inf:
        loose = np.flatnonzero(goal.tol > _LOOSE_TOLERANCE * np.abs(probed).max(axis=0))
        if len(loose):
            truncation[loose] = central_truncation_error(integrand, loose)
        central = truncation < goal.tol / _TRUNCATION_MARGIN

    # 3. Try the trapezoidal rule.
    results, full = np.zeros((3, count)), ~central
    unbroken = central & np.isinf(breaks).all(axis=0)
    if goal.tol is not None and payoff.verified and goal.budget > MOST_NODES and unbroken.any():
        tol = np.broadcast_to(goal.tol, count)
        central[trapezoid(integrand, trades[unbroken], truncation, tol, out=results)] = False

    # 4. Refine each group.
    if central.any():
        coarser = attrs.evolve(integrand, rule=lobatto(_CENTRAL_NODES))
        panels = central_cells(coarser, breaks, trades[central])
        _subdivide(coarser, panels, truncation, looks_affine, goal, out=results)
    if full.any():
        panels, outside, truncation[full] = full_cells(integrand, breaks, trades[full])
        if len(jumps):
            truncation += _jump_rounding(panels, x)
        _subdivide(integrand, panels, truncation, looks_affine, goal, out=results)
        results[0, full] += outside
    return np.vstack([results, integrand.evaluations])


def _jump_rounding(panels: Panels, probes: Array) -> Array:
    """Heuristic error from the rounding of each jump's place in `z`, given the first cells.

    `probes` are the points at `_PROBES`. A narrow law magnifies the rounding of `x`.
    """
    middle, low, high = probes
    shift = _BREAK_ROUNDING * np.abs(middle) * (_PROBES[2] - _PROBES[1]) / (high - low)
    jumps = np.abs(panels.ends[0, 1:] - panels.ends[-1, :-1]) * (np.diff(panels.trade) == 0)
    total = np.bincount(panels.trade[1:], jumps, len(middle))
    return np.asarray(total * np.where(high > low, shift, 0.0))


def _subdivide(
    integrand: Integrand,
    panels: Panels,
    truncation: Array,
    looks_affine: Mask,
    goal: Goal,
    out: Array,
) -> None:
    """Refine the trades of `panels`, and write their values, errors and scales into `out`."""
    level, count = integrand.level, len(integrand.level)
    undeclared = not (payoff := integrand.payoff).regularity.smoothness
    unsearched = undeclared and not len(payoff.breaks) and payoff.resolution < 1
    for round_ in range(_MAX_ROUNDS):
        # Add up the cells of each trade that is still being refined.
        trade = panels.trade
        cells, value, error, size, inherited = (
            np.bincount(trade, column, count)
            for column in (None, panels.value, panels.error, panels.size, panels.inherited)
        )
        irreducible = truncation + inherited + (_SUM_ROUNDING + integrand.law.precision) * size
        irreducible += 2 * EPS * np.abs(level)
        scale = size + np.abs(level)
        np.copyto(out, [value + level, error + irreducible, scale], where=cells > 0)

        # Test for convergence.
        tol = goal.relative * scale if goal.tol is None else goal.tol
        if undeclared and round_:
            tol = tol / _UNDECLARED_TIGHTENING
        unfinished = (error + irreducible > tol) & (error > _WORTH_REFINING * irreducible)
        unfinished &= integrand.evaluations < goal.budget

        # Choose the cells to split.
        if unsearched and not round_:
            chosen = (unfinished | looks_affine | (error > _ROUGH_ERROR * size))[trade]
            parts = _SEARCH_PARTS
        else:
            # Each cell may keep an equal share of what the tolerance leaves.
            allowed = np.maximum(tol - irreducible, _WORTH_REFINING / 2 * irreducible) / cells
            chosen = unfinished[trade] & (panels.error > np.maximum(allowed[trade], panels.noise))
            chosen &= panels.right - panels.left > _MIN_WIDTH_ULPS * np.spacing(np.abs(panels.left))
            parts = 2 if round_ < _HALVING_ROUNDS else 4
        if not chosen.any():
            return

        # Split them, and drop the trades that have finished.
        finer = _split(integrand, panels.pick(chosen), parts)
        active = np.bincount(finer.trade, minlength=count) > 0
        panels = panels.pick(~chosen & active[trade]).join(finer)


def _split(integrand: Integrand, panels: Panels, parts: int) -> Panels:
    """Apply the rule to `parts` equal parts of each cell."""
    edges = np.linspace(panels.left, panels.right, parts + 1, axis=1)
    trade, left, right = np.repeat(panels.trade, parts), edges[:, :-1], edges[:, 1:]
    return require_finite(
        integrand, integrand.panels(trade, left.ravel(), right.ravel(), refining=True)
    )
