"""What openpyxl does not tell of a workbook that it streams, read from the file's own XML."""

import bisect
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from qframe.tables.source import as_text

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref\s*=\s*[\"']([^\"']+)[\"']")
# A sheet is searched in blocks of this many bytes.
_BLOCK_BYTES = 2**20
# XlsxWriter's mark. In manual mode it does not ask for a calculation, though it made none.
_WRITERS_CALCULATION_ID = "124519"


class Area(NamedTuple):
    """A rectangle of cells, counted from 0, with its last row and column."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def named(cls, reference: str) -> "Area":
        """The area `G2:H3`."""
        from openpyxl.utils import range_boundaries

        left, top, right, bottom = range_boundaries(reference)
        if not (left and top and right and bottom):
            raise ValueError(f"{reference} is no range of cells")
        return cls(top - 1, left - 1, bottom - 1, right - 1)


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the file's writer left its formulas for a spreadsheet to calculate."""
    element = ElementTree.fromstring(archive.read(_workbook_part(archive))).find("{*}calcPr")
    settings = {} if element is None else element.attrib
    return settings.get("fullCalcOnLoad") in ("1", "true") or (
        settings.get("calcOnSave") in ("0", "false")
        and settings.get("calcId") == _WRITERS_CALCULATION_ID
    )


def merged_areas(archive: zipfile.ZipFile, title: str) -> list[Area]:
    """From the top down. They are listed after the cells, so the whole sheet is searched."""
    workbook = _workbook_part(archive)
    sheets = ElementTree.fromstring(archive.read(workbook)).iterfind("{*}sheets/{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
    its_id = next(value for key, value in sheet.items() if key.endswith("}id"))
    areas, rest = [], b""
    with archive.open(_related_part(archive, workbook, "Id", its_id)) as file:
        while block := file.read(_BLOCK_BYTES):
            tags, _, rest = (rest + block).rpartition(b">")
            if b"mergeCell" in tags:
                areas += [Area.named(reference.decode()) for reference in _MERGE.findall(tags)]
    return sorted(areas)


def _workbook_part(archive: zipfile.ZipFile) -> str:
    return _related_part(archive, "", "Type", "officeDocument")


def _related_part(archive: zipfile.ZipFile, part: str, attribute: str, wanted: str) -> str:
    """The part that `part` links to (ECMA-376, part 2), by the last word of a link's attribute."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    link = next(link for link in links if link.attrib[attribute].rpartition("/")[2] == wanted)
    return posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"])).lstrip("/")


def with_labels_from_above(sample: list[list[Any]], areas: list[Area]) -> list[list[Any]]:
    """The first rows as candidates for the header, whose names may be merged with cells above."""
    width = max(map(len, sample), default=0)  # A file leaves out the empty cells that end a row.
    rows = [row + [""] * (width - len(row)) for row in sample]
    for area in areas[: bisect.bisect_left(areas, (len(rows),))]:
        for row in rows[area.top + 1 : area.bottom + 1]:
            _put(row, area.left, _cell(sample[area.top], area.left))
    return rows


def unmerged(
    rows: Iterable[list[Any]], first: int, areas: list[Area], named: Collection[int]
) -> Iterator[list[Any]]:
    """The rows under a header, with each merged area's value in all the cells that show it.

    An area that starts in the header holds no data. Text that starts a row and runs across is a
    heading or a comment, and is not spread. A row with no cell of its own stays empty.

    Args:
        first: The number of the first row, from 0.
        named: The columns that have a header.
    """
    waiting, leftmost = areas[::-1], min(named)
    current: list[tuple[Area, Any, list[int]]] = []
    for number, row in enumerate(rows, first):
        while waiting and waiting[-1].top <= number:
            area = waiting.pop()
            value = _cell(row, area.left) if area.top == number else ""
            is_heading = area.left <= leftmost and isinstance(value, str)
            across = [] if is_heading else [at for at in named if area.left < at <= area.right]
            current.append((area, value, [area.left, *across]))
        current = [merge for merge in current if merge[0].bottom >= number]
        for area, _, _ in current:  # LibreOffice keeps the cells that an area hides.
            hidden = slice(area.left + (area.top == number), area.right + 1)
            row[hidden] = [""] * len(row[hidden])
        if current and any(map(as_text, row)):
            for _, value, places in current:
                for place in places:
                    _put(row, place, value)
        yield row


def _cell(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def _put(row: list[Any], place: int, value: Any) -> None:
    row += [""] * (place + 1 - len(row))
    row[place] = value
