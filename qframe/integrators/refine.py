"""Integrates any payoff under a continuous law, by refining cells where the error is.

The law is written as a function of a standard normal `z`, so one set of starting cells serves
every law, at any location and scale, with singular ends or heavy tails.
"""

import functools
from typing import NamedTuple

import numpy as np

from qframe.core.errors import ConvergenceError
from qframe.core.rules import lobatto
from qframe.core.types import EPS, Array, Index, Mask, Real
from qframe.distributions.base import Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.panels import Integrand, Panels
from qframe.payoffs.base import Payoff
from qframe.payoffs.function import label, not_finite
from qframe.quantizers.newton import Newton

_NODES = 24
# The mass beyond this z is below the rounding of 1.
_BULK = 8.3


class Result(NamedTuple):
    """One entry a trade. `scale` is about `E|payoff|`."""

    value: Array
    error: Array
    scale: Array
    evaluations: Index


@functools.cache
def _optimal_edges() -> Array:
    """The inner edges of the normal law's 8 optimal cells, widened to span the bulk.

    The cells that suit a rule of order p have the density `pdf**(1 / (1 + p))`, and for the normal
    law that is a wider normal law.
    """
    edges = Newton().quantize(STANDARD_NORMAL, 8).edges[1:-1]
    return np.asarray((edges - edges[::-1]) / 2 * (8.4 / edges[-1]))


def _first_cells(breaks: Array, low: Array, high: Array) -> tuple[Index, Array, Array]:
    """Split the optimal cells at the breaks. An edge near a break gives way to it."""
    edges = np.repeat(_optimal_edges()[:, None], len(low), axis=1)
    for z in breaks:
        edges[1:-1] = np.where(np.abs(edges[1:-1] - z) < 1.33, z, edges[1:-1])
    edges = np.sort(np.fmin(np.fmax(np.vstack([low, edges, breaks, high]), low), high), axis=0).T
    owner, cell = np.nonzero(edges[:, 1:] > edges[:, :-1])
    return owner, edges[owner, cell], edges[owner, cell + 1]


def _start(integrand: Integrand, breaks: Array, spent: Index) -> Panels:
    """Apply the rule to the first cells, less any far tail where the payoff overflows."""
    count, reach = len(spent), integrand.law.reach
    low, high = np.full(count, -reach), np.full(count, reach)
    while True:
        panels = integrand.panels(*_first_cells(breaks, low, high), rough=False)
        spent += len(integrand.rule.nodes) * np.bincount(panels.owner, minlength=count)
        if np.isfinite(panels.error).all():
            return panels
        owner, z = _failures(integrand, panels, _BULK)
        np.maximum.at(low, owner[z < 0], np.minimum(0.8 * z[z < 0], -_BULK))
        np.minimum.at(high, owner[z > 0], np.maximum(0.8 * z[z > 0], _BULK))


def _failures(integrand: Integrand, panels: Panels, bulk: float) -> tuple[Index, Array]:
    """The trade and the `z` of each value that is not finite. One inside `bulk` is an error."""
    bad = panels.pick(~np.isfinite(panels.error))
    z = integrand.nodes(bad.left, bad.right)
    x, values, _ = integrand.sample(bad.owner, z)
    failed = ~np.isfinite(values)
    if not failed.any():
        raise ConvergenceError(f"The expectation of {label(integrand.payoff)} overflows.")
    if np.abs(z[failed]).min() <= bulk:
        nearest = np.argsort(np.abs(z), axis=None)
        raise not_finite(integrand.payoff, x.ravel()[nearest], values.ravel()[nearest])
    return np.broadcast_to(bad.owner, z.shape)[failed], z[failed]


