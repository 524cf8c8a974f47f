import datetime as dt
import io
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Literal

import attrs
import numpy as np
import pytest
from scipy.special import ndtr

import qframe as qf
from qframe.books.book import Book
from qframe.tables import delimited

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "book.csv"
CALL = {"payoff": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2}


def black(strike=100, maturity=1, spot=100, vol=0.2):
    deviation = vol * np.sqrt(maturity)
    d = np.log(spot / np.asarray(strike)) / deviation + deviation / 2
    return spot * ndtr(d) - strike * ndtr(d - deviation)


def registry_with(*classes):
    registry = qf.Registry(plugins=False)
    for cls in classes:
        registry.register(cls)
    return registry


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"vol": -0.2}, "vol must be finite and not negative, got -0.2"),
        ({"maturity": -1}, "maturity must be finite and not negative, got -1"),
        ({"spot": "NaN"}, "spot: 'NaN' is not a number"),
        ({"spot": math.inf}, "spot must be finite"),
        ({"rate": "#N/A"}, "rate: '#N/A' is not a number"),
        ({"strike": "1_000"}, "strike: '1_000' is not a number"),
        ({"strike": True}, "strike: True is not a number"),
        ({"strike": None}, "strike is empty, but call needs it"),
        ({"payoff": "cal"}, "Did you mean 'call'"),
        ({"strike": "90|100"}, "strike has 2 values"),
        ({"spot": [90, 100]}, "Several assets need a correlation"),
        ({"spot": "90|100", "correlation": 0.5}, "needs one asset"),
        ({"spot": "9|9|9", "correlation": "0.5|0.4|0.3"}, "correlation has 3 values"),
        ({"product": "best_of", "spot": "9|9|9", "correlation": -0.9}, "semidefinite"),
        ({"tol": 0}, "tol must be finite and positive"),
        ({"quantity": "many"}, "quantity: 'many' is not a number"),
        ({"maturity": "2027-04-03"}, "--date"),
        ({"maturity": 2027}, "too many years"),
        ({"method": "cubature", "size": 10**9}, "size"),
        ({"method": "monte_carlo", "samples": 10.5}, "samples must be a whole number"),
    ],
    ids=str,
)
def test_a_bad_row_is_named_and_its_neighbours_are_priced(change, words):
    rows = [CALL | {"id": "a"}, CALL | {"id": "b"} | change, CALL | {"id": "c", "strike": 90}]
    found = qf.price_book(rows)
    assert list(found["status"]) == ["ok", "invalid", "ok"]
    assert found["message"][1].startswith("row 2 (id b): ")
    assert words in found["message"][1]
    np.testing.assert_allclose(found["price"], [black(), np.nan, black(90)], rtol=1e-12)


@attrs.frozen
class Fussy(qf.Payoff):
    batched = True
    strike: float

    def __call__(self, x):
        if np.any(self.strike == 113):
            raise RuntimeError("unlucky")
        if np.any(self.strike == 107):
            warnings.warn("a prime", qf.QFrameWarning, stacklevel=1)
        return np.maximum(x - self.strike, 0)

    @property
    def breaks(self):
        return (self.strike,)


@pytest.mark.parametrize("threads", [0, 3])
def test_a_plugin_that_raises_or_warns_on_one_row_touches_that_row_alone(threads):
    strikes = np.arange(90.0, 130)
    with ThreadPoolExecutor(3) as pool:
        found = qf.price_book(
            CALL | {"payoff": "fussy", "strike": strikes},
            registry=registry_with(Fussy),
            executor=pool if threads else None,
        )
    said = {
        k: (s, m) for k, s, m in zip(strikes, found["status"], found["message"], strict=True) if m
    }
    assert said == {107: ("ok", "a prime"), 113: ("failed", "row 24: RuntimeError: unlucky")}
    np.testing.assert_allclose(
        found["price"], np.where(strikes == 113, np.nan, black(strikes)), 1e-7
    )


def test_a_vol_in_percent_and_an_unused_cell_warn_on_their_own_rows():
    vols, cash = np.full(50, 0.2), np.full(50, np.nan)
    vols[17], cash[30] = 6, 5
    found = qf.price_book(CALL | {"vol": vols, "cash": cash})
    assert set(found["status"]) == {"ok"}
    assert list(np.flatnonzero(found["message"] != "")) == [17, 30]
    assert "vol is 6" in found["message"][17]
    assert "cash is filled" in found["message"][30]


