"""The cells from which refinement starts, and the truncation error: what lies outside them.

There are two sets, both in `z`. The central cells are enough for a smooth payoff at a loose
tolerance. The full set runs out to the law's reach.
"""

import functools

import numpy as np
from scipy.special import ndtr

from qframe.core.batch import take
from qframe.core.estimate import ConvergenceError
from qframe.core.types import EPS, Array, Index, Mask
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.integrators.divergence import infinite, out_of_reach, tail_trend
from qframe.integrators.panels import Integrand, Panels
from qframe.numerics.special import BULK
from qframe.payoffs.base import label
from qframe.payoffs.evaluation import not_finite
from qframe.quantizers.newton import Newton

# The size of each optimal grid, and the z of its outermost edge. 1e-11 of the mass is beyond 6.8.
_CENTRAL_SIZE, CENTRAL_END = 6, 6.8
_FULL_SIZE, _FULL_END = 8, 8.4
# Where the payoff is sampled beyond the central cells.
_TAIL_PROBES = np.array([CENTRAL_END, 8.5, 11.0, 16.0, 37.0])
# An edge this near one of the first breaks, about half a cell, moves onto it. That saves a cell.
_SNAP_DISTANCE = 1.33
_MAX_SNAPPED = 64
# Where the payoff overflows in a tail, the cells retreat to this share of that z. From any law's
# reach they are back at the bulk within 8 retreats.
_RETREAT = 0.8
_MAX_RETREATS = 16
# Nodes closer than this in z are too close to tell growth from rounding.
_MIN_NODE_GAP = 1e-3
# Limits, in z, on the fitted length over which the integrand decays by a factor e.
_MIN_DECAY_LENGTH, _MAX_DECAY_LENGTH = 0.1, 1e6
# Heuristic: a payoff that outgrows the tail is by then above `φ(z) ** -_RUNAWAY_POWER`. Below that
# it has only begun to pay, as after a far strike.
_RUNAWAY_POWER = 1 / 4
# A payoff's slope in a far tail is measured between these shares of the last z.
_SLOPE_PROBES = np.array([[0.6], [0.8], [1.0]])
# It is a line there if the two slopes agree to this share.
_SAME_SLOPE = 1e-3
_MEAN_ROUNDING = 64 * EPS


def central_cells(integrand: Integrand, breaks: Array, trades: Index) -> Panels:
    """Apply the rule to a few cells over the centre of the law."""
    end = np.full(len(trades), CENTRAL_END)
    cells = _split_at_breaks(_optimal_edges(_CENTRAL_SIZE, CENTRAL_END), breaks, -end, end, trades)
    return require_finite(integrand, integrand.panels(*cells, refining=False))


def central_truncation_error(integrand: Integrand, trades: Index) -> Array:
    """A bound on the integral outside the `central_cells`, for a payoff that is smooth there.

    Between two probes, take the larger of their values times all the mass beyond the nearer one.
    """
    z = np.minimum(_TAIL_PROBES, integrand.law.reach)
    both_tails = np.broadcast_to(np.concatenate([z, -z])[:, None], (2 * len(z), len(trades)))
    values = integrand.sample(trades, both_tails)[1]
    integrand.evaluations[trades] += len(both_tails)
    sizes = np.abs(values - integrand.level[trades]).reshape(2, len(z), -1)
    return np.asarray(ndtr(-z[:-1]) @ np.maximum(sizes[:, 1:], sizes[:, :-1]).sum(axis=0))


def full_cells(integrand: Integrand, breaks: Array, trades: Index) -> tuple[Panels, Array, Array]:
    """Apply the rule out to the law's reach, less any far tail where the payoff overflows.

    Also returns the integral outside the cells, as far as it is known, and its error.
    """
    count, reach = len(integrand.level), integrand.law.reach
    low, high = np.full(count, -reach), np.full(count, reach)
    edges = _optimal_edges(_FULL_SIZE, _FULL_END)
    for _ in range(_MAX_RETREATS):
        cells = _split_at_breaks(edges, breaks, low[trades], high[trades], trades)
        panels = integrand.panels(*cells, refining=False)
        if np.isfinite(panels.error).all():
            break
        # Within the bulk, a payoff must be finite.
        trade, z = _tail_overflows(integrand, panels, BULK)
        np.maximum.at(low, trade[z < 0], np.minimum(_RETREAT * z[z < 0], -BULK))
        np.minimum.at(high, trade[z > 0], np.maximum(_RETREAT * z[z > 0], BULK))
    else:
        require_finite(integrand, panels)
    return panels, *_extrapolated_tails(integrand, panels)


def require_finite(integrand: Integrand, panels: Panels) -> Panels:
    """Return `panels`, or refuse a value that is not finite."""
    if not np.isfinite(panels.error).all():
        _tail_overflows(integrand, panels, bulk=np.inf)
    return panels


@functools.cache
def _optimal_edges(size: int, end: float) -> Array:
    """The inner edges of the normal law's optimal cells, stretched to run from `-end` to `end`.

    The cells that suit a rule of order p have the density `pdf**(1 / (1 + p))`, and for the normal
    law that is a wider normal law.
    """
    edges = Newton().quantize(STANDARD_NORMAL, size).edges[1:-1]
    return np.asarray((edges - edges[::-1]) / (2 * edges[-1]) * end)


