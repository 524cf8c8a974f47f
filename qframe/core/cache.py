"""A cache that threads can share, bounded by the bytes that it holds."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from qframe.core.fields import fingerprint

T = TypeVar("T")
# A rough allowance for the Python objects of one entry, so that tiny values count too.
_ENTRY_BYTES = 2048


def _bytes(key: object) -> int:
    if isinstance(key, tuple):
        return sum(map(_bytes, key))
    return len(key) if isinstance(key, bytes) else 0


class Cache(Generic[T]):
    """Keeps the most recently used values, keyed by the contents of frozen objects."""

    def __init__(self, limit: int, size_of: Callable[[T], int]) -> None:
        self._limit = limit
        self._size_of = size_of
        self._entries: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
        self._held = 0
        self._lock = threading.Lock()

    def get(self, subject: object, build: Callable[[], T]) -> T:
        """Return the value for `subject`, built if need be. A mutable subject is never cached."""
        try:
            key = fingerprint(subject)
        except TypeError:
            return build()
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        # Built outside the lock: two threads may do the work twice, but none waits for another.
        value = build()
        size = self._size_of(value) + _bytes(key) + _ENTRY_BYTES
        with self._lock:
            if key not in self._entries and size <= self._limit:
                self._entries[key] = value, size
                self._held += size
                while self._held > self._limit:
                    self._held -= self._entries.popitem(last=False)[1][1]
        return value

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._held = 0
