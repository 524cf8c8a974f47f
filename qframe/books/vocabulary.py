"""The words that books use, as data. A plugin's field adds its own through its metadata.

Words are written as name keys: in lower case, and without spaces, hyphens, dots and slashes.
"""

import itertools
from typing import NamedTuple

from qframe.tables.moments import DAYS_A_YEAR


def _by_word(words: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, its_words in words.items() for word in its_words.split()}


# Other headers of fields. Two columns that mean one field stop the run.
SYNONYMS = _by_word({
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
})  # fmt: skip
# Headers that give way to a field's own header and to its synonyms. They are also carried.
DESK_SYNONYMS = _by_word({
    "payoff": "callorput putorcall pc opttype optiontyp optionright putcallindicator cpflag cepe",
    "maturity": "expdate timetoexpiration",
    "spot": "spotrate fxspot spotfx spotref underlyingspot",
    "rate": "rd rdom domrate domesticrate ratedom ratedomestic domesticinterestrate domesticir "
    "domesticriskfreerate domesticyield rdomestic domestic quoterate quoteccyrate termrate "
    "termsrate termccyrate ccy2rate rateccy2 quotecurrencyrate domesticccyrate "
    "domesticcurrencyrate domccyrate termcurrencyrate counterccyrate",
    "dividend": "rf rfor forrate fgnrate foreignrate ratefor rateforeign foreigninterestrate "
    "foreignir foreignriskfreerate foreignyield rforeign foreign baseccyrate ccy1rate rateccy1 "
    "basecurrencyrate foreignccyrate foreigncurrencyrate forccyrate fgnccyrate",
})  # fmt: skip
# This is the foreign rate beside a domestic one. Alone, it may as well be the risk-free rate.
FOREIGN_OR_RISK_FREE = "rf"
# Cash dividends go by too many names to list, so these are patterns. A currency may follow.
CASH_DIVIDENDS = {
    "dividendtimes": r"(cash|discrete)div(idend)?s?(date|time)s?",
    "dividendamounts": r"((cash|discrete|fixed|absolute)div(idend)?s?(amounts?|amts?)?|"
    r"div(idend)?s?(amounts?|amts?|cash|pershare|payments?|schedule))"
    r"\W?(usd|eur|gbp|jpy|chf|[$€£])?\W?",
}
# Beside a yield such a column is for information. Beside cash amounts it holds their times.
EX_DATES = r"(next)?(ex|(ex)?div(idend)?(ex)?)dates?"
# Patterns of headers that are not read, but may be about a field whose default is 0.
RELATED_WORDS = {
    "dividend": r"^div(?!is|ided|ers)|dividend|^dps(?![a-z])|yield|yld|"
    r"^(foreign|repo|borrow)(rate|cost)?$",
    "rate": r"^(interest|ir|rfr?|rd|sofr|ois)$|^rate(?![dr]$)|riskfree|"
    r"(discount|zero|domestic|funding|interest|swap|short|^rf|^base|^usd|^eur|^gbp|^jpy|^chf)rate",
}
# A pattern of headers that desks use, and that are one typing error away from some field.
ORDINARY_WORDS = (
    "date|late|gate|fate|rate[dr]|race|rare|ratio|sport|slot|spit|shot|stop|pot|tops|post|"
    "col|val|vols?ume|tool|toll|top|tot|to|lot|mode|modal|motel|value|valued|lower|tower|cast|case|"
    "hash|crash|mixing|filings?|mixings|height|heights|weighted|strife|stride|string|notes|"
    "site|side|speed|feed|need|send|sent|seen|sect|assets?|beta|zeta|who|widow|chair|china|"
    "layoff|payout|produce|producer|quality|coverage|leverage|relation|maturing|divided"
)


class Unit(NamedTuple):
    """A unit that a header states: a bare number under it is divided by `divisor`."""

    name: str
    divisor: float
    of_time: bool = False


