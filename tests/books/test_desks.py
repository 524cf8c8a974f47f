"""Books as desks write them: positions, terms, units and currencies."""

import io
import json
import math

import attrs
import numpy as np
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main
from qframe.tables.numbers import Percentage
from tests.battery.oracles import every_instant, on_dates
from tests.battery.oracles.dividends import black
from tests.battery.oracles.underlying import Legs

PUT = {"payoff": "put", "strike": 84, "maturity": 0.6, "spot": 80, "vol": 0.25, "rate": 0.04}
PLAIN = black("Put", 80, 84, 0.25, 0.04, 0, 0.6)
LEGS, PROCESS = Legs(puts=[(1, 84)]), on_dates.black_scholes(80, 0.25, 0.04)


def priced(change, without="", **options):
    row = {name: cell for name, cell in PUT.items() if name not in without.split()} | change
    return {name: cells[0] for name, cells in qf.price_book([row], **options).items()}


def assert_worth(result, price, tol=1e-8):
    assert (result["status"], result["message"]) == ("ok", "")
    assert result["price"] == pytest.approx(float(price), abs=tol)


@pytest.mark.parametrize(
    ("change", "units"),
    [
        ({"Qty": 3, "B/S": "S"}, -3),
        ({"Qty": -3, "Buy/Sell": "SLD"}, -3),
        ({"Qty": -3, "Side": ""}, -3),
        ({"Qty": 3, "Side": -1.0}, -3),
        ({"Qty": 3, "Position": -1}, -3),
        ({"Qty": 3, "Type": "Sell"}, -3),
        ({"Long/Short": "Short"}, -1),
        ({"Lots": 2, "Lot size": 25, "Action": "Sell to Open"}, -50),
        ({"Lots": 2, "Lot size": 25, "Quantity": 50, "Side": "BOT"}, 50),
        ({"Contracts": 2, "Multiplier": 100, "Contract size": 100}, 200),
        ({"Position": "(1.5k)"}, -1500),
        ({"Size": "2mm", "Notional": 7}, 2e6),
        ({"Qty": 3, "BS": 7.77}, 3),
        ({"Qty": 3, "B/S Ind": "S", "Contract size (shares)": 10}, -30),
        ({"Qty": 3, "Txn type": "SELL_TO_OPEN", "Open qty": 2}, -3),
        ({"Net pos": 3, "Our side": "Sell", "Client side": "Buy"}, -3),
        ({"Position (lots)": 3, "Side (B/S)": "S"}, -3),
        ({"Qty": 3, "Side": "Buy", "Order action": "Sell"}, 3),
        ({"Qty": 3, "Rating": "Sell", "Sign": "JM", "Direction": "Up"}, 3),
    ],
    ids=str,
)
def test_the_value_is_that_of_the_signed_position(change, units):
    assert_worth(result := priced(change), PLAIN)
    assert (result["quantity"], result["value"]) == pytest.approx((units, units * PLAIN))
    assert all(name in result for name in change.keys() - {"Qty", "Quantity"})


@pytest.mark.parametrize(
    ("change", "without"),
    [
        ({"Side": "P", "Type": "Trade"}, "payoff"),
        ({"Put/Call": "PE", "Option type": "European"}, "payoff"),
        ({"Side": "Put", "Qty": 1}, ""),
        ({"Strike": "105%"}, "strike"),
        ({"Strike": Percentage(1.05)}, "strike"),
        ({"Strike (% of spot)": 105}, "strike"),
        ({"Strike (%)": "105%", "IV %": "25%"}, "strike vol"),
        ({"Strike ($)": 84, "Vol (%)": Percentage(0.25)}, "strike vol"),
        ({"Vol （％）": "25", "Rate (bp)": 400, "DTE": 219}, "vol rate maturity"),
        ({"Rate, %": "6M:4|2Y:4%", "Maturity (months)": "219D"}, "rate maturity"),
        ({"Days to expiry": 3, "American": 7.5}, ""),
        ({"Hours to expiry": 5256}, "maturity"),
        ({"Style": "Growth", "Exercise type": "Cash", "Volume": 310}, ""),
        ({"Style": "European put option", "Is European": "Y"}, ""),
        ({"Style": "e", "Quanto": "N", "Asian": False, "Barrier": 0, "Barrier type": "None"}, ""),
        ({"Averaging": "n/a", "KO level": "-", "Rebate": "agreed", "Monitoring": "daily"}, ""),
    ],
    ids=str,
)
def test_other_ways_to_write_one_put(change, without):
    assert_worth(priced(change, without), PLAIN)


