"""Numbers as people write them."""

import collections
import decimal
import functools
import itertools
import re
import reprlib
from collections.abc import Iterator
from numbers import Real

from qframe.core.errors import InputError
from qframe.tables.hints import HINTS
from qframe.tables.source import Column, Source, UnsavedFormula, objects

_TIDY = str.maketrans(
    {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789.,+-%"}  # Their full-width forms.
    | dict.fromkeys("−–‒‑", "-")
    | dict.fromkeys("\u00a0\u2009\u202f'’", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff$€£¥", "")
)
_NUMBER = re.compile(r"([-+]?) ?([\d.,][\d., ]*?)(e[-+]?\d{1,4})? ?(%|bps?)?", re.IGNORECASE)
_SPACED = re.compile(r"[1-9]\d{0,2}( \d{3})+([.,]\d*)?")
_BODIES = {
    ".": re.compile(r"(?=\.?\d)(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    ",": re.compile(r"(?=,?\d)(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
# The decimal mark is voted on by this many rows at a time, and this many entries of each vector.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 256, 20
# Heuristic: points must outnumber commas by this much for the commas to count as typing errors.
_POINT_MAJORITY = 10
# Longer than any float written in full, and short enough for the patterns to stay quick.
_LONGEST_NUMBER = 400


class Percentage(float):
    """A number that a spreadsheet shows in percent. It differs from the same bare number."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Percentage) and float(self) == float(other)

    def __hash__(self) -> int:
        return hash((float(self), "%"))


def without_formats(column: Column) -> Column:
    """With each `Percentage` as the plain number that it is to a user."""
    if column.dtype != object or Percentage not in set(map(type, cells := column.tolist())):
        return column
    return objects([float(cell) if isinstance(cell, Percentage) else cell for cell in cells])


def _readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark with which it makes sense."""
    text = text.translate(_TIDY).strip()
    if text[:1] + text[-1:] == "()":
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if len(text) > _LONGEST_NUMBER or not (match := _NUMBER.fullmatch(text)):
        return {}
    sign, body, exponent, unit = match.groups("")
    ungrouped = exponent or unit or " " in body
    body = body.replace(" ", "") if _SPACED.fullmatch(body) else body
    power = int(exponent[1:] or 0) - (2 if unit == "%" else 4 if unit else 0)
    readings = {}
    for mark, other in (".,", ",."):
        if _BODIES[mark].fullmatch(body) and not (ungrouped and other in body and mark not in body):
            readings[mark] = float(f"{sign}{body.replace(other, '').replace(mark, '.')}e{power}")
    return readings


class NumberReader:
    """Reads the numbers of one table. Where `1,234` could be either, the rest of it decides.

    Vectors are judged apart from single numbers: to a spreadsheet they are text, which it saves as
    it was typed, whatever its own decimal mark.
    """

    def __init__(self, source: Source | None = None, mark: str | None = None) -> None:
        if mark not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {mark!r}.")
        self._source, self._mark = source, mark
        self._votes = functools.cache(self._count)

    def plain_mark(self, *, vector: bool) -> str | None:
        """The mark under which a cell with no other mark can be read without further checks."""
        if self._mark:
            return self._mark
        text = self._source is not None and self._source.delimiter
        votes = self._votes(False, bool(text))
        if vector and votes[","]:
            return next(iter(marks)) if len(marks := self._votes(True, True)) == 1 else None
        if not votes and text == ";":
            return next(iter(marks)) if len(marks := self._votes(True, True)) == 1 else None
        # A few commas among points are slips; more of them leave the matter open.
        if votes["."] >= votes[","] * (1 if text == "," else _POINT_MAJORITY):
            return "."
        return None if votes["."] else ","

    def read(self, cell: object, *, vector: bool = False) -> float:
        if isinstance(cell, Real | decimal.Decimal) and not isinstance(cell, bool):
            try:
                return float(cell)
            except OverflowError:
                raise InputError(f"{reprlib.repr(cell)} is too large.") from None
        if isinstance(cell, str) and re.fullmatch(r"\s*[-+]?inf(inity)?\s*", cell.lower()):
            return float(cell)
        readings, shown = _readings(cell) if isinstance(cell, str) else {}, reprlib.repr(cell)
        if not readings:
            unsaved = f" {UnsavedFormula.CAUSE}" if str(cell).startswith("=") else ""
            raise InputError(f"{shown} is not a number.{unsaved}")
        if len(set(readings.values())) > 1:
            return readings[self._settle(str(cell), vector)]
        if "." not in readings and not vector and self.plain_mark(vector=False) == ".":
            others = ", but the other numbers have points" * (self._source is not None)
            raise InputError(
                f"{shown} has a decimal comma{others}. "
                "Write it with a point, or join the values of a vector by |."
            )
        return next(iter(readings.values()))

    def _settle(self, cell: str, vector: bool) -> str:
        mark = self._mark or self.plain_mark(vector=vector)
        if "," in cell and not self._mark:
            votes = self._votes(vector, True) or self._votes(not vector, True)
            mark = next(iter(votes)) if len(votes) == 1 else None
        if (mark := mark or HINTS.get().decimal) is None:
            raise InputError(
                f"{cell!r} may have a decimal mark or a thousands separator, and the rest of the "
                "file does not tell. Settle it with --decimal point or --decimal comma "
                "(decimal= in Python)."
            )
        return mark

    def _count(self, vector: bool, search: bool) -> collections.Counter[str]:
        """How many cells make sense under one mark only, in the first rows that have any."""
        for cells in itertools.islice(self._samples(), None if search else 1):
            items = (
                i
                for c in cells
                if ("|" in c) == vector
                for i in c.split("|", _SAMPLE_ENTRIES)[:_SAMPLE_ENTRIES]
            )
            readings = (_readings(item) for item in items if "." in item or "," in item)
            if votes := collections.Counter(m for one in readings if len(one) == 1 for m in one):
                return votes
        return collections.Counter()

    def _samples(self) -> Iterator[list[str]]:
        for chunk in self._source.chunks() if self._source else ():
            columns = [column for column in chunk.columns if column.dtype == object]
            for start in range(0, len(chunk.lines), _SAMPLE_ROWS):
                parts = (column[start : start + _SAMPLE_ROWS] for column in columns)
                yield [cell for part in parts for cell in part if isinstance(cell, str)]
