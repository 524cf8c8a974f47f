"""Learns the breaks of a payoff from its values: a feature of probability `resolution` is seen.

`scanned` is the one entry. `scan_cells` says where to look, and `break_search` looks.
"""

import math
from collections.abc import Sequence
from typing import Annotated, final

import attrs
import numpy as np

from qframe.core.batch import batch_shape, flatten, take, varying
from qframe.core.fields import unchecked
from qframe.core.types import Array, Index, Real, Spec, Vector
from qframe.distributions.base import Univariate
from qframe.integrators.break_search import MAX_BREAKS, BreakSearch, overlapping
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.scan_cells import STEPS, Cover, cover
from qframe.integrators.spot_check import check_declaration, declares_shape, spot_check
from qframe.payoffs.base import Payoff
from qframe.payoffs.declared import PiecewiseAffinePayoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.payoffs.regularity import Regularity

# In a batch of payoffs that declare their shape, about so many trades speak for the rest.
_SAMPLED_TRADES = 8
# A declaration is tested around so many undeclared breaks, on points this many cells from each.
_TESTED_BREAKS = 64
_AROUND = (np.arange(-STEPS, STEPS)[:, None] + 0.5) / STEPS


@np.errstate(all="ignore")
def scanned(payoff: Payoff, *laws: Univariate, max_breaks: int = MAX_BREAKS) -> Payoff:
    """`payoff`, with the breaks that it shows under any of `laws`, each of which may be a batch.

    The result is `verified`, so it is not scanned again, and it holds under those laws only. Its
    `breaks` are the declared ones, the jumps and kinks found, and cuts around narrow smooth bumps.
    If it is affine between them its `regularity` says so, as `inferred`. Its `evaluations_behind`
    include the scan's. A verified payoff comes back as it is. The search of a staircase stops
    at about `max_breaks` of its likeliest steps.

    Raises:
        InputError: The values contradict what the payoff declares.
    """
    if payoff.verified:
        return payoff
    for law in laws:
        spot_check(payoff, law)
    if payoff.resolution >= 1:
        return payoff
    if batch_shape(payoff):
        return _scan_trades(payoff, laws, max_breaks)
    return _scan(payoff, laws, max_breaks, may_replace=True)


def _scan(payoff: Payoff, laws: Sequence[Univariate], max_breaks: int, may_replace: bool) -> Payoff:
    """Scan one payoff. If `may_replace`, the result may be the lines that the payoff follows."""
    if (cells := cover(laws, payoff.resolution)) is None:
        return payoff
    declared, known = payoff.regularity, np.unique(sorted_breaks(payoff, 0))
    search = BreakSearch(payoff, known[np.isfinite(known)], max_breaks)
    search.search(overlapping(cells.edges, cells.mass))
    lines = _lines(search)
    if lines is None:
        search.search_wider(cells.edges, cells.mass)

    new = np.setdiff1d(np.append(search.breaks, search.cuts), known)
    if len(new) and declares_shape(declared):
        _check_around(payoff, new, cells)
    proved_affine = declared.piecewise_affine and lines is not None and not len(new)
    if lines is not None and not proved_affine and may_replace and cells.whole:
        far_lines = _to_reach(lines, search, cells)
        if far_lines is not None:
            return far_lines
    # One that declares itself affine may not be, though by too little to refuse.
    trusted = proved_affine or not declared.piecewise_affine
    return unchecked(_Scanned, payoff, found=new, trusted=trusted, evaluations=search.evaluations)


def _scan_trades(payoff: Payoff, laws: Sequence[Univariate], max_breaks: int) -> Payoff:
    """Scan a payoff whose fields vary by trade, one trade at a time."""
    shape = batch_shape(payoff, *laws)
    trades, count = flatten((payoff, tuple(laws)), shape), math.prod(shape)
    scans: dict[int, Payoff] = {}

    def scan_each(numbers: Sequence[int]) -> None:
        for k in numbers:
            if k not in scans:
                scans[k] = _scan(*take(trades, k), max_breaks, may_replace=False)

    def shows_nothing_new(k: int) -> bool:
        own = take(trades[0], k)
        affine = scans[k].regularity.piecewise_affine == own.regularity.piecewise_affine
        return affine and len(scans[k].breaks) == len(own.breaks)

    if count and (declares_shape(payoff.regularity) or len(payoff.breaks)):
        scan_each(_sample_of(trades[0], count))
    sample_speaks_for_all = bool(scans) and all(map(shows_nothing_new, scans))
    if not sample_speaks_for_all:
        scan_each(range(count))

    new = {k: scan.breaks[len(payoff.breaks) :] for k, scan in scans.items()}
    found = np.full((count, max(map(len, new.values()), default=0)), np.inf)
    for k, points in new.items():
        found[k, : len(points)] = points
    return unchecked(
        _Scanned,
        payoff,
        found=found.reshape(*shape, -1) if found.size else np.empty(0),
        trusted=sample_speaks_for_all or not payoff.regularity.piecewise_affine,
        evaluations=sum(int(scan.evaluations_behind(0)) for scan in scans.values()),
    )


