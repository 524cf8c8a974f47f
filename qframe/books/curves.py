"""Reads the curves of a book, from cells and from the tables that they name."""

import contextlib
import functools
import re
from pathlib import Path

import attrs
import numpy as np

from qframe.books.curve_tables import curve_of, prefixed, read_curve_table, read_pillar
from qframe.books.suspects import LOGNORMAL_MODELS
from qframe.books.values import CellReader, Content, factorise, items_of
from qframe.core.batch import batch_shape
from qframe.core.errors import InputError
from qframe.models.curves import VOL, Curve, CurveSpec
from qframe.registry.names import snake_case
from qframe.tables.hints import Hints, hinting
from qframe.tables.source import Column, as_text

# The time may be a date with a time of day, so the last colon counts. `C:\` starts a path.
_PILLAR = re.compile(r"(?P<time>.*):(?P<value>[^:\\/]*)")
_FILE_NAME = re.compile(r"\.[a-z]{3,7}$", re.IGNORECASE)
# Cells whose curves are remembered for one book. Tables are all remembered.
_CACHED_CELLS = 4096
# Heuristic: a curve of Black vols that stays above this is in percent.
_LARGEST_VOL = 3
SEMICOLON_FOR_ONE_ASSET = (
    "; stands between assets, but the row has one asset. Join the pillars of a curve by |, as in "
    "1Y:0.02|2Y:0.03."
)


def looks_like_curve(cell: object) -> bool:
    """Whether a cell starts with a pillar, or names a table."""
    text = as_text(cell)
    return bool(re.match(r"[^|:]+: *[-+\d.,]+%? *(\||$)", text) or _FILE_NAME.search(text))


def _refuse_percentages(vols: Curve | list[Curve | float]) -> None:
    for curve in vols if isinstance(vols, list) else [vols]:
        if isinstance(curve, Curve) and (vol := curve.values.min()) > _LARGEST_VOL:
            raise InputError(f"{vol:g} would be a vol of {vol:.0%}. Write it as {vol:g}%.")


class CurveReader:
    """Reads the curves of one book, each of them once."""

    def __init__(self, reader: CellReader, hints: Hints) -> None:
        self._reader, self._hints = reader, hints
        self._tables: dict[tuple[Path, bool], Curve | str] = {}
        self._cell = functools.lru_cache(_CACHED_CELLS)(self._read_cell)

    def column(self, cells: Column, owner: str, name: str, spec: CurveSpec) -> Content:
        """The cells of the field `name`. Any that is not numbers is tried as curves."""
        numbers = self._reader.column(cells, time=False)
        if not numbers.errors:
            return Content(numbers)
        codes, curves = np.zeros(len(cells), np.intp), list[object]([None])
        unread = np.fromiter(numbers.errors, np.intp)
        places, distinct = factorise(cells[unread])
        found, causes = np.zeros(len(distinct), np.intp), {}
        for place, cell in enumerate(distinct):
            try:
                if (given := self._curves_in(cell, spec.power != VOL.power)) is not None:
                    if spec.power == VOL.power and snake_case(owner) in LOGNORMAL_MODELS:
                        _refuse_percentages(given)
                    curves.append(spec.other_form(owner, name, given))
                    found[place] = len(curves) - 1
            except InputError as error:
                causes[place] = str(error).removeprefix(f"{owner}: ")
                if ";" in as_text(cell) and not spec.per_asset:
                    causes[place] = SEMICOLON_FOR_ONE_ASSET
        codes[unread] = found[places]
        left = codes[unread] == 0
        errors = {
            cell: causes.get(place, numbers.errors[cell])
            for cell, place in zip(unread[left].tolist(), places[left].tolist(), strict=True)
        }
        return Content(attrs.evolve(numbers, errors=errors), codes, curves)

    def _curves_in(self, cell: object, of_rates: bool) -> Curve | list[Curve | float] | None:
        if not isinstance(cell, Curve):
            return self._cell("|".join(map(as_text, items_of(cell))), of_rates)
        if batch_shape(cell):
            raise InputError("a cell takes one Curve, not a batch of them.")
        return cell

    def _read_cell(self, text: str, of_rates: bool) -> Curve | list[Curve | float] | None:
        """A curve; or a curve or a number for each asset; or `None` if it looks like neither."""
        has_pillars = any(_PILLAR.fullmatch(item) for item in re.split("[|;]", text))
        assets = [part.strip() for part in re.split(";" if has_pillars else "[|;]", text)]
        if not (has_pillars or any(map(self._names_a_table, assets))):
            return None
        entries = [self._entry(asset, of_rates) for asset in assets]
        return entries[0] if len(entries) == 1 and isinstance(entries[0], Curve) else entries

    def _names_a_table(self, text: str) -> bool:
        with contextlib.suppress(InputError):
            return bool(_FILE_NAME.search(text)) or self._reader.path(text).is_file()
        return False

    def _entry(self, text: str, of_rates: bool) -> Curve | float:
        items = [item.strip() for item in text.split("|")]
        if len(items) == 1 and not _PILLAR.fullmatch(text):
            if self._names_a_table(text):
                return self._table(self._reader.path(text), of_rates)
            return self._reader.numbers.read(text, vector=True)
        pillars = []
        for number, item in enumerate(items, 1):
            with prefixed(f"pillar {number}: "):
                if not (parts := _PILLAR.fullmatch(item)):
                    raise InputError(f"{item[:60]!r} is not a time and a value, such as 6M:0.02.")
                time, value = map(str.strip, parts.groups())
                pillars.append(read_pillar(self._reader, time, value, vector=True))
        return curve_of(pillars, of_rates=of_rates)

    def _table(self, path: Path, of_rates: bool) -> Curve:
        if (key := (path, of_rates)) not in self._tables:
            try:
                with hinting(self._hints):
                    self._tables[key] = read_curve_table(path, self._reader, of_rates=of_rates)
            except InputError as error:
                self._tables[key] = str(error)
        if isinstance(curve := self._tables[key], str):
            raise InputError(curve)
        return curve
