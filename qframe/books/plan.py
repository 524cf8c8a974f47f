"""What is to be done with a chunk of a book, and the grouping of its rows."""

from collections.abc import Iterable

import attrs
import numpy as np

from qframe.books.recipe import Batch
from qframe.core.types import Array, Index
from qframe.tables.source import Column

# Larger codes are renumbered, so that their products neither overflow nor leave the fast sort.
_MAX_SPARSE_CODE = 2**15


@attrs.define(eq=False)
class Plan:
    """What is to be done with a chunk. Rows that are `refused` are in no batch.

    Attributes:
        quantity: The signed number of units of each row, if the book has positions.
        currencies: The currency of each row, if the book states any.
    """

    refused: dict[int, str]
    batches: list[Batch] = attrs.field(factory=list)
    notes: dict[int, list[str]] = attrs.field(factory=dict)
    quantity: Array | None = None
    currencies: Column | None = None

    def refuse(self, rows: Iterable[int], message: str) -> None:
        for row in rows:
            self.refused.setdefault(int(row), message)

    def warn(self, rows: Iterable[int], message: str) -> None:
        for row in rows:
            self.notes.setdefault(int(row), []).append(message)

    def not_refused(self, rows: Index) -> Index:
        """The positions in `rows` of those not refused."""
        if not self.refused:
            return np.arange(len(rows))
        return np.flatnonzero([row not in self.refused for row in rows.tolist()])


def combined_codes(codes: Iterable[Index], count: int) -> Index:
    """One code for each combination of codes."""
    joined = np.zeros(count, np.intp)
    for code in codes:
        if count and code.min() != (top := code.max()):
            joined = joined * (top + 1) + code
            if joined.max() > _MAX_SPARSE_CODE:
                joined = np.unique(joined, return_inverse=True)[1]
    return joined


def groups(codes: Index) -> list[Index]:
    """The indices of each code."""
    if not codes.any():
        return [np.arange(len(codes))] if len(codes) else []
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