PERCENT, BASIS_POINTS = Unit("%", 100), Unit("bp", 10_000)
UNITS = {
    word: unit
    for unit, words in {
        PERCENT: "% pct percent percentage %pa %ofspot %spot pctofspot pctspot percentofspot",
        BASIS_POINTS: "bp bps basispoints",
        Unit("hours", 24 * DAYS_A_YEAR, True): "hours hrs h",
        Unit("days", DAYS_A_YEAR, True): "days day d calendardays",
        Unit("weeks", DAYS_A_YEAR / 7, True): "weeks wks w",
        Unit("months", 12, True): "months month mths mos m",
        Unit("years", 1, True): "years yrs y",
    }.items()
    for word in words.split()
}
# Headers that abbreviate a field with its unit.
ABBREVIATIONS = {
    "dte": "daystoexpiry",
    "dtm": "daystomaturity",
    "days": "daystoexpiry",
    "daystoexp": "daystoexpiry",
}


class Headers(NamedTuple):
    """The headers of a term, which is a column that changes a trade's value but is no field.

    Attributes:
        meaning: How the summary describes it.
        sure: Headers that plainly state the term.
        possible: Headers that state it only if their cells hold its words.
    """

    meaning: str
    sure: str
    possible: str = ""


_KINDS = "type optiontype opttype payofftype kind instrumenttype"
# What may stand before and after a term's header, as in `Our side` and `Buy/Sell code`. Such a
# header counts if its cells hold the term's words, and if no plainer header states the term.
QUALIFIERS = (
    r"^(our|my|bank|trade|order|deal|txn|trans|option|opt|position|net|open|signed|nb|barrier|"
    r"k[io])(?=.{3})",
    r"(code|indicator|ind|\((bs|buysell|ls|longshort|ae|ea|lots|contracts|shares|units)\))$",
)
TERMS = {
    "side": Headers(
        "bought or sold",
        "side buysell sellbuy buyorsell bs longshort shortlong longorshort ls direction action "
        "position tradeside orderside positionside tradedirection tradeaction boughtsold "
        "buysellindicator transcode boughtwritten holderwriter buyerseller sign",
        f"{_KINDS} tradetype transactiontype transaction ordertype positiontype activity pos dir "
        "instruction way sens",
    ),
    "lots": Headers(
        "the number of contracts",
        "lots contracts numberofcontracts noofcontracts numcontracts ncontracts #contracts "
        "#ofcontracts numberoflots nooflots numlots #lots quantity(lots) qty(lots) "
        "quantity(contracts) qty(contracts) contractqty contractquantity",
        "position pos netposition positionsize netqty netquantity signedquantity signedqty "
        "tradequantity tradeqty filledqty units size numberofoptions qty quantity",
    ),
    "multiplier": Headers(
        "the units in a contract",
        "multiplier mult contractmultiplier contractsize lotsize pointvalue pricemultiplier "
        "sharespercontract unitspercontract contractunit marketlot optionmultiplier "
        "sharescontract unitscontract contractvaluefactor",
    ),
    "currency": Headers(
        "the currency of the totals",
        "currency ccy curr cur crncy currencycode ccycode pricecurrency priceccy quotecurrency "
        "quoteccy tradecurrency tradeccy currencyprimary domesticcurrency domesticccy domccy "
        "premiumcurrency premiumccy settlementcurrency settlementccy settleccy",
    ),
    "pair": Headers("a pair, priced in its second currency", "", "pair ccypair currencypair"),
    "style": Headers(
        "the exercise style",
        "style exercise exercisestyle exercisetype optionstyle exstyle extype exerstyle ae ea "
        "americaneuropean europeanamerican amereuro optionexercisestyle optionexercisetype "
        "american earlyexercise bermudan asian averaging averagingtype averagetype averagingmethod "
        "exertype exertyp ameu euam amereur euramer euroamer european",
        f"{_KINDS} class structure instrument payoffstyle productstyle euus useu",
    ),
    # Headers made of `BARRIER_NOUNS` and `BARRIER_KINDS`, such as `KO level`, count as well.
    "barrier": Headers(
        "a barrier", "knock knocktype inout inorout updown kiko koki", f"{_KINDS} direction style"
    ),
    "observations": Headers(
        "when the barrier is observed",
        "observations observationdates observationtimes observationschedule monitoringdates "
        "monitoringtimes barrierdates monitoring barriermonitoring monitoringfrequency "
        "monitoringtype observationfrequency obsfrequency obsfreq barrierfrequency "
        "barrierobservation barrierstyle observation observationtype obs obstype "
        "barrierobservationtype barriermonitoringtype",
        "frequency",
    ),
    "exercises": Headers(
        "the times of exercise",
        "exercises exercisedates exercisetimes exerciseschedule exercisefrequency bermudandates",
    ),
    "rebate": Headers(
        "the barrier's rebate", "rebate rebateamount barrierrebate cashrebate korebate kirebate"
    ),
    "touched": Headers(
        "whether the barrier was touched",
        "touched barriertouched barrierhit knocked knockedout knockedin breached barrierbreached "
        "triggered barriertriggered",
    ),
    "unpriced": Headers(
        "a term that cannot be priced",
        "quanto quantoccy quantocurrency quantorate quantofxrate compo lookback cliquet ratchet "
        "autocall autocallable callable parisian chooser forwardstart forwardstarting digital "
        "binary onetouch notouch barrierwindow payoffcap caplevel",
    ),
}  # fmt: skip
UNPRICED = frozenset(TERMS["unpriced"].sure.split())
# Headers of `side` that are also everyday words. If no cell says bought or sold, they are unread.
LOOSE_SIDES = "action", "position", "direction", "bs", "ls"
# Columns that are not read, with the pattern of their headers and the warning of a filled cell.
UNREAD = {
    "notional": (r"(notional|nominal)(amount|amt)?", "If it counts units, rename it quantity."),
    "size": (
        r".+(qty|quantity)|.*(contracts|lots).*|(trade|deal)?(amount|volume|shares)|"
        r"(position|size)\(.*",
        "If it counts contracts, rename it quantity.",
    ),
    "action": ("", "It does not say bought or sold."),
    "like rate": ("", "So rate is 0. If it holds that, rename it rate."),
    "like dividend": ("", "So dividend is 0. If it holds that yield, rename it dividend."),
    "dividend dates": (
        "",
        "The dividend is taken as a yield. If it is paid in cash, put it in dividend_amounts.",
    ),
    "status": (
        r"(trade|deal|option)?(status|state|category)",
        "It speaks of a barrier. Give the barrier's level and type, and a column touched.",
    ),
    "other side": (
        r"(client|customer|counterparty|cpty)(side|buysell|bs|direction)|"
        r"(long|short|sold)(qty|quantity|lots|contracts|position)?",
        "To sign the trade, give it a column side that says bought or sold.",
    ),
    "related": (
        r".*(barrier|knock|quanto|averaging|exercisestyle).*|(k[io]|out)strike|cap|floor|"
        r"trigger(level|price)?|participation(rate)?|conversionratio",
        "If it is a term of the trade, rename it. If not, --carry (carry= in Python) it.",
    ),
}
# Of these columns, only the cells that match a pattern get the warning.
UNREAD_CELLS = {"status": r"knock|barrier|touched|^k[io]$"}
# Headers that hold calls and puts in some books, and something else in others.
POSSIBLE_PAYOFFS = ("side", "optionside", "kind", "instrumenttype", "option", "direction")
BARRIER_NOUNS = "barriers?|level|lvl|price|type|kind|trigger|direction|dir|option|[12]$"