def _split_at_breaks(
    optimal: Array, breaks: Array, low: Array, high: Array, trades: Index
) -> tuple[Index, Array, Array]:
    """The trade, the left end and the right end of each cell between `low` and `high`."""
    edges, breaks = np.repeat(optimal[:, None], len(trades), axis=1), breaks[:, trades]
    for z in breaks[:_MAX_SNAPPED]:
        edges[1:-1] = np.where(np.abs(edges[1:-1] - z) < _SNAP_DISTANCE, z, edges[1:-1])
    edges = np.sort(np.fmin(np.fmax(np.vstack([low, edges, breaks, high]), low), high), axis=0).T
    row, cell = np.nonzero(edges[:, 1:] > edges[:, :-1])
    return trades[row], edges[row, cell], edges[row, cell + 1]


def _tail_overflows(integrand: Integrand, panels: Panels, bulk: float) -> tuple[Index, Array]:
    """The trade and the `z` of each value that is not finite. One with `|z| <= bulk` raises."""
    bad = panels.pick(~np.isfinite(panels.error))
    z = integrand.nodes(bad.left, bad.right)
    x, values, _ = integrand.sample(bad.trade, z, cells=True)
    failed = ~np.isfinite(values)
    if not failed.any():
        raise ConvergenceError(f"The expectation of {label(integrand.payoff)} overflows.")
    if np.abs(z[failed]).min() <= bulk:
        centre_first = np.argsort(np.abs(z), axis=None)
        raise not_finite(integrand.payoff, x.ravel()[centre_first], values.ravel()[centre_first])
    return np.broadcast_to(bad.trade, z.shape)[failed], z[failed]


def _extrapolated_tails(integrand: Integrand, panels: Panels) -> tuple[Array, Array]:
    """The integral outside each trade's cells, and a heuristic error.

    Usually it is left out. The error then assumes that the integrand goes on decaying
    exponentially, at half the rate seen between the two outermost nodes. Where that matters, the
    payoff is continued as a line, if it is one and that has less error. Any other payoff is
    followed further if its tail matters or overflows, and refused if it outgrows the law.
    """
    first = np.flatnonzero(np.diff(panels.trade, prepend=-1))
    last = np.append(first[1:], len(panels.trade)) - 1
    size = np.add.reduceat(panels.size, first)
    value, total = np.zeros((2, len(first)))
    for cell, nodes, end in (first, [0, 1], panels.left[first]), (last, [3, 2], panels.right[last]):
        outer, inner = panels.ends[nodes][:, cell]
        node_gap = (panels.right - panels.left)[cell] * (1 - integrand.rule.nodes[-2]) / 2
        growing = (outer >= inner) & (inner > 0) & (node_gap > _MIN_NODE_GAP)
        if growing.any():
            growing &= _has_run_away(outer, end)
        decay_length = 2 * node_gap / np.log(inner / outer)
        error = outer * np.fmin(np.fmax(decay_length, _MIN_DECAY_LENGTH), _MAX_DECAY_LENGTH)
        error[growing] = np.inf
        trade, doubtful = panels.trade[cell], error > EPS * size
        heavy = np.flatnonzero(doubtful)
        doubtful |= np.abs(end) < integrand.law.reach
        if len(heavy):
            tail, its_error = _affine_tail(integrand, trade[heavy], end[heavy])
            better = its_error < np.where(growing[heavy], np.abs(tail) / 2, error[heavy])
            value[heavy[better]] += tail[better]
            error[heavy[better]] = its_error[better]
            doubtful[heavy[better]] = False
        if doubtful.any():
            _refuse_runaways(integrand, trade[doubtful], np.sign(end[0]), growing[doubtful])
        total += error
    return value, total


def _has_run_away(integrand: Array, z: Array) -> Mask:
    return np.asarray(integrand > normal_density(z) ** (1 - _RUNAWAY_POWER))


def _refuse_runaways(integrand: Integrand, trade: Index, side: float, growing: Mask) -> None:
    """Raise if an integral diverges on this side, or is `growing` where its cells or floats end."""

    def change(z: Array) -> Array:
        integrand.evaluations[trade] += len(z)
        return np.asarray(integrand.sample(trade, z)[1] - integrand.level[trade])

    trend = tail_trend(change, np.full(len(trade), side * integrand.law.reach))
    tail = "the upper tail" if side > 0 else "the lower tail"
    if trend.diverges.any():
        raise infinite(integrand.payoff, tail)
    if (lost := growing | (trend.rising & _has_run_away(trend.integrand, trend.end))).any():
        x = integrand.sample(trade, trend.end[None])[0]
        raise out_of_reach(integrand.payoff, tail, f"x = {x[0, lost][0]:.6g}")


def _affine_tail(integrand: Integrand, trade: Index, end: Array) -> tuple[Array, Array]:
    """The integral beyond `end` in `z` if the payoff keeps its last slope there, and its error.

    A law's mean may come from further out than floats reach, as Heston's does at long maturities.
    That part is the mean less the part inside. The error is not finite if there is no mean, or
    if the payoff is curved.
    """
    law = take(integrand.law, trade)
    x, values, _ = integrand.sample(trade, _SLOPE_PROBES * end)
    integrand.evaluations[trade] += len(x)
    earlier, slope = np.diff(values, axis=0) / np.diff(x, axis=0)
    mass, mean = law.cell_moments(x[-1:], 1)
    below, above = mass * mean
    inside, beyond = np.where(end > 0, below, above), ndtr(-np.abs(end))
    excess = law.moments[0] - inside - x[-1] * beyond
    value = (values[-1] - integrand.level[trade]) * beyond + slope * excess
    rounding = (_MEAN_ROUNDING + law.precision) * (np.abs(inside) + np.abs(excess))
    error = np.abs((slope - earlier) * excess) + np.abs(slope) * rounding
    return value, np.where(np.abs(slope - earlier) <= _SAME_SLOPE * np.abs(slope), error, np.inf)
