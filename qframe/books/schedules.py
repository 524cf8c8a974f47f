"""Turns a frequency, such as `monthly`, into the times of a schedule."""

import math
import re

import numpy as np

from qframe.books.cells import alike, as_objects, mapped, only_figures, word_of
from qframe.books.plan import Plan
from qframe.books.values import CellReader
from qframe.books.vocabulary import FREQUENCIES, MONITORING, TRADING_DAYS
from qframe.core.errors import InputError
from qframe.tables.dates import tenor
from qframe.tables.source import Column, as_text

# Forty years of trading days. More dates than this come of a wrong maturity.
_MAX_DATES = 40 * TRADING_DAYS
# A first period shorter than this share of the others is rounding.
_ROUNDING = 1e-6
_OF_FREQUENCIES, _OF_TIMES = "freq|monitoring$|barrierobservation$", "dates|times|schedule"


def read_schedule(
    column: Column,
    field: str,
    key: str,
    maturities: Column,
    reader: CellReader,
    plan: Plan,
    *,
    lenient: bool = False,
) -> Column:
    """The cells of `field`, whose header has the name key `key`, as times.

    A lone tenor that may be one time or a frequency is refused. If `lenient`, it is one time, with
    a warning.
    """
    if only_figures(column) and not re.search(_OF_FREQUENCIES, key):
        return column
    rows = np.flatnonzero(mapped(column, lambda cell: _may_be_frequency(cell, key)).astype(bool))
    years = reader.column(maturities[rows], time=True).singles()
    times = as_objects(column)
    # A row with a faulty maturity is refused for that.
    times[rows], rows, years = "", rows[years >= 0], years[years >= 0]
    for members, (cell, maturity) in alike(column[rows], years):
        assert isinstance(maturity, float)
        try:
            schedule, note = _schedule(cell, field, key, maturity, lenient)
        except InputError as error:
            plan.refuse(rows[members], f"{field}: {error}")
            continue
        holder = np.empty(1, object)
        holder[0] = schedule
        times[rows[members]] = holder
        plan.warn(rows[members] if note else (), note)
    return times


def _may_be_frequency(cell: object, key: str) -> bool:
    word, text = word_of(cell), as_text(cell)
    is_count = bool(re.search(_OF_FREQUENCIES, key)) and word.isdigit()
    return is_count or word in FREQUENCIES or word in MONITORING or tenor(text) is not None


def _schedule(
    cell: object, field: str, key: str, maturity: float, lenient: bool
) -> tuple[object, str]:
    """A cell of times, and a note for the row."""
    word, text = word_of(cell), as_text(cell)
    if word in MONITORING:
        if MONITORING[word] == "maturity":
            return maturity, ""
        if field != "observations":
            raise InputError(f"{text!r} cannot be priced. List the times, or write daily.")
        return "", ""
    if not (step := FREQUENCIES.get(word) or tenor(text)):
        raise InputError(f"{text!r} is no frequency. Write one such as monthly, or list the times.")
    if word not in FREQUENCIES and not re.search(_OF_FREQUENCIES, key):
        if re.search(_OF_TIMES, key) or step >= maturity * (1 - _ROUNDING):
            return cell, ""
        advice = f"Write a frequency as a word, such as monthly, and one time as {step:.6g}."
        if lenient:
            return cell, f"{field} is read as one time, not as every {text}. {advice}"
        raise InputError(f"{text!r} may be one time or a frequency. {advice}")
    if (count := max(1, math.ceil(min(maturity / step, _MAX_DATES + 1) - _ROUNDING))) > _MAX_DATES:
        raise InputError(f"{text!r} gives over {_MAX_DATES:,} dates in {maturity:g} years.")
    note = f"{field} are daily, taken as {TRADING_DAYS} a year." * word.startswith("daily")
    return tuple((maturity - step * np.arange(count)[::-1]).tolist()), note