def _beyond(integrand: Integrand, panels: Panels) -> Array:
    """The size of the integral outside each trade's cells, from its decay at their two ends."""
    first = np.flatnonzero(np.diff(panels.owner, prepend=-1))
    last = np.append(first[1:], len(panels.owner)) - 1
    total = np.zeros(len(first))
    for cell, rows, side in ((first, [0, 1], "lower"), (last, [3, 2], "upper")):
        outer, inner = panels.ends[rows][:, cell]
        gap = (panels.right - panels.left)[cell] * (1 - integrand.rule.nodes[-2]) / 2
        if np.any((outer >= inner) & (inner > 0) & (gap > 1e-3)):
            raise ConvergenceError(
                f"The expectation is infinite or undefined: {label(integrand.payoff)} grows "
                f"faster than the {side} tail of the law decays, as far out as can be computed."
            )
        total += outer * np.fmin(np.fmax(2 * gap / np.log(inner / outer), 0.1), 1e6)
    return total


def _split(integrand: Integrand, panels: Panels, chosen: Mask, parts: Index) -> Panels:
    old = panels.pick(chosen)
    cell = np.repeat(np.arange(len(parts)), parts)
    place = np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]
    left, step = old.left[cell], ((old.right - old.left) / parts)[cell]
    right = np.where(place + 1 == parts[cell], old.right[cell], left + (place + 1) * step)
    new = integrand.panels(old.owner[cell], left + place * step, right)
    if not np.isfinite(new.error).all():
        _failures(integrand, new, np.inf)
    return new


@np.errstate(all="ignore")
def refine(
    payoff: Payoff, law: Univariate, count: int, tol: Real | None, relative: float, budget: int
) -> Result:
    """Integrate `count` flattened trades to `tol`, or else to `relative` times their scale."""
    law._check_reach()
    trades = np.arange(count)
    integrand = Integrand(payoff, law, lobatto(_NODES), np.zeros(count))
    # Taking off a typical value keeps a payoff's large constant part out of the rounding.
    level = integrand.sample(trades, np.full((1, count), 0.1))[1][0]
    integrand = integrand._replace(level=np.where(np.isfinite(level), level, 0.0))
    level, spent = integrand.level, np.ones(count, np.intp)
    cuts = sorted_breaks(payoff, 1)
    breaks = law.to_normal(np.where(np.isnan(cuts), np.inf, cuts)) if len(cuts) else cuts
    panels = _start(integrand, np.broadcast_to(breaks, (len(cuts), count)), spent)
    fixed = _beyond(integrand, panels) + 2 * EPS * np.abs(level)

    result, active = Result._make([*np.zeros((3, count)), spent]), np.ones(count, bool)
    for round_ in range(200):
        owner = panels.owner
        value, error, size, inherited = (
            np.bincount(owner, column, count)
            for column in (panels.value, panels.error, panels.size, panels.inherited)
        )
        floor = fixed + inherited + (16 * EPS + law.precision) * size
        scale = size + np.abs(level)
        for total, part in zip(result, (value + level, error + floor, scale), strict=False):
            total[active] = part[active]
        goal = relative * scale if tol is None else tol
        if round_ and not payoff.regularity.smoothness:
            goal = goal / 8  # A closer look at a rough spot may find another beside it.
        missed = active & (error + floor > goal) & (error > floor / 4) & (spent < budget)
        # A payoff that declares nothing, and is rough or looks flat, may hide more between nodes.
        blind = round_ == 0 and not len(cuts) and not payoff.regularity.smoothness
        if blind:
            chosen = (missed | (size == 0) | (error > 1e-7 * size))[owner]
        else:
            # Each cell may keep an equal share of what the tolerance leaves.
            share = np.maximum(goal - floor, floor / 8) / np.bincount(owner, minlength=count)
            chosen = missed[owner] & (panels.error > np.maximum(share[owner], panels.noise))
            chosen &= panels.right - panels.left > 64 * np.spacing(np.abs(panels.left))
        if not chosen.any():
            break
        parts = np.full(int(chosen.sum()), 16 if blind else 2 if round_ < 2 else 4)
        new = _split(integrand, panels, chosen, parts)
        added = np.bincount(new.owner, minlength=count)
        spent += len(integrand.rule.nodes) * added
        active = added > 0
        panels = panels.pick(~chosen & active[owner]).join(new)
    return result
