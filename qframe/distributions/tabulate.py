"""Builds the `DensityTable` of a law from the values of its density.

1. Find the bulk, and lay panels in ratio 2 from there into each tail (`density_scan`).
2. Interpolate the density on each panel, and split the panels until each is resolved.
3. Check that the mass is 1. If it is not, start again from a finer scan.
"""

import functools
from typing import Protocol

import attrs
import numpy as np
from numpy.polynomial import legendre

from qframe.core.cache import Cache
from qframe.core.errors import InputError
from qframe.core.functions import vectorised
from qframe.core.types import EPS, Array, Floats, Index, Mask
from qframe.distributions.density_scan import (
    NEGLIGIBLE_MASS,
    SCANS,
    Bulk,
    Density,
    find_bulk,
    follow_tail,
)
from qframe.distributions.density_table import DensityTable, PowerTail
from qframe.numerics.rules import lobatto

TABLES: Cache[DensityTable] = Cache(64 * 2**20, lambda table: table.nbytes)

_NODES = 20
# A panel that is not resolved is cut into this many, unless it is only so many floats wide.
_PIECES = 4
_LEAST_WIDTH_IN_ULPS = 16
_MAX_PANELS = 50_000
_MAX_ROUNDS = 150
# A panel is resolved when its error is this share of the smaller tail that includes it, so that
# tail probabilities keep 13 digits; or when it is far below any mass that counts.
_RELATIVE_TOLERANCE = 5e-14
_ABSOLUTE_TOLERANCE = 1e-6 * NEGLIGIBLE_MASS
# The total mass may miss 1 by the first, plus the table's own error up to the second.
_MASS_TOLERANCE = 1e-6
_MAX_EXCUSED_ERROR = 1e-3
# A formula may round to below 0 by this share of its largest value.
_NEGATIVE_ROUNDING = 1e-12
# A first-order correction of a node is trusted up to this share of a half panel.
_MAX_NODE_SHIFT = 1e-3
# In a message, a longer description of a law gives way to its class.
_LONGEST_NAME = 60

# Heuristics that tell the noise of a formula from a feature. A split has *stalled* if most pieces
# keep more than a fortieth of the error: noise spreads over them all, a kink stays in one.
_LEAST_GAIN = 40
# After one stall, errors up to these are noise. After several in a row, so is the third.
_RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-10, 1e-14
_MANY_STALLS, _STUBBORN_RELATIVE_NOISE = 3, 1e-6
# A smooth tail is resolved in this many rounds. One that is computed by quadrature has countless
# tiny jumps, which are not worth following.
_SMOOTH_ROUNDS, _TINY_JUMP = 6, 2e-15


class HasDensity(Protocol):
    """What is read of a `Univariate`."""

    @property
    def support(self) -> tuple[Floats, Floats]: ...
    @property
    def density_breaks(self) -> Array: ...
    def pdf(self, x: Array) -> Array: ...
    def peak_hints(self) -> list[float]: ...


def tabulate(law: HasDensity) -> DensityTable:
    """The table of a law's density. Raises `InputError` if that is no density."""
    return TABLES.get(law, lambda: _build(law))


@np.errstate(all="ignore")
def _build(law: HasDensity) -> DensityTable:
    name = type(law).__name__
    if len(repr(law)) < _LONGEST_NAME and attrs.has(type(law)):
        name = repr(law)
    try:
        low, high = map(float, law.support)
    except (TypeError, ValueError):
        raise InputError(f"{name}: support must be two numbers, got {law.support!r}.") from None
    if not low < high:
        raise InputError(f"{name}: support must be an interval, got ({low}, {high}).")
    pdf = _guarded(law.pdf, name, low, high)

    breaks = np.ravel(np.asarray(law.density_breaks, float))
    breaks, total = breaks[(breaks > low) & (breaks < high)], 0.0
    for scan in SCANS:
        hints = law.peak_hints()[: scan.hints] if scan.hints else []
        if (bulk := find_bulk(pdf, low, high, hints, breaks, scan)) is not None:
            table, total = _table_around(bulk, pdf, low, high)
            if table is not None:
                return table
    raise InputError(
        f"{name}: pdf integrates to {total:.9g} on the support ({low:g}, {high:g}), not to 1. "
        "Check its constant. If it has a very narrow peak, give a tighter support, or shift "
        "a standard law."
    )


def _guarded(formula: Density, name: str, low: float, high: float) -> Density:
    """The user's `formula`, called only inside the support, and refused if it is negative."""
    on_arrays = vectorised(formula, f"{name}.pdf")

    def pdf(x: Array) -> Array:
        values = on_arrays(np.clip(x, np.nextafter(low, high), np.nextafter(high, low)).ravel())
        if np.nanmin(values, initial=0.0) < -_NEGATIVE_ROUNDING * np.nanmax(values, initial=1.0):
            worst = np.nanargmin(values)
            raise InputError(f"{name}: pdf is {values[worst]:.3g} at {x.flat[worst]:.6g}.")
        # Formulas overflow far in a tail. If that loses real mass, the total shows it.
        return np.where(np.isfinite(values) & (values > 0), values, 0.0).reshape(x.shape)

    return pdf


