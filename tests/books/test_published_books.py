import csv
import io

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


@pytest.mark.parametrize("route", [by_command, qf.price_book])
@pytest.mark.parametrize("name", BOOKS.split())
def test_every_row_of_a_published_book_is_within_its_tolerance(shared, name, route):
    path = shared / "books" / f"{name}.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    expected, tol = (np.array([float(row[key]) for row in rows]) for key in ("expected", "tol"))
    found = route(path)
    assert list(found["id"]) == [row["id"] for row in rows]
    assert set(found["status"]) == {"ok"}
    allowed = np.where(found["error_kind"] == "confidence", 2 * tol, tol)
    assert list(found["id"][~(np.abs(found["price"].astype(float) - expected) <= allowed)]) == []
