"""First guesses at an optimal grid. The constants here are heuristic."""

import functools

import numpy as np

from qframe.core.types import HUGE, Array
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_masses
from qframe.distributions.mixture import density
from qframe.quantizers.partition import optimal_centres

# The law is scanned at this many normal scores, evenly spaced out to about this score.
_SCAN_POINTS = 601
_SCAN_BULK = 3
# From this size the scan is finer, since the kinks of a coarse histogram would cost a Newton step.
_FINE_SCAN_FROM, _FINE_SCAN_POINTS = 2000, 2401
# A bar below this share of the peaks on both sides is a valley. Bars with less mass are no peaks.
_VALLEY_DEPTH = 0.9
_LEAST_MODE_MASS = 1e-9
# Beyond this size, the point density already shares the points out well between modes.
_MAX_DISCRETISED_SIZE = 300
_LEAST_BINS, _BINS_A_POINT = 2000, 8
# A tail takes more than its share: measured, 0.56 (1 + ξ) of a cell more, where ξ is the tail index
# of the point density: -1 at a hard end, 0 for an exponential decay. Estimating ξ takes four cells
# at each end.
_EXTRA_TAIL_CELLS = 0.56
_HARD_END, _MAX_TAIL_INDEX = -1.0, 4.0
_MAX_SIZE_WITHOUT_TAILS = 8


def _continuous_parts(law: Univariate) -> list[Univariate]:
    if law.components is not None:
        return [part for _, whole in law.components for part in _continuous_parts(whole)]
    return [] if law.atoms is not None else [law]


def _atoms(law: Univariate) -> list[Array]:
    if law.components is not None:
        return [values for _, part in law.components for values in _atoms(part)]
    return [] if law.atoms is None else [law.atoms[0]]


@functools.cache
def _scan_scores(reach: float, count: int) -> Array:
    """Normal scores out to `reach`: evenly spaced in the bulk, and ever wider in the tails."""
    steps = np.linspace(-1, 1, count) * np.arcsinh(reach / _SCAN_BULK)
    return np.asarray(_SCAN_BULK * np.sinh(steps))


@np.errstate(all="ignore")
def first_points(law: Univariate, size: int, power: float = 2.0) -> Array:
    """The quantiles of the asymptotic point density, which is `pdf**(1 / (1 + power))`.

    With several modes or with atoms, an iteration cannot move points from one to another. There
    the start is the exact optimum for a fine discretisation of the law.
    """
    # A histogram of the law, and from it the integral of the point density.
    fine_scan = size >= _FINE_SCAN_FROM
    scores = _scan_scores(law.reach, _FINE_SCAN_POINTS if fine_scan else _SCAN_POINTS)
    atoms = _atoms(law)
    quantiles = [part.from_normal(scores) for part in _continuous_parts(law)]
    x = np.concatenate([*quantiles, *atoms, law.density_breaks])
    x = np.unique(x[np.abs(x) < HUGE / 4])  # Sums and differences must not overflow.
    gaps = np.diff(x)
    mass = normal_masses(law.to_normal(x))[1:-1]
    # The density in the middle tells a gap in the support from a low density.
    height = np.fmin(mass / gaps, 2 * density(law, x[:-1] + gaps / 2))
    integral = np.cumsum(np.concatenate([[0], np.maximum(height, 0) ** (1 / (1 + power)) * gaps]))

    if power != 2 or (not atoms and (size > _MAX_DISCRETISED_SIZE or _has_one_mode(height, mass))):
        points = _point_quantiles(x, integral, size)
        # A symmetric law is log-concave, and the ends of its grid are well placed already.
        worth_centring = fine_scan and power == 2 and not law.symmetric
        return _with_centred_ends(law, points) if worth_centring else points

    # Discretise on a much finer grid, with cuts also at gaps and on both sides of each atom.
    fine = _point_quantiles(x, integral, max(_LEAST_BINS, _BINS_A_POINT * size))
    empty, below_atoms = height <= 0, [np.nextafter(values, -np.inf) for values in atoms]
    cuts = np.unique(np.concatenate([fine, x[1:][empty], x[:-1][empty], *atoms, *below_atoms]))
    weights, means = law.cell_moments(cuts, 1)
    means = np.clip(means, np.r_[-np.inf, cuts], np.r_[cuts, np.inf])
    return optimal_centres(means[weights > 0], weights[weights > 0], size)


def _with_centred_ends(law: Univariate, points: Array) -> Array:
    """Move the two outermost points to their cells' means. The point density fits them worst."""
    edges = (points[[0, -2]] + points[[1, -1]]) / 2
    lowest, _, highest = law.cell_moments(edges, 1)[1]
    low, high = law.support
    if low < lowest < edges[0] and edges[1] < highest < high:
        points[0], points[-1] = lowest, highest
    return points


def _has_one_mode(height: Array, mass: Array) -> bool:
    """Heuristic: whether no bar of a histogram lies well below the highest on each side of it."""
    bulk = np.where(mass > _LEAST_MODE_MASS, height, 0.0)
    lower_peak = np.minimum(np.maximum.accumulate(bulk), np.maximum.accumulate(bulk[::-1])[::-1])
    return not np.any(bulk < _VALLEY_DEPTH * lower_peak)


def _point_quantiles(x: Array, integral: Array, count: int) -> Array:
    """`count` evenly spread quantiles of the point density, whose `integral` up to `x` is given."""
    tail_index = np.full(2, _HARD_END)
    if count > _MAX_SIZE_WITHOUT_TAILS:
        # Pickands' estimator, from the quantiles 1, 2 and 4 cells in from each end.
        levels = np.array([[1.0, 2.0, 4.0], [count - 1, count - 2, count - 4]]) / count
        spacings = np.diff(np.interp(levels * integral[-1], integral, x))
        tail_index = np.log2(spacings[:, 0] / spacings[:, 1])
    tail_index = np.fmin(np.fmax(tail_index, _HARD_END), _MAX_TAIL_INDEX)
    left, right = _EXTRA_TAIL_CELLS * (1 + tail_index)
    levels = (np.arange(0.5, count) + left) * (integral[-1] / (count + left + right))
    return np.asarray(np.interp(levels, integral, x))
