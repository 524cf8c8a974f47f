"""Finds the bulk and the tails of a density from its values alone.

All of this is heuristic: no finite scan is sure to see a narrow peak. `tabulate` checks the outcome
by the total mass.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from qframe.core.types import Array
from qframe.distributions.density_table import PowerTail

Density: TypeAlias = Callable[[Array], Array]

# A tail is followed until it holds less than this, which is 16 deviations out on a normal law.
NEGLIGIBLE_MASS = 1e-60


@attrs.frozen
class Scan:
    """How hard to look for the bulk.

    Attributes:
        octaves: Distances from `2**-octaves` to `2**octaves` are tried, from each anchor.
        points_an_octave: How many are tried each time the distance doubles.
        hints: How many of the law's `peak_hints` are anchors, besides 0 and the support's ends.
        least_peak: A peak is ignored if it seems to hold no more than this share of the mass.
    """

    octaves: int
    points_an_octave: int
    hints: int
    least_peak: float | None


# The first serves ordinary laws. The second costs 300 times more, and is for when that loses mass.
SCANS = (Scan(40, 2, hints=0, least_peak=1e-30), Scan(200, 128, hints=8, least_peak=None))

# A bounded support also gets an even mesh, as fine as that of this many octaves.
_EVEN_OCTAVES = 32
# An interval with more than a sixth of the mass is cut in 16, until none is left.
_LEAST_INTERVALS = 6
_ZOOM = 16
_MAX_ZOOMS = 40
# A peak must rise by this fraction, so that rounding on a flat density makes none.
_LEAST_RISE = 1e-6
_MAX_PEAKS = 200
# The quartiles give the centre and the width. The outer two mark where the tails begin.
_LEVELS = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
_LEAST_WIDTH_IN_ULPS = 64


@attrs.frozen(eq=False)
class Bulk:
    """A rough median and interquartile range, and `landmarks` that should be edges of panels."""

    centre: float
    width: float
    landmarks: Array


def find_bulk(
    pdf: Density, low: float, high: float, hints: Sequence[float], breaks: Array, scan: Scan
) -> Bulk | None:
    """Scan the support at every scale, and zoom in on the mass. `None` if none is seen."""
    x, density, mass = np.empty(0), np.empty(0), np.empty(0)
    new = np.r_[_first_mesh(low, high, hints, scan), breaks]
    for _ in range(_MAX_ZOOMS):
        new = np.setdiff1d(new[(new > low) & (new < high)], x)
        if not len(new):
            break
        x, order = np.unique(np.r_[x, new], return_index=True)
        density = np.r_[density, pdf(new)][order]
        mass = (density[1:] + density[:-1]) * np.diff(x)  # Twice the trapezoids: only shares count.
        heavy = np.flatnonzero(mass > mass.sum() / _LEAST_INTERVALS)
        new = np.linspace(x[heavy], x[heavy + 1], _ZOOM + 1).ravel()
    if not 0 < mass.sum() < np.inf:
        return None

    quantiles = np.interp(_LEVELS, np.r_[0, np.cumsum(mass)] / mass.sum(), x)
    _, lower_quartile, median, upper_quartile, _ = quantiles
    width = max(upper_quartile - lower_quartile, _LEAST_WIDTH_IN_ULPS * np.spacing(abs(median)))

    is_peak = (density[1:-1] > density[:-2] * (1 + _LEAST_RISE)) & (density[1:-1] >= density[2:])
    if scan.least_peak is not None:
        is_peak &= mass[1:] > scan.least_peak * mass.sum()
    peaks = 1 + np.flatnonzero(is_peak)[:_MAX_PEAKS]
    landmarks = np.r_[quantiles, x[peaks - 1], x[peaks], x[peaks + 1], breaks]
    return Bulk(float(median), float(width), landmarks)


def _first_mesh(low: float, high: float, hints: Sequence[float], scan: Scan) -> Array:
    count = scan.octaves * scan.points_an_octave
    distances = 2.0 ** (np.arange(-count, count + 1) / scan.points_an_octave)
    anchors = [anchor for anchor in {0.0, low, high, *hints} if np.isfinite(anchor)]
    meshes = [np.r_[anchor - distances, anchor + distances] for anchor in anchors]
    if np.isfinite(high - low):
        meshes.append(np.linspace(low, high, _EVEN_OCTAVES * scan.points_an_octave))
    return np.concatenate(meshes)


# Edges double their distance towards an infinite end, and halve it towards a finite one, for as
# long as floats allow. Going outwards, the square of the distance must not overflow.
_MAX_DOUBLINGS = 480
_MAX_HALVINGS = 1000
_FURTHEST, _CLOSEST = 1e306, 1e-300
# Near a finite end, floats no longer resolve the distance to it. Edges keep away by the lesser of
# these fractions of the end and of the bulk's width, and by some units in the last place.
_GAP_OF_END, _GAP_OF_WIDTH, _GAP_IN_ULPS = 2.0**-33, 2.0**-30, 256
# Edges go on past the last landmark even where the density has died out, but not beyond this many.
_MAX_FORCED_EDGES = 40
# The density is called on this many edges, then on more if need be. Most tails end early.
_FIRST_BATCH = 8
_LATER_BATCHES = (48, 200, _MAX_HALVINGS)
# Two successive exponents, which show whether a power law holds, take three edges.
_EDGES_TO_COMPARE = 3
# A power law takes over within this many widths of a finite end, once its exponent is this steady.
_NEAR_END = 2.0**-20
_SETTLED_EXPONENT = 1e-12
# A density that drops to 0 after its exponent was this steady has overflowed in its formula.
_STEADY_EXPONENT = 1e-2
# An exponent this close to 0 is that of a divergent integral. Below that mass, it is only noise.
_LEAST_EXPONENT = 1e-9
_NOISE_MASS = 1e-12


def follow_tail(pdf: Density, end: float, bulk: Bulk) -> tuple[Array, PowerTail]:
    """Edges of panels from the centre towards an `end` of the support, and the tail beyond them."""
    side, bounded = np.sign(end - bulk.centre), bool(np.isfinite(end))
    origin = end if bounded else bulk.centre
    edges = origin + _geometric_offsets(end, bulk)
    offsets = edges - origin  # As rounded.
    within_landmarks = int(np.sum(side * edges <= np.max(side * bulk.landmarks)))
    forced = min(within_landmarks, len(edges) - 1, _MAX_FORCED_EDGES)

    # Walk out until the tail has died out, or has settled on a power law. Under such a law,
    # `pdf * |offset|` is `|power|` times the mass further out, and grows as `offset**power`.
    mass, powers = np.empty(0), np.empty(0)
    for stop in (max(_FIRST_BATCH, forced + _EDGES_TO_COMPARE), *_LATER_BATCHES):
        batch = slice(len(mass), stop)
        mass = np.r_[mass, pdf(edges[batch]) * np.abs(offsets[batch])]
        walked = offsets[: len(mass)]
        powers = np.log(mass[1:] / mass[:-1]) / np.log(walked[1:] / walked[:-1])
        near_end = np.abs(walked[2:]) < bulk.width * _NEAR_END
        if bounded and np.any(settled := near_end & (np.abs(np.diff(powers)) < _SETTLED_EXPONENT)):
            mass = mass[: max(int(np.argmax(settled)) + _EDGES_TO_COMPARE, forced + 1)]
            break
        if len(mass) == len(edges) or (mass[-2:].max() < NEGLIGIBLE_MASS and mass.any()):
            break

    last = _last_edge(mass, powers, forced)
    tail = PowerTail(origin, float(offsets[last]))
    if last and mass[last] and np.isfinite(power := float(powers[last - 1])):
        diverges = power < _LEAST_EXPONENT if bounded else power > -_LEAST_EXPONENT
        if not (diverges and mass[last] < _NOISE_MASS):
            tail = attrs.evolve(
                tail,
                mass=np.inf if diverges else float(mass[last] / abs(power)),
                power=power,
                relative_error=float(np.fmin(1.0, abs(powers[last - 2] / power - 1))),
            )
    return edges[: last + 1], tail


def _geometric_offsets(end: float, bulk: Bulk) -> Array:
    """Signed distances in ratio 2: from a finite `end` ever closer, else from the centre out."""
    if not np.isfinite(end):
        offsets = np.ldexp(np.sign(end) * bulk.width, np.arange(_MAX_DOUBLINGS))
        return np.asarray(offsets[np.abs(offsets) < _FURTHEST])
    gap = min(abs(end) * _GAP_OF_END, bulk.width * _GAP_OF_WIDTH)
    gap = max(gap, _GAP_IN_ULPS * np.spacing(abs(end)), _CLOSEST)
    offsets = np.ldexp(bulk.centre - end, -np.arange(_MAX_HALVINGS))
    return np.asarray(offsets[: max(_EDGES_TO_COMPARE, int(np.sum(np.abs(offsets) > gap)))])


def _last_edge(mass: Array, powers: Array, forced: int) -> int:
    """The first edge past which the mass is negligible, or else the last with a sound density."""
    alive = np.flatnonzero(mass >= NEGLIGIBLE_MASS)
    last = min(max(int(alive[-1]) + 1 if len(alive) else 0, forced), len(mass) - 1)
    vanished = last > _FIRST_BATCH and not mass[last]
    if vanished and abs(powers[last - 2] - powers[last - 3]) < _STEADY_EXPONENT:
        return last - 1
    return last
