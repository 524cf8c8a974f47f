import datetime as dt

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main
from qframe.tables import parquet
from qframe.tables.output import Output
from qframe.tables.source import objects

pq = pytest.importorskip("pyarrow.parquet")

BOOK = {
    "id": pd.array([2**60 + 1, None, 3], "Int64"),
    "product": [None, None, "spread"],
    "payoff": "call",
    "strike": [100, 100, 0],
    "maturity": [dt.date(2028, 1, 1)] * 3,
    "spot": [[100.0], [100.0], [100.0, 100.0]],
    "vol": [0.2, -1, 0.2],
    "correlation": [None, None, 0.5],
}
AT_THE_MONEY = 7.965567455405804  # Black's and Margrabe's formulas, at a deviation of 0.2.


def test_a_book_goes_from_parquet_to_parquet_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "CHUNK_ROWS", 1)
    book, output = str(tmp_path / "book.parquet"), str(tmp_path / "prices.parquet")
    pd.DataFrame(BOOK).to_parquet(book)
    arguments = ["price", book, "--date", "2027-01-01", "--greeks", "-o", output]
    assert CliRunner().invoke(main, arguments).exit_code == 1
    written = pq.read_table(output).to_pydict()
    assert written["id"] == [2**60 + 1, None, 3]
    assert written["price"] == [pytest.approx(AT_THE_MONEY), None, pytest.approx(AT_THE_MONEY)]
    assert written["message"][1].startswith("row 2")
    assert written["delta"][2].count("|") == 1


def test_a_column_keeps_a_type_that_all_its_chunks_share(tmp_path):
    with Output(tmp_path / "out.parquet", ()).writer(["late", "wider", "mixed"]) as write:
        write({"late": objects([""]), "wider": np.array([1]), "mixed": np.array([1.5])})
        write({"late": objects([0.5]), "wider": np.array([2.5]), "mixed": objects(["x"])})
    written = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert written == {"late": [None, 0.5], "wider": [1, 2.5], "mixed": ["1.5", "x"]}


def test_a_saved_frame_indexed_by_dates_is_a_history(tmp_path):
    days = pd.to_datetime(["2027-01-05", "2027-01-04"])
    pd.DataFrame({"ACME": [2.0, 1.0]}, days).to_parquet(tmp_path / "closes")
    assert list(qf.read_table(tmp_path / "closes").by_date("date").numbers("acme")) == [1, 2]


def test_a_file_that_was_cut_short_gets_a_plain_message(tmp_path):
    (tmp_path / "book.parquet").write_bytes(pd.DataFrame(BOOK).to_parquet()[:-20])
    with pytest.raises(qf.InputError, match="cannot be read as Parquet"):
        qf.read_table(tmp_path / "book.parquet")
