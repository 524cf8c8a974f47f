"""Where to fit the log density, and what to do about a peak at 0. All of it is heuristic."""

import numpy as np

import qframe as qf
from qframe_fourier.chebyshev import LogDensityFit
from qframe_fourier.cumulant import Cumulant, TailBounds, chernoff_range

# The bulk lies between Chernoff's bounds at this depth: one deviation each way for a normal law.
_BULK_DEPTH = 0.5
# The panels next to its middle are an eighth of it. From there they double.
_DOUBLING_EDGES = (2.0 ** np.arange(60) - 1) / 8
# A gap is left around a peak at 0, so narrow that all of it rounds to one price.
_GAP = 1e-17
# Panels grow from the gap in this ratio, and replace the others within this share of the bulk.
_EDGES_IN_GAPS = 2.5 ** np.arange(70)
_NEAR_PEAK = 1 / 16
# Above this, the mass in the gap is best known as what the panels leave. Below, that is noise.
_LEAST_RESIDUAL_MASS = 1e-9
# Floors that keep a division and a logarithm finite.
_LEAST_EXPONENT, _LEAST_MASS = 1e-12, 1e-300


def first_panels(cumulant: Cumulant, bounds: TailBounds) -> tuple[qf.Array, qf.Array, float]:
    """The panels' left and right ends, and the half-width of any gap left around a peak at 0."""
    start, stop = chernoff_range(bounds.s, bounds.values, _BULK_DEPTH)
    distances = (stop - start) * _DOUBLING_EDGES
    knots = np.r_[(start + stop) / 2 + np.r_[-distances, distances], cumulant.landmarks()]
    gap = 0.0
    if cumulant.peaked:
        gap = _GAP * min(1.0, bounds.high - bounds.low)
        distances = gap * _EDGES_IN_GAPS
        knots = np.r_[knots[np.abs(knots) > _NEAR_PEAK * (stop - start)], -distances, distances]
    low, high = (0.0 if abs(end) < gap else end for end in (bounds.low, bounds.high))
    edges = np.unique(np.clip(knots, low, high))
    outside_gap = (edges[:-1] >= gap) | (edges[1:] <= -gap) | (gap == 0)
    return edges[:-1][outside_gap], edges[1:][outside_gap], gap


def with_peak(fitted: LogDensityFit, gap: float, mass_outside: float) -> LogDensityFit:
    """Fill the part of the gap that lies in the support with the mass of the peak."""
    # Under a power law `|y|**a`, the gap holds `gap * density(gap) / (1 + a)` on each side.
    near, far = fitted.density(np.array([-gap, gap, -2 * gap, 2 * gap])).reshape(2, 2).sum(axis=1)
    mass = float(near * gap / max(1 + np.log2(far / near), _LEAST_EXPONENT))
    mass = 1 - mass_outside if mass > _LEAST_RESIDUAL_MASS else float(np.fmax(mass, _LEAST_MASS))
    left = -gap if fitted.left[0] < 0 else 0.0
    right = gap if fitted.right[-1] > 0 else 0.0
    return fitted.with_flat_panel(left, right, mass)
