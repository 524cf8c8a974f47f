"""Chooses each row's product from its exercise style, its barrier and its flags."""

import enum
import re
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from qframe.books.cells import alike, as_objects, mapped, says_nothing, without_nouns, word_of
from qframe.books.desk_headers import Term, barrier_in_header
from qframe.books.plan import Plan
from qframe.books.units import Spots
from qframe.books.values import CellReader, items_of
from qframe.books.vocabulary import (
    BARRIER_KINDS,
    FALSE_WORDS,
    FREQUENCIES,
    NO_STYLES,
    STYLES,
    TERMS,
    TRUE_WORDS,
    UNPRICED,
)
from qframe.core.errors import InputError
from qframe.tables.source import Column, as_text

_WAY_OUT = "If it does not count, keep the column unread with --carry (carry= in Python)."
_STYLES = "european", "american", "bermudan"
_NOT_EUROPEAN = "not European"
_LEVEL_FIELDS = {"down": "lower_barrier", "up": "upper_barrier"}


class _Level(enum.Enum):
    """Stands for a barrier's level, so that rows with different levels are decided together."""

    BELOW_SPOT = "down"
    ABOVE_SPOT = "up"
    UNPLACED = ""
    ZERO = "zero"


_Stated = Sequence[tuple[Term, object]]


@attrs.define
class _Choice:
    """The cells that a row's terms amount to, the column of each of its barriers, and warnings."""

    cells: dict[str, str] = attrs.field(factory=dict)
    levels: dict[str, Term] = attrs.field(factory=dict)
    notes: list[str] = attrs.field(factory=list)


def read_terms(
    cells: dict[str, Column],
    terms: dict[Term, Column],
    spots: Spots,
    reader: CellReader,
    plan: Plan,
) -> None:
    """Rewrite `product` and the fields of a barrier in `cells`, or refuse the row."""
    summaries = {}
    for term, column in terms.items():
        if term.role == "barrier":
            terms[term] = spots.resolve(column, term.header, in_percent=bool(term.unit))
            summaries[term] = _without_levels(terms[term], spots, reader)
            if _is_flag(term, terms):
                summaries[term][mapped(column, word_of) == "1"] = "yes"
        elif term.role == "exercises":
            summaries[term] = mapped(column, _kind_of_schedule)
        elif term.key == "european":
            # Here a false flag does say something, though not which style the row has.
            summaries[term] = mapped(column, _spelt_out)
        elif term.role in ("style", "unpriced"):
            summaries[term] = column
    if not summaries:
        return
    blank = np.full(len(cells["product"]), "", object)
    named = [cells.get(field, blank) for field in ("product", "payoff", "model")]
    written: dict[str, Column] = {}
    for rows, row in alike(*named, *summaries.values()):
        stated = [(t, c) for t, c in zip(summaries, row[3:], strict=True) if not says_nothing(c)]
        try:
            choice = _choose(list(map(word_of, row[:3])), stated)
        except InputError as error:
            plan.refuse(rows, str(error))
            continue
        for note in choice.notes:
            plan.warn(rows, note)
        levels = {field: terms[term][rows] for field, term in choice.levels.items()}
        for field, value in (choice.cells | levels).items():
            if field not in written:
                written[field] = as_objects(cells.get(field, blank))
            written[field][rows] = value
    cells.update(written)


def _is_flag(term: Term, terms: Collection[Term]) -> bool:
    """Whether a 1 in a barrier's column means yes, as it does under `KO` or beside `KO level`."""
    if re.search("level|price|trigger|(lower|upper)barrier", term.key):
        return False
    beside_level = any(other.role == "barrier" and "level" in other.key for other in terms)
    return beside_level or "barrier" not in term.key or "flag" in term.header.lower()


def _spelt_out(cell: object) -> object:
    return _NOT_EUROPEAN if word_of(cell) in FALSE_WORDS else cell


def _kind_of_schedule(cell: object) -> str:
    if says_nothing(cell):
        return ""
    return "several" if len(items_of(cell)) > 1 or word_of(cell) in FREQUENCIES else "one"


def _without_levels(column: Column, spots: Spots, reader: CellReader) -> Column:
    numbers, summary = reader.column(column, time=False), as_objects(column)
    if numbers.lengths.any():
        levels = numbers.singles()
        summary[numbers.lengths > 0] = _Level.UNPLACED
        summary[levels < spots.levels] = _Level.BELOW_SPOT
        summary[levels > spots.levels] = _Level.ABOVE_SPOT
        summary[levels == 0] = _Level.ZERO
    return summary


def _choose(names: list[str], stated: _Stated) -> _Choice:
    """`names` are those of the row's product, payoff and model."""
    product, choice = names[0], _Choice()
    for term, cell in stated:
        if term.role == "unpriced" and not _repeats_a_class(term.key, names):
            raise InputError(
                f"{term.header} is {as_text(cell)[:60]!r}, but qframe cannot price that term from "
                f"a flag. {_WAY_OUT}"
            )
    named = [(term, cell) for term, cell in stated if term.role == "style"]
    wanted = _styles([pair for pair in named if pair[1] != _NOT_EUROPEAN], names, choice)
    styles = wanted.keys() & {*_STYLES} | {product} & {*_STYLES}
    for term, cell in stated:
        if term.role == "exercises" and (cell == "several" or not (styles or product)):
            if "european" in wanted:
                raise InputError(f"{wanted['european']}, but {term.header} has several dates.")
            wanted["bermudan"] = f"{term.header} is filled"
    barriers = [(term, cell) for term, cell in stated if term.role == "barrier"]
    if _read_barrier(barriers, choice, is_named=product == "barrier"):
        wanted["barrier"] = f"{barriers[0][0].header} is filled"
    if len(styles) > 1:
        causes = [wanted.get(style, f"product is {style}") for style in sorted(styles)]
        raise InputError(f"{' and '.join(causes)}, which disagree.")
    wanted.pop("european", None)
    for term, cell in named:
        if cell == _NOT_EUROPEAN and not wanted and product in ("", "european", "vanilla"):
            raise InputError(f"{term.header} is false, but the row does not say which style it is.")
    if product not in ("", "european", "vanilla"):
        if not wanted.keys() - {product}:
            return choice
        wanted.setdefault(product, f"product is {product}")
    if len(wanted) > 1:
        causes = [cause for _, cause in sorted(wanted.items())]
        raise InputError(f"{' and '.join(causes)}: qframe cannot price both together. {_WAY_OUT}")
    if wanted:
        choice.cells["product"] = next(iter(wanted))
    return choice