def test_a_strike_in_percent_is_absolute_on_a_rate_and_on_performances():
    rate = {"model": "bachelier", "strike": "3%", "vol": 0.01, "maturity": 1, "rate": 0}
    for spot in "3%", 0.03:
        assert_worth(priced(rate | {"spot": spot}), 0.01 / math.sqrt(2 * math.pi))
    worst = {"product": "worst_of", "spot": "80|40", "weights": "0.0125|0.025", "correlation": 0.3}
    assert priced(worst | {"strike": "90%"})["price"] == priced(worst | {"strike": 0.9})["price"]
    assert_worth(priced({"strike": "atm"}), black("Put", 80, 80, 0.25, 0.04, 0, 0.6))


@pytest.mark.parametrize(
    "rates",
    [
        {"rd": 0.04, "rf": 0.01},
        {"Foreign rate (%)": 1, "Domestic rate (%)": 4},
        {"r": 0.04, "r_f": 0.01, "dividend": ""},
    ],
    ids=str,
)
def test_the_foreign_rate_is_the_yield(rates):
    assert_worth(priced(rates, "rate"), black("Put", 80, 84, 0.25, 0.04, 0.01, 0.6))


@pytest.mark.parametrize(
    "change",
    [
        {"Exercise type": "A"},
        {"American?": True, "European?": False},
        {"OPT_EXER_TYP": "American put"},
    ],
    ids=str,
)
def test_an_american_style_is_priced_as_one(change):
    truth = every_instant.AmericanPut(0.25, 0.04, 0, 0.6).value(80, 84)
    assert_worth(priced(change, tol=1e-3), truth.value, 1e-3)


@pytest.mark.parametrize(
    ("change", "levels", "knock"),
    [
        ({"Barrier": 92, "Barrier type": "Up & Out"}, (0, 92), "out"),
        ({"Barrier level": "90%", "Barrier": "DownIn"}, (72, math.inf), "in"),
        ({"Barrier (%)": 115, "Type": "UO", "Monitoring": "Continuous"}, (0, 92), "out"),
        ({"KI level": 72, "KO level": 0, "Style": "European"}, (72, math.inf), "in"),
        ({"Barrier level": 72, "Knock-in": 1, "Knock-out": 0}, (72, math.inf), "in"),
        ({"lower_barrier": 60, "Upper Barrier": 92, "knock": "DKO"}, (60, 92), "out"),
    ],
    ids=str,
)
def test_a_barrier_is_read_without_its_product(change, levels, knock):
    truth = every_instant.barrier(PROCESS, LEGS, 0.6, levels, knock)
    assert_worth(priced(change, tol=1e-4), truth.value, 1e-4)