def test_a_missed_tolerance_keeps_its_price():
    found = qf.price_book(CALL | {"method": "cubature", "size": 200, "tol": [1e-9, None]})
    assert list(found["status"]) == ["not_converged", "ok"]
    assert "missed tol=1e-09" in found["message"][0]
    assert found["price"] == pytest.approx(black(), abs=1e-3)
    assert (abs(found["price"] - black()) <= found["error"]).all()


def test_a_method_without_an_error_figure_leaves_it_empty_and_cannot_meet_a_tolerance():
    row = {"payoff": "digital_call", "method": "cubature", "size": 200, "tol": [0.1, None]}
    results = qf.price_book(CALL | row)
    assert list(results["status"]) == ["not_converged", "ok"]
    assert np.isnan(results["error"]).all()


@pytest.mark.parametrize(
    "header",
    ["divident", "rtae", "Rate (days)", "voll", "quantty", "corelation", "modle", "Volatility"],
)
def test_a_column_that_looks_like_a_field_is_refused_unless_insisted_on(header):
    with pytest.raises(qf.InputError, match="--carry"):
        qf.price_book(CALL | {header: 0.5})
    found = qf.price_book(CALL | {header: 0.5}, carry=[header])
    assert (found[header][0], found["price"][0]) == (0.5, pytest.approx(black()))


def test_ordinary_columns_are_carried_and_never_take_a_results_name():
    words = [
        "date",
        "side",
        "bid",
        "ask",
        "mid",
        "type",
        "value",
        "notes",
        "trade_date",
        "underlying",
        "rating",
        "theta",
        "spot2",
    ]
    found = qf.price_book(CALL | dict.fromkeys([*words, "price", "book_price"], "x"), greeks=True)
    carried = {name for name, cells in found.items() if cells[0] == "x"}
    assert carried == {*words, "book_theta", "book_price", "book_book_price"} - {"theta"}
    assert found["price"][0] == pytest.approx(black())


@pytest.mark.parametrize(
    ("cell", "years"),
    [
        ("3M", 0.25),
        ("90d", 90 / 365),
        ("2 weeks", 14 / 365),
        ("1Y6M", 1.5),
        ("2028-04-03", 366 / 365),
        (20270503, 30 / 365),
        (dt.datetime(2027, 4, 13, 17), 10 / 365),
        (np.datetime64("2027-04-13T00:00:00.000000000"), 10 / 365),
    ],
    ids=str,
)
def test_a_maturity_may_be_a_tenor_or_a_date(cell, years):
    found = qf.price_book(CALL | {"maturity": [cell, 1]}, date="2027-04-03")
    assert found["price"] == pytest.approx([black(maturity=years), black()], rel=1e-12)


def test_a_date_in_the_past_is_invalid():
    found = qf.price_book(CALL | {"maturity": "2027-04-02"}, date=dt.date(2027, 4, 3))
    assert "before the valuation date" in found["message"][0]


def test_greeks_and_sensitivities_are_those_of_the_closed_form():
    strikes = np.array([90.0, 110.0])
    found = qf.price_book(CALL | {"strike": strikes}, greeks=True, sensitivities=["strike", "cash"])
    d = np.log(100 / strikes) / 0.2 + 0.1
    assert found["delta"] == pytest.approx(ndtr(d), rel=1e-6)
    assert found["d_strike"] == pytest.approx(-ndtr(d - 0.2), rel=1e-6)
    assert np.isnan(found["d_cash"]).all()
    with pytest.raises(qf.InputError, match="Did you mean 'strike'"):
        qf.price_book(CALL, sensitivities=["strke"])


def test_an_exchange_option_has_a_delta_for_each_asset():
    spots = np.array([[100.0, 90.0], [80.0, 95.0]])
    book = CALL | {"product": "spread", "strike": 0, "spot": spots, "correlation": 0.5}
    found = qf.price_book(book, greeks=True)
    assert found["price"] == pytest.approx(black(spots[:, 1], spot=spots[:, 0]))
    assert (np.array(found["delta"].tolist()) * spots).sum(1) == pytest.approx(found["price"])


