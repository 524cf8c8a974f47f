"""Orders in which normal draws can build a Brownian path.

Each maps independent standard normals, one row a date, to others: the path's steps in date order,
each divided by its deviation. The map is orthogonal, so it changes no law. It changes what the
first draws decide, and those are the coordinates in which Sobol points are most even. See
Glasserman, Monte Carlo Methods in Financial Engineering (2004), section 3.1.

Principal components are left out: the default rotates the draws to the payoff's own axes, which
does as well.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qframe.core.types import Array, Index

# Takes the draws, of shape (dates, paths), and the dates.
Ordering: TypeAlias = Callable[[Array, Array], Array]


def date_order(z: Array, times: Array) -> Array:
    """A draw a step. It suits a sum of functions of the steps, such as a cliquet."""
    return z


def brownian_bridge(z: Array, times: Array) -> Array:
    """The last date first, and then the middle of each gap. It suits averages and extremes."""
    t, w = np.append(0.0, times)[:, None], np.zeros((len(times) + 1, z.shape[1]))
    w[-1], used = np.sqrt(t[-1]) * z[0], 1
    for left, middle, right in _halvings(len(times)):
        share = (t[middle] - t[left]) / (t[right] - t[left])
        deviation = np.sqrt(share * (t[right] - t[middle]))
        w[middle] = (
            w[left] + share * (w[right] - w[left]) + deviation * z[used : used + len(middle)]
        )
        used += len(middle)
    return np.asarray(np.diff(w, axis=0) / np.sqrt(np.diff(t, axis=0)))


@functools.lru_cache(maxsize=8)
def _halvings(dates: int) -> list[tuple[Index, Index, Index]]:
    """For each level of the bridge: the left end, middle and right end of its gaps. 0 is today."""
    levels, known = [], np.array([0, dates])
    while (gaps := np.diff(known) > 1).any():
        left, right = known[:-1][gaps], known[1:][gaps]
        levels.append((left, (left + right) // 2, right))
        known = np.union1d(known, levels[-1][1])
    return levels