PAYOFFS = _by_word({
    "call": "call c ce calls calloption",
    "put": "put p pe puts putoption",
})  # fmt: skip
SIDES = _by_word({
    "buy": "buy b bot bought long l purchase purchased buyer bto btc buytoopen buytoclose "
    "buytocover buyopen buyclose boughttoopen boughttoclose openbuy closebuy youbought 1 +1 + "
    "kauf achat compra",
    "sell": "sell s sld sold short sh ss sale seller write written writer sto stc selltoopen "
    "selltoclose sellshort shortsell shortsale soldshort sellopen sellclose soldtoopen "
    "soldtoclose opensell closesell yousold -1 verkauf vente venta",
})  # fmt: skip
# The key that a column of sides takes if it holds signs, so that its `-` is no gap.
SIGNS = "+-"
# A vanilla option may have any style, so that word says nothing.
STYLES = _by_word({
    "european": "european e eu eur euro europe",
    "american": "american a am amer us earlyexercise",
    "bermudan": "bermudan b berm bermuda bermudian",
    "asian": "asian averaging average averageprice averagerate apo",
    "arithmetic": "arithmetic arith",
    "geometric": "geometric geom geo",
    "vanilla": "vanilla plainvanilla plain standard",
    "barrier": "barrier",
})  # fmt: skip
# Words that stand under `Style` or `Exercise`, and are about something else than the payoff.
NO_STYLES = frozenset(
    ("growth", "value", "blend", "core", "automatic", "auto", "manual", "cash", "physical", "pm")
)
# What may follow a style or a barrier's type in its cell, as in `American put option`.
TRAILING_NOUNS = "(?<=.{2})(style|exercise|vanilla|barrier|call|put|option)+$"
TRUE_WORDS = frozenset(("true", "yes", "y", "t", "x", "1"))
FALSE_WORDS = frozenset(("false", "no", "n", "f", "0", "nobarrier", "notapplicable"))
_DIRECTIONS = _by_word({
    "up": "up u upper high", "down": "down d dn lower low", "double": "double dbl",
})  # fmt: skip
_KNOCKS = _by_word({"in": "in i ki knockin", "out": "out o ko knockout"})
# The direction and the knock of each kind of barrier. Either may be left open.
BARRIER_KINDS = (
    {word: (direction, "") for word, direction in _DIRECTIONS.items()}
    | {f"{reverse}{word}": ("", knock) for word, knock in _KNOCKS.items()
       for reverse in ("", "r", "reverse")}
    | {
        spelling: (_DIRECTIONS[direction], _KNOCKS[knock])
        for direction, link, knock in itertools.product(
            _DIRECTIONS, ("", "and", "&", "a", "n"), _KNOCKS
        )
        for spelling in (direction + link + knock, knock + direction)
    }
    | {"dko": ("double", "out"), "dki": ("double", "in")}
)  # fmt: skip
TRADING_DAYS = 252
# The years between the dates of a schedule.
FREQUENCIES = {
    "daily": 1 / TRADING_DAYS, "dailyclose": 1 / TRADING_DAYS, "weekly": 1 / 52, "monthly": 1 / 12,
    "quarterly": 1 / 4, "semiannual": 1 / 2, "semiannually": 1 / 2, "annual": 1, "annually": 1,
    "yearly": 1,
}  # fmt: skip
MONITORING = _by_word({
    "continuous": "continuous continuously cont american",
    "maturity": "european atexpiry atmaturity expiry maturity terminal",
})  # fmt: skip
AT_THE_MONEY = frozenset(("atm", "atms", "atmspot", "atthemoney"))
# What follows the digits of a quantity, as in `1k`.
MULTIPLES = {"k": 1e3, "m": 1e6, "mm": 1e6, "mn": 1e6, "mio": 1e6, "bn": 1e9}
# Pence are no pounds, so letter case counts here.
CURRENCIES = {"€": "EUR", "£": "GBP", "US$": "USD", "GBp": "GBX", "ZAc": "ZAC"}
MONEY = r"[$€£¥₹]|USD|EUR|GBP|JPY|CHF|CAD|AUD|INR"
