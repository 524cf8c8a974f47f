import contextlib
import json
import os
import signal
import types
from concurrent import futures
from pathlib import Path
from unittest import mock

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.books import executors
from qframe.cli import main

CALL = {"payoff": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2}
SIMULATION = CALL | {"method": "monte_carlo", "samples": 10**7}
AT_THE_MONEY = pytest.approx(7.965567455405804)  # Black's formula.


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def price(rows, *arguments):
    Path("book.json").write_text(json.dumps(rows))
    return CliRunner().invoke(main, ["price", "book.json", *arguments], catch_exceptions=False)


def refuse(*_):
    raise PermissionError(13, "Access is denied")


@pytest.mark.parametrize("locked", [["replace"], ["replace", "rename"]])
def test_results_that_cannot_replace_the_output_are_kept_and_named(monkeypatch, locked):
    Path("out.csv").write_text("earlier")
    for name in locked:
        monkeypatch.setattr(Path, name, refuse)
    result = price([CALL], "-o", "out.csv")
    (kept,) = set(os.listdir()) - {"book.json", "out.csv"}
    assert (result.exit_code, Path("out.csv").read_text()) == (2, "earlier")
    assert kept in result.stderr
    assert "partial" not in result.stderr
    assert qf.read_table(kept).numbers("price")[0] == AT_THE_MONEY


def test_ctrl_c_while_a_finished_workbook_is_saved_does_not_delete_it(monkeypatch):
    save = openpyxl.Workbook.save

    def interrupted(book, path):
        signal.raise_signal(signal.SIGINT)
        save(book, path)

    monkeypatch.setattr(openpyxl.Workbook, "save", interrupted)
    assert price([CALL], "-o", "out.xlsx").exit_code == 130
    assert qf.read_table("out.xlsx").numbers("price")[0] == AT_THE_MONEY


def test_a_workbook_keeps_every_digit_of_an_id():
    ids = [12345678901234567891, 1234567890123456, 7]
    assert price([CALL | {"id": its_id} for its_id in ids], "-o", "out.xlsx").exit_code == 0
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1:]
    assert [cell.value for cell in cells] == [str(ids[0]), str(ids[1]), 7]


def test_a_cell_too_long_for_a_workbook_is_reported_and_kept_in_pieces():
    note = "abcdefg" * 5000
    result = price([CALL | {"note": note}, CALL | {"note": note[:32_767]}], "-o", "out.xlsx")
    assert result.exit_code == 2
    assert "32,767 characters" in result.stderr
    book = openpyxl.load_workbook("out.new.xlsx")
    assert "".join(cell.value for cell in book["long cells"][1]) == note
    assert book["results"]["B2"].value == AT_THE_MONEY
    assert book["results"][3][-1].value == note[:32_767]


class ClosedClientError(Exception):
    """As Dask names it."""


class Faulty(futures.Executor):
    """Does one task. It raises `error` for the others, or cancels them if that is `None`."""

    def __init__(self, error, *, on_submit=False, working=1):
        self.error, self.on_submit, self.working = error, on_submit, working

    def submit(self, function, /, *arguments):
        future, self.working = futures.Future(), self.working - 1
        if self.working >= 0:
            future.set_result(function(*arguments))
        elif self.on_submit:
            raise self.error
        elif self.error:
            future.set_exception(self.error)
        else:
            future.cancel()
        return future


def price_on(executor, rows, monkeypatch):
    monkeypatch.setattr(executors, "cluster", lambda _: contextlib.nullcontext((executor, 2)))
    Path("out.csv").write_text("earlier")
    result = price(rows, "--scheduler", "mock", "-o", "out.csv")
    assert (result.exit_code, Path("out.csv").read_text()) == (2, "earlier")
    return result.stderr


@pytest.mark.parametrize("second", [SIMULATION, CALL | {"payoff": "put"}], ids=["large", "small"])
@pytest.mark.parametrize(
    ("error", "on_submit"),
    [(None, False), (ClosedClientError(), True), (ConnectionResetError(), False)],
)
def test_a_lost_scheduler_stops_the_run_and_keeps_what_was_done(
    monkeypatch, second, error, on_submit
):
    said = price_on(Faulty(error, on_submit=on_submit), [CALL, second], monkeypatch)
    assert "scheduler were lost" in said
    assert qf.read_table("out.partial.csv").numbers("price").tolist() == [AT_THE_MONEY]


def test_a_run_whose_rows_all_fail_leaves_the_earlier_output(monkeypatch):
    assert "No row could be priced" in price_on(
        Faulty(MemoryError(), working=0), [CALL], monkeypatch
    )
    assert qf.read_table("out.partial.csv").text("status") == ["failed"]


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    monkeypatch.setattr(executors, "ProcessPoolExecutor", lambda n, *_, **__: Faulty(n))
    monkeypatch.setattr(executors, "sys", types.SimpleNamespace(platform="win32"))
    with pytest.warns(qf.QFrameWarning, match="61 workers"), executors.local_processes(64) as run:
        assert (run[0].error, run[1]) == (61, 61)


@pytest.mark.parametrize(
    "index",
    [
        [7, 3],
        [1, 0],
        ["a", "a"],
        pd.Index(["a", "b"], name="id"),
        pd.to_datetime(["2027-01-05", "2027-01-04"]),
        pd.MultiIndex.from_tuples([("fx", 2), ("fx", 1)], names=["desk", "id"]),
    ],
)
def test_prices_can_be_assigned_back_to_a_frame_with_its_own_index(index):
    frame = pd.DataFrame(CALL | {"strike": [100, 0]}, index)
    for book in frame, dict(frame):
        results = qf.price_book(book)
        assigned = frame.assign(price=pd.DataFrame(results)["price"])
        assert assigned["price"].tolist() == [AT_THE_MONEY, pytest.approx(100)]
        assert results["price"][0] == AT_THE_MONEY


def test_a_frame_with_the_default_index_gets_no_more_columns():
    assert "index" not in qf.price_book(pd.DataFrame([CALL] * 2))


def test_a_task_that_dask_forgets_when_its_scheduler_dies_does_not_hang_the_run(monkeypatch):
    pytest.importorskip("distributed")
    client = mock.Mock(status="running", nthreads=lambda: {"a": 1}, run=lambda *_, **__: {})

    def forget(*_):
        client.status = "connecting"
        return futures.Future()

    client.get_executor().submit = forget
    monkeypatch.setattr("distributed.Client", lambda *_, **__: client)
    result = price([SIMULATION], "--scheduler", "mock")
    assert result.exit_code == 2
    assert "scheduler were lost" in result.stderr
