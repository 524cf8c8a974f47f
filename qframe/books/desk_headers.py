"""Finds the columns in which a desk states its terms, from their headers and their cells."""

import collections
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.books import vocabulary
from qframe.books.cells import without_nouns, word_of
from qframe.books.schema import Field
from qframe.books.spelling import field_named, meaning, split_unit
from qframe.books.values import factorise
from qframe.books.vocabulary import BARRIER_KINDS, FOREIGN_OR_RISK_FREE, TERMS, UNREAD, Unit
from qframe.registry.names import name_key
from qframe.tables.source import Chunk, Source

_FLAG_WORDS = re.compile(r"^(is|has)(?=.{4})|(flag|\(yn\)|\?)$")
_CURRENCY = re.compile(rf"[(\[](in)?({vocabulary.MONEY.lower()})[)\]]$")
_TIME_FIELDS = re.compile("(maturity|times|fixings)$")
_NUMBER = re.compile(r"[-+−(]?\d[\d.,'\s]*[a-z]{0,3}\)?")
_STYLE_WORDS = {*vocabulary.STYLES, *vocabulary.UNPRICED}
# Whether a word is one of those of a term.
_BELONGS: dict[str, Callable[[str], object]] = {
    "side": lambda word: word in vocabulary.SIDES and not _NUMBER.fullmatch(word),
    "lots": _NUMBER.fullmatch,
    "multiplier": _NUMBER.fullmatch,
    "pair": re.compile("[a-z]{6}").fullmatch,
    "style": lambda word: without_nouns(word) in _STYLE_WORDS,
    "barrier": lambda word: without_nouns(word) in BARRIER_KINDS,
    "observations": (vocabulary.FREQUENCIES | vocabulary.MONITORING).__contains__,
    "payoff": vocabulary.PAYOFFS.__contains__,
}


class Term(NamedTuple):
    """A column that states a term.

    Attributes:
        role: Its key in `vocabulary.TERMS`.
        key: The name key of its header, without a unit or a word such as `flag`.
        qualified: Its header is a term's only without some of `vocabulary.QUALIFIERS`.
    """

    role: str
    place: int
    header: str
    key: str
    unit: Unit | None = None
    qualified: bool = False


class Samples:
    """The words in the first filled cells of a book's columns. They are read only if asked for."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._first: Chunk | None = None
        self.words = functools.cache(self._words)

    def _words(self, place: int) -> collections.Counter[str]:
        if self._first is None:
            self._first = next(iter(self._source.chunks()), None)
        if self._first is not None and (words := _words_in(self._first, place)):
            return words
        later = (_words_in(chunk, place) for chunk in self._source.chunks())
        return next(filter(None, later), collections.Counter())

    def has_figures(self, place: int) -> bool:
        """Whether the cells are all numbers, and not just the 0 and 1 of a flag."""
        words = self.words(place).keys()
        return not words <= {"0", "1"} and all(map(_NUMBER.fullmatch, words))

    def share(self, place: int, role: str, *, letters: bool = True) -> float:
        """The share of the cells that hold words of `role`. Single letters alone may not count."""
        words = self.words(place)
        own = [word for word in words if _BELONGS[role](word)] if role in _BELONGS else []
        if not letters and all(len(word) == 1 and word.isalpha() for word in own):
            return 0
        return sum(words[word] for word in own) / max(words.total(), 1)


def _words_in(chunk: Chunk, place: int) -> collections.Counter[str]:
    codes, distinct = factorise(chunk.columns[place])
    words = collections.Counter[str]()
    for word, count in zip(map(word_of, distinct), np.bincount(codes).tolist(), strict=True):
        if word:
            words[word] += count
    return words


def payoff_column(keys: dict[str, int], samples: Samples) -> tuple[int | None, set[str]]:
    """The column of payoffs, and the keys that look like one but hold something else."""
    if "payoff" in keys:
        return keys["payoff"], set()
    usual = [key for key in keys if meaning(key) == "payoff"]
    named = [key for key in keys if vocabulary.DESK_SYNONYMS.get(key) == "payoff"]
    possible = [key for key in keys if key in vocabulary.POSSIBLE_PAYOFFS]
    candidates = usual + named + possible
    holding = [] if len(usual) == len(candidates) == 1 else [
        key for key in candidates if samples.share(keys[key], "payoff")
    ]  # fmt: skip
    chosen = next(iter(holding + usual + named), None)
    others = set(usual) - set(holding) if holding else set()
    return keys.get(chosen or ""), others


def barrier_in_header(key: str) -> tuple[str, str] | None:
    """The direction and the knock that a barrier's header states, or `None` if it is no such."""
    rest = re.sub(vocabulary.BARRIER_NOUNS, "", re.sub(r"[()]", "", key))
    kind = BARRIER_KINDS.get(rest) if rest else ("", "")
    is_plain = re.search("barrier|knock|^r?k[io]$", key if "barrier" in key else rest)
    return kind if is_plain or (kind and all(kind) and len(rest) > len("dnko")) else None


def _term_of(key: str, place: int, header: str, samples: Samples) -> Term | None:
    """Where a header has several meanings, the one that fits most of its cells is taken."""
    # A position that is stated in money counts no contracts.
    if _CURRENCY.sub("", key) not in TERMS["lots"].possible.split():
        key = _CURRENCY.sub("", key)
    key, unit = _FLAG_WORDS.sub("", key), None
    bare, stated = split_unit(key)
    schedules = f"{TERMS['observations'].sure} {TERMS['exercises'].sure}".split()
    if stated and (
        bare in schedules if stated.of_time else barrier_in_header(bare) or "rebate" in bare
    ):
        key, unit = bare, stated
    sure = [role for role, headers in TERMS.items() if key in headers.sure.split()]
    sure += ["barrier"] * (barrier_in_header(key) is not None)
    possible = [role for role, headers in TERMS.items() if key in headers.possible.split()]
    if len(sure) == 1 and not possible:
        return Term(sure[0], place, header, key, unit)
    shares = {role: samples.share(place, role) for role in sure}
    for role in possible:
        if (share := samples.share(place, role, letters=False)) > 1 / 2:
            shares[role] = share
    if shares:
        return Term(max(shares, key=shares.__getitem__), place, header, key, unit)
    unread = (role for role, (pattern, _) in UNREAD.items() if re.fullmatch(pattern, key))
    return _qualified_term(key, place, header, samples) or next(
        (Term(role, place, header, key) for role in unread), None
    )


