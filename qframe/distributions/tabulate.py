"""Finds where a density lives, and resolves it into a `Table`, from its values alone."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import legendre

from qframe.core.cache import Cache
from qframe.core.errors import InputError
from qframe.core.functions import vectorised
from qframe.core.types import EPS, Array
from qframe.distributions.density_table import Table, Tail
from qframe.numerics.rules import lobatto

Density = Callable[[Array], Array]

_NODES = 20
_NEGLIGIBLE = 1e-60
_MAX_PANELS = 50_000
_MASS_TOLERANCE = 1e-6
TABLES: Cache[Table] = Cache(64 * 2**20, lambda table: table.nbytes)


def tabulate(law: Any) -> Table:
    """The table of a law's density. Raises `InputError` if that is no density."""
    return TABLES.get(law, lambda: _build(law))


@np.errstate(all="ignore")
def _build(law: Any) -> Table:
    name = repr(law) if len(repr(law)) < 60 and attrs.has(type(law)) else type(law).__name__
    try:
        low, high = map(float, law.support)
    except (TypeError, ValueError):
        raise InputError(f"{name}: support must be two numbers, got {law.support!r}.") from None
    if not low < high:
        raise InputError(f"{name}: support must be an interval, got ({low}, {high}).")
    given = vectorised(law.pdf, f"{name}.pdf")

    def pdf(x: Array) -> Array:
        values = given(np.clip(x, np.nextafter(low, high), np.nextafter(high, low)).ravel())
        if values.size and np.nanmin(np.r_[values, 0]) < -1e-12 * np.nanmax(np.r_[values, 1]):
            worst = np.nanargmin(values)
            raise InputError(f"{name}: pdf is {values[worst]:.3g} at {x.flat[worst]:.6g}.")
        # Formulas overflow far in a tail. If that loses real mass, the total shows it.
        return np.where(np.isfinite(values) & (values > 0), values, 0.0).reshape(x.shape)

    total = 0.0
    for steps in (2, 128):
        landmarks = _landmarks(pdf, low, high, law.peak_hints()[:8] if steps > 2 else [], steps)
        if landmarks is not None:
            table, total = _resolve(pdf, low, high, *landmarks)
            if table is not None:
                return table
    raise InputError(
        f"{name}: pdf integrates to {total:.9g} on the support ({low:g}, {high:g}), not to 1. "
        "Check its constant. If it has a very narrow peak, give a tighter support, or shift "
        "a standard law."
    )


def _landmarks(
    pdf: Density, low: float, high: float, hints: list[float], steps: int
) -> tuple[Array, float, float] | None:
    """Scan at every scale, and zoom in. Return points of interest, a centre and a width."""
    span = 40 if steps < 8 else 200
    rungs = 2.0 ** (np.arange(-span * steps, span * steps + 1) / steps)
    anchors = [a for a in {0.0, low, high, *hints} if np.isfinite(a)]
    fresh = np.concatenate([np.r_[a - rungs, a + rungs] for a in anchors])
    if np.isfinite(high - low):
        fresh = np.r_[fresh, np.linspace(low, high, 32 * steps)]
    x, density = np.empty(0), np.empty(0)
    for _ in range(40):
        fresh = np.setdiff1d(fresh[(fresh > low) & (fresh < high)], x)
        if not len(fresh):
            break
        x, order = np.unique(np.r_[x, fresh], return_index=True)
        density = np.r_[density, pdf(fresh)][order]
        mass = (density[1:] + density[:-1]) * np.diff(x)
        heavy = np.flatnonzero(mass > mass.sum() / 6)
        fresh = np.linspace(x[heavy], x[heavy + 1], 17).ravel()
    if len(x) < 2 or not 0 < mass.sum() < np.inf:
        return None
    levels = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
    marks = np.interp(levels, np.r_[0, np.cumsum(mass)] / mass.sum(), x)
    inner = density[1:-1]
    peak = (inner > density[:-2] * (1 + 1e-6)) & (inner >= density[2:])
    peaks = np.flatnonzero(peak & (mass[1:] > 1e-30 * mass.sum()) if steps < 8 else peak)[:200]
    width = max(marks[3] - marks[1], 64 * np.spacing(abs(marks[2])))
    return np.r_[marks, x[peaks], x[peaks + 1], x[peaks + 2]], float(marks[2]), float(width)


