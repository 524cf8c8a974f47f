"""Remembers the rows that a function gives for points, so that it sees each point once."""

import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qframe.core.types import Array, Index

# The points and the rows that are kept take at most this many bytes.
MEMO_BYTES = 2**28
# The multiplier of Fibonacci hashing, 2**64 over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Memo:
    """Wraps a function from `n` points to shape `(n, k)`. Threads can share it.

    Once full it keeps what it has, which is what the next pass over the same points asks for first.
    A pickled copy starts empty.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._lock = threading.Lock()
        # The sorted hashes of the points, and for each its place in the two tables.
        self._hashes: NDArray[np.uint64] = np.empty(0, np.uint64)
        self._places: Index = np.empty(0, np.intp)
        self._points, self._rows = np.empty((0, 0)), np.empty((0, 0))

    def __reduce__(self) -> tuple[type["Memo"], tuple[Callable[[Array], Array]]]:
        return Memo, (self._function,)

    def column(self, x: Array, index: int) -> Array:
        """`function(x)[:, index]`, for scalars of shape `(n,)` or vectors of shape `(n, d)`."""
        if not len(x):
            return np.empty(0)
        points = _as_rows(x)
        hashes = _hashed(points)
        order = np.argsort(hashes)  # A search for sorted keys stays in the processor's cache.
        values, new = np.empty(len(x)), np.ones(len(x), bool)
        with self._lock:
            if len(self._hashes):
                found = np.minimum(
                    np.searchsorted(self._hashes, hashes[order]), len(self._hashes) - 1
                )
                places = self._places[found]
                values[order] = self._rows[places, index]
                new[order] = (self._points[places] != points[order]).any(axis=1)
        if new.any():
            rows = self._function(x[new])
            values[new] = rows[:, index]
            self.keep(points[new], rows)
        return values

    def keep(self, x: Array, rows: Array) -> None:
        """Remember that `function(x)` is `rows`, if there is room."""
        points = _as_rows(x)
        with self._lock:
            self._insert(_hashed(points), points, rows)

    def _insert(self, hashes: NDArray[np.uint64], points: Array, rows: Array) -> None:
        held, capacity = len(self._hashes), memo_capacity(points.shape[1], rows.shape[1])
        if (total := held + len(points)) > capacity:
            return
        if total > len(self._points):
            size = min(2 * total, capacity)
            self._points = _enlarged(self._points[:held], size, points.shape[1])
            self._rows = _enlarged(self._rows[:held], size, rows.shape[1])
        self._points[held:total], self._rows[held:total] = points, rows
        order = np.argsort(hashes)
        slots = np.searchsorted(self._hashes, hashes[order])
        self._hashes = np.insert(self._hashes, slots, hashes[order])
        self._places = np.insert(self._places, slots, held + order)


def memo_capacity(dimension: int, entries: int) -> int:
    """How many points a `Memo` keeps. Each also takes a hash and a place."""
    return MEMO_BYTES // (8 * (dimension + entries + 2))


def _enlarged(table: Array, size: int, width: int) -> Array:
    larger = np.empty((size, width))
    larger[: len(table)] = table.reshape(len(table), width)
    return larger


def _as_rows(x: Array) -> Array:
    return np.ascontiguousarray(x, float).reshape(len(x), -1)


def _hashed(points: Array) -> NDArray[np.uint64]:
    hashes = np.zeros(len(points), np.uint64)
    for bits in points.view(np.uint64).T:
        hashes = (hashes ^ bits) * _MIXER
        hashes ^= hashes >> np.uint64(32)
    return hashes
