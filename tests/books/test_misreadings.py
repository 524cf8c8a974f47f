"""Books that could be read as something else, and must not be in silence."""

import io
import json

import numpy as np
import pytest

import qframe as qf
from tests.references import black_scholes

CALL = {"payoff": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2}
HEAD, ROW = "payoff,strike,maturity,spot,vol", "call,100,1,100,0.2"


@pytest.mark.parametrize(
    "second", [f"{HEAD},rate\n{ROW},0.05", "payoff,spot,maturity,strike,vol\ncall,100,1,90,0.2"]
)
def test_a_second_table_is_neither_dropped_nor_read_under_the_wrong_header(second):
    with pytest.raises(qf.InputError, match="a second table starts"):
        qf.price_book(io.StringIO(f"{HEAD}\n{ROW}\n\n{second}\n"))


def test_files_with_one_header_can_be_joined_end_to_end():
    results = qf.price_book(io.StringIO(f",{HEAD}\n0,{ROW}\n" * 2))
    assert list(results["status"]) == ["ok", "invalid", "ok"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"Interest rate:,5%\n{HEAD}\n{ROW}", "'Interest rate' stands outside"),
        (json.dumps({"rate": 0.05, "trades": [CALL]}), "'rate' stands outside"),
        (f"{HEAD},Discount rate\n{ROW},0.05", "rate is 0"),
        (f"{HEAD},Yield\n{ROW},0.05", "dividend is 0"),
    ],
)
def test_a_figure_that_is_not_read_while_its_field_takes_the_default_is_reported(text, words):
    with pytest.warns(qf.QFrameWarning, match=words):
        qf.price_book(io.StringIO(text))


@pytest.mark.filterwarnings("error")
def test_other_rates_are_carried_quietly():
    others = {"FX rate": 1.1, "Division": "a", "Discount rate": 0.1, "rate": 0, "Yield": 0.1}
    assert qf.price_book(CALL | others, carry=["Yield"])["price"] == pytest.approx(
        [black_scholes(100, 100, 0.2, 0, 1)]
    )


def test_json_with_two_lists_of_trades_is_refused():
    with pytest.raises(qf.InputError, match=r"several lists of objects \(fx, equity\)"):
        qf.price_book(io.StringIO(json.dumps({"fx": [CALL], "equity": [CALL]})))


@pytest.mark.parametrize("cell", ["100,105", "95 100", "100,105,110"])
def test_a_list_without_bars_is_not_read_as_one_large_number(cell):
    asian = CALL | {"product": "asian", "fixings": 1, "vol": "0.2", "past_fixings": cell}
    assert "may be one value or more" in qf.price_book(asian)["message"][0]


@pytest.mark.parametrize(("count", "unit"), [(6, "M"), (4380 * 3600 * 10**9, "ns"), (4380, "h")])
def test_a_numpy_duration_keeps_its_unit(count, unit):
    for cells in np.array([count], f"m8[{unit}]"), [np.timedelta64(count, unit)]:
        price = qf.price_book(CALL | {"maturity": cells})["price"]
        assert price == pytest.approx([black_scholes(100, 100, 0.2, 0, 0.5)])


def test_series_with_different_indexes_are_not_paired_by_position():
    pd = pytest.importorskip("pandas")
    columns = {"strike": pd.Series({"a": 90, "b": 100}), "spot": pd.Series({"b": 100, "a": 50})}
    with pytest.raises(qf.InputError, match="different indexes"):
        qf.price_book(CALL | columns)
