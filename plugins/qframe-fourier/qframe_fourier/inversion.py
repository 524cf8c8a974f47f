"""Fourier inversion that keeps the density's relative accuracy, however far out in a tail.

The density is the integral of `exp(K(s) - s y) / (2πi)` up any path through the strip. On a path
that crosses the real axis near the saddle point, where `K'(s) = y`, little cancels. Where `K`
allows it, the path is a hyperbola that leans to the side on which `exp(-s y)` decays, so that a
slowly decaying characteristic function costs only the logarithm of its range:

    s(t) = crossing + width * (sin(lean) * (cosh(t) - 1) + i cos(lean) * sinh(t)).

By symmetry the density is the imaginary part of the integral over `t > 0`, over π. The integrand is
analytic, so the trapezoidal rule in `t` converges geometrically.
"""

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.cumulant import EPS, Complex, Cumulant, Index, TailBounds

# Half way between upright and the π/4 at which a normal law's integrand stops decaying.
_LEAN = np.pi / 8
_LEANS = np.array([-_LEAN, 0.0, _LEAN])
_LEFT, _UPRIGHT, _RIGHT = range(3)
# Heuristics for the paths. One crosses every two deviations of the tilted law. Its width is three
# standard deviations of the integrand, or little more than the distance to a singularity.
_CROSSING_SPACING = 2
_WIDTH_IN_DEVIATIONS, _WIDTH_IN_ROOM = 3, 1.2

_FIRST_STEP = 0.055
_MAX_HALVINGS = 12
# Halving the step squares the rule's relative error, so after a change this small it is rounding.
_SETTLED = 2e-8
# A density known to less than one digit is refused at once.
_MAX_RELATIVE_ERROR = 0.1

# Nodes are added in blocks, until the last few terms are negligible beside the sum of the moduli.
_FIRST_BLOCK, _BLOCK = 80, 32
_LAST_TERMS = slice(-6, None)
_NEGLIGIBLE = 1e-17
# Limits on `t`, and on the work for one table, in which a block costs as much as 200 more points.
_LONGEST = 64.0
_MAX_TERMS = 40_000_000
_OVERHEAD_IN_POINTS = 200


@attrs.frozen(eq=False)
class _Paths:
    """Where each path crosses the real axis, `K` there, and its width.

    Path `k` serves the `y` between `switches[k - 1]` and `switches[k]`.
    """

    crossings: qf.Array
    levels: qf.Array
    widths: qf.Array
    switches: qf.Array