def test_a_frequency_counts_back_from_maturity():
    times = [0.1, 0.35, 0.6]
    barrier = on_dates.barrier(PROCESS, LEGS, 0.6, times, (0, 92), "out").value
    for change in {"observations": "Quarterly"}, {"monitoring": "3M"}:
        assert_worth(priced({"KO": 92} | change, tol=1e-4), barrier, 1e-4)
    bermudan = priced({"Style": "Bermudan", "Exercise frequency": "3M"}, tol=1e-4)
    assert_worth(bermudan, on_dates.bermudan(PROCESS, LEGS, times).value, 1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"Qty": 1, "Side": "Hold"}, "Side is 'Hold', which does not say"),
        ({"Qty": -1, "Side": "Buy"}, "quantity is negative"),
        ({"Side": "Buy", "Long/Short": "Short"}, "disagree"),
        ({"Multiplier": 10, "Contract size": 100}, "differ"),
        ({"Multiplier": 0}, "must be positive"),
        ({"Style": "Canary"}, "Style is 'Canary'"),
        ({"Style": "American", "product": "european"}, "disagree"),
        ({"Style": "American", "KO": 92}, "cannot price both"),
        ({"Style": "Bermudan"}, "exercises is empty"),
        ({"European": "No"}, "which style"),
        ({"Type": "Digital"}, "cannot price that"),
        ({"KO": 92, "Observation": "Discrete"}, "'Discrete'"),
        ({"Asian": "Y"}, "needs fixings"),
        ({"Quanto flag": "Y"}, "cannot price that term"),
        ({"lower_barrier": 70}, "in or out"),
        ({"Barrier type": "UO"}, "no level"),
        ({"KO level": 92, "KI level": 70}, "both in and out"),
        ({"KO": 92, "observations": "1M"}, "one time or a frequency"),
        ({"KO": 92, "Monitoring": "discrete"}, "'discrete'"),
        ({"KO": 92, "Rebate": "2%"}, "not a percentage"),
        ({"dividend": "0.85 USD"}, "dividend_amounts"),
        ({"dividend_times": 0.3, "dividend_amounts": Percentage(0.02)}, "not cash"),
        (
            {"product": "best_of", "spot": "8|9", "correlation": 0, "strike": "ATM"},
            "no one spot",
        ),
        ({"rate": "1:0.02|3:0.02|6:0.03|12:0.03"}, "look like months"),
        ({"rate": "6M:2.5|1Y:3"}, "would be a rate of 250%"),
        ({"vol": "6M:20|1Y:22"}, "would be a vol of 2000%"),
    ],
    ids=str,
)
def test_a_term_that_cannot_be_read_is_its_rows_cause(change, words):
    result = priced(change)
    assert result["status"] == "invalid"
    assert words in result["message"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"maturity": 182}, "182D"),
        ({"rate": -0.5}, "means -50%"),
        ({"vol": 4}, "means 400%"),
        ({"correlation": 0.5}, "one asset"),
        ({"Notional": 1e6}, "Notional is not read"),
        ({"Qty": 1, "Action": "Amend"}, "Action is not read"),
        ({"Side": "Sell", "Amount": 5}, "Amount is not read"),
        ({"Side": "Sell", "Position (USD)": 5}, "(USD) is not read"),
        ({"Qty": 1, "Client side": "Buy"}, "Client side is not read"),
        ({"Qty": 1, "Is short": True}, "Is short is not read"),
        ({"Trigger level": 70}, "Trigger level is not read"),
        ({"Barrier shift": 0.5}, "Barrier shift is not read"),
        ({"Status": "Knocked In"}, "Status is not read"),
    ],
    ids=str,
)
def test_a_suspect_row_is_priced_with_a_warning(change, words):
    result = priced(change)
    assert result["status"] == "ok"
    assert words in result["message"]


def test_a_rate_that_is_not_read_is_named_in_its_row():
    with pytest.warns(qf.QFrameWarning, match="EUR Rate"):
        result = priced({"EUR Rate": 0.03}, without="rate")
    assert "EUR Rate is not read. So rate is 0" in result["message"]
    assert_worth(priced({"Status": "Live", "Cost rate": 0.1}), PLAIN)


def test_a_minus_among_plus_signs_is_a_sale():
    found = qf.price_book(PUT | {"Qty": 2, "Side": ["+", "-"]})
    assert (found["quantity"].tolist(), found["message"].tolist()) == ([2, -2], ["", ""])


def test_a_general_header_refuses_no_row_for_a_word_of_its_own():
    kinds = {"Type": ["Vanilla", "Vanilla", "Digital", "Hedge"]}
    found = qf.price_book(PUT | kinds | {"payoff": ["put", "put", "digital_put", "put"]})
    assert found["status"].tolist() == ["ok"] * 4
    assert found["message"].tolist() == ["", "", "", "Type is 'Hedge', which is not read."]


def test_a_quantity_in_money_stops_the_run():
    with pytest.raises(qf.InputError, match="Did you mean 'quantity'"):
        priced({"Side": "Sell", "Qty (USD)": 5})


def test_am_beside_pm_is_no_american():
    assert qf.price_book(PUT | {"Style": ["AM", "PM"]})["price"] == pytest.approx([PLAIN] * 2)


def test_reading_a_column_moves_none_in_the_output():
    desk = {"Desk": "A", "Side": "Sell", "Trader": "B", "Currency": "USD"}
    assert list(priced(desk | {"Qty": 2}))[8:] == ["quantity", "value", *desk]
    assert list(priced(desk | {"Lots": 2}))[8:] == [*desk, "Lots", "quantity", "value"]


def test_a_figure_with_its_unit_is_not_suspect():
    assert priced({"maturity": "60Y", "rate": "45%", "vol": "400%"})["message"] == ""


def test_rf_alone_is_not_guessed():
    assert "risk-free rate or the foreign rate" in priced({"rf": 0.04}, "rate")["message"]


