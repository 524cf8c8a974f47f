"""The optimal grid of weighted points on a line, by dynamic programming."""

import numpy as np

from qframe.core.types import Array, Index

# The programme cuts only between bins. With this many a cell, that costs about 0.1% of distortion.
_BINS_A_CELL = 24
# A cut is looked for within this many cells of where greedy splitting puts it.
_BAND = 128


class _Sums:
    """Running sums, which give the moments of any run `[i, j)` of the points at once."""

    def __init__(self, values: Array, weights: Array) -> None:
        # Summing outwards from the median keeps a far outlier from drowning the bulk.
        middle = int(np.searchsorted(np.cumsum(weights), weights.sum() / 2))
        self.origin = values[middle]
        self.values = y = values - self.origin
        self.sums = np.zeros((3, len(y) + 1))
        for row, term in zip(self.sums, (weights, weights * y, weights * y * y), strict=True):
            np.cumsum(term[middle:], out=row[middle + 1 :])
            row[:middle] = -np.cumsum(term[:middle][::-1])[::-1]

    def means(self, cuts: Index) -> Array:
        mass, first = np.diff(self.sums[:2, cuts])
        low, high = self.values[cuts[:-1]], self.values[cuts[1:] - 1]
        return np.asarray(np.fmin(np.fmax(first / mass, low), high))

    def split(self, cuts: Index, count: int) -> Index:
        """Split the runs of largest distortion at their means, until there are `count`."""
        while (missing := count + 1 - len(cuts)) > 0:
            cost = np.where(
                np.diff(cuts) > 1, np.maximum(_cost(np.diff(self.sums[:, cuts])), 0), -1
            )
            worst = np.argsort(-cost)[: min(missing, int(np.sum(cost >= cost.max() / 3)))]
            new = np.searchsorted(self.values, self.means(cuts)[worst], side="right")
            cuts = np.union1d(cuts, np.clip(new, cuts[worst] + 1, cuts[worst + 1] - 1))
        return cuts


def _cost(moments: Array) -> Array:
    return np.asarray(moments[2] - moments[1] ** 2 / np.maximum(moments[0], 1e-300))


def _layer(sums: Array, starts: Index, costs: Array, ends: Index) -> tuple[Array, Index]:
    """For each end, the least cost over the starts of its last run, and that start's place.

    The best start never moves left as the end moves right, so the ends are solved by halving.
    """
    count = len(ends)
    least, best = np.empty(count), np.empty(count + 2, np.intp)
    best[0], best[-1] = 0, len(starts) - 1
    stride = 1 << (count.bit_length() - 1)
    while stride:
        rows = np.arange(stride, count + 1, 2 * stride)
        end = ends[rows - 1]
        high = np.minimum(best[np.minimum(rows + stride, count + 1)], end - 1 - starts[0])
        low = np.minimum(best[rows - stride], high)
        lengths = high - low + 1
        first = np.cumsum(lengths) - lengths
        place = np.arange(lengths.sum()) + np.repeat(low - first, lengths)
        moments = np.repeat(sums[:, end], lengths, axis=1) - sums.take(place + starts[0], axis=1)
        total = costs[place] + _cost(moments)
        least[rows - 1] = lowest = np.minimum.reduceat(total, first)
        ties = np.flatnonzero(total == np.repeat(lowest, lengths))
        best[rows] = place[ties[np.searchsorted(ties, first)]]
        stride //= 2
    return least, best[1:-1]


@np.errstate(all="ignore")
def optimal_centres(values: Array, weights: Array, size: int) -> Array:
    """A stationary grid close to the global optimum, for increasing `values`."""
    if size >= len(values):
        return values
    data = _Sums(values, weights)
    greedy = data.split(np.array([0, len(values)]), size)
    bins = data.split(greedy, min(len(values), max(1024, _BINS_A_CELL * size)))
    guide, sums, last = np.searchsorted(bins, greedy), data.sums[:, bins], len(bins) - 1
    starts, costs, trail = np.array([0]), np.zeros(1), []
    for k in range(1, size + 1):
        low = last if k == size else max(k, guide[max(k - _BAND, 0)])
        ends = np.arange(low, min(last - size + k, guide[min(k + _BAND, size)]) + 1)
        costs, best = _layer(sums, starts, costs, ends)
        trail.append((low, starts[best].astype(np.int32)))
        starts = ends
    chosen = [last]
    for low, previous in reversed(trail):
        chosen.append(int(previous[chosen[-1] - low]))

    def exact_means(cuts: Index) -> Array:
        """Running sums lose weights that are tiny beside the total; sums by cell do not."""
        mass, first = (
            np.add.reduceat(terms, cuts[:-1]) for terms in (weights, weights * data.values)
        )
        return np.asarray(np.clip(first / mass, data.values[cuts[:-1]], data.values[cuts[1:] - 1]))

    cuts = bins[chosen[::-1]]
    for means in data.means, exact_means:
        for _ in range(5000):  # Lloyd's iteration, which ends on a finite set.
            centres = means(cuts)
            inner = np.searchsorted(data.values, (centres[1:] + centres[:-1]) / 2, side="right")
            moved = data.split(np.unique(np.concatenate([[0], inner, [len(values)]])), size)
            if np.array_equal(moved, cuts):
                break
            cuts = moved
    return np.asarray(np.clip(centres + data.origin, values[cuts[:-1]], values[cuts[1:] - 1]))
