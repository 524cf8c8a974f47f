import csv
import io

import numpy as np
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.books import curve_tables
from qframe.cli import main
from tests.battery.oracles.dividends import black, with_dividends

TODAY = "2027-01-01"
TRADE = {"payoff": "put", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.03}
# Each of the curves below has a zero rate of 4% at a year.
ON_CURVE = black("Put", 100, 100, 0.2, 0.04, 0, 1)


def priced(*rows, **options):
    return qf.price_book([TRADE | row for row in rows], date=TODAY, **options)


@pytest.mark.parametrize(
    "cell",
    [
        "0.5:0.02|2:0.05",
        "6M:2% | 2Y:5%",
        "2027-07-01:0.01|2028-01-01:0.04",
        "1:0.04",
        ["0.5:0.02", "2:0.05"],
        qf.Curve([0.5, 2], [0.02, 0.05]),
    ],
    ids=str,
)
def test_a_cell_holds_a_curve_beside_cells_that_hold_numbers(cell):
    result = priced({"rate": cell}, {"rate": 0.04})
    np.testing.assert_allclose(result["price"], ON_CURVE, atol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        "tenor,rate\n6M,0.02\n2Y,0.05\n",
        "0.5,0.02\n2,0.05\n",
        "t;r\n0,5;0,02\n2;0,05\n",
        "rate,years\n0.02,0.5\n0.05,2\n",
        "rate,ttm\n0.02,0.5\n0.05,2\n",
        "rate,x\n0.02,0.5\n0.05,2\n",
        "Term rate,Years\n0.02,0.5\n0.05,2\n",
        "0,0\n0.5,0.02\n2,0.05\n",
        "2027-01-01\ntenor,discount rate\n6M,0.02\n2Y,0.05\n",
    ],
)
def test_a_table_is_read_once_for_all_its_trades(tmp_path, monkeypatch, table):
    opened, open_source = [], curve_tables.open_source
    monkeypatch.setattr(
        curve_tables, "open_source", lambda *a, **k: opened.append(a) or open_source(*a, **k)
    )
    (tmp_path / "usd.csv").write_text(table)
    rows = "put,100,1,100,0.2,usd.csv\n" * 50 + "put,100,1,100,0.2,./usd.csv\n"
    (tmp_path / "book.csv").write_text(f"{','.join(TRADE)}\n{rows}")
    np.testing.assert_allclose(qf.price_book(tmp_path / "book.csv")["price"], ON_CURVE, atol=1e-9)
    assert len(opened) == 1


def test_each_asset_may_have_its_own_curve():
    spread = {"product": "spread", "strike": 0, "spot": "100|100", "correlation": 0}
    result = priced(spread | {"vol": "6M:0.1|1Y:0.3;0.4"})
    assert result["price"][0] == pytest.approx(black("Put", 100, 100, 0.5, 0, 0, 1), abs=1e-6)


@pytest.mark.parametrize("workers", [[], ["--workers", "2"]])
def test_the_command_takes_futures_on_curves(workers):
    book = (
        "model,payoff,strike,maturity,forward,vol,rate\nblack,put,100,1,100,0.2,6M:0.02|2Y:0.05\n"
    )
    result = CliRunner().invoke(main, ["price", "-", "--greeks", *workers], input=book)
    assert result.exit_code == 0, result.stderr
    [row], truth = (
        csv.DictReader(io.StringIO(result.stdout)),
        black("Put", 100, 100, 0.2, 0.04, 0.04, 1),
    )
    assert (float(row["price"]), float(row["rho"])) == pytest.approx((truth, -truth))


@pytest.mark.parametrize("times", ["dividend_times", "Dividend dates"])
def test_dividends_may_be_dated_and_past_ones_are_dropped(times):
    result = priced(
        {times: "2026-10-01|2027-05-27", "dividend_amounts": "9|2"},
        {times: "0.4", "dividend_amounts": "2"},
        {times: "2026-10-01", "dividend_amounts": "9"},
        {},
        tol=1e-6,
    )
    paying = with_dividends("Put", 100, 100, (0.2, 0.03, 0), 1, [(0.4, 2)]).value
    plain = black("Put", 100, 100, 0.2, 0.03, 0, 1)
    np.testing.assert_allclose(result["price"], [paying, paying, plain, plain], atol=1e-6)