def _table_around(
    bulk: Bulk, pdf: Density, low: float, high: float
) -> tuple[DensityTable | None, float]:
    """The table, if its total mass is 1; and that mass."""
    lower_edges, left = follow_tail(pdf, low, bulk)
    upper_edges, right = follow_tail(pdf, high, bulk)
    if np.isinf(left.mass + right.mass):
        return None, np.inf
    marks = np.r_[bulk.landmarks, 0.0]  # Kinks and poles are often at 0.
    marks = marks[(marks > lower_edges[-1]) & (marks < upper_edges[-1])]
    edges = np.unique(np.r_[lower_edges, upper_edges, marks])

    panels = _Panels(
        edges, *_interpolate(pdf, edges[:-1], edges[1:]), np.zeros(len(edges) - 1, int)
    )
    for rounds in range(_MAX_ROUNDS):
        unresolved = panels.unresolved(left, right) & ~panels.noisy(rounds)
        if not unresolved.any() or len(unresolved) + (_PIECES - 1) * unresolved.sum() > _MAX_PANELS:
            break
        panels = panels.split(unresolved, pdf)

    total = float(panels.series[0] @ np.diff(panels.edges) + left.mass + right.mass)
    error = float(panels.error.sum() + sum(t.mass * t.relative_error for t in (left, right)))
    if not abs(total - 1) <= _MASS_TOLERANCE + min(error, _MAX_EXCUSED_ERROR):
        return None, total
    left, right = (attrs.evolve(tail, mass=tail.mass / total) for tail in (left, right))
    precision = error + abs(total - 1) + 4 * EPS
    series = panels.series / total
    return DensityTable(
        panels.edges, series, (left, right), bulk.centre, bulk.width, precision
    ), total


@attrs.frozen(eq=False)
class _Panels:
    """The density between `edges`.

    Attributes:
        series: Its Legendre coefficients, one column a panel.
        error: The error of each panel's mass.
        stalls: How many splits in a row have stalled on the way to each panel.
    """

    edges: Array
    series: Array
    error: Array
    stalls: Index

    @functools.cached_property
    def mass(self) -> Array:
        return np.asarray(np.abs(self.series[0]) * np.diff(self.edges))

    def unresolved(self, left: PowerTail, right: PowerTail) -> Mask:
        """Which panels miss the tolerance, and are wide enough to split."""
        below = left.mass + np.cumsum(self.mass)
        above = right.mass + np.cumsum(self.mass[::-1])[::-1]
        tolerance = _RELATIVE_TOLERANCE * np.minimum(below, above) + _ABSOLUTE_TOLERANCE
        ulp = np.spacing(np.maximum(np.abs(self.edges[:-1]), np.abs(self.edges[1:])))
        return (self.error > tolerance) & (np.diff(self.edges) > _LEAST_WIDTH_IN_ULPS * ulp)

    def noisy(self, rounds: int) -> Mask:
        """Heuristic: on which panels the error, after `rounds` of splitting, is the formula's."""
        error, mass = self.error, self.mass
        noisy = (self.stalls > 0) & ((error < _RELATIVE_NOISE * mass) | (error < _ABSOLUTE_NOISE))
        noisy |= (self.stalls >= _MANY_STALLS) & (error < _STUBBORN_RELATIVE_NOISE * mass)
        return noisy | ((rounds >= _SMOOTH_ROUNDS) & (error < _TINY_JUMP))

    def split(self, chosen: Mask, pdf: Density) -> "_Panels":
        cuts = np.linspace(self.edges[:-1][chosen], self.edges[1:][chosen], _PIECES + 1, axis=1)
        series, error = _interpolate(pdf, cuts[:, :-1].ravel(), cuts[:, 1:].ravel())
        no_better = error.reshape(-1, _PIECES) > self.error[chosen, None] / _LEAST_GAIN
        stalls = np.where(no_better.sum(axis=1) > _PIECES / 2, self.stalls[chosen] + 1, 0)

        starts = np.r_[self.edges[:-1][~chosen], cuts[:, :-1].ravel()]
        order = np.argsort(starts)
        return _Panels(
            np.r_[starts[order], self.edges[-1]],
            np.hstack([self.series[:, ~chosen], series])[:, order],
            np.r_[self.error[~chosen], error][order],
            np.r_[self.stalls[~chosen], np.repeat(stalls, _PIECES)][order],
        )


@functools.cache
def _differentiation_matrix() -> Array:
    """Maps values at the nodes to the slopes there of their interpolating polynomial."""
    rule = lobatto(_NODES)
    slopes = legendre.legval(rule.nodes, legendre.legder(np.eye(_NODES))).T
    return np.asarray(slopes @ rule.to_legendre)


def _interpolate(pdf: Density, left: Array, right: Array) -> tuple[Array, Array]:
    """The Legendre series of the density on each panel, and the error of its mass."""
    rule, half = lobatto(_NODES), (right - left) / 2
    wanted = half * (1 + rule.nodes[:, None])
    x = np.clip(left + wanted, np.nextafter(left, right), np.nextafter(right, left))
    values = pdf(x)
    # Far from 0 the nodes are rounded by a visible part of the panel. Undo that to first order.
    shift = np.clip((x - left - wanted) / half, -_MAX_NODE_SHIFT, _MAX_NODE_SHIFT)
    values -= (_differentiation_matrix() @ values) * shift
    return rule.to_legendre @ values, rule.error(values) * half
