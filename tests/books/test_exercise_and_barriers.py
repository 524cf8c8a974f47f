import csv
import io
import math

import attrs
import numpy as np
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main
from qframe.engines.galerkin import Galerkin
from tests.battery.oracles import every_instant, on_dates
from tests.battery.oracles.underlying import Legs

TRADE = {"payoff": "put", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.03}
BARRIER = TRADE | {"product": "barrier", "lower_barrier": 80}
BERMUDAN = TRADE | {"product": "bermudan", "exercises": "6M|1Y"}
PUT, PROCESS = Legs(puts=[(1, 100)]), on_dates.black_scholes(100, 0.2, 0.03)
BOOK = """\
product,payoff,strike,maturity,spot,vol,rate,exercises,lower_barrier,upper_barrier,knock,rebate,observations,touched
american,put,100,1Y,100,0.2,0.03,,,,,,,
bermudan,put,100,2026-03-15,100,0.2,0.03,0|3M|2025-09-15|1Y,,,,,,
barrier,put,100,1,100,0.2,0.03,,80,,,,,
barrier,put,100,1,100,0.2,0.03,,80,125,In,2,,no
barrier,put,100,1,100,0.2,0.03,,,110,OUT,1.5,0.25|6M|2025-12-15,FALSE
barrier,put,100,1,100,0.2,0.03,,80,,in,2,,yes
barrier,put,100,1,100,0.2,0.03,,80,,out,2,0.5,1
"""


@pytest.mark.parametrize("workers", [[], ["--workers", "2"]])
def test_every_field_is_a_column(workers):
    arguments = ["price", "-", "--date", "2025-03-15", "--tol", "1e-3", *workers]
    result = CliRunner().invoke(main, arguments, input=BOOK)
    assert result.exit_code == 0, result.stderr
    truths = [
        every_instant.AmericanPut(0.2, 0.03, 0, 1).value(100, 100),
        on_dates.bermudan(PROCESS, PUT, [0, 0.25, 184 / 365, 1]),
        every_instant.barrier(PROCESS, PUT, 1, (80, math.inf)),
        every_instant.barrier(PROCESS, PUT, 1, (80, 125), "in", 2),
        on_dates.barrier(PROCESS, PUT, 1, [0.25, 0.5, 275 / 365], (0, 110), "out", 1.5),
        on_dates.bermudan(PROCESS, PUT, [1]),
    ]
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    expected = [*(float(truth.value) for truth in truths), 0]
    assert [float(row["price"]) for row in rows] == pytest.approx(expected, abs=1e-3)
    assert {row["message"] for row in rows} == {""}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (BARRIER | {"knock": "up-and-out"}, "type is up, but the row gives lower_barrier"),
        (BARRIER | {"knock": "sideways"}, "knock: 'sideways' is not known"),
        (BARRIER | {"touched": "maybe"}, "touched: 'maybe'"),
        (BARRIER | {"rebate": "x"}, "rebate: 'x'"),
        (BARRIER | {"upper_barrier": 70}, "lower_barrier (80) must be below upper_barrier (70)"),
        (BARRIER | {"lower_barrier": ""}, "needs a lower_barrier"),
        (BARRIER | {"lower_barrier": "80|90"}, "lower_barrier has 2 values"),
        (BARRIER | {"observations": "6M|3M"}, "observations must increase"),
        (BARRIER | {"observations": "2Y"}, "observations go on to 2"),
        (BARRIER | {"observations": "2020-01-01|1"}, "observations: 2020-01-01 is before"),
        (BERMUDAN | {"exercises": ""}, "exercises is empty"),
        (BERMUDAN | {"exercises": "3M|6M"}, "the last of exercises (0.5)"),
        (BERMUDAN | {"exercises": "soon|1"}, "exercises: 'soon'"),
    ],
)
def test_a_bad_row_names_its_field_and_spares_the_others(row, words):
    results = qf.price_book([BARRIER, row, BERMUDAN], date="2025-03-15")
    assert list(results["status"]) == ["ok", "invalid", "ok"]
    assert words in results["message"][1]


