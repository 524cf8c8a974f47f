"""What vendors call the columns of chains and histories. Of several names, the first counts."""

import re

import qframe as qf


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


BID = _words("bid bidprice bestbid bidpx pxbid bideod bid1545")
ASK = _words("ask askprice bestask askpx pxask askeod ask1545 offer offerprice bestoffer")
CALL, PUT = _words("call calls c ce"), _words("put puts p pe")
STRIKE = _words("strike strikeprice strikes exerciseprice strikepx k")
SIDE = _words("optiontype type callput putcall cp cpflag right optiontyp side kind contracttype")
DAYS = _words("days daystoexpiry dte daystoexpiration daystomaturity maturitydays expirydays")
EXPIRY = _words(
    "expiry expiration expirydate expirationdate expiredate expdate exdate expirydt expires "
    "maturity maturitydate exp lasttradingday lasttradingdate"
)
QUOTE_DATE = _words("quotedate quotedatetime datadate asof asofdate valuationdate tradedate date")
ROOT = _words("root optionroot tradingclass symbol underlyingsymbol underlying ticker actsymbol")

DATE = _words("date day datetime timestamp time dates tradedate tradingday opentime unix")
TICKER = _words("ticker symbol tickers symbols asset ric code security instrument stock name")
CLOSE = _words(
    "close closelast closeprice closingprice pxlast last lastprice settle settlement price "
    "zamkniecie schlusskurs"
)
ADJUSTED_CLOSE = _words("adjclose adjustedclose closeadj closeadjusted adjcloseprice adjusted")
# What stands beside a close, and is no asset. Some are tickers too, so one alone proves nothing.
BAR = _words(
    "open high low volume vol openprice highprice lowprice pxopen pxhigh pxlow pxvolume change "
    "turnover return returns logreturn dailyreturn pctchange vwap prevclose openinterest "
    "marketcap otwarcie najwyzszy najnizszy wolumen"
)
# What starts a last row of sums.
TOTAL = _words("total totals tot sum")

# The names by which the header is told from title rows. They may be repeated.
CHAIN_HEADER = ("bid", "ask", "offer", "bidprice", "askprice", "strike")
HISTORY_HEADER = ("close", "adjclose", "pxlast")

# A repeat's number, and the number that Alpha Vantage puts first, as in `4. close`.
_NUMBERING = re.compile(r"\.\d+$|_duplicated_\d+$|^\d\. ")
_UNIT = re.compile(r"\((usd|eur|gbp|inr|jpy|chf|utc|rs\.?|\W)\)")
# A column without a header, or the row numbers that pandas saves.
UNNAMED = re.compile(r"column_\d+|Unnamed: \d+|index|")
# How a frame's header on two rows is written as text.
TWO_LEVELS = re.compile(r"\('(.*)', '(.*)'\)")
# A ticker and a field in one header: `XYZ.Close`, as R's quantmod writes it, or `Close_XYZ`.
_FIELD = r"(open|high|low|volume|adjusted|adj[. _]?close|close)"
JOINED = re.compile(rf"{_FIELD}[. _](.+)|(.+?)[. _]{_FIELD}", re.I)


def key(header: str) -> str:
    """The letters and digits of a header, so that `[C_BID]` is `cbid`, and `Bid.1` is `bid`."""
    text = re.sub(r"Unnamed: \d+_level_\d", "", _NUMBERING.sub("", header)).casefold()
    return re.sub(r"[\W_]", "", _UNIT.sub("", text))


def headers_for(table: qf.Table, names: tuple[str, ...]) -> list[str]:
    """The headers that have the first of `names` that any has, from left to right."""
    keys = {header: key(header) for header in table.columns}
    found = next((name for name in names if name in keys.values()), None)
    return [header for header in keys if keys[header] == found]


def header_for(table: qf.Table, names: tuple[str, ...]) -> str | None:
    return next(iter(headers_for(table, names)), None)
