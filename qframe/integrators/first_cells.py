"""The cells from which refinement starts, and what is left outside them."""

import functools

import numpy as np
from scipy.special import ndtr

from qframe.core.estimate import ConvergenceError
from qframe.core.types import Array, Index
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.integrators.panels import Integrand, Panels
from qframe.payoffs.base import label
from qframe.payoffs.evaluation import not_finite
from qframe.quantizers.newton import Newton

# The mass beyond this z is below the rounding of 1.
_BULK = 8.3
_PROBES = np.array([6.8, 8.5, 11.0, 16.0, 37.0])


@functools.cache
def _optimal_edges(size: int, span: float) -> Array:
    """The inner edges of the normal law's optimal cells, widened to reach `span`.

    The cells that suit a rule of order p have the density `pdf**(1 / (1 + p))`, and for the normal
    law that is a wider normal law.
    """
    edges = Newton().quantize(STANDARD_NORMAL, size).edges[1:-1]
    return np.asarray((edges - edges[::-1]) / (2 * edges[-1]) * span)


def _split_at(
    optimal: Array, breaks: Array, low: Array, high: Array, trades: Index
) -> tuple[Index, Array, Array]:
    """The owner and the ends of each cell. An edge near a break gives way to it."""
    edges, breaks = np.repeat(optimal[:, None], len(trades), axis=1), breaks[:, trades]
    for z in breaks:
        edges[1:-1] = np.where(np.abs(edges[1:-1] - z) < 1.33, z, edges[1:-1])
    edges = np.sort(np.fmin(np.fmax(np.vstack([low, edges, breaks, high]), low), high), axis=0).T
    owner, cell = np.nonzero(edges[:, 1:] > edges[:, :-1])
    return trades[owner], edges[owner, cell], edges[owner, cell + 1]


def tail_bound(integrand: Integrand, trades: Index) -> Array:
    """A bound on the integral outside the `near_cells`, for a payoff that is smooth there."""
    z = np.minimum(_PROBES, integrand.law.reach)
    points = np.broadcast_to(np.concatenate([z, -z])[:, None], (2 * len(z), len(trades)))
    sizes = np.abs(integrand.sample(trades, points)[1] - integrand.level[trades]).reshape(
        2, len(z), -1
    )
    integrand.spent[trades] += len(points)
    return np.asarray(ndtr(-z[:-1]) @ np.maximum(sizes[:, 1:], sizes[:, :-1]).sum(axis=0))


def near_cells(integrand: Integrand, breaks: Array, trades: Index) -> Panels:
    """Apply the rule to a few cells over the bulk, which is enough for a loose tolerance."""
    end = np.full(len(trades), _PROBES[0])
    cells = _split_at(_optimal_edges(6, end[0]), breaks, -end, end, trades)
    return finite_panels(integrand, integrand.panels(*cells, rough=False))


def all_cells(integrand: Integrand, breaks: Array, trades: Index) -> tuple[Panels, Array]:
    """Apply the rule out to the law's reach, less any far tail where the payoff overflows.

    Also returns the size of the integral further out.
    """
    count, reach = len(integrand.level), integrand.law.reach
    low, high = np.full(count, -reach), np.full(count, reach)
    while True:
        cells = _split_at(_optimal_edges(8, 8.4), breaks, low[trades], high[trades], trades)
        panels = integrand.panels(*cells, rough=False)
        if np.isfinite(panels.error).all():
            return panels, _beyond(integrand, panels)
        owner, z = _failures(integrand, panels, _BULK)
        np.maximum.at(low, owner[z < 0], np.minimum(0.8 * z[z < 0], -_BULK))
        np.minimum.at(high, owner[z > 0], np.maximum(0.8 * z[z > 0], _BULK))


def finite_panels(integrand: Integrand, panels: Panels) -> Panels:
    """Refuse a value that is not finite."""
    if not np.isfinite(panels.error).all():
        _failures(integrand, panels, np.inf)
    return panels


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
                f"The expectation is infinite, or out of reach: {label(integrand.payoff)} grows "
                f"faster than the {side} tail of the law decays, as far out as can be computed."
            )
        total += outer * np.fmin(np.fmax(2 * gap / np.log(inner / outer), 0.1), 1e6)
    return total
