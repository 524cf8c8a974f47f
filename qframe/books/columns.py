"""Decides which columns of a book are fields, and which are carried to the output."""

import contextlib
import functools
import re
import warnings
from collections.abc import Collection, Iterable
from typing import NamedTuple

import attrs

from qframe.books import dividends
from qframe.books.cells import word_of
from qframe.books.desk_headers import (
    Samples,
    Term,
    add_desk_fields,
    declared_headers,
    find_terms,
    payoff_column,
)
from qframe.books.schema import Field, fields_of, prefix_under
from qframe.books.spelling import meaning, misspelt, related_field
from qframe.books.values import factorise, items_of
from qframe.books.vocabulary import (
    DESK_SYNONYMS,
    EX_DATES,
    POSSIBLE_PAYOFFS,
    UNREAD,
    Unit,
)
from qframe.core.errors import InputError, QFrameWarning, suggest
from qframe.registry.names import name_key
from qframe.registry.registry import Registry, built_in
from qframe.tables.source import Source

_CHOICES = {"product": "product", "model": "model", "method": "method", "payoff": "payoff"}
_TRADE_COLUMNS = "product", "model", "payoff", "underlying_payoff"
_GENERAL = _CHOICES | dict.fromkeys(("id", "quantity", "tol"), "")
# A column with more distinct names than this does not name classes, and each look-up is slow.
_MAX_NAMES = 1000
# Books of other products have columns such as `Rebate` for their own ends. So these fields are read
# as terms, in the rows whose product has them.
_READ_AS_TERMS = (
    "exercises", "lower_barrier", "upper_barrier", "knock", "rebate", "observations", "touched",
)  # fmt: skip
_ALSO_CARRIED = {*DESK_SYNONYMS, *POSSIBLE_PAYOFFS}
POSITION_ROLES = (
    "side", "lots", "multiplier", "currency", "pair", "notional", "size", "action", "other side",
)  # fmt: skip


class SharedSchedule(NamedTuple):
    """A column of `exercises` or `observations` that is also a field of a plugin's class.

    Attributes:
        key: The name key of its header.
        holds_times: The plugin annotates the field as times.
    """

    key: str
    holds_times: bool


@attrs.frozen
class Columns:
    """The roles of a book's columns, which are given by their places in the header.

    Attributes:
        known: Each field that the book could fill, with the kind of class it names, if any.
        places: The column of each field that has one.
        numeric: The known fields that hold real numbers of a product, a model or a payoff.
        terms: The columns that change a trade's value, and are no field's own.
        units: The unit that a header states, by its place.
        words: The other words that a plugin declares for the cells of a field.
        schedules: The schedules that a plugin shares with a built-in product, by field.
    """

    known: dict[str, str]
    places: dict[str, int]
    carried: list[int]
    numeric: frozenset[str]
    terms: tuple[Term, ...] = ()
    units: dict[int, Unit] = attrs.field(factory=dict)
    words: dict[str, dict[str, object]] = attrs.field(factory=dict)
    schedules: dict[str, SharedSchedule] = attrs.field(factory=dict)

    def stating(self, *roles: str) -> list[Term]:
        return [term for term in self.terms if term.role in roles]

    @property
    def valued(self) -> bool:
        """Whether the rows are positions, and so have a value."""
        return "quantity" in self.places or bool(self.stating("side", "lots", "multiplier"))

    @property
    def read_places(self) -> set[int]:
        terms = (term.place for term in self.terms if term.role not in UNREAD)
        return {*self.places.values(), *terms}


def _fields(classes: Iterable[type], column: str) -> dict[str, str]:
    prefix = prefix_under(column)
    return {prefix + field.name: field.kind for cls in classes for field in fields_of(cls)}


def _numeric_fields(classes: Iterable[type], column: str) -> set[str]:
    prefix = prefix_under(column)
    fields = (field for cls in classes for field in fields_of(cls))
    return {prefix + field.name for field in fields if field.spec and not field.spec.integer}


@functools.cache
def _built_in_numeric_fields() -> frozenset[str]:
    classes = {column: built_in(_CHOICES.get(column, "payoff")) for column in _TRADE_COLUMNS}
    return frozenset(
        name for column in classes for name in _numeric_fields(classes[column], column)
    )