def _qualified_term(key: str, place: int, header: str, samples: Samples) -> Term | None:
    before, after = vocabulary.QUALIFIERS
    shorter = re.sub(after, "", key)
    for bare in filter(key.__ne__, (shorter, re.sub(before, "", shorter))):
        for role in "side", "lots", "multiplier", "style":
            is_sure = bare in TERMS[role].sure.split()
            is_named = is_sure or bare in TERMS[role].possible.split()
            if is_named and samples.share(place, role, letters=is_sure) > 1 / 2:
                return Term(role, place, header, bare, qualified=True)
    return None


def find_terms(
    headers: list[str], keys: dict[str, int], places: dict[str, int], samples: Samples
) -> list[Term]:
    """The terms among the columns that are no field's, where `places` holds the fields."""
    free = {key: place for key, place in keys.items() if place not in places.values()}
    found = (_term_of(key, place, headers[place], samples) for key, place in free.items())
    terms = [term for term in found if term]
    stated = {term.role for term in terms if not term.qualified}
    stated |= {"lots"} if "quantity" in places else set()
    terms = [term for term in terms if not (term.qualified and term.role in stated)]
    roles = collections.Counter(term.role for term in terms)
    # A column such as `Position` counts the contracts only in a book where no other does.
    plain = [t for t in terms if t.role == "lots" and t.key in TERMS["lots"].sure.split()]
    possible = [t for t in terms if t.role == "lots" and t not in plain]
    spare = possible if plain or "quantity" in places else possible[1:]
    has_size = bool(plain or possible or "quantity" in places)

    def role_of(term: Term) -> str:
        """The role that the whole book leaves to a term, or nothing."""
        if term in spare:
            is_sign = term.key == "position" and samples.words(term.place).keys() <= {"1", "-1"}
            return "side" * is_sign
        if term.role == "side":
            return _role_of_side(term, samples, has_size=has_size)
        if term.role == "style" or term.key in ("digital", "binary"):
            # A column of figures headed `American` holds prices, and one headed `Exercise` strikes.
            # Beside `PM`, `AM` is the time of settlement.
            is_other = samples.has_figures(term.place) or "pm" in samples.words(term.place)
            return term.role * (not is_other)
        is_idle = {
            "barrier": term.key == "direction" and roles["barrier"] == 1,
            "notional": has_size,
            "size": has_size or not (roles["side"] or roles["multiplier"]),
            "other side": bool(roles["side"]) or not has_size,
        }
        return "" if is_idle.get(term.role) else term.role

    terms = [term._replace(role=role) for term in terms if (role := role_of(term))]
    signs = [term for term in terms if term.role == "side" and "+" in samples.words(term.place)]
    return [term._replace(key=vocabulary.SIGNS) if term in signs else term for term in terms]


def _role_of_side(term: Term, samples: Samples, *, has_size: bool) -> str:
    words = samples.words(term.place)
    if term.key == "sign" and not words.keys() <= vocabulary.SIDES.keys():
        return ""
    if any(word in vocabulary.SIDES or re.search("buy|sell|bought|sold", word) for word in words):
        return "side"
    # With no size to sign, or with calls and puts in it, the column leaves the value as it is.
    if not has_size or not words or samples.share(term.place, "payoff") == 1:
        return ""
    if term.key in vocabulary.LOOSE_SIDES:
        return "" if samples.has_figures(term.place) else "action"
    return "side"


def add_desk_fields(
    headers: list[str],
    unread: dict[str, int],
    places: dict[str, int],
    terms: list[Term],
    numeric: frozenset[str],
    declared: dict[str, Field],
) -> dict[int, Unit]:
    """Add the columns that name a field with a unit, or as FX desks do. Return their units."""
    units, other_headers = {}, declared_headers(declared)
    # Whether `rf` is the foreign rate depends on the other columns, so it comes last.
    for key in sorted(unread, key=lambda key: split_unit(key)[0] == FOREIGN_OR_RISK_FREE):
        place, (bare, unit) = unread[key], split_unit(_CURRENCY.sub("", key))
        field = other_headers.get(bare) or field_named(bare, numeric) or ""
        is_time = declared[field].time if field in declared else bool(_TIME_FIELDS.search(field))
        if field not in numeric or (unit and (unit.of_time != is_time or "amounts" in field)):
            continue
        if _CURRENCY.search(key) and not field.endswith(("strike", "spot", "forward", "cash")):
            continue
        if bare == FOREIGN_OR_RISK_FREE and "rate" not in places:
            terms.append(Term("rf", place, headers[place], key))
        elif field not in places:
            places[field] = place
        elif field in ("rate", "dividend") and bare in vocabulary.DESK_SYNONYMS:
            terms.append(Term(field, place, headers[place], key))
        else:
            continue
        if unit:
            units[place] = unit
    return units


def declared_headers(declared: dict[str, Field]) -> dict[str, str]:
    """The field of each other header that a plugin declares, by the header's key."""
    return {name_key(h): column for column, field in declared.items() for h in field.headers}
