"""Chains and histories in vendors' layouts, with made-up numbers."""

import datetime as dt
import io
import math

import numpy as np
import pandas as pd
import pytest
from qframe_market import Historical, Smile
from scipy.stats import norm

import qframe as qf
from qframe.tables.hints import Hints, hinting

pytestmark = pytest.mark.filterwarnings("ignore::qframe.QFrameWarning")

TODAY, YEARS, STRIKES = "2027-03-12", 35 / 365, range(1700, 2400, 50)


def black(strike, sign, vol=0.25):
    s = vol * math.sqrt(YEARS)
    d = math.log(2000 / strike) / s + s / 2
    return sign * (2000 * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - s)))


def quote(strike, sign, vol=0.25):
    price = black(strike, sign, vol)
    return f"{price - 0.5:.2f},{price + 0.5:.2f}" if price > 1 else f"-,{price + 0.5:.2f}"


def sides(header, row, strikes=STRIKES, vol=0.25):
    lines = (row.format(k=k, c=quote(k, 1, vol), p=quote(k, -1, vol)) for k in strikes)
    return "\n".join([header, *lines]) + "\n"


def contracts(header, row, strikes=STRIKES, vol=0.25):
    lines = (
        row.format(k=k, side=side, q=quote(k, sign, vol))
        for side, sign in (("C", 1), ("P", -1))
        for k in strikes
    )
    return "\n".join([header, *lines]) + "\n"


def put(text, **fields):
    model = Smile(io.StringIO(text) if isinstance(text, str) else text, **fields)
    return qf.price(qf.European(qf.Put(1900), YEARS), model).value


OCC = "XYZ270416{side}0{k}000,{q}"
CHAINS = {
    "cboe": sides(
        '\nXYZ,Last: 2000,Change: 1\n"Date: March 12, 2027 at 4:15 PM EST",Bid: 1999,Ask: 2001\n'
        "Expiration Date,Calls,Net,Bid,Ask,Strike,Puts,Net,Bid,Ask",
        "Fri Apr 16 2027,XYZ270416C0{k}000,0,{c},{k}.00,XYZ270416P0{k}000,0,{p}",
    ),
    "older cboe": sides(
        "XYZ (XYZ INDEX),2000.00,+2.17,\nMar 12 2027 @ 11:12 ET,Bid,1999,Ask,2001,Size,1x2,\n"
        "Calls,Net,Bid,Ask,Puts,Net,Bid,Ask,",
        "27 Apr {k}.00 (XYZ2716D{k}),0,{c},27 Apr {k}.00 (XYZ2716P{k}),0,{p},",
    ),
    "nse": sides(
        "CALLS,,PUTS\n,OI,BID QTY,BID,ASK,STRIKE,BID QTY,BID,ASK,OI,",
        ',"1,07,458",75,{c},"{k:,}.00",75,{p},-,',
    )
    + "Tot,900,,,,,,,,800,\n",
    "puts first": sides("Puts,,Strike,Calls,\nBid,Ask,,Bid,Ask", "{p},{k},{c}"),
    "nasdaq": sides(
        'As of 2027-03-12\nExp. Date,Bid,Ask,Strike,Bid,Ask\n"April 16, 2027",,,,,',
        "Apr 16,{c},{k},{p}",
    ),
    "optionsdx": sides(
        "[QUOTE_DATE], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]",
        "2027-03-12, 2027-04-16, {c}, {k}, {p}",
    ),
    "padded": contracts(f"Quoted {TODAY}\nsymbol,bid,ask", "XYZ   270416{side}0{k}000,{q}"),
    "broker": contracts(f"Quoted {TODAY}\nSymbol,Bid,Ask", ".XYZ270416{side}{k},{q}"),
    "long": contracts("Type,Strike Price,DTE,Bid Price,Offer", "{side}E,{k},35,{q}")
    + "Downloaded for a test\n",
}


@pytest.mark.parametrize("vendor", CHAINS)
def test_a_chain_gives_the_price_that_made_it(vendor):
    assert put(CHAINS[vendor]) == pytest.approx(black(1900, -1), abs=0.1)


@pytest.mark.parametrize("vendor", ["cboe", "nse", "puts first"])
def test_a_chain_reads_alike_with_semicolons_and_in_a_workbook(vendor, tmp_path):
    cells = pd.read_csv(io.StringIO(CHAINS[vendor]), names=range(12), dtype=str)
    cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    swapped = cells.map(lambda c: c.translate({44: 46, 46: 44}), na_action="ignore")
    swapped = swapped.replace({"1.07.458": "107.458", r"12\. 2027": "12 2027"}, regex=True)
    swapped.to_csv(tmp_path / "a.csv", sep=";", header=False, index=False, encoding="utf-16")
    assert put(tmp_path / "a.xlsx") == put(tmp_path / "a.csv") == put(CHAINS[vendor])