CASH = {"dividend_times": "0.4", "dividend_amounts": "2"}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"vol": "1:0.3|2:0.2"}, "falls from pillar 1 (0.3 at 1) to pillar 2"),
        ({"rate": "1Y:0.03|6M:0.02"}, "pillar 2 at 0.5 follows 1"),
        ({"rate": "1:0.03|0.04"}, "pillar 2: '0.04' is not a time and a value"),
        ({"rate": "2026-01-01:0.03|2:0.04"}, "pillar 1: 2026-01-01 is before the valuation date"),
        ({"rate": "1Y:0.02;2Y:0.03"}, "Join the pillars of a curve by |"),
        ({"vol": "1Y:0.2;2Y:0.3"}, "Join the pillars of a curve by |"),
        ({"rate": "30:0.02|90:0.03"}, "look like days"),
        ({"Cash Dividend": 2}, "dividend_times has 0"),
        (CASH | {"dividend_amounts": "2%"}, "'2%' is not cash"),
        ({"rate": "missing.csv"}, "missing.csv"),
        ({"spot": "1:100|2:101"}, "looks like a curve"),
        (CASH | {"dividend_amounts": "-2"}, "dividend 1 is -2"),
        (CASH | {"dividend_amounts": None}, "dividend_amounts has 0"),
        (CASH | {"dividend_times": None}, "dividend_times has 0"),
        (CASH | {"dividend_times": "2026-10-01|0.4"}, "2 values but dividend_amounts has 1"),
        (CASH | {"model": "bachelier"}, "bachelier takes no cash dividends"),
        (CASH | {"product": "asian", "fixings": "0.5|1"}, "cannot take dividend_amounts"),
    ],
)
def test_a_faulty_row_is_refused_alone(row, message):
    result = priced(row, {})
    assert list(result["status"]) == ["invalid", "ok"]
    assert message in result["message"][0]


@pytest.mark.parametrize("amounts", ["cash_dividends", "div_amounts", "Cash Dividend (USD)"])
def test_cash_dividends_are_read_under_their_other_names(amounts):
    result = priced({"dividend_times": 0.4, amounts: 2}, tol=1e-6)
    paying = with_dividends("Put", 100, 100, (0.2, 0.03, 0), 1, [(0.4, 2)]).value
    assert result["price"][0] == pytest.approx(paying, abs=1e-6)


@pytest.mark.parametrize("header", ["Ex-div dates", "Ex-dividend date", "Ex-date", "Next ex date"])
def test_ex_dates_are_read_beside_cash_amounts_and_only_there(header):
    paying = with_dividends("Put", 100, 100, (0.2, 0.03, 0), 1, [(0.4, 2)]).value
    result = priced({header: 0.4, "Div amt": 2}, tol=1e-6)
    assert result["price"][0] == pytest.approx(paying, abs=1e-6)
    assert priced({"Ex-date": 0.4})["status"][0] == "ok"


@pytest.mark.parametrize("header", ["Ex-dividend dates", "Dividend dates", "Div times"])
def test_dividend_dates_beside_a_yield_and_no_amounts_are_only_carried(header):
    result = priced({"dividend": 0.02, header: "2027-03-01"})
    assert result["price"][0] == priced({"dividend": 0.02})["price"][0]
    assert result[header][0] == "2027-03-01"
    assert priced({header: 0.4})["status"][0] == "invalid"
    assert priced({"dividend": 0.02, "dividend_times": 0.4})["status"][0] == "invalid"


@pytest.mark.parametrize("header", ["Ex-dividend dates", "Div times", "Ex-date"])
@pytest.mark.parametrize("cash", [{"Dividend": 0.25}, {"Dividend yield": "", "DPS": 0.25}])
def test_a_dated_dividend_is_never_taken_as_a_yield_in_silence(header, cash):
    dated, undated = priced(cash | {header: "2027-03-01"}, cash | {header: ""})["message"]
    assert f"{header} is not read" in dated
    assert "dividend_amounts" in dated
    assert not undated
    assert not priced(cash | {header: "2027-03-01"}, carry=[header])["message"][0]


def test_an_unread_dividend_per_share_is_named_in_its_row():
    with pytest.warns(qf.QFrameWarning, match="DPS"):
        assert "DPS is not read" in priced({"DPS": 1.2})["message"][0]


@pytest.mark.parametrize("header", ["forward", "Futures Price"])
def test_a_forward_beside_a_spot_is_said_to_be_unused(header):
    result = priced({"rate": 0.04, header: 110})
    assert result["price"][0] == pytest.approx(ON_CURVE)
    assert "set model to black" in result["message"][0]


def test_a_carried_forward_is_not_read():
    result = priced({"rate": 0.04, "forward": 110}, carry=["forward"])
    assert result["price"][0] == pytest.approx(ON_CURVE)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("DTE,rate/7,0.02/30,0.05", "would be read as years"),
        ("1,0.02/365,0.05", "look like days"),
        ("strike,vol/9,0.2/10,0.3", "runs over times"),
        ("tenor,discount_df/1Y,0.98/2Y,0.94", "'discount_df'"),
        ("1Y,0.98/2Y,0.94", "looks like a discount factor"),
        ("0.02,0.5/0.03,1", "which column holds the times"),
        ("ON,null/2Y,0.03", "first row"),
        ("1Y,/2Y,0.03", "'1Y' would be left out"),
        (",0.02/2Y,0.03/3Y,0.03", "'0.02' would be left out"),
        ("1Y,0.02/two years,none/3Y,0.03", "'1Y, 0.02' would be left out"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, table, message):
    (path := tmp_path / "usd.csv").write_text(table.replace("/", "\n"))
    result = priced({"rate": str(path)}, {})
    assert list(result["status"]) == ["invalid", "ok"]
    assert message in result["message"][0]