def _choose_paths(cumulant: Cumulant, bounds: TailBounds) -> _Paths:
    """A few paths, such that one is near the saddle point of every `y` within `bounds`."""
    s, (left, right) = bounds.s, cumulant.strip
    room = np.minimum(s - left, right - s)
    # A logarithmic barrier keeps paths away from a weak singularity, which the saddle point hugs.
    barred = bounds.values - np.log((s - left) / -left) - np.log((right - s) / right)

    # Its slope at `s` is the `y` whose saddle point that is. Rounding must not make it fall.
    slopes = np.diff(barred) / np.diff(s)
    middle = int(np.argmin(np.abs(slopes - (bounds.low + bounds.high) / 2)))
    slopes[middle:] = np.maximum.accumulate(slopes[middle:])
    slopes[middle::-1] = np.minimum.accumulate(slopes[middle::-1])
    first, last = np.searchsorted(slopes, [bounds.low, bounds.high])
    candidates = np.arange(max(first - 1, 1), min(last + 2, len(slopes)))

    # Thin them out, measuring distance in deviations, `sqrt(K'') ds`, or in shares of `room`.
    ds = (s[candidates + 1] - s[candidates - 1]) / 2
    deviations = np.sqrt((slopes[candidates] - slopes[candidates - 1]) * ds)
    distance = np.cumsum(np.maximum(deviations, ds / room[candidates]))
    kept = np.flatnonzero(np.diff(distance // _CROSSING_SPACING, prepend=-1))
    chosen = candidates[kept]
    return _Paths(
        crossings=s[chosen],
        levels=bounds.values[chosen],
        widths=np.fmin(
            _WIDTH_IN_DEVIATIONS * (ds / deviations)[kept], _WIDTH_IN_ROOM * room[chosen]
        ),
        switches=np.diff(barred[chosen]) / np.diff(s[chosen]),
    )


class Inversion:
    """Gives the log density and its error. Nearby points share a path, and the values of `K`."""

    def __init__(self, cumulant: Cumulant, bounds: TailBounds) -> None:
        self._cumulant, self._paths = cumulant, _choose_paths(cumulant, bounds)
        self._terms_spent = 0

    def __call__(self, y: qf.Array) -> tuple[qf.Array, qf.Array]:
        path, step = np.searchsorted(self._paths.switches, y), _FIRST_STEP
        value, coarser, modulus, rounding = self._trapezoid(y, path, step, offset=0.0)

        # Halve the step, by adding the midpoints, where the rule has not settled.
        for _ in range(_MAX_HALVINGS):
            pending = np.flatnonzero(~(np.abs(value - coarser) < _SETTLED * modulus))
            if not len(pending):
                break
            midpoints = self._trapezoid(y[pending], path[pending], step, offset=0.5)
            coarser[pending] = value[pending]
            for total, row in (value, 0), (modulus, 2), (rounding, 3):
                total[pending] = (total[pending] + midpoints[row]) / 2
            step /= 2

        change = np.abs(value - coarser)
        error = rounding + np.where(change < _SETTLED * modulus, change**2 / modulus, change)
        if not np.all(error < _MAX_RELATIVE_ERROR * value):
            raise qf.InputError("its Fourier integral does not settle")

        # Put back the integrand's size at the crossing, which was divided out.
        level, tilt = self._paths.levels[path], self._paths.crossings[path] * y
        log_density = level - tilt + np.log(value / np.pi)
        return log_density, error / value + EPS * (np.abs(level) + np.abs(tilt))

    def _trapezoid(self, y: qf.Array, path: Index, step: float, offset: float) -> qf.Array:
        """Sums over the nodes `t = (n + offset) * step`, with a column for each `y`.

        The rows are the rule, the rule on every other node, the integral of the modulus, and the
        rounding error.
        """
        drift = self._cumulant.drift
        lean = np.full(len(y), _UPRIGHT) if drift is None else np.where(y > drift, _RIGHT, _LEFT)
        contour = len(_LEANS) * path + lean
        sums, active = np.zeros((4, len(y))), np.arange(len(y))
        start, count = 0, _FIRST_BLOCK
        while len(active):
            self._terms_spent += count * (len(active) + _OVERHEAD_IN_POINTS)
            if start * step > _LONGEST or self._terms_spent > _MAX_TERMS:
                raise qf.InputError("its characteristic function decays too slowly")
            t = (np.arange(start, start + count) + offset) * step
            terms, ulps = self._terms(y[active], contour[active], t, step)
            moduli = np.abs(terms)
            sums[:, active] += (
                terms.imag.sum(axis=1),
                2 * terms.imag[:, ::2].sum(axis=1),
                moduli.sum(axis=1),
                EPS * (moduli * ulps).sum(axis=1),
            )
            active = active[moduli[:, _LAST_TERMS].max(axis=1) > _NEGLIGIBLE * sums[2, active]]
            start, count = start + count, _BLOCK
        return sums

    def _terms(
        self, y: qf.Array, contour: Index, t: qf.Array, step: float
    ) -> tuple[Complex, qf.Array]:
        """The rule's terms, with a row for each `y` and a column for each `t`; and their ulps."""
        # `K` is the dear part, and is evaluated once on each distinct contour.
        distinct, row = np.unique(contour, return_inverse=True)
        path, lean = np.divmod(distinct[:, None], len(_LEANS))
        width, angle = self._paths.widths[path], _LEANS[lean]
        across, up = width * np.sin(angle), 1j * width * np.cos(angle)
        from_crossing = across * (np.cosh(t) - 1) + up * np.sinh(t)
        weights = (across * np.sinh(t) + up * np.cosh(t)) * np.where(t, step, step / 2)
        values = self._cumulant(self._paths.crossings[path] + from_crossing)

        terms = (values - self._paths.levels[path])[row] - from_crossing[row] * y[:, None]
        np.exp(terms, out=terms)
        terms *= weights[row]
        # `exp` turns the absolute rounding of `K` into a relative error, beside its own.
        return terms, (2 + np.where(np.isfinite(values), np.abs(values), 0.0))[row]
