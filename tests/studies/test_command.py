import csv
import io
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from qframe.cli import main
from tests.references import PAPER_CALL

AWKWARD = "<i>$x^$</i>"
BOOK = f"""id,product,payoff,strike,maturity,spot,vol,rate,correlation,weights
{AWKWARD},european,call,80,1,100,0.5,0.1,,
pair,basket,call,100,1,100|100,0.2|0.3,0,0.5,0.5|0.5
bad,european,call,80,1,100,-0.5,0.1,,
"""
TRADE = f"book.csv '{AWKWARD}'"


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_book(tmp_path, monkeypatch):
    (tmp_path / "book.csv").write_text(BOOK)
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def rows_of(result):
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_a_pipe_gets_the_table_and_standard_error_the_summary():
    result = run(f"study convergence {TRADE} --method cubature --sizes 100,300,1000")
    assert float(rows_of(result)[0]["value"]) == pytest.approx(PAPER_CALL - 2.83e-4, abs=1e-6)
    assert "fitted_order" in result.stderr


def test_a_trades_id_stays_text_in_the_page_and_the_plot(tmp_path, read_page):
    run(f"study convergence {TRADE} --sizes 10..40 -o page.html --plot plot.png")
    page = read_page(tmp_path / "page.html")
    assert AWKWARD in page.text
    assert "i" not in page.tags
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_payoff_and_a_law_need_no_book():
    result = run(
        "study convergence --payoff 'call strike=1' --law scipy.expon --sizes 50 "
        "--method 'richardson_romberg ratio=2' --reference 0.5"
    )
    (row,) = rows_of(result)
    assert int(row["evaluations"]) == 150
    assert float(row["error"]) == pytest.approx(np.exp(-1) - 0.5, abs=1e-3)


def test_estimators_are_chosen_by_their_names():
    result = run(
        "study estimators book.csv pair --runs 3 --samples 256 --sizes 5,9 "
        "--control 'frozen_coordinates + coordinates' --control coordinates "
        "--method monte_carlo --method 'quasi_monte_carlo samples=64'"
    )
    assert [(row["method"], row["size"], row["samples"]) for row in rows_of(result)] == [
        ("crude", "", "256"),
        ("frozen_coordinates + coordinates", "5.0", "256"),
        ("frozen_coordinates + coordinates", "9.0", "256"),
        ("coordinates", "", "256"),
        ("monte_carlo", "", "256"),
        ("quasi_monte_carlo samples=64", "", "64"),
    ]


@pytest.mark.parametrize("command", ["grid", "study grid"])
def test_a_grid_is_printed_and_drawn(command, tmp_path):
    rows = rows_of(run(f"{command} normal std=2 --size 4 --plot grid.png"))
    assert float(rows[-1]["point"]) == pytest.approx(2 * 1.510417608)
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_matplotlib")
@pytest.mark.parametrize(
    "command",
    [
        "grid normal -n 4",
        "study grid normal -n 4",
        f"study convergence {TRADE} --sizes 5,9",
        "study estimators book.csv pair --runs 2 --samples 64",
    ],
)
def test_without_matplotlib_the_table_is_still_written(command, tmp_path):
    result = run(f"{command} -o table.csv --plot plot.png", status=2)
    assert 'pip install ".[plot]"' in result.stderr
    assert len((tmp_path / "table.csv").read_text().splitlines()) >= 5


def test_the_books_own_options_apply(tmp_path):
    (tmp_path / "dated.csv").write_text(BOOK.replace(",80,1,", ",80,2027-01-01,"))
    result = run(f"study convergence dated.csv '{AWKWARD}' --date 2026-01-01 --sizes 1000")
    assert float(rows_of(result)[0]["value"]) == pytest.approx(PAPER_CALL, abs=2e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give BOOK and the ID"),
        ("book.csv", "Give BOOK and the ID"),
        ("book.csv pair --law normal", "or --payoff and --law"),
        ("book.csv pear", "Did you mean 'pair'"),
        ("book.csv bad", "line 4 (id bad)"),
        ("--payoff call --law normal", "needs strike=VALUE"),
        ("--payoff '' --law normal", "Write the payoff as"),
        ("book.csv pair --method adaptive", "no size to vary"),
        ("book.csv pair --method cubatur", "Did you mean 'cubature'"),
        ("book.csv pair --sizes 9..3", "or a range"),
        ("book.csv pair --sizes ten", "write a list"),
        ("book.csv pair --plot plot.txt", "must end in one of .png"),
        ("book.csv pair -o none/table.csv", "no folder"),
        ("book.csv pair --sizes 5 -o book.csv", "is an input of this run"),
    ],
)
def test_bad_arguments_are_named_and_the_book_is_kept(arguments, message, tmp_path):
    assert message in run(f"study convergence {arguments}", status=2).stderr
    assert (tmp_path / "book.csv").read_text() == BOOK


def test_the_convergence_of_a_tree_is_plotted_for_a_barrier(tmp_path):
    (tmp_path / "exotic.csv").write_text(
        "id,product,payoff,strike,maturity,spot,vol,lower_barrier,observations\n"
        "ko,barrier,call,100,1,100,0.2,90,0.5|1\n"
    )
    line = "study convergence exotic.csv ko --method quantization_tree --sizes 20,40,80,160"
    rows = list(csv.DictReader(io.StringIO(run(f"{line} --plot ko.svg").stdout)))
    assert float(rows[0]["fitted_order"]) == pytest.approx(2, abs=0.2)
    assert "quantization_tree: fitted order" in (tmp_path / "ko.svg").read_text()
    assert "backward induction" in run("study estimators exotic.csv ko", status=2).stderr
