import csv
import io
import itertools

import numpy as np
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main

BOOKS = (
    "paper european compound spread limits basket rainbow asian paper_baskets "
    "dividends american bermudan barrier curves"
)


def by_command(path):
    result = CliRunner().invoke(main, ["price", str(path)])
    assert result.exit_code == 0, result.stderr
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@pytest.mark.parametrize(
    ("name", "route"),
    [
        *itertools.product(BOOKS.split(), [by_command, qf.price_book]),
        ("heston_paths", qf.price_book),
        ("several_assets", by_command),
    ],
)
def test_every_row_of_a_published_book_is_within_its_tolerance(shared, name, route):
    path = shared / "books" / f"{name}.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    # A row with no expected price has a published interval.
    low, high = (
        np.array([float(row["expected"] or row[end]) for row in rows]) for end in ("bid", "ask")
    )
    tol = np.array([float(row["tol"]) for row in rows])
    found = route(path)
    assert list(found["id"]) == [row["id"] for row in rows]
    assert set(found["status"]) == {"ok"}
    allowed = np.where(found["error_kind"] == "confidence", 2 * tol, tol)
    prices = found["price"].astype(float)
    assert list(found["id"][~(np.abs(prices - np.clip(prices, low, high)) <= allowed)]) == []
