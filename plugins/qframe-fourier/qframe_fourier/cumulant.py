"""A variable `Y` known by `K(s) = log E[exp(s Y)]`, and how far out its law must be followed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

import qframe as qf

Complex: TypeAlias = NDArray[np.complex128]
Index: TypeAlias = NDArray[np.intp]
# Maps points to the logarithm of the density, and the absolute error of that.
LogDensity: TypeAlias = Callable[[qf.Array], tuple[qf.Array, qf.Array]]

EPS = float(np.finfo(float).eps)
# The largest argument of `exp`, with a margin.
LOG_HUGE = 690.0
# Stands for an infinite end of a strip.
FAR = 1e22

# Tails are followed to a probability of exp(-depth): about 1e-60 as a rule, and at least 4e-18.
_USUAL_DEPTH, _LEAST_DEPTH = 140.0, 40
# If moments end at order `s`, the tail at a depth holds `exp(-depth * (1 - k / s))` of that of
# order `k`. Heuristic: a heavy upper tail is followed to this depth over `s`.
_DEPTH_TIMES_ORDER = 1400
# The first two moments of a price are followed until exp(-60) of each is left.
_MOMENT_DEPTH = 60
# `K` is sampled on each side of 0: eight times an octave from 2**-16 or less out to half of the
# strip's end, and then at these shares of it, where `K` may blow up.
_OCTAVES_BELOW_ONE, _SAMPLES_AN_OCTAVE = 16, 8
_NEAR_END = 1 - 2.0 ** -np.arange(1.25, 36, 0.25)


class Cumulant(ABC):
    """The cumulant generating function of `Y`. Equal ones share a table."""

    @abstractmethod
    def __call__(self, s: Complex) -> Complex:
        """`K(s)` at complex `s`. Its imaginary part matters only modulo 2π."""

    @property
    @abstractmethod
    def strip(self) -> tuple[float, float]:
        """`K` is finite for real `s` between these, which are at most `FAR` from 0."""

    @property
    def drift(self) -> float | None:
        """The limit of `Im K(iu) / u`, if all the singularities of `K` are real."""
        return None

    @property
    def peaked(self) -> bool:
        """Whether the density may be infinite or rough at 0."""
        return False

    def log_density(self) -> LogDensity | None:
        """A closed form, to use instead of Fourier inversion."""
        return None

    def landmarks(self) -> qf.Array:
        """Points around any narrow peak of the density."""
        return np.empty(0)

    @np.errstate(all="ignore")
    def log_moment(self, power: float) -> float:
        """`log E[exp(power * Y)]`, which may be infinite."""
        return float(self(np.array([power + 0j]))[0].real) if power < self.strip[1] else np.inf


@attrs.frozen(eq=False)
class TailBounds:
    """`K` at increasing real `s`. Each side of `[low, high]` holds less than `exp(-depth)`.

    Attributes:
        log_moments: `K(1)` and `K(2)`, if the range is that of a price's logarithm.
    """

    s: qf.Array
    values: qf.Array
    low: float
    high: float
    depth: float
    log_moments: list[float]


def chernoff_range(s: qf.Array, values: qf.Array, depth: float) -> tuple[float, float]:
    """Each side of this range holds less than `exp(-depth)`, as `P(Y > y) <= exp(K(s) - s y)`."""
    bounds = (values + depth) / s
    return float(bounds[s < 0].max()), float(bounds[s > 0].min())


def tail_bounds(cumulant: Cumulant, exponential: bool) -> TailBounds:
    """The range of `Y` outside which the mass is negligible.

    If `exponential`, the range also holds the first two moments of `exp(Y)`, as floats allow.
    """
    left, right = cumulant.strip
    s = np.r_[_towards(left)[::-1], _towards(right)]
    values = cumulant(s.astype(complex)).real
    usable = np.isfinite(values)
    s, values = s[usable], values[usable]
    if min((s < 0).sum(), (s > 0).sum()) <= _SAMPLES_AN_OCTAVE:
        raise qf.InputError("it is not finite inside its strip")

    depth = _USUAL_DEPTH
    if exponential:
        depth = float(np.clip(_DEPTH_TIMES_ORDER / right, _USUAL_DEPTH, LOG_HUGE))
    for overflows, last, before in ((not usable[0], 0, 1), (not usable[-1], -1, -2)):
        if overflows:  # Then `K` tells nothing of the tail past the last saddle point.
            y = (values[last] - values[before]) / (s[last] - s[before])
            depth = min(depth, float(s[last] * y - values[last]))
    if depth < _LEAST_DEPTH:
        raise qf.InputError("it overflows before the tails are reached")

    low, high = chernoff_range(s, values, depth)
    log_moments = [cumulant.log_moment(k) for k in (1, 2) if exponential]
    if exponential:
        for k, log_moment in enumerate(log_moments, 1):
            if np.isfinite(log_moment):
                # Chernoff's bound again, for the law tilted by `exp(k Y)`.
                tilted = (values[s > k] - log_moment + _MOMENT_DEPTH) / (s[s > k] - k)
                high = max(high, tilted.min(initial=np.inf))
        high = min(high, LOG_HUGE)
    if not low < high:
        raise qf.InputError("its law is too narrow, or too far out, for floats")
    return TailBounds(s, values, low, float(high), depth, log_moments)


def _towards(end: float) -> qf.Array:
    """Points from near 0 to near an `end` of the strip."""
    octaves = np.arange(1, _OCTAVES_BELOW_ONE + np.log2(max(abs(end), 1.0)), 1 / _SAMPLES_AN_OCTAVE)
    return np.asarray(end * np.r_[2.0 ** -octaves[::-1], _NEAR_END])