def test_a_price_depends_on_the_trade_and_the_seed_alone(monkeypatch):
    header, *rows = EXAMPLE.read_text().splitlines()
    header += ",method,samples,controls"
    rows += [rows[4] + ",monte_carlo,4000,frozen_coordinates|coordinates"]
    rows += [row.replace(",0.035,", ",0.08,", 1) for row in rows]

    def prices(some, **options):
        book = io.StringIO("\n".join([header, *some]))
        return qf.price_book(book, **{"seed": 5} | options)["price"]

    alone = np.concatenate([prices([row]) for row in rows])
    assert np.isfinite(alone).all()
    assert prices(rows) == pytest.approx(alone, rel=1e-12)
    assert prices(rows[-1:], seed=6) != pytest.approx(alone[-1], rel=1e-9)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 200)
    with ThreadPoolExecutor(2) as pool:
        assert prices(rows[::-1], executor=pool) == pytest.approx(alone[::-1], rel=1e-12)


def test_one_large_simulation_is_shared_between_the_workers():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        found = qf.price_book(CALL | {"method": "monte_carlo", "samples": 10**7}, executor=pool)
    assert pool.tasks > 1
    assert found["price"][0] == pytest.approx(black(), abs=2 * found["error"][0])


def test_a_model_with_plain_annotations_is_built_once_for_each_set_of_values(tmp_path):
    built = []

    @attrs.frozen
    class FromFile(qf.Model):
        closes: Path
        assets: tuple[str, ...]
        bumps: qf.Array
        window: int = 1
        side: Literal["bid_side", "ask_side"] = "bid_side"
        live: bool = False
        width: float | None = None

        def __attrs_post_init__(self):
            super().__attrs_post_init__()
            built.append(attrs.astuple(self))

        def law(self, maturity):
            return qf.BlackScholes(100, self.width).law(maturity)

        def discount(self, maturity):
            return 1.0

    (tmp_path / "closes.csv").touch()
    lines = ["payoff,strike,maturity,model,closes,assets,bumps,window,side,live,width"] + [
        f"call,{90 + row},1,from_file,closes.csv,T|GE,1|2,20,Ask Side,TRUE,{20 + 10 * (row % 2)}%"
        for row in range(10)
    ]
    (tmp_path / "book.csv").write_text("\n".join([*lines, lines[1].replace("closes", "lost")]))
    found = qf.price_book(tmp_path / "book.csv", registry=registry_with(FromFile))
    assert found["price"][:10] == pytest.approx(
        black(np.arange(90, 100), vol=np.tile([0.2, 0.3], 5))
    )
    assert "there is no file 'lost.csv'" in found["message"][10]
    assert len(built) == 2
    path, assets, bumps, *rest = built[0]
    assert (path, assets, list(bumps)) == (tmp_path.resolve() / "closes.csv", ("T", "GE"), [1, 2])
    assert rest[:3] == [20, "ask_side", True]


def test_one_row_can_be_had_as_objects():
    product, model, _ = Book(EXAMPLE).trade("call-on-call")
    assert product == qf.Compound(qf.Call(4.5), 0.25, qf.Call(105), 1)
    assert model == qf.BlackScholes(102.5, 0.22, 0.035, 0.01)
    with pytest.raises(qf.InputError, match="Did you mean 'crack'"):
        Book(EXAMPLE).trade("crak")


def test_a_book_without_rows_gives_empty_columns():
    assert len(qf.price_book(io.StringIO("payoff,strike\n"), greeks=True)["delta"]) == 0


def test_a_worker_that_lacks_a_data_file_says_so(tmp_path):
    @attrs.frozen
    class FromFile(qf.Payoff):
        terms: Path

        def __call__(self, x):
            return x

    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *arguments):
            terms.unlink()
            return super().submit(*arguments)

    (terms := tmp_path / "terms.csv").touch()
    book = CALL | {"payoff": "from_file", "terms": terms}
    with Elsewhere(1) as pool:
        found = qf.price_book(book, registry=registry_with(FromFile), executor=pool)
    assert found["status"][0] == "failed"
    assert f"has no file {terms.resolve()}" in found["message"][0]


def test_a_books_flags_settle_what_a_file_that_it_names_leaves_open(tmp_path):
    @attrs.frozen
    class Dated(qf.Payoff):
        terms: Path

        def __call__(self, x):
            terms = qf.read_table(self.terms)
            return 0 * x + terms.numbers("fee")[0] * terms.dates("date")[0].item().month

    (terms := tmp_path / "terms.csv").write_text("date;fee\n03/04/2027;1,500\n")
    book, registry = CALL | {"payoff": "dated", "terms": terms}, registry_with(Dated)
    assert "--decimal" in qf.price_book(book, registry=registry)["message"][0]
    found = qf.price_book(book, registry=registry, decimal=",", day_first=True)
    assert found["price"][0] == pytest.approx(1.5 * 4)
