"""Fourier inversion that keeps the density's relative accuracy, however far out in a tail.

The density is the integral of `exp(K(s) - s y) / (2πi)` up any path through the strip. On a path
that crosses the real axis near the saddle point, little cancels. Where `K` allows it, the path is
a hyperbola that leans to the side on which `exp(-s y)` decays, so that a slowly decaying
characteristic function costs only the logarithm of its range.
"""

import numpy as np
from numpy.typing import NDArray

import qframe as qf
from qframe_fourier._cumulant import EPS, Cumulant, Survey

# Half way between upright and the π/4 at which a normal law's integrand stops decaying.
_LEAN = np.pi / 8
_STEP = 0.055
_BLOCK = 32
_LONGEST = 64.0
_MAX_TERMS = 40_000_000


class Inversion:
    """Gives the log density and its error. Nearby points share a path, and the values of `K`."""

    def __init__(self, cumulant: Cumulant, survey: Survey) -> None:
        self._cumulant, self._terms = cumulant, 0
        s, (left, right) = survey.s, cumulant.ends
        room = np.minimum(s - left, right - s)
        # The barrier keeps paths away from a weak singularity, which the saddle point hugs.
        cost = survey.values - np.log((s - left) / -left) - np.log((right - s) / right)
        slopes = np.diff(cost) / np.diff(s)
        middle = int(np.argmin(np.abs(slopes - (survey.low + survey.high) / 2)))
        slopes[middle:] = np.maximum.accumulate(slopes[middle:])
        slopes[middle::-1] = np.minimum.accumulate(slopes[middle::-1])
        first, last = np.searchsorted(slopes, [survey.low, survey.high])
        inner = np.arange(max(first - 1, 1), min(last + 2, len(slopes)))
        # Keep a crossing every two deviations of the tilted law, and at each scale of `room`.
        gaps = (s[inner + 1] - s[inner - 1]) / 2
        lengths = np.sqrt((slopes[inner] - slopes[inner - 1]) * gaps)
        distance = np.cumsum(np.maximum(lengths, gaps / room[inner]))
        kept = np.flatnonzero(np.diff(distance // 2, prepend=-1))
        rungs = inner[kept]
        self._crossings, self._levels = s[rungs], survey.values[rungs]
        self._widths = np.fmin(3 * (gaps / lengths)[kept], 1.2 * room[rungs])
        self._switches = np.diff(cost[rungs]) / np.diff(s[rungs])

    def __call__(self, y: qf.Array) -> tuple[qf.Array, qf.Array]:
        rung = np.searchsorted(self._switches, y)
        sums, step = self._sums(y, rung, _STEP, 0.0), np.full(len(y), _STEP)
        value, coarse, size, rounding = sums
        # Halving the step squares the error of the trapezoidal rule.
        for _ in range(12):
            pending = np.flatnonzero(~(np.abs(value - coarse) < 2e-8 * size))
            if not len(pending):
                break
            between = self._sums(y[pending], rung[pending], step[pending[0]], 0.5)
            between[1] = sums[1, pending] = value[pending]
            sums[:, pending] = (sums[:, pending] + between) / 2
            step[pending] /= 2
        change = np.abs(value - coarse)
        error = rounding + np.where(change < 2e-8 * size, change**2 / size, change)
        if not np.all(error < 0.1 * value):
            raise qf.InputError("its Fourier integral does not settle")
        level, shift = self._levels[rung], self._crossings[rung] * y
        log = level - shift + np.log(value / np.pi)
        return log, error / value + EPS * (np.abs(level) + np.abs(shift))

    def _sums(self, y: qf.Array, rung: NDArray[np.intp], step: float, offset: float) -> qf.Array:
        """The rule, that on every other node, the integral of the modulus, and the rounding."""
        slope = self._cumulant.slope
        side = np.zeros(len(y), int) if slope is None else np.where(y > slope, 1, -1)
        sums, active = np.zeros((4, len(y))), np.arange(len(y))
        start, count = 0, 2 * _BLOCK
        while len(active):
            self._terms += count * (len(active) + 200)  # A pass has a fixed cost too.
            if start * step > _LONGEST or self._terms > _MAX_TERMS:
                raise qf.InputError("its characteristic function decays too slowly")
            t = (np.arange(start, start + count) + offset) * step
            paths, path = np.unique(3 * rung[active] + side[active] + 1, return_inverse=True)
            own, lean = paths[:, None] // 3, (paths[:, None] % 3 - 1) * _LEAN
            across, up = self._widths[own] * np.sin(lean), 1j * self._widths[own] * np.cos(lean)
            move = across * (np.cosh(t) - 1) + up * np.sinh(t)
            weights = (across * np.sinh(t) + up * np.cosh(t)) * np.where(t, step, step / 2)
            values = self._cumulant(self._crossings[own] + move)

            terms = (values - self._levels[own])[path] - move[path] * y[active, None]
            np.exp(terms, out=terms)
            terms *= weights[path]
            sizes = np.abs(terms)
            noise = sizes * (2 + np.nan_to_num(np.abs(values), posinf=0.0))[path]
            sums[:, active] += (
                terms.imag.sum(axis=1),
                2 * terms.imag[:, ::2].sum(axis=1),
                sizes.sum(axis=1),
                EPS * noise.sum(axis=1),
            )
            active = active[sizes[:, -6:].max(axis=1) > 1e-17 * sums[2, active]]
            start, count = start + count, _BLOCK
        return sums
