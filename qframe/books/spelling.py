"""Synonyms and misspellings of column names."""

import re
import unicodedata
from collections.abc import Collection

from qframe.books import vocabulary
from qframe.books.vocabulary import SYNONYMS, UNITS, Unit
from qframe.registry.names import name_key

_YEARS = re.compile(r"[(\[]?(in)?(years|yrs|y)[)\]]?$")
# A single letter is a unit only between brackets.
_UNIT = "|".join(word for word in sorted(UNITS, key=len)[::-1] if word[1:] or not word.isalpha())
_WITH_UNIT = [
    re.compile(r"(?P<bare>.+?)[(\[](in)?(?P<unit>.+)[)\]]"),
    re.compile(rf"(?P<bare>.+?),?(in)?(?P<unit>{_UNIT})"),
    re.compile(rf"(?P<unit>{_UNIT})(to|until|till)?(?P<bare>.+)"),
]


def meaning(key: str) -> str | None:
    """The key of the field that a header's key is another word for."""
    prefix = "underlying" if key.startswith("underlying") and key not in SYNONYMS else ""
    word = key.removeprefix(prefix)
    if SYNONYMS.get(bare := _YEARS.sub("", word), bare) == "maturity":
        return f"{prefix}maturity"
    if word in SYNONYMS and not (prefix and len(word) == 1):
        return prefix + SYNONYMS[word]
    return next(
        (field for field, name in vocabulary.CASH_DIVIDENDS.items() if re.fullmatch(name, key)),
        None,
    )


def split_unit(key: str) -> tuple[str, Unit | None]:
    """A header's key without the unit that it states, and that unit."""
    plain = unicodedata.normalize("NFKC", key)  # Full-width brackets become plain ones.
    for pattern in _WITH_UNIT:
        match = pattern.fullmatch(vocabulary.ABBREVIATIONS.get(plain, plain))
        if match and match["unit"] in UNITS:
            return match["bare"], UNITS[match["unit"]]
    return key, None


def field_named(name: str, fields: Collection[str]) -> str | None:
    """The field that `name` means as a header would. A qualifier, such as `model.`, is kept."""
    owner, dot, bare = name.rpartition(".")
    by_key, key = {name_key(field): field for field in fields}, name_key(bare)
    keys = key, meaning(key), vocabulary.DESK_SYNONYMS.get(key)
    field = bare if bare in fields else next((by_key[k] for k in keys if k in by_key), None)
    return field and f"{owner}{dot}{field}"


def related_field(key: str) -> str:
    """The field, of those whose default is 0, that a header may be about; or else nothing."""
    return next(
        (field for field, pattern in vocabulary.RELATED_WORDS.items() if re.search(pattern, key)),
        "",
    )


def misspelt(key: str, fields: Collection[str]) -> str | None:
    """The key among `fields` of which `key` looks like a faulty spelling."""
    if re.fullmatch(vocabulary.ORDINARY_WORDS, key):
        return None
    # A unit may change what the figures mean, as in "Rate (%)".
    bare = re.sub(r"\(.*\)|\[.*\]|(in)?(%|pct|percent|bps?|days|months)$|\W", "", key)
    if (field := bare if bare in fields else meaning(bare)) in fields and bare != key:
        return field
    long_words = {word: name for word, name in SYNONYMS.items() if len(word) > 8 and name in fields}
    for word, field in ({name: name for name in fields} | long_words).items():
        # Heuristic: longer words are allowed more typing errors.
        allowed = 0 if len(word) < 3 else 1 if len(word) < 8 or word in long_words else 2
        if abs(len(word) - len(key)) <= allowed and 0 < _edit_distance(key, word) <= allowed:
            return field
    return None


def _edit_distance(typed: str, word: str) -> int:
    """The letters to add, drop, change or swap to turn one into the other."""
    rows = [list(range(len(word) + 1))]
    for i, letter in enumerate(typed, 1):
        row = [i]
        for j, wanted in enumerate(word, 1):
            cost = min(row[-1] + 1, rows[-1][j] + 1, rows[-1][j - 1] + (letter != wanted))
            if i > 1 and j > 1 and (letter, typed[i - 2]) == (word[j - 2], wanted):
                cost = min(cost, rows[-2][j - 2] + 1)
            row.append(cost)
        rows.append(row)
    return rows[-1][-1]
