"""Synonyms and misspellings of column names."""

import re
from collections.abc import Collection

_SYNONYMS = {
    "id": "tradeid dealid",
    "quantity": "qty",
    "tol": "tolerance",
    "payoff": "type optiontype payofftype callput putcall cp right",
    "product": "producttype",
    "strike": "strikeprice exerciseprice k",
    "maturity": "expiry expiration expirydate expirationdate maturitydate tenor timetomaturity "
    "timetoexpiry ttm t",
    "spot": "spotprice underlyingprice stockprice s s0",
    "vol": "volatility impliedvol impliedvolatility iv sigma",
    "rate": "interestrate intrate riskfreerate riskfree r",
    "dividend": "dividendyield dividendrate divyield divyld divrate div q",
    "dividendtimes": "dividenddates exdividenddates divtimes divdates",
    "forward": "fwd forwardprice fwdprice futureprice futuresprice",
    "correlation": "corr correl",
    "exercises": "exercisedates exercisetimes exerciseschedule",
    "observations": "observationdates observationtimes monitoringdates monitoringtimes monitoring",
    "knock": "knocktype barriertype inout",
}
_MEANINGS = {word: field for field, words in _SYNONYMS.items() for word in words.split()}

# Headers that desks use, and that are one typing error away from some field.
_ORDINARY_WORDS = re.compile(
    "date|late|gate|fate|rate[dr]|race|rare|ratio|sport|slot|spit|shot|stop|pot|tops|post|"
    "col|val|vols?ume|tool|toll|top|tot|to|lot|mode|modal|motel|value|valued|lower|tower|cast|case|"
    "hash|crash|mixing|filings?|mixings|height|heights|weighted|strife|stride|string|notes|"
    "site|side|speed|feed|need|send|sent|seen|sect|assets?|beta|zeta|who|widow|chair|china|"
    "layoff|payout|produce|producer|quality|coverage|leverage|relation|maturing|divided"
)
_RELATED_WORDS = {
    "dividend": r"^div(?!is|ided|ers)|yield|yld|^(foreign|repo|borrow)(rate|cost)?$",
    "rate": r"^(interest|ir|rfr?|rd|sofr|ois)$|^rate(?![dr]$)|riskfree|"
    r"(discount|zero|domestic|funding|interest|swap|short)rate",
}
# Cash dividends go by too many names to list. A currency may follow that of the amounts.
_CASH_DIVIDENDS = {
    "dividendtimes": r"(cash|discrete)div(idend)?s?(date|time)s?",
    "dividendamounts": r"((cash|discrete|fixed|absolute)div(idend)?s?(amounts?|amts?)?|"
    r"div(idend)?s?(amounts?|amts?|cash|pershare|payments?|schedule))"
    r"\W?(usd|eur|gbp|jpy|chf|[$€£])?\W?",
}
_YEARS = re.compile(r"[(\[]?(in)?(years|yrs|y)[)\]]?$")


def meaning(key: str) -> str | None:
    """The key of the field that a header's key is another word for."""
    prefix = "underlying" if key.startswith("underlying") and key not in _MEANINGS else ""
    word = key.removeprefix(prefix)
    if _MEANINGS.get(bare := _YEARS.sub("", word), bare) == "maturity":
        return f"{prefix}maturity"
    if word in _MEANINGS and not (prefix and len(word) == 1):
        return prefix + _MEANINGS[word]
    return next((field for field, name in _CASH_DIVIDENDS.items() if re.fullmatch(name, key)), None)


def related_field(key: str) -> str:
    """The field, of those whose default is 0, that a header may be about; or else nothing."""
    return next((field for field, pattern in _RELATED_WORDS.items() if re.search(pattern, key)), "")


def misspelt(key: str, fields: Collection[str]) -> str | None:
    """The key among `fields` of which `key` looks like a faulty spelling."""
    if _ORDINARY_WORDS.fullmatch(key):
        return None
    # A unit may change what the figures mean, as in "Rate (%)".
    bare = re.sub(r"\(.*\)|\[.*\]|(in)?(%|pct|percent|bps?|days|months)$|\W", "", key)
    if (field := bare if bare in fields else meaning(bare)) in fields and bare != key:
        return field
    long_words = {
        word: name for word, name in _MEANINGS.items() if len(word) > 8 and name in fields
    }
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
