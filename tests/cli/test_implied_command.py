"""`qframe implied`. The prices are Black-Scholes values at a vol of 0.25, to six decimals."""

import csv
import io
import json
import re

import pytest
from click.testing import CliRunner

from qframe.cli import main

HEADER = "id,payoff,strike,maturity,spot,rate"
CALL = "call,100,1,100,0.03"
PRICE = 11.348477


def implied(book, *arguments):
    result = CliRunner().invoke(main, ["implied", "-", *arguments], book, catch_exceptions=False)
    return result, list(csv.DictReader(io.StringIO(result.stdout)))


def test_one_rows_failure_is_that_rows():
    cells = PRICE, 1, "", "soon", "1|2", "inf", PRICE
    book = f"{HEADER},Price\n" + "".join(f"t{k},{CALL},{cell}\n" for k, cell in enumerate(cells))
    result, rows = implied(book, "--price", "price")
    assert result.exit_code == 1
    assert [row["status"] for row in rows] == ["ok", *["invalid"] * 5, "ok"]
    assert [float(rows[k]["implied_vol"]) for k in (0, 6)] == pytest.approx([0.25] * 2, abs=1e-7)
    assert rows[1]["implied_vol"] == ""
    assert "line 3 (id t1): no vol gives the price 1." in rows[1]["message"]
    assert "from 2.955" in rows[1]["message"]
    assert "Price: the cell is empty" in rows[2]["message"]
    assert rows[3]["Price"] == "soon"


def test_the_vol_column_is_the_guess_and_a_warning_is_its_rows():
    digital = "digital_call,120,1,100,0.03,0.224549"
    book = f"{HEADER},mid,vol,quantity\na,{digital},,2\nb,{digital},150%,3\nc,{CALL},{PRICE},,4\n"
    result, rows = implied(book, "--price", "mid")
    assert result.exit_code == 0
    assert [float(r["implied_vol"]) for r in rows] == pytest.approx([0.25, 1.2186, 0.25], abs=1e-3)
    assert ["several values" in row["message"] for row in rows] == [True, True, False]
    assert [row["quantity"] for row in rows] == ["2", "3", "4"]
    assert "Total value" not in result.stderr


def test_another_field_with_decimal_commas_on_workers_into_a_file(tmp_path):
    book = "payoff;strike;maturity;spot;vol;mid\ncall;100;1;100;0,25;11,348477\n"
    output = tmp_path / "rates.json"
    options = "--price", "mid", "--field", "rate", "--workers", "2", "--output", str(output)
    assert implied(book, *options)[0].exit_code == 0
    assert json.loads(output.read_text())[0]["implied_rate"] == pytest.approx(0.03, abs=1e-7)


def test_a_missed_tolerance_keeps_its_value():
    _, rows = implied(f"{HEADER},mid\na,{CALL},{PRICE}\n", "--price", "mid", "--tol", "1e-18")
    assert rows[0]["status"] == "not_converged"
    assert float(rows[0]["implied_vol"]) == pytest.approx(0.25, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--price", "mdi"], "Did you mean 'mid'?"), (["--price=mid", "--field=vl"], "mean 'vol'?")],
)
def test_a_wrong_name_stops_the_run(options, message):
    result, _ = implied(f"{HEADER},mid\na,{CALL},{PRICE}\n", *options)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize("alias", ["volatility", "Vol", "IV", "model.sigma"])
def test_a_field_may_be_spelt_as_its_column(alias):
    _, rows = implied(f"{HEADER},mid\na,{CALL},{PRICE}\n", "--price=mid", f"--field={alias}")
    (column,) = (name for name in rows[0] if name.startswith("implied_"))
    assert column in ("implied_vol", "implied_model.vol")
    assert float(rows[0][column]) == pytest.approx(0.25, abs=1e-7)


@pytest.mark.parametrize("field", ["xyzzy", "id", "method", "payoff", "seed", "quantity", "tol"])
def test_only_the_numbers_of_a_trade_are_taken_or_offered(field):
    result, _ = implied(f"{HEADER},mid\na,{CALL},{PRICE}\n", "--price=mid", f"--field={field}")
    assert result.exit_code == 2
    _, advice = result.stderr.split(f"no numeric field {field!r} to imply.")
    offered = set(re.findall(r"\w+", advice))
    assert not offered & {"id", "method", "payoff", "seed", "quantity", "tol"}
    assert field != "xyzzy" or {"vol", "rate", "strike", "maturity", "correlation"} <= offered