def test_a_frame_with_a_header_on_two_rows_is_a_chain():
    frame = pd.read_csv(io.StringIO(sides("a,b,c,d,e", "{k},{c},{p}")), na_values="-")
    pairs = [(side, price) for side in ("Calls", "Puts") for price in ("Bid", "Ask")]
    frame.columns = pd.MultiIndex.from_tuples([("Strike", ""), *pairs])
    assert put(frame) == pytest.approx(black(1900, -1), abs=0.1)


def test_two_roots_on_one_expiry_are_kept_apart():
    weekly = contracts("", OCC.replace("XYZ", "XYZW"), STRIKES[1:], vol=0.3)
    text = contracts(f"{TODAY}\ncontractSymbol,bid,ask", OCC) + weekly
    assert put(text) == pytest.approx(black(1900, -1), abs=0.1)
    assert "XYZ has the most quotes" in Smile(io.StringIO(text)).notes()[0]
    assert put(text, chain_root="xyzw") == pytest.approx(black(1900, -1, 0.3), abs=0.1)


def test_expiries_count_from_the_valuation_date_of_a_book():
    with hinting(Hints(date=dt.date(2027, 3, 15))):
        model = Smile(io.StringIO(CHAINS["cboe"]))
    assert "quoted on 2027-03-12" in model.notes()[0]
    price = qf.price(qf.European(qf.Put(1900), 32 / 365), model).value
    assert price == pytest.approx(black(1900, -1), abs=0.1)


PLAIN = "strike,call_bid,call_ask,put_bid,put_ask"
DATED = f"{TODAY}\nsymbol,bid,ask"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (contracts("symbol,bid,ask", OCC), "not the day on which it was quoted.*chain_date"),
        (contracts(DATED, OCC) + contracts("", "AB" + OCC, STRIKES[1:]), "ABXYZ, XYZ.*chain_root"),
        (contracts(DATED, OCC) + contracts("", OCC.replace("Z", "Z1")), "XYZ, XYZ1.*chain_root"),
        (contracts(DATED, "XYZ270416{side}{k}000,{q}"), "prices and strikes in one unit"),
        (contracts("strike,bid,ask", "{k},{q}"), "which rows are calls"),
        (sides(PLAIN, "{k},{c},{p}") + sides("", "{k},{c},{p}", vol=0.3), "two different quotes"),
        (sides(PLAIN, "{k},{p},{c}"), "which side has the calls"),
        (
            sides(f"date,{PLAIN}", "2027-03-11,{k},{c},{p}") + sides("", TODAY + ",{k},{c},{p}"),
            "2027-03-11, 2027-03-12. Choose one",
        ),
    ],
    ids=range(8),
)
def test_an_ambiguous_chain_is_refused(text, message):
    with pytest.raises(qf.InputError, match=message):
        put(text)


def bars(seed=0, freq="B"):
    close = 100 * np.exp(np.random.default_rng(seed).normal(0, 0.02, 50).cumsum())
    start, dates = np.r_[100, close[:-1]], pd.date_range("2026-09-01", periods=50, freq=freq)
    columns = {
        "Open": start,
        "High": np.maximum(start, close) + 1,
        "Low": np.minimum(start, close) - 1,
        "Close": close,
        "Volume": 5000,
    }
    return pd.DataFrame(columns, dates.rename("Date"))


def vol(closes, days=252):
    return np.log(closes).diff()[-40:].std() * math.sqrt(days)


def estimates(source, assets=()):
    model = Historical(io.StringIO(source) if isinstance(source, str) else source, assets, 40)
    return np.r_[model.parameter("spot"), model.parameter("vol")]


def renamed(names):
    return bars().reset_index().set_axis(names.split(","), axis=1)