def _sample_of(payoff: Payoff, count: int) -> list[int]:
    """Trades spread evenly over a flattened batch, and those at the extremes of each field."""
    numbers = np.linspace(0, count - 1, _SAMPLED_TRADES).astype(int).tolist()
    for owner, name, _ in varying(payoff):
        field = getattr(owner, name).reshape(count, -1).sum(axis=1)
        numbers += int(field.argmin()), int(field.argmax())
    return sorted(set(numbers))


def _check_around(payoff: Payoff, points: Array, cells: Cover) -> None:
    """Refuse a declaration that the values near these undeclared breaks contradict."""
    points, edges = points[:: math.ceil(len(points) / _TESTED_BREAKS)], cells.edges
    widths = np.diff(edges)[np.searchsorted(edges[1:-1], points)]
    x = np.unique(points + widths * _AROUND)
    check_declaration(payoff, x[(x > edges[0]) & (x < edges[-1])])


def _to_reach(lines: "_Lines", search: BreakSearch, cells: Cover) -> "_Lines | None":
    """The lines of a payoff that is affine on `cells`, if it stays so out to the laws' reach."""
    if not len(cells.far):
        return lines
    search.set_steepest_slope(float(np.abs(lines.slopes).max()))
    edges = np.union1d(cells.far, cells.edges[[0, 1, -2, -1]])
    far = overlapping(edges, np.zeros(len(edges) - 1))
    search.search(far.pick((edges[1:] <= cells.edges[0]) | (edges[:-1] >= cells.edges[-1])))
    return _lines(search)


def _lines(search: BreakSearch) -> "_Lines | None":
    """One line between each two breaks; `None` if some cell is not on it."""
    if not search.straight:
        return None
    samples = [
        np.array([x, values, fit.noise])[:, fit.straight]
        for fit in search.lines
        for x, values in zip(fit.points, fit.values, strict=True)
    ]
    x, values, noise = (table := np.hstack(samples))[:, np.argsort(table[0])]
    piece = np.asarray(np.searchsorted(search.breaks, x))
    if not len(x):
        return None

    # A piece without samples is outside the cells, and takes the nearest line.
    pieces = np.clip(np.arange(len(search.breaks) + 1), piece[0], piece[-1])
    first, last = np.searchsorted(piece, pieces), np.searchsorted(piece, pieces, "right") - 1
    if np.any(first >= last):
        return None
    rise = values[last] - values[first]
    slopes = np.where(np.abs(rise) > noise[first] + noise[last], rise / (x[last] - x[first]), 0.0)
    # Each line goes through its sample nearest to 0, which has the least rounding.
    anchor = np.clip(np.searchsorted(x, 0.0), first, last)
    lines = unchecked(_Lines, search.breaks, x[anchor], values[anchor], slopes, search.evaluations)
    return lines if np.all(np.abs(lines(x) - values) <= noise + noise[anchor][piece]) else None


@final
@attrs.frozen(eq=False)
class _Lines(PiecewiseAffinePayoff):
    """Stands for a payoff that was found to be `heights + slopes * (x - anchors)` on each piece."""

    verified = True
    knots: Vector
    anchors: Vector
    heights: Vector
    slopes: Vector
    evaluations: int

    def __call__(self, x: Array) -> Array:
        piece = np.searchsorted(self.knots, x)
        slope = self.slopes[piece]
        # A flat piece has its height even at a mean that is infinite.
        return self.heights[piece] + np.where(slope == 0, 0.0, slope * (x - self.anchors[piece]))

    @property
    def breaks(self) -> Sequence[Real]:
        return tuple(self.knots.tolist())

    @property
    def regularity(self) -> Regularity:
        return attrs.evolve(super().regularity, inferred=True)

    def evaluations_behind(self, points: int | Index) -> int | Index:
        return 0 * points + math.ceil(self.evaluations / np.size(points))


@final
@attrs.frozen(eq=False)
class _Scanned(Payoff):
    """`payoff` with more breaks, `found`, which are padded with infinities in a batch.

    It keeps the `regularity` that it declares only if that is `trusted`.
    """

    batched = True
    verified = True
    payoff: Payoff
    found: Annotated[Array, Spec(rank=1)]
    trusted: bool
    evaluations: int

    def __call__(self, x: Array) -> Array:
        return self.values_and_errors(x)[0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        return evaluate_with_errors(self.payoff, np.asarray(x, float))

    @property
    def breaks(self) -> Sequence[Real]:
        return (*self.payoff.breaks, *np.moveaxis(self.found, -1, 0))

    @property
    def regularity(self) -> Regularity:
        return self.payoff.regularity if self.trusted else Regularity()

    @property
    def resolution(self) -> float:
        return 1.0

    @property
    def evaluation_cost(self) -> float:
        return self.payoff.evaluation_cost

    def evaluations_behind(self, points: int | Index) -> int | Index:
        """The trades of a batch share the scan's evaluations."""
        return points + math.ceil(self.evaluations / np.size(points))