@functools.cache
def _built_in_fields(*columns: str) -> dict[str, str]:
    fields = dict(_GENERAL)
    for column in columns:
        fields |= _fields(built_in(_CHOICES.get(column, "payoff")), column)
    return {field: kind for field, kind in fields.items() if field not in _READ_AS_TERMS}


def _trade_fields() -> dict[str, str]:
    return _built_in_fields(*_TRADE_COLUMNS)


def usual_keys() -> frozenset[str]:
    """The name keys by which a book's header is told from its title rows."""
    return frozenset(map(name_key, _trade_fields()))


def find_columns(name: str, source: Source, registry: Registry, carry: Collection[str]) -> Columns:
    """Only the plugins that the book names count, so installing one changes no other book."""
    headers, carried_keys = source.headers, set(map(name_key, carry))
    keys = {name_key(header): place for place, header in enumerate(headers)}
    for column in carry:
        if name_key(column) not in keys:
            raise InputError(
                f"{name}: has no column {column!r} to carry. {suggest(column, headers)}"
            )
    keys = {key: place for key, place in keys.items() if key not in carried_keys}
    samples = Samples(source)
    payoff_place, no_payoffs = payoff_column(keys, samples)
    likely, looked_up, declared = dict(_trade_fields()), set[str](), dict[str, Field]()
    numeric = _built_in_numeric_fields()
    while True:
        known = _built_in_fields("method") | likely
        places = _match(keys, known, declared)
        places |= {} if payoff_place is None else {"payoff": payoff_place}
        choices = {field: places[field] for field in places.keys() - looked_up if known[field]}
        if not choices or keys.keys() <= set(map(name_key, known)) - {"size"}:
            break
        looked_up |= choices.keys()
        for column, classes in _named(source, choices, known, registry).items():
            likely |= _fields(classes, column)
            for cls in classes.difference(built_in(known[column])):
                declared |= {prefix_under(column) + field.name: field for field in fields_of(cls)}
            if known[column] != "method":
                numeric |= _numeric_fields(classes, column)

    if not places.keys() & {"payoff", "product"}:
        shown = ", ".join(headers)[:300]
        raise InputError(f"{name}: has no column 'payoff'. Its header reads: {shown}.")
    own = {place for place in places.values() if name_key(headers[place]) not in _ALSO_CARRIED}
    idle_dates = _place_dividend_dates(keys, places, own)
    own -= idle_dates
    keys = {key: place for key, place in keys.items() if place not in idle_dates}
    for field in _READ_AS_TERMS:
        if field not in declared:
            places.pop(field, None)
    if not places.keys() & {"method", "quantity"} and "size" not in declared:
        own.discard(places.pop("size", -1))  # Without a method, it is the size of the position.
    terms = find_terms(headers, keys, places, samples)
    taken = {*places.values(), *(term.place for term in terms)}
    unread = {key: place for key, place in keys.items() if place not in taken}
    units = add_desk_fields(headers, unread, places, terms, numeric.intersection(known), declared)
    taken = {*places.values(), *(term.place for term in terms)}
    unread = {key: place for key, place in unread.items() if place not in taken}
    for key, place in unread.items():
        if key not in no_payoffs and key != "size":
            _refuse_lookalike(name, headers, key, place, places, likely)
    _warn_of_unread(name, source, unread, places, likely)
    terms += [
        Term(f"like {field}", place, headers[place], key)
        for key, place in unread.items()
        if (field := related_field(key)) and field not in places
    ]
    terms += [
        Term("dividend dates", place, headers[place], name_key(headers[place]))
        for place in sorted(idle_dates)
    ]
    if any(term.role in ("style", "barrier", "exercises") for term in terms):
        known |= dict.fromkeys(_READ_AS_TERMS, "")
    words = {
        column: {word_of(word): cell for word, cell in field.words}
        for column, field in declared.items()
        if field.words and column in places
    }
    schedules: dict[str, SharedSchedule] = {
        field: SharedSchedule(name_key(headers[places[field]]), declared[field].time)
        for field in ("exercises", "observations")
        if field in places
    }
    carried = sorted(set(range(len(headers))) - own)
    return Columns(
        known, places, carried, numeric.intersection(known), tuple(terms), units, words, schedules
    )