def _ladder(
    pdf: Density, end: float, furthest: float, centre: float, width: float
) -> tuple[Array, Tail]:
    """Edges in ratio 2 from the centre towards an end and past `furthest`, and the tail beyond."""
    side = np.sign(end - centre)
    if finite := bool(np.isfinite(end)):
        # Closer to the end than this, floats no longer resolve the distance to it.
        closest = max(min(abs(end) * 2.0**-33, width * 2.0**-30), 256 * np.spacing(abs(end)))
        origin, offsets = end, np.ldexp(centre - end, -np.arange(1000))
        offsets = offsets[: max(3, int(np.sum(np.abs(offsets) > max(closest, 1e-300))))]
    else:
        origin, offsets = centre, np.ldexp(side * width, np.arange(480))
        offsets = offsets[np.abs(offsets) < 1e306]
    edges = origin + offsets
    offsets = edges - origin
    least = min(int(np.sum(side * edges <= side * furthest)), len(edges) - 1, 40)
    share, power = np.empty(0), np.empty(0)
    for stop in (max(8, least + 3), 48, 200, 1000):
        rungs = slice(len(share), stop)
        share = np.r_[share, pdf(edges[rungs]) * np.abs(offsets[rungs])]
        known = offsets[: len(share)]
        power = np.log(share[1:] / share[:-1]) / np.log(known[1:] / known[:-1])
        # A tail that has settled on a power law, or died out, needs no more panels.
        settled = np.abs(np.diff(power)) < 1e-12
        if finite and np.any(settled := settled & (np.abs(known[2:]) < width * 2.0**-20)):
            share = share[: max(int(np.argmax(settled)) + 3, least + 1)]
            break
        if len(share) == len(edges) or (share[-2:].max() < _NEGLIGIBLE and share.any()):
            break
    alive = np.flatnonzero(share >= _NEGLIGIBLE)
    last = min(max(alive[-1] + 1 if len(alive) else 0, least), len(share) - 1)
    # A power law that drops to nothing at once has overflowed in its formula, not ended.
    if last > 8 and not share[last] and abs(power[last - 2] - power[last - 3]) < 1e-2:
        last -= 1
    tail = Tail(origin, float(offsets[last]))
    if last and share[last] and np.isfinite(exponent := float(power[last - 1])):
        grows = exponent < 1e-9 if finite else exponent > -1e-9
        if not (grows and share[last] < 1e-12):
            mass = np.inf if grows else float(share[last] / abs(exponent))
            doubt = float(np.fmin(1.0, abs(power[last - 2] / exponent - 1)))
            tail = attrs.evolve(tail, mass=mass, power=exponent, doubt=doubt)
    return edges[: last + 1], tail


@functools.cache
def _differentiate() -> Array:
    rule = lobatto(_NODES)
    slopes = legendre.legval(rule.nodes, legendre.legder(np.eye(_NODES))).T
    return np.asarray(slopes @ rule.to_legendre)


def _fit(pdf: Density, left: Array, right: Array) -> tuple[Array, Array]:
    """The Legendre series of the density on each panel, and the error of its mass."""
    rule, half = lobatto(_NODES), (right - left) / 2
    wanted = half * (1 + rule.nodes[:, None])
    x = np.clip(left + wanted, np.nextafter(left, right), np.nextafter(right, left))
    values = pdf(x)
    # Far from 0 the nodes are rounded by a visible part of the panel. Undo that to first order.
    values -= (_differentiate() @ values) * np.clip((x - left - wanted) / half, -1e-3, 1e-3)
    return rule.to_legendre @ values, rule.error(values) * half


def _resolve(
    pdf: Density, low: float, high: float, marks: Array, centre: float, width: float
) -> tuple[Table | None, float]:
    """Split panels until each is resolved. Return the table, if the mass is 1, and the mass."""
    lower, left_tail = _ladder(pdf, low, marks.min(), centre, width)
    upper, right_tail = _ladder(pdf, high, marks.max(), centre, width)
    if np.isinf(left_tail.mass + right_tail.mass):
        return None, np.inf
    marks = np.r_[marks, 0.0]  # Kinks and poles like 0.
    edges = np.unique(np.r_[lower, upper, marks[(marks > lower[-1]) & (marks < upper[-1])]])
    series, error = _fit(pdf, edges[:-1], edges[1:])
    stalls = np.zeros(len(error), int)
    for round_ in range(150):
        widths = np.diff(edges)
        mass = np.abs(series[0]) * widths
        tail = np.minimum(
            left_tail.mass + np.cumsum(mass), right_tail.mass + np.cumsum(mass[::-1])[::-1]
        )
        # Where splitting has stopped helping, the error is the noise of the formula.
        noise = (stalls > 0) & ((error < 1e-10 * mass) | (error < 1e-14))
        noise |= (stalls > 2) & (error < 1e-6 * mass)
        # A smooth tail is resolved by now. One computed by quadrature has countless tiny jumps.
        noise |= (round_ > 5) & (error < 2e-15)
        room = widths > 16 * np.spacing(np.maximum(np.abs(edges[:-1]), np.abs(edges[1:])))
        split = (error > 5e-14 * tail + 1e-6 * _NEGLIGIBLE) & ~noise & room
        if not split.any() or len(mass) + 3 * split.sum() > _MAX_PANELS:
            break
        cuts = np.linspace(edges[:-1][split], edges[1:][split], 5, axis=1)
        finer, finer_error = _fit(pdf, cuts[:, :-1].ravel(), cuts[:, 1:].ravel())
        stalled = (finer_error.reshape(-1, 4) > error[split, None] / 40).sum(axis=1) > 2
        starts = np.r_[edges[:-1][~split], cuts[:, :-1].ravel()]
        order = np.argsort(starts)
        edges = np.r_[starts[order], edges[-1]]
        series = np.hstack([series[:, ~split], finer])[:, order]
        error = np.r_[error[~split], finer_error][order]
        stalls = np.r_[stalls[~split], np.repeat((stalls[split] + 1) * stalled, 4)][order]

    total = float(series[0] @ np.diff(edges) + left_tail.mass + right_tail.mass)
    doubt = float(error.sum() + sum(t.mass * t.doubt for t in (left_tail, right_tail)))
    if not abs(total - 1) <= _MASS_TOLERANCE + min(doubt, 1e-3):
        return None, total
    tails = tuple(attrs.evolve(t, mass=t.mass / total) for t in (left_tail, right_tail))
    precision = doubt + abs(total - 1) + 4 * EPS
    return Table(edges, series / total, (tails[0], tails[1]), centre, width, precision), total
