"""The optimal grid of weighted points on a line, by dynamic programming.

Each cell of an optimal grid is a run of consecutive points. A partition is held as its `cuts`: the
increasing indices, from 0 to the number of points, at which runs start or end.
"""

from collections.abc import Callable

import numpy as np

from qframe.core.types import Array, Index

# The programme cuts only between bins. With this many a cell, that costs about 0.1% of distortion.
_BINS_A_CELL = 24
# This many bins are cheap whatever the size.
_LEAST_BINS = 1024
# A cut is looked for within this many cells of where greedy splitting puts it.
_BAND = 128
# Heuristic: runs within this factor of the largest distortion are split in the same round.
_SPLIT_TOGETHER = 3
# Lloyd's iteration ends on a finite set, but rounding could make it cycle.
_MAX_SWEEPS = 5000
# Keeps a run whose mass is lost in the running sums from dividing by 0.
_LEAST_MASS = 1e-300


@np.errstate(all="ignore")
def optimal_centres(values: Array, weights: Array, size: int) -> Array:
    """A stationary grid close to the global optimum, for increasing `values`."""
    if size >= len(values):
        return values.copy()
    runs = _Runs(values, weights)

    # Greedy splitting gives a rough partition. Carried further, it gives the bins.
    greedy = runs.split(np.array([0, len(values)]), size)
    bins = runs.split(greedy, min(len(values), max(_LEAST_BINS, _BINS_A_CELL * size)))
    cuts = bins[_best_cuts(runs.sums[:, bins], guide=np.searchsorted(bins, greedy))]

    # Lloyd's iteration frees the cuts from the bins: quickly at first, and then to full accuracy.
    _, cuts = _lloyd(runs, runs.means, cuts)
    centres, cuts = _lloyd(runs, runs.exact_means, cuts)
    return np.asarray(np.clip(centres + runs.origin, values[cuts[:-1]], values[cuts[1:] - 1]))


class _Runs:
    """Gives the moments of any run of the points at once.

    Attributes:
        origin: The median.
        values: The points, less `origin`.
        sums: Running sums of `weights * values**k`, with a row for each of `k` = 0, 1, 2.
    """

    def __init__(self, values: Array, weights: Array) -> None:
        # Summing outwards from the median keeps a far outlier from drowning the bulk.
        middle = int(np.searchsorted(np.cumsum(weights), weights.sum() / 2))
        self.origin = values[middle]
        self.values = y = values - self.origin
        self._weights = weights
        self.sums = np.zeros((3, len(y) + 1))
        for row, term in zip(self.sums, (weights, weights * y, weights * y * y), strict=True):
            np.cumsum(term[middle:], out=row[middle + 1 :])
            row[:middle] = -np.cumsum(term[:middle][::-1])[::-1]

    def means(self, cuts: Index) -> Array:
        """The mean of each run, from the running sums."""
        mass, first = np.diff(self.sums[:2, cuts])
        low, high = self.values[cuts[:-1]], self.values[cuts[1:] - 1]
        return np.asarray(np.fmin(np.fmax(first / mass, low), high))

    def exact_means(self, cuts: Index) -> Array:
        """Running sums lose weights that are tiny beside the total; sums by run do not."""
        mass = np.add.reduceat(self._weights, cuts[:-1])
        first = np.add.reduceat(self._weights * self.values, cuts[:-1])
        return np.asarray(np.clip(first / mass, self.values[cuts[:-1]], self.values[cuts[1:] - 1]))

    def split(self, cuts: Index, count: int) -> Index:
        """Split the runs of largest distortion at their means, until there are `count`."""
        for _ in range(count):  # Each round adds a run at least.
            if (missing := count + 1 - len(cuts)) <= 0:
                break
            distortion = np.maximum(_distortion(np.diff(self.sums[:, cuts])), 0)
            priority = np.where(np.diff(cuts) > 1, distortion, -1)  # One point cannot be split.
            large = int(np.sum(priority >= priority.max() / _SPLIT_TOGETHER))
            worst = np.argsort(-priority)[: min(missing, large)]
            new = np.searchsorted(self.values, self.means(cuts)[worst], side="right")
            cuts = np.union1d(cuts, np.clip(new, cuts[worst] + 1, cuts[worst + 1] - 1))
        return cuts


def _distortion(moments: Array) -> Array:
    """The weighted sum of squares about the mean, from the moments of orders 0, 1 and 2."""
    return np.asarray(moments[2] - moments[1] ** 2 / np.maximum(moments[0], _LEAST_MASS))


def _best_cuts(sums: Array, guide: Index) -> list[int]:
    """The partition of least distortion with as many runs as `guide`, and cuts near its cuts.

    With `D(k, j)` the least distortion of the first `j` bins in `k` runs, Bellman's equation is
    `D(k, j) = min over i of D(k - 1, i) + distortion(i, j)`.
    """
    size, last = len(guide) - 1, sums.shape[1] - 1
    starts, costs, choices = np.array([0]), np.zeros(1), []
    for k in range(1, size + 1):
        first_end = last if k == size else max(k, guide[max(k - _BAND, 0)])
        ends = np.arange(first_end, min(last - size + k, guide[min(k + _BAND, size)]) + 1)
        costs, best = _bellman_step(sums, starts, costs, ends)
        choices.append((first_end, starts[best].astype(np.int32)))
        starts = ends

    cuts = [last]
    for first_end, best_start in reversed(choices):
        cuts.append(int(best_start[cuts[-1] - first_end]))
    return cuts[::-1]


def _bellman_step(sums: Array, starts: Index, costs: Array, ends: Index) -> tuple[Array, Index]:
    """For each end, the least cost over the starts of its last run, and that start's place.

    The best start never moves left as the end moves right. So, by divide and conquer, the middle
    end is solved first, and each later end searches only between its solved neighbours' starts.
    """
    count = len(ends)
    least, best = np.empty(count), np.empty(count + 2, np.intp)  # `best` has a bound at each end.
    best[0], best[-1] = 0, len(starts) - 1
    for level in reversed(range(count.bit_length())):
        stride = 1 << level
        rows = np.arange(stride, count + 1, 2 * stride)
        end = ends[rows - 1]
        high = np.minimum(best[np.minimum(rows + stride, count + 1)], end - 1 - starts[0])
        low = np.minimum(best[rows - stride], high)

        # The candidates of all these ends, from `low` to `high`, are laid out in one array.
        lengths = high - low + 1
        first = np.cumsum(lengths) - lengths
        place = np.arange(lengths.sum()) + np.repeat(low - first, lengths)
        moments = np.repeat(sums[:, end], lengths, axis=1) - sums.take(place + starts[0], axis=1)
        total = costs[place] + _distortion(moments)

        least[rows - 1] = lowest = np.minimum.reduceat(total, first)
        ties = np.flatnonzero(total == np.repeat(lowest, lengths))
        best[rows] = place[ties[np.searchsorted(ties, first)]]
    return least, best[1:-1]


def _lloyd(runs: _Runs, means: Callable[[Index], Array], cuts: Index) -> tuple[Array, Index]:
    """Cut half way between the `means` until nothing moves. Return the means and the cuts."""
    size = len(cuts) - 1
    for _ in range(_MAX_SWEEPS):
        centres = means(cuts)
        inner = np.searchsorted(runs.values, (centres[1:] + centres[:-1]) / 2, side="right")
        # A run that has emptied is made up for by splitting another.
        moved = runs.split(np.unique(np.concatenate([[0], inner, [len(runs.values)]])), size)
        if np.array_equal(moved, cuts):
            break
        cuts = moved
    return centres, cuts
