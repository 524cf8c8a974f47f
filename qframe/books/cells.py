"""Questions about whole columns of cells, answered once for each distinct cell."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from qframe.books.plan import combined_codes, groups
from qframe.books.values import factorise
from qframe.books.vocabulary import FALSE_WORDS, TRAILING_NOUNS
from qframe.core.types import Index, Mask
from qframe.registry.names import name_key
from qframe.tables.numbers import Percentage
from qframe.tables.source import Column, as_text, objects
from qframe.tables.table import GAPS

_FRACTION_UNIT = re.compile("[%％]|bp", re.IGNORECASE)
_FIGURES = b"0123456789.,|+-eE "


def word_of(cell: object) -> str:
    """The name key of a cell, and nothing for a gap such as `n/a`. A number keeps its sign."""
    text = as_text(cell).lower()
    if text in GAPS:
        return ""
    if re.fullmatch(r"[-+−]?\d+([.,]0*)?", text):
        return re.sub("[.,].*", "", text).replace("−", "-")
    return re.sub(r"[(),]", "", name_key(text)) if text[0].isalpha() else text


def without_nouns(word: str) -> str:
    """`americanputoption` as `american`."""
    return re.sub(TRAILING_NOUNS, "", word)


def says_nothing(cell: object) -> bool:
    """Whether a cell is empty, a gap or a false flag."""
    return not (word := word_of(cell)) or word in FALSE_WORDS


def mapped(column: Column, change: Callable[[object], object]) -> Column:
    codes, distinct = factorise(column)
    return objects(list(map(change, distinct)))[codes]


def alike(*columns: Column) -> Iterator[tuple[Index, list[object]]]:
    """Each set of rows that agree in all of `columns`, with their cells."""
    parts = list(map(factorise, columns))
    for rows in groups(combined_codes((codes for codes, _ in parts), len(columns[0]))):
        yield rows, [distinct[codes[rows[0]]] for codes, distinct in parts]


def only_figures(column: Column) -> bool:
    """A quick test that no cell has a word, a unit or a currency sign."""
    if column.dtype != object:
        return True
    cells = column.tolist()
    try:
        text = "".join(cells)
    except TypeError:
        if Percentage in set(map(type, cells)):
            return False
        text = "".join(cell for cell in cells if isinstance(cell, str))
    return text.isascii() and not text.encode().translate(None, _FIGURES)


def has_unit(cell: object) -> bool:
    """Whether a cell is in percent or in basis points, by its text or by its format."""
    return isinstance(cell, Percentage) or bool(_FRACTION_UNIT.search(as_text(cell)))


def with_units(column: Column) -> Mask:
    if only_figures(column):
        return np.zeros(len(column), bool)
    return mapped(column, has_unit).astype(bool)


def as_objects(column: Column) -> Column:
    """A copy that takes cells of any type."""
    if column.dtype == object:
        return column.copy()
    return np.where(column == column, column.astype(object), "")
