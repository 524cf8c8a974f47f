import csv

import numpy as np
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe import studies
from qframe.cli import main
from tests.references import PAPER_CALL, PAPER_PUT_ON_CALL, PAPER_SPREAD

NAMES = ["call", "put_on_call", "spread", "spread_extrapolated", "basket_table", "basket_bias"]


@pytest.fixture(scope="module")
def remade(tmp_path_factory):
    folder, fractions = tmp_path_factory.mktemp("paper") / "new", []
    return folder, studies.paper(folder, runs=12, progress=fractions.append), fractions


def test_each_figure_has_a_table_and_a_plot(remade):
    folder, found, fractions = remade
    assert list(found) == NAMES
    files = {f"{name}.{suffix}" for name in NAMES for suffix in ("csv", "png")}
    assert {path.name for path in folder.iterdir()} == {*files, "index.html"}
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


@pytest.mark.parametrize(
    ("name", "truth", "order", "last_errors"),
    [
        ("call", PAPER_CALL, 2, [6.08e-5, 1.57e-6]),
        ("put_on_call", PAPER_PUT_ON_CALL, 2, [6.32e-7]),
        ("spread", PAPER_SPREAD, 2, [3.18e-6]),
        ("spread_extrapolated", PAPER_SPREAD, 3, [5.99e-9]),
    ],
)
def test_the_figures_show_the_papers_orders(remade, name, truth, order, last_errors):
    study = remade[1][name]
    assert study.reference.value == pytest.approx(truth, abs=1e-10)
    assert np.all(study.summary["proved_order"] == order)
    assert study.summary["fitted_order"] == pytest.approx(order, abs=0.15)
    errors = np.abs(study.summary["last_error"][: len(last_errors)])
    assert errors == pytest.approx(last_errors, rel=5e-3)


def test_the_basket_table_agrees_with_the_printed_one_row_by_row(remade):
    with (remade[0] / "basket_table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 20
    last = rows[-1]
    assert (last["assets"], last["method"]) == ("10", "log-normal controls")
    assert (float(last["size"]), float(last["printed_mse"])) == (200, 0.0124)
    assert max(abs(float(row["gap"])) for row in rows) < 3.5
    assert all(0.2 < float(row["mse"]) / float(row["printed_mse"]) < 4 for row in rows)


def test_the_page_is_self_contained_and_shows_where_the_paper_differs(remade, read_page):
    page = read_page(remade[0] / "index.html")
    sources = [value for name, value in page.attributes if name in ("src", "href")]
    assert len(sources) == len(NAMES)
    assert all(source.startswith("data:image/png;base64,") for source in sources)
    for figure in "1.3945704", "1.394570655", "14.2589", "14.2591", "20.7422", "Pagès":
        assert figure in page.text


@pytest.mark.usefixtures("no_matplotlib")
def test_without_matplotlib_the_command_writes_the_tables_and_says_what_to_install(tmp_path):
    result = CliRunner().invoke(main, ["study", "paper", "--output", str(tmp_path), "--runs", "2"])
    assert result.exit_code == 0
    assert result.stderr.count('pip install ".[plot]"') == 1
    files = {path.name for path in tmp_path.iterdir()}
    assert files == {"index.html", *(f"{name}.csv" for name in NAMES)}


def test_a_file_in_the_folders_place_is_refused_and_kept(tmp_path):
    (taken := tmp_path / "taken").write_text("mine")
    with pytest.raises(qf.InputError, match="cannot be made a folder"):
        studies.paper(taken)
    assert taken.read_text() == "mine"


def test_the_bias_of_the_controls_falls_with_the_grids_size(remade):
    table = remade[1]["basket_bias"].table
    # The printed means of three assets, at N = 20 less at N = 200, and the printed MSE at 200.
    printed = {"Gaussian": (14.0336 - 14.1685, 0.0673), "log-normal": (14.1479 - 14.1674, 0.0036)}
    for name, (shift, printed_mse) in printed.items():
        rows = table["method"] == f"{name} controls"
        size, bias, mse = (table[column][rows] for column in ("size", "bias", "mse"))
        # The seeds are common, so the sampling error cancels from one size to another.
        excess = bias - bias[-1]
        assert excess[size == 20] == pytest.approx(shift, rel=0.1)
        scaled = np.abs(excess) * size**2
        assert scaled[size > 30].max() < 1.5 * scaled[size <= 30].max()
        assert mse[0] > mse[-1]
        assert 0.2 < mse[-1] / printed_mse < 4