def _place_dividend_dates(keys: dict[str, int], places: dict[str, int], own: set[int]) -> set[int]:
    """Settle in `places` which column holds the dividends' times. Return those only carried.

    Beside cash amounts, an ex-date is their time. Beside a yield alone, dates under a desk's header
    are usually for information. Their rows get a warning, since the "yield" may be cash.
    """
    ex_dates = {place for key, place in keys.items() if re.fullmatch(EX_DATES, key)}
    if dividends.AMOUNTS in places:
        if len(ex_dates) == 1 and not ex_dates & own:
            places.setdefault(dividends.TIMES, *ex_dates)
        return set()
    if "dividend" not in places or name_key(dividends.TIMES) in keys:
        return set()
    idle = ex_dates - own
    if dividends.TIMES in places:
        idle.add(places.pop(dividends.TIMES))
    return idle


def _warn_of_unread(
    name: str, source: Source, keys: dict[str, int], places: dict[str, int], likely: Collection[str]
) -> None:
    """Name what may have been meant for a field that has no column, and so takes its default."""
    absent = {name_key(field): field for field in likely if field not in {"id", *places}}
    messages = [
        f"{label!r} stands outside the table, and is not read. To set {field}, give it a column."
        for label in dict.fromkeys(source.outside)
        if (field := absent.get(meaning(key := name_key(label)) or key))
    ]
    messages += [
        f"the column {source.headers[place]!r} is not read, so {field} is 0. If it holds that, "
        f"rename it {field!r}; if not, --carry (carry= in Python) silences this."
        for key, place in keys.items()
        if place not in places.values() and (field := absent.get(related_field(key)))
    ]
    for message in messages:
        warnings.warn(f"{name}: {message}", QFrameWarning, stacklevel=5)


def _match(
    keys: dict[str, int], known: Collection[str], declared: dict[str, Field]
) -> dict[str, int]:
    other_headers = declared_headers(declared)
    fields = {name_key(field): field for field in known}
    places = {field: keys[name_key(field)] for field in known if name_key(field) in keys}
    for key, place in keys.items():
        if key not in fields and (field := other_headers.get(key, fields.get(meaning(key) or ""))):
            places.setdefault(field, place)
    return places


def _named(
    source: Source, choices: dict[str, int], kinds: dict[str, str], registry: Registry
) -> dict[str, set[type]]:
    """The classes that these columns name, anywhere in the book."""
    names: dict[str, set[str]] = {column: set() for column in choices}
    for chunk in source.chunks():
        for column, place in choices.items():
            for cell in factorise(chunk.columns[place])[1]:
                names[column].update(map(str, items_of(cell)))
    classes: dict[str, set[type]] = {column: set() for column in choices}
    for column, its_names in names.items():
        for its_name in sorted(its_names)[:_MAX_NAMES]:
            with contextlib.suppress(InputError):  # Its rows will say so.
                classes[column].add(registry.get(kinds[column], its_name))
    return classes


def _refuse_lookalike(
    name: str,
    headers: list[str],
    key: str,
    place: int,
    places: dict[str, int],
    likely: Collection[str],
) -> None:
    fields = {name_key(field): field for field in likely}
    header, way_out = (
        headers[place],
        f"or keep it with --carry {headers[place]!r} (carry= in Python).",
    )
    if (field := fields.get(meaning(key) or "")) in places:
        rival = headers[places[field]]
        # Beside a column `payoff`, one called `type` is something else.
        if (
            name_key(rival) not in fields
            or key[:3] == name_key(field)[:3]
            or field in dividends.COLUMNS
        ):
            raise InputError(
                f"{name}: the columns {rival!r} and {header!r} both mean {field}. "
                f"Remove the second, {way_out}"
            )
        return
    field = fields.get(misspelt(key, fields) or "")
    if field in dividends.COLUMNS and not places.keys() & set(dividends.COLUMNS):
        # A book that gives a yield may keep such a column for its own ends.
        message = (
            f"{name}: the column {header!r} is not read. For cash dividends rename it {field!r},"
        )
        warnings.warn(f"{message} {way_out}", QFrameWarning, stacklevel=5)
    elif field and not (field in places and key[-1].isdigit()):
        raise InputError(
            f"{name}: the column {header!r} is no field. Did you mean {field!r}? "
            f"Rename it, {way_out}"
        )