@pytest.mark.parametrize(
    "text",
    [
        bars().to_csv(),
        renamed("Date,Open,High,Low,Close/Last,Volume")[::-1].to_csv(
            index=False, float_format="$%.8f", date_format="%m/%d/%Y"
        ),
        renamed("Date,Open,High,Low,Price,Vol.").assign(**{"Vol.": "1.2M"}).to_csv(index=False),
        renamed("<DATE>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>")
        .assign(**{"<TICKER>": "XYZ.US"})
        .to_csv(index=False, date_format="%Y%m%d"),
        renamed("open_time,open,high,low,close,volume")
        .assign(open_time=bars().index.as_unit("us").asi8)
        .to_csv(index=False),
        bars().add_prefix("XYZ.").to_csv(),
    ],
    ids=["yahoo", "nasdaq", "investing", "stooq", "binance", "quantmod"],
)
def test_bars_are_one_asset(text):
    close = bars()["Close"]
    assert estimates(text) == pytest.approx([close.iloc[-1], vol(close)])


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "parquet", "long"])
@pytest.mark.parametrize("tickers_first", [True, False])
def test_bars_of_several_tickers_give_each_its_close(form, tickers_first, tmp_path):
    frame = pd.concat({"XYZ": bars(), "LOW": bars(1)}, axis=1, names=["Ticker", "Price"])
    source = frame if tickers_first else frame.swaplevel(axis=1).sort_index(axis=1)
    if form == "long":
        source = source.stack("Ticker", future_stack=True).to_csv()
    elif form != "frame":
        getattr(source, f"to_{form.replace('xlsx', 'excel')}")(source := tmp_path / f"a.{form}")
    closes = [bars(1)["Close"], bars()["Close"]]
    wanted = [*(close.iloc[-1] for close in closes), *map(vol, closes)]
    assert estimates(source, ["LOW", "XYZ"]) == pytest.approx(wanted)


@pytest.mark.parametrize("other", ["Turnover", "Return"])
def test_a_figure_beside_the_close_is_no_second_asset(other):
    close = bars()["Close"]
    history = close.to_frame().assign(**{other: 1e5 * close})
    assert estimates(history) == pytest.approx([close.iloc[-1], vol(close)])


def test_returns_are_adjusted_and_the_spot_is_not():
    close = bars()["Close"]
    split = bars().assign(Close=close * np.repeat([2, 1], 25), **{"Adj Close": 0.9 * close})
    assert estimates(split) == pytest.approx([close.iloc[-1], vol(close)])


def test_a_year_has_as_many_returns_as_the_assets_trade():
    coin = bars(freq="D")["Close"]
    assert estimates(coin.to_frame("BTC"))[1] == pytest.approx(vol(coin, 365))
    mixed = pd.DataFrame({"BTC": coin, "XYZ": bars(1)["Close"]}).dropna(subset="BTC")
    model = Historical(mixed, window=30)
    wanted = np.log(mixed.dropna()).diff()[-30:].std() * math.sqrt(252)
    assert model.parameter("vol") == pytest.approx(wanted.to_numpy())
    assert "weekends are passed over" in model.notes()[0]


@pytest.mark.parametrize(
    ("text", "assets", "message"),
    [
        (renamed("Datum,Erster,Hoch,Tief,Ende,Menge").to_csv(index=False), (), "one asset's open"),
        (bars().to_csv(header=False), (), "one asset's open"),
        (bars().to_csv(), "XYZ", "does not say that it is 'XYZ'"),
        (bars().assign(ticker="XYZ").to_csv(), "ABC", "no asset 'ABC'. It has XYZ"),
        (pd.concat([bars(), bars(1)], axis=1).to_csv(), (), "several columns 'Close'"),
        (bars(freq="h").to_csv(), (), "one close a day"),
    ],
    ids=range(6),
)
def test_an_ambiguous_history_is_refused(text, assets, message):
    with pytest.raises(qf.InputError, match=message):
        estimates(text, assets)


def test_the_samples_from_desks(shared):
    if not (desks := shared / "desks").is_dir():
        pytest.skip("The samples from desks are absent.")
    both = {7: 4.12, 35: 45.90}
    for name, prices in ("sides", both), ("contracts", both), ("one_expiry", {35: 45.90}):
        model = Smile(desks / f"chain_{name}.csv", chain_date=TODAY)
        for days, wanted in prices.items():
            price = qf.price(qf.European(qf.Put(3800), days / 365), model).value
            assert price == pytest.approx(wanted, abs=2)
    for name, spots, vols in (
        ("headers", 85.7, 0.314289),
        ("long", [85.7, 89.63], [0.314289, 0.255275]),
        ("daily", 85.7, 0.378247),
    ):
        model = Historical(desks / f"history_{name}.csv", window=60)
        assert model.parameter("spot") == pytest.approx(spots)
        assert model.parameter("vol") == pytest.approx(vols, abs=1e-6)