def test_other_words_for_the_columns_are_read():
    ours = qf.price_book([BARRIER | {"knock": "in", "observations": 0.5}])
    theirs = qf.price_book([BARRIER | {"Barrier type": "in", "Monitoring dates": "6M"}])
    assert theirs["price"] == ours["price"] != qf.price_book([BARRIER])["price"]


def test_a_misspelt_field_stops_a_book_of_barriers():
    with pytest.raises(qf.InputError, match="Did you mean 'observations'"):
        qf.price_book([BARRIER | {"obsevations": "6M"}])


@pytest.mark.parametrize("product", [{}, {"product": "european"}])
def test_a_book_of_other_products_carries_such_columns(product):
    own = {"Exercise": "European", "Rebate": "agreed", "Touched": "Monday", "Observation": "none"}
    results = qf.price_book([TRADE | product | own])
    assert {name: results[name][0] for name in own} == own
    assert results["message"][0] == ""


@attrs.frozen(eq=False)
class InHouse(qf.Product):
    """A Bermudan, with both the fields that built-in products read as schedules."""

    exercises: qf.Times = attrs.field(converter=qf.array_like)
    observations: str = ""

    def induction(self, model):
        assert self.observations in ("", "weekly")
        return qf.Bermudan(self.payoff, self.maturity, self.exercises).induction(model)


def test_a_schedule_that_a_plugin_shares_is_read_as_in_any_book():
    registry = qf.Registry(plugins=False)
    registry.register(InHouse)
    in_house, quarters = TRADE | {"product": "in_house"}, [0.25, 0.5, 0.75, 1]
    rows = [
        in_house | {"exercises": "quarterly", "observations": "weekly"},
        BERMUDAN | {"exercises": "quarterly"},
        BARRIER | {"observations": "quarterly"},
        BARRIER | {"observations": "continuous"},
        BARRIER | {"observations": "1M"},
    ]
    results = qf.price_book(rows, registry=registry, tol=1e-6)
    truths = [
        *[on_dates.bermudan(PROCESS, PUT, quarters)] * 2,
        on_dates.barrier(PROCESS, PUT, 1, quarters, (80, math.inf), "out", 0),
        every_instant.barrier(PROCESS, PUT, 1, (80, math.inf)),
    ]
    assert results["price"][:4] == pytest.approx([float(t.value) for t in truths], abs=1e-6)
    assert "one time or a frequency" in results["message"][4]


@pytest.mark.parametrize(
    ("trade", "column", "cells"),
    [
        (BERMUDAN, "exercises", ["3M|6M|9M|1Y"]),
        (BERMUDAN, "exercises", ["6M|1Y", "3M|1Y", "3M|6M|1Y"]),
        (BARRIER, "observations", ["6M|1Y", "3M|9M", ""]),
    ],
)
def test_a_thousand_rows_are_priced_in_batches(trade, column, cells, monkeypatch):
    calls, solve, rng = [], Galerkin.solve, np.random.default_rng(1)
    monkeypatch.setattr(Galerkin, "solve", lambda *both: calls.append(1) or solve(*both))
    book = {name: np.full(1000, cell) for name, cell in trade.items()}
    book[column] = np.resize(cells, 1000)
    for name in ("strike", "spot", "vol", "rate"):
        book[name] = trade[name] * rng.uniform(0.9, 1.1, 1000)
    results = qf.price_book(book, tol=1e-4)
    assert set(results["status"]) == {"ok"}
    assert len(cells) <= len(calls) <= 2 * len(cells)
    for row in (0, 499, 998):
        alone = qf.price_book([{name: cells[row].item() for name, cells in book.items()}], tol=1e-6)
        assert results["price"][row] == pytest.approx(alone["price"][0], abs=1e-4)
