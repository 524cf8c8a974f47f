"""Integrates any payoff under a continuous law, by refining cells where the error is.

The law is written as a function of a standard normal `z`, so one set of starting cells serves
every law, at any location and scale, with singular ends or heavy tails.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.types import EPS, Array, Index, Mask, Real
from qframe.distributions.base import Univariate
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.first_cells import all_cells, finite_panels, near_cells, tail_bound
from qframe.integrators.panels import Integrand, Panels
from qframe.numerics.rules import lobatto
from qframe.payoffs.base import Payoff

_NODES = 24
_NEAR_NODES = 23


class Goal(NamedTuple):
    """Reach `tol`, or else `relative` times the scale, within `budget` evaluations a trade."""

    tol: Real | None
    relative: float
    budget: int


@np.errstate(all="ignore")
def refine(payoff: Payoff, law: Univariate, count: int, goal: Goal) -> Array:
    """For `count` flattened trades, rows of values, errors, scales and evaluations.

    A scale is about `E|payoff|`.
    """
    law.check_reach()
    trades, found = np.arange(count), np.zeros((3, count))
    integrand = Integrand(payoff, law, lobatto(_NODES), np.zeros(count), np.zeros(count, np.intp))
    smooth = goal.tol is not None and payoff.regularity.smoothness == np.inf
    z = np.array([[0.1], [-3.0], [3.0]])
    x, typical, _ = integrand.sample(trades, np.broadcast_to(z, (len(z), count)))
    left, right = (typical[1:] - typical[0]) / (x[1:] - x[0])
    straight = np.abs(left - right) <= 1e-6 * np.abs(left)
    integrand.spent[:] = len(z)
    # Taking off a typical value keeps a payoff's large constant part out of the rounding.
    integrand.level[:] = np.where(np.isfinite(typical[0]), typical[0], 0.0)
    cuts = sorted_breaks(payoff, 1)
    breaks = law.to_normal(np.where(np.isnan(cuts), np.inf, cuts)) if len(cuts) else cuts
    breaks, outside = np.broadcast_to(breaks, (len(cuts), count)), np.full(count, np.inf)

    if smooth and len(loose := np.flatnonzero(goal.tol > 1e-9 * np.abs(typical).max(axis=0))):
        outside[loose] = tail_bound(integrand, loose)
    near = outside < (0 if goal.tol is None else goal.tol / 3)
    if near.any():
        fewer = integrand._replace(rule=lobatto(_NEAR_NODES))
        _converge(fewer, near_cells(fewer, breaks, trades[near]), outside, straight, goal, found)
    if not near.all():
        panels, outside[~near] = all_cells(integrand, breaks, trades[~near])
        _converge(integrand, panels, outside, straight, goal, found)
    return np.vstack([found, integrand.spent])


def _converge(
    integrand: Integrand, panels: Panels, outside: Array, straight: Mask, goal: Goal, found: Array
) -> None:
    """Refine until each trade meets its goal or can gain no more, and write it into `found`."""
    level, count = integrand.level, len(integrand.level)
    rough = not integrand.payoff.regularity.smoothness
    for round_ in range(200):
        owner = panels.owner
        cells, value, error, size, inherited = (
            np.bincount(owner, column, count)
            for column in (None, panels.value, panels.error, panels.size, panels.inherited)
        )
        floor = outside + inherited + (16 * EPS + integrand.law.precision) * size
        floor += 2 * EPS * np.abs(level)
        scale = size + np.abs(level)
        np.copyto(found, [value + level, error + floor, scale], where=cells > 0)
        tol = goal.relative * scale if goal.tol is None else goal.tol
        if round_ and rough:
            tol = tol / 8  # A closer look at a rough spot may find another beside it.
        missed = (error + floor > tol) & (error > floor / 4) & (integrand.spent < goal.budget)
        # A payoff that declares nothing, and is rough or looks affine, may hide more unseen.
        blind = round_ == 0 and rough and not len(integrand.payoff.breaks)
        if blind:
            chosen = (missed | straight | (error > 1e-7 * size))[owner]
        else:
            # Each cell may keep an equal share of what the tolerance leaves.
            share = np.maximum(tol - floor, floor / 8) / cells
            chosen = missed[owner] & (panels.error > np.maximum(share[owner], panels.noise))
            chosen &= panels.right - panels.left > 64 * np.spacing(np.abs(panels.left))
        if not chosen.any():
            return
        new = _split(integrand, panels.pick(chosen), 16 if blind else 2 if round_ < 2 else 4)
        active = np.bincount(new.owner, minlength=count) > 0
        panels = panels.pick(~chosen & active[owner]).join(new)


def _split(integrand: Integrand, panels: Panels, parts: int) -> Panels:
    edges = np.linspace(panels.left, panels.right, parts + 1, axis=1)
    owner: Index = np.repeat(panels.owner, parts)
    return finite_panels(
        integrand, integrand.panels(owner, edges[:, :-1].ravel(), edges[:, 1:].ravel())
    )