def _repeats_a_class(word: str, names: list[str]) -> bool:
    """Whether a word only repeats the row's classes, as `Digital` does beside a digital call."""
    spellings = ("digital", "binary") if word in ("digital", "binary") else (word,)
    return len(word) > 2 and any(spelling in name for spelling in spellings for name in names)


def _styles(stated: _Stated, names: list[str], choice: _Choice) -> dict[str, str]:
    """The products that the columns of styles ask for, each with the words that do."""
    wanted = {}
    for term, cell in stated:
        word, cause = word_of(cell), f"{term.header} is {as_text(cell)[:60]!r}"
        is_flag = term.key in STYLES and word in TRUE_WORDS
        style = STYLES.get(term.key if is_flag else without_nouns(word))
        if term.key.startswith(("asian", "averag")):
            style = {"a": "arithmetic", "g": "geometric"}.get(word, style)
        if style is None:
            if word in NO_STYLES or _repeats_a_class(without_nouns(word), names):
                continue
            if without_nouns(word) in UNPRICED:
                raise InputError(f"{cause}, but qframe cannot price that from a word. {_WAY_OUT}")
            if term.key in TERMS["style"].possible.split():  # `Type` may hold anything.
                choice.notes.append(f"{cause}, which is not read.")
                continue
            raise InputError(
                f"{cause}, which is not known. Styles are European, American, Bermudan and Asian. "
                f"{_WAY_OUT}"
            )
        if style in ("arithmetic", "geometric"):
            choice.cells["average"], style = style, "asian"
        if style != "vanilla":
            wanted[style] = cause
    return wanted


def _read_barrier(stated: _Stated, choice: _Choice, *, is_named: bool) -> bool:
    """Whether the row has a barrier. If so, put its knock and its levels in `choice`."""
    words = [(t, c) for t, c in stated if not isinstance(c, _Level) and word_of(c) != "vanilla"]
    levels = {term: cell for term, cell in stated if isinstance(cell, _Level)}
    kinds = [_kind(term, cell) for term, cell in words]
    directions = {direction for direction, _ in kinds} - {""}
    # Systems write 0 for no barrier. But a rate can have a lower barrier there, so a 0 counts in a
    # row that asks for a barrier and has no other, or that may have two.
    if nonzero := {term for term, level in levels.items() if level is not _Level.ZERO}:
        lower = {t for t in levels if barrier_in_header(t.key) == ("down", "")}
        kept = nonzero if directions == {"up"} else nonzero | lower
        levels = {term: level for term, level in levels.items() if term in kept}
    elif not (words or (is_named and levels)):
        return False
    own = {term: barrier_in_header(term.key) or ("", "") for term in levels}
    knocks = {knock for _, knock in (*kinds, *own.values())} - {""}
    headers = " and ".join(term.header for term in list(levels) or dict(words))
    if not levels:
        raise InputError(f"{headers} is filled, but the barrier has no level.")
    if len(knocks) > 1:
        raise InputError(f"{headers}: a barrier that knocks both in and out cannot be priced.")
    if not knocks and not (is_named and all(direction for direction, _ in own.values())):
        raise InputError(
            f"{headers} is filled, but the row does not say whether it knocks in or out. Give it "
            "a barrier type, such as up-and-out."
        )
    choice.cells["knock"] = next(iter(knocks), "out")
    single = next(iter(directions - {"double"}), "") if len(levels) == 1 else ""
    for term, level in levels.items():
        if (field := _LEVEL_FIELDS.get(own[term][0] or single or level.value)) is None:
            raise InputError(f"{term.header}: the row does not say whether it is up or down.")
        if choice.levels.setdefault(field, term) != term:
            raise InputError(f"{headers} both give the {field}.")
    sides = {side for side, field in _LEVEL_FIELDS.items() if field in choice.levels}
    if directions and sides != ({"up", "down"} if "double" in directions else directions):
        raise InputError(
            f"the barrier's type is {' and '.join(sorted(directions))}, but the row gives "
            f"{' and '.join(choice.levels)}."
        )
    return True


def _kind(term: Term, cell: object) -> tuple[str, str]:
    """The direction and the knock that a cell of words states, together with its header."""
    word, header = word_of(cell), barrier_in_header(term.key) or ("", "")
    kind = ("", "") if word in TRUE_WORDS else BARRIER_KINDS.get(without_nouns(word))
    if kind is None:
        raise InputError(
            f"{term.header}: {as_text(cell)[:60]!r} is not known. A barrier has a level, and a "
            f"type such as up-and-out. {_WAY_OUT}"
        )
    return kind[0] or header[0], kind[1] or header[1]