def test_carrying_a_column_turns_its_reading_off():
    terms = {"Side": "Sell", "Style": "American", "KO": 92, "Quanto": "Y"}
    assert_worth(result := priced(terms | {"Qty": 2}, carry=list(terms)), PLAIN)
    assert result["quantity"] == 2


def test_a_sensitivity_takes_a_fields_other_names():
    result = priced({}, sensitivities=["Volatility", "vol"], greeks=True)
    assert result["d_vol"] == pytest.approx(result["vega"])


def test_a_plugins_field_adds_to_the_vocabulary():
    @attrs.frozen
    class Geared(qf.Payoff):
        gearing: float = attrs.field(
            metadata={"qframe_headers": ["participation"], "qframe_words": {"Full": 1.0}}
        )

        def __call__(self, x):
            return self.gearing * x

    registry = qf.Registry(plugins=False)
    registry.register(Geared)
    for change, price in ({"Participation (%)": 50}, 40), ({"Participation": "FULL"}, 80):
        assert_worth(
            priced({"payoff": "geared"} | change, "strike", registry=registry), price, 1e-5
        )


DESK = """\
Put/Call;Strike (%);Days to expiry;Spot;Vol (%);Rate (%);Lots;Multiplier;B/S;CCY;mid
P;105,0;219;80;25,0;4;1,5k;10;S;eur;7,25
P;105,0;219;80;25,0;4;3;10;B;CHF;7,25
P;105,0;219;80;;4;2;10;?;CHF;7,25
"""


def test_the_summary_tells_the_readings_and_totals_each_currency():
    result = CliRunner().invoke(main, ["price", "-", "--greeks"], input=DESK.encode("utf-16"))
    lines = dict(line.split(": ", 1) for line in result.stderr.splitlines())
    assert "Days to expiry as maturity in days" in lines["Read"]
    assert lines["Carried to the output, and not used in pricing"] == "mid."
    totals = {k: float(v.split()[0].replace(",", "")) for k, v in lines.items() if "Total" in k}
    assert "Total value" not in totals
    assert totals["Total value in EUR"] == pytest.approx(-15_000 * PLAIN)
    assert totals["Total value in CHF"] == pytest.approx(30 * PLAIN)
    up, down = (black("Put", 80 + h, 84, 0.25, 0.04, 0, 0.6) for h in (1e-3, -1e-3))
    assert totals["Total delta in EUR"] == pytest.approx(-15_000 * (up - down) / 2e-3)


def test_a_vol_is_implied_from_a_desks_book(tmp_path):
    arguments = ["implied", "-", "--price", "mid", "--output", str(tmp_path / "vols.json")]
    assert CliRunner().invoke(main, arguments, input=DESK).exit_code == 0
    for row in json.loads((tmp_path / "vols.json").read_text()):
        assert black("Put", 80, 84, row["implied_vol"], 0.04, 0, 0.6) == pytest.approx(7.25)
        assert row["message"] in ("", None)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "json"])
def test_typed_formats_are_read_alike(tmp_path, suffix):
    pd = pytest.importorskip("pandas")
    pytest.importorskip({"parquet": "pyarrow", "xlsx": "openpyxl", "json": "json"}[suffix])
    frame, path = pd.read_csv(io.StringIO(DESK), sep=";", decimal=","), tmp_path / f"b.{suffix}"
    frame["Lots"], frame["Quanto"], frame["KO level"] = [1500, 3, 2], False, np.nan
    writers = {"parquet": frame.to_parquet, "xlsx": frame.to_excel, "json": frame.to_json}
    writers[suffix](path, **({"orient": "records"} if suffix == "json" else {"index": False}))
    for book in frame, path:
        values = qf.price_book(book)["value"]
        np.testing.assert_allclose(values, [-15_000 * PLAIN, 30 * PLAIN, np.nan])


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("side", "value", [94.13403, -94.13403, -37.65361]),
        ("broker", "value", [-334.0811]),
        ("terms", "price", [4.486674, 3.844308, 1.155370, np.nan]),
        ("percent_strike", "price", [356.403233, 322.897837, 0.00129536]),
        ("units", "value", [2409.581]),
        ("fx", "price", [1.545869]),
        ("suspect", "message", [True] * 6 + [False]),
    ],
)
def test_the_samples_from_desks(shared, name, column, expected):
    cells = qf.price_book(shared / "desks" / f"{name}.csv", date="2026-04-01")[column]
    np.testing.assert_allclose(cells != "" if column == "message" else cells, expected, rtol=1e-6)
