"""The logarithm of a density as one Chebyshev series a panel. A few panels span all of a tail."""

import attrs
import numpy as np
from numpy.polynomial import chebyshev

import qframe as qf
from qframe_fourier.cumulant import EPS, Index, LogDensity

_SIZE = 28
_NODES = chebyshev.chebpts1(_SIZE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _SIZE - 1))
# A panel whose series has not decayed is cut into this many.
_PIECES = 3
_MAX_PANELS = 4000
# A series has converged when its last coefficients are this close to the noise of its values.
_TOLERANCE = 3e-14
_LAST = slice(-3, None)
# Heuristic: it has also converged if it has levelled off not far above that noise, that is, if the
# coefficients before the last are less than 8 times larger.
_BEFORE_LAST = slice(-9, -3)
_PLATEAU_DECAY = 8
_PLATEAU_ABOVE_NOISE = 300
# The error in last coefficients. On a plateau, those left out add up instead of dying away.
_SAFETY, _PLATEAU_SAFETY = 2, 8


@attrs.frozen(eq=False)
class LogDensityFit:
    """One entry a panel, in order. `error` is that of the logarithm, so the density's relative."""

    left: qf.Array
    right: qf.Array
    series: qf.Array
    error: qf.Array

    def __call__(self, panel: Index, y: qf.Array) -> qf.Array:
        """The log density at `y`, whose last axis runs along `panel`."""
        left, right = self.left[panel], self.right[panel]
        t = 2 * (y - left) / (right - left) - 1
        # Clenshaw's recurrence. Written in place, it takes half as long as NumPy's `chebval`.
        series, twice = self.series.take(panel, axis=1), 2 * t
        current, later, product = np.zeros((3, *t.shape))
        for coefficient in series[:0:-1]:
            np.subtract(np.multiply(twice, current, out=product), later, out=later)
            later += coefficient
            current, later = later, current
        return np.asarray(t * current - later + series[0])

    def density(self, y: qf.Array) -> qf.Array:
        """The density at a list of points, which is 0 beyond the panels."""
        panel = np.minimum(np.searchsorted(self.right, y), len(self.left) - 1)
        return np.where((y >= self.left[0]) & (y <= self.right[-1]), np.exp(self(panel, y)), 0.0)

    def with_flat_panel(self, left: float, right: float, mass: float) -> "LogDensityFit":
        """Fill a gap between the panels with `mass`, spread evenly."""
        series = np.zeros(_SIZE)
        series[0] = np.log(mass / (right - left))
        place = int(np.searchsorted(self.left, left))
        return LogDensityFit(
            np.insert(self.left, place, left),
            np.insert(self.right, place, right),
            np.insert(self.series, place, series, axis=1),
            np.insert(self.error, place, 0.0),
        )


def fit(log_density: LogDensity, left: qf.Array, right: qf.Array) -> LogDensityFit:
    """Split the panels until each series has decayed to the noise of its values."""
    accepted, tried = [], 0
    while len(left):
        if (tried := tried + len(left)) > _MAX_PANELS:
            raise qf.InputError("its density is too rough to tabulate")
        series, noise = _interpolate(log_density, left, right)
        last = np.abs(series[_LAST]).max(axis=0)
        before_last = np.abs(series[_BEFORE_LAST]).max(axis=0)
        plateau = (before_last < _PLATEAU_DECAY * last) & (last < _PLATEAU_ABOVE_NOISE * noise)
        good = (last < _TOLERANCE + noise) | plateau
        error = noise + np.where(plateau, _PLATEAU_SAFETY, _SAFETY) * last
        accepted.append((left[good], right[good], series[:, good], error[good]))
        cuts = np.linspace(left[~good], right[~good], _PIECES + 1)
        left, right = cuts[:-1].ravel(), cuts[1:].ravel()
    columns = [np.concatenate(parts, axis=-1) for parts in zip(*accepted, strict=True)]
    order = np.argsort(columns[0])
    return LogDensityFit(*(column[..., order] for column in columns))


def _interpolate(
    log_density: LogDensity, left: qf.Array, right: qf.Array
) -> tuple[qf.Array, qf.Array]:
    """The series on each panel, and the noise of the values behind it."""
    y = left + (right - left) * (1 + _NODES[:, None]) / 2
    values, errors = (part.reshape(y.shape) for part in log_density(y.ravel()))
    mean = values.mean(axis=0)  # Taken out, so that its rounding stays in the first coefficient.
    series = _TO_SERIES @ (values - mean)
    series[0] += mean
    # The nodes are rounded too, which moves the values by their slope.
    jitter = np.abs(y).max(axis=0) * np.ptp(values, axis=0) / (right - left)
    return series, errors.max(axis=0) + EPS * (np.abs(values).max(axis=0) + jitter)
