"""A variable `Y` known by `K(s) = log E[exp(s Y)]`, and how far out its law must be followed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

import qframe as qf

Complex: TypeAlias = NDArray[Any]
# Maps points to the logarithm of the density, and the absolute error of that.
LogDensity: TypeAlias = Callable[[qf.Array], tuple[qf.Array, qf.Array]]

EPS = float(np.finfo(float).eps)
# The largest argument of `exp`, with a margin.
LOG_HUGE = 690.0
# Stands for an infinite end of a strip.
FAR = 1e22


class Cumulant(ABC):
    """The cumulant generating function of `Y`. Equal ones share a table."""

    @abstractmethod
    def __call__(self, s: Complex) -> Complex:
        """`K(s)` at complex `s`. Its imaginary part matters only modulo 2π."""

    @property
    @abstractmethod
    def ends(self) -> tuple[float, float]:
        """`K` is finite for real `s` between these, which are at most `FAR` from 0."""

    @property
    def slope(self) -> float | None:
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
    def moment(self, power: float) -> float:
        """`log E[exp(power * Y)]`, which may be infinite."""
        return float(self(np.array([power + 0j]))[0].real) if power < self.ends[1] else np.inf


class Survey(NamedTuple):
    """`K` at increasing real `s`. Each side of `[low, high]` holds less than `exp(-depth)`."""

    s: qf.Array
    values: qf.Array
    low: float
    high: float
    depth: float


def survey(cumulant: Cumulant, exponential: bool) -> Survey:
    """Bound the tails by Chernoff's `P(Y > y) <= exp(K(s) - s y)`.

    If `exponential`, the range also holds the first two moments of `exp(Y)`, as floats allow.
    """
    left, right = cumulant.ends
    near_end = 1 - 2.0 ** -np.arange(1.25, 36, 0.25)

    def side(end: float) -> qf.Array:
        octaves = np.arange(1, 16 + np.log2(max(abs(end), 1.0)), 0.125)
        return np.asarray(end * np.r_[2.0 ** -octaves[::-1], near_end])

    s = np.r_[side(left)[::-1], side(right)]
    values = cumulant(s + 0j).real
    usable = np.isfinite(values)
    s, values = s[usable], values[usable]
    if not (s < 0).sum() > 8 < (s > 0).sum():
        raise qf.InputError("it is not finite inside its strip")

    # The heavier the upper tail, the further out a power of the price draws its mean from.
    depth = float(np.clip(1400 / right, 140, LOG_HUGE)) if exponential else 140.0
    for lost, last, before in ((not usable[0], 0, 1), (not usable[-1], -1, -2)):
        if lost:  # The function overflows, and tells nothing of the tail past this depth.
            y = (values[last] - values[before]) / (s[last] - s[before])
            depth = min(depth, float(s[last] * y - values[last]))
    if depth < 40:
        raise qf.InputError("it overflows before the tails are reached")
    bounds = (values + depth) / s
    low, high = bounds[s < 0].max(), bounds[s > 0].min()
    if exponential:
        for k in (1, 2):
            if np.isfinite(total := cumulant.moment(k)):
                tilted = (values[s > k] - total + 60) / (s[s > k] - k)
                high = max(high, tilted.min(initial=np.inf))
        high = min(high, LOG_HUGE)
    if not low < high:
        raise qf.InputError("its law is too narrow, or too far out, for floats")
    return Survey(s, values, float(low), float(high), depth)
