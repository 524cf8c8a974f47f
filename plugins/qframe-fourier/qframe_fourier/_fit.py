"""The logarithm of a density as one Chebyshev series a panel. A few panels span all of a tail."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

import qframe as qf
from qframe_fourier._cumulant import EPS, LogDensity

_SIZE = 22
_NODES = chebyshev.chebpts1(_SIZE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _SIZE - 1))
_MAX_PANELS = 4000


class Fit(NamedTuple):
    """One entry a panel, in order. `error` is that of the logarithm, so the density's relative."""

    left: qf.Array
    right: qf.Array
    series: qf.Array
    error: qf.Array

    def __call__(self, panel: NDArray[np.intp], y: qf.Array) -> qf.Array:
        """The log density at `y`, whose last axis runs along `panel`."""
        left, right = self.left[panel], self.right[panel]
        t = 2 * (y - left) / (right - left) - 1
        return np.asarray(chebyshev.chebval(t, self.series[:, panel], tensor=False))


def fit(log_density: LogDensity, left: qf.Array, right: qf.Array) -> Fit:
    """Split the panels until each series has decayed to the noise of its values."""
    done, spent = [], 0
    while len(left):
        if (spent := spent + len(left)) > _MAX_PANELS:
            raise qf.InputError("its density is too rough to tabulate")
        y = left + (right - left) * (1 + _NODES[:, None]) / 2
        values, noise = (part.reshape(y.shape) for part in log_density(y.ravel()))
        middle = values.mean(axis=0)
        series = _TO_SERIES @ (values - middle)
        series[0] += middle
        # The nodes are rounded too, which moves the values by their slope.
        jitter = np.abs(y).max(axis=0) * np.ptp(values, axis=0) / (right - left)
        floor = noise.max(axis=0) + EPS * (np.abs(values).max(axis=0) + jitter)
        rest, earlier = np.abs(series[-3:]).max(axis=0), np.abs(series[-9:-3]).max(axis=0)
        flat = (earlier < 8 * rest) & (rest < 300 * floor)
        good = (rest < 3e-14 + floor) | flat
        error = floor + np.where(flat, 8, 2) * rest
        done.append((left[good], right[good], series[:, good], error[good]))
        cuts = np.linspace(left[~good], right[~good], 4)
        left, right = cuts[:-1].ravel(), cuts[1:].ravel()
    columns = [np.concatenate(parts, axis=-1) for parts in zip(*done, strict=True)]
    order = np.argsort(columns[0])
    return Fit(*(column[..., order] for column in columns))
