"""Tabulates a law on the integers from its probability mass function.

1. Find the mode.
2. List the probabilities outwards, until the support ends, they underflow, or the list is full.
3. Cover what is left of each tail with blocks, on which a polynomial gives the probabilities.
   Beyond the last block, a power law takes over.
4. Check that the mass is 1. If it is not, start again, and list across any gap.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.functions import vectorised
from qframe.core.types import EPS, Array
from qframe.distributions.density_table import PowerTail
from qframe.numerics import block_sums

MassFunction: TypeAlias = Callable[[Array], Array]

# Smaller probabilities count as 0, since formulas lose their digits on the way to underflow.
LEAST_PROBABILITY = 1e-290
# A mass function that drops to 0 from above this has reached its end, and has not underflowed.
_ABRUPT_END = 1e-30
# The list on each side doubles from the first length to the last. From the middle one on, it stops
# once no single point matters beside the rounding of 1.
_FIRST_LISTED, _ENOUGH_LISTED, _MOST_LISTED = 2**8, 2**16, 2**20
# Floats hold every integer up to 2**52 and its neighbours. Blocks go on to 2**400, where a square
# still does not overflow.
_WHOLE_OCTAVES, _BLOCK_OCTAVES, _STEPS_AN_OCTAVE = 52, 400, 4
_ZOOM = 64
# A block is halved until its error is this share of its mass, or is the formula's noise.
_BLOCK_TOLERANCE, _NOISE_MARGIN = 1e-12, 30
_NEGLIGIBLE_ERROR = 1e-20
_MAX_BLOCKS, _MAX_ROUNDS = 4096, 50
# The total mass may miss 1 by the first. Short of the second, a gap is not suspected.
_MASS_TOLERANCE, _MISSING_MASS = 1e-6, 1e-9
# Heuristic: differences of this order, over this many points, keep nothing of a smooth log pmf but
# its noise. What is larger than the limit is an irregular shape, and no noise.
_NOISE_ORDER, _NOISE_POINTS, _LARGEST_NOISE = 24, 96, 1e-5
# The median difference is two thirds of a deviation, so this allows four deviations.
_NOISE_SAFETY = 6
# Of the gamma functions in a typical formula, where there are too few points to measure it.
_LEAST_NOISE = 64 * EPS


@attrs.frozen(eq=False)
class Side:
    """The law on one side of its mode. The point at distance `d` is `mode + direction * d`.

    Attributes:
        direction: -1 or 1.
        listed: The probabilities at the distances 1, 2, 3...
        edges: Increasing distances. Blocks run from each up to the next, from the end of the list.
        series: The Legendre series of the probabilities on each block, as in `block_sums`.
        beyond: The mass past the list and the blocks, by distance.
        complete: Whether the support ends with them.
    """

    direction: int
    listed: Array
    edges: Array
    series: Array
    beyond: PowerTail
    complete: bool

    @property
    def block_masses(self) -> Array:
        return block_sums.sums_and_errors(self.series, np.diff(self.edges))[0]

    @property
    def unlisted_mass(self) -> float:
        return float(self.block_masses.sum() + self.beyond.mass)


@attrs.frozen(eq=False)
class LatticeTable:
    """The probabilities of a law on the integers, as its formula gives them.

    Attributes:
        pmf: That formula, guarded against overflow.
        mode: The likeliest integer.
        peak: Its probability.
        sides: Below the mode, and above it.
        total: The mass. Every probability is to be divided by it.
        precision: The relative error of a probability.
    """

    pmf: MassFunction
    mode: float
    peak: float
    sides: tuple[Side, Side]
    total: float
    precision: float

    @property
    def nbytes(self) -> int:
        return sum(side.listed.nbytes + side.series.nbytes for side in self.sides)

    def listed(self) -> tuple[Array, Array]:
        """The listed integers in order, and their probabilities, divided by the total."""
        below, above = (side.listed for side in self.sides)
        points = self.mode + np.arange(-len(below), len(above) + 1.0)
        return points, np.r_[below[::-1], self.peak, above] / self.total


@np.errstate(all="ignore")
def tabulate_lattice(
    formula: MassFunction, low: float, high: float, hints: Sequence[float]
) -> LatticeTable:
    """The table of a law on the integers from `low` to `high`. Raises if its mass is not 1."""
    pmf = _Guarded(formula)
    mode = _find_mode(pmf, low, high, hints)
    peak, noise = float(pmf(np.array([mode]))[0]), _noise(pmf, mode, low, high)
    for across_gaps in (False, True):
        below = _side(pmf, mode, -1, mode - low, noise, across_gaps)
        above = _side(pmf, mode, 1, high - mode, noise, across_gaps)
        total = peak + sum(float(side.listed.sum()) + side.unlisted_mass for side in (below, above))
        if not total < 1 - _MISSING_MASS - noise:
            break
    if not abs(total - 1) <= _MASS_TOLERANCE:
        raise InputError(
            f"The probabilities of {formula!r} sum to {total:.9g} on the integers from {low:g} to "
            f"{high:g}, not to 1. Check its pmf. If its modes are millions apart, use a Mixture."
        )
    return LatticeTable(pmf, mode, peak, (below, above), total, noise + 2 * abs(total - 1))


@attrs.frozen(eq=False)
class _Guarded:
    formula: MassFunction

    @np.errstate(all="ignore")
    def __call__(self, k: Array) -> Array:
        values = vectorised(self.formula, "pmf")(k)
        if np.any(negative := values < -EPS):
            place = int(np.argmax(negative))
            raise InputError(f"The pmf of {self.formula!r} is {values[place]:.3g} at {k[place]:g}.")
        # Formulas overflow far in a tail. If that loses real mass, the total shows it.
        return np.where(np.isfinite(values) & (values >= LEAST_PROBABILITY), values, 0.0)


def _geometric(octaves: int) -> Array:
    return np.asarray(2.0 ** (np.arange(octaves * _STEPS_AN_OCTAVE + 1) / _STEPS_AN_OCTAVE))


def _find_mode(pmf: MassFunction, low: float, high: float, hints: Sequence[float]) -> float:
    """Scan at every scale around 0, the ends and the hints, and zoom in on the highest point."""
    anchors = np.array([x for x in (0.0, low, high, *hints) if math.isfinite(x)])
    distances = np.r_[np.arange(_ZOOM), _geometric(_WHOLE_OCTAVES)]
    limit = 2.0**_WHOLE_OCTAVES
    mesh = np.add.outer(anchors, np.r_[-distances, distances])
    while True:  # Each round narrows the bracket 32 times, down to neighbouring integers.
        mesh = np.unique(np.clip(np.rint(mesh).clip(-limit, limit), low, high))
        best = int(np.argmax(pmf(mesh)))
        left, right = mesh[max(best - 1, 0)], mesh[min(best + 1, len(mesh) - 1)]
        if max(mesh[best] - left, right - mesh[best]) <= 1:
            return float(mesh[best])
        mesh = np.r_[np.linspace(left, right, _ZOOM + 1), mesh[best]]


def _noise(pmf: MassFunction, mode: float, low: float, high: float) -> float:
    """Heuristic relative noise of the formula, from high differences of its logarithm."""
    first = max(low, mode - _NOISE_POINTS // 2)
    logs = np.log(pmf(np.arange(first, min(high + 1, first + _NOISE_POINTS))))
    differences = np.abs(np.diff(logs, _NOISE_ORDER))
    differences = differences[np.isfinite(differences)]
    if len(differences) < _NOISE_ORDER:
        return _LEAST_NOISE
    noise = float(np.median(differences)) / math.comb(2 * _NOISE_ORDER, _NOISE_ORDER) ** 0.5
    return _LEAST_NOISE + (_NOISE_SAFETY * noise if noise < _LARGEST_NOISE else 0.0)


def _side(
    pmf: MassFunction, mode: float, direction: int, end: float, noise: float, across_gaps: bool
) -> Side:
    """Tabulate one side, whose support reaches to the distance `end`."""

    def at(distance: Array) -> Array:
        return pmf(mode + direction * distance)

    # List the probabilities. A stretch before the end that is too short for blocks is listed too.
    listed, length, died_out = np.empty(0), _FIRST_LISTED, False
    while len(listed) < min(end, _MOST_LISTED):
        new = at(np.arange(len(listed), end if end < 2 * length else length) + 1.0)
        listed, length, died_out = np.r_[listed, new], 2 * length, not new.any()
        if not across_gaps and (died_out or (len(listed) >= _ENOUGH_LISTED and new.max() < EPS)):
            break

    # Lay blocks in a fixed ratio, for as long as the probabilities do not underflow.
    edges = np.rint((len(listed) + 1) * _geometric(_BLOCK_OCTAVES))
    if len(listed) < end and not died_out:
        if edges[-1] > end:
            edges = np.r_[edges[edges < end - block_sums.SHORTEST * max(1, EPS * end)], end + 1]
        heights = at(edges - 1)
        count = int(np.argmin(np.r_[heights, 0.0] > 0))
        if count > 1:
            edges, heights = edges[:count], heights[:count]
            complete = bool(edges[-1] == end + 1)
            beyond = PowerTail(0.0, edges[-1]) if complete else _power_tail(edges, heights)
            return Side(direction, listed, *_resolved(at, edges, noise), beyond, complete)

    listed = np.trim_zeros(listed, "b")
    last = listed[-1] if len(listed) else 1.0
    complete, edges = len(listed) == end or bool(last > _ABRUPT_END), np.array([len(listed) + 1.0])
    no_series = np.empty((0, block_sums.NODES))
    return Side(direction, listed, edges, no_series, PowerTail(0.0, edges[0]), complete)


def _power_tail(edges: Array, heights: Array) -> PowerTail:
    """The power law through the last two edges. One that diverges has an infinite mass."""
    power = float(np.log(heights[-1] / heights[-2]) / np.log(edges[-1] / edges[-2])) + 1
    mass = float(heights[-1] * edges[-1]) / -power if power < 0 else math.inf
    return PowerTail(0.0, float(edges[-1]), mass, power)


def _resolved(at: MassFunction, edges: Array, noise: float) -> tuple[Array, Array]:
    """Halve blocks until a polynomial fits each. Return their edges and their series."""
    tolerance = _BLOCK_TOLERANCE + _NOISE_MARGIN * noise
    for rounds in range(_MAX_ROUNDS + 1):
        start, stop = edges[:-1], edges[1:]
        values = at(block_sums.nodes(start, stop).ravel()).reshape(len(start), -1)
        series = block_sums.interpolate(start, stop, values)
        masses, errors = block_sums.sums_and_errors(series, stop - start)
        halve = errors > tolerance * masses + _NEGLIGIBLE_ERROR
        halve &= stop - start >= 2 * block_sums.SHORTEST * np.maximum(np.spacing(stop), 1)
        if not halve.any() or len(start) + halve.sum() > _MAX_BLOCKS or rounds == _MAX_ROUNDS:
            break
        edges = np.union1d(edges, np.rint((start + stop)[halve] / 2))
    return edges, series
