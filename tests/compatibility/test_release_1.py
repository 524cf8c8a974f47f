"""What was written against release 1 (commit b9ea43f), or stored by it, still works.

`release_1/` holds its example plugin and that plugin's tests, the examples of its manual, and files
that it wrote. Nothing in there is ever edited.
"""

from pathlib import Path

import numpy as np
import pytest

import qframe as qf
from tests.compatibility.interface import interface
from tests.pages import run_page, run_python

RELEASE = Path(__file__).parent / "release_1"


@pytest.mark.parametrize("page", sorted(RELEASE.glob("pages/*.md")), ids=lambda page: page.stem)
def test_its_documented_examples_run(page, tmp_path):
    run_page(page, RELEASE / "examples", tmp_path, first_on_path=RELEASE)


def test_its_example_plugin_passes_its_tests(tmp_path):
    script = "import qframe_example; print(qframe_example.__file__)"
    assert run_python(["-c", script], tmp_path, RELEASE).startswith(str(RELEASE))
    checks = str(RELEASE / "example_plugin_checks.py")
    run_python(["-m", "pytest", "-q", "-p", "no:cacheprovider", checks], tmp_path, RELEASE)


def test_its_public_names_remain():
    names = (RELEASE / "names.txt").read_text().split()
    assert [name for name in names if name not in qf.__all__] == []


def test_its_members_arguments_flags_and_registered_names_remain():
    released = set((RELEASE / "interface.txt").read_text().splitlines())
    assert {"qframe.price(tol)", "qframe price --greeks", "product asian"} <= released
    assert sorted(released - interface()) == []


def test_its_grid_opens_whole():
    path = RELEASE / "stored" / "10_1_nopti"
    table, bare, full = np.loadtxt(path), qf.Grid.load(path), qf.Grid.load(path, qf.Normal())
    assert np.array_equal(bare.weights, table[:-1, 0])
    assert np.array_equal(bare.points, table[:-1, 1])
    assert np.array_equal(bare.local_distortions, table[:-1, 2])
    assert (full.points[0], full.distortion) == pytest.approx((-2.345095886, 0.0229370529))


@pytest.mark.parametrize("suffix", ["csv", "json", "xlsx"])
def test_its_results_open_whole_and_its_book_has_those_prices_still(suffix):
    stored = qf.read_table(RELEASE / "stored" / f"prices.{suffix}")
    again = qf.price_book(RELEASE / "examples" / "book.csv", greeks=True)
    assert stored.text("id") == list(again["id"])
    assert stored.text("desk") == list(again["desk"])
    then, error = stored.numbers("price"), stored.numbers("error")
    assert np.all(np.abs(again["price"] - then) <= error + again["error"] + 1e-12)
    assert again["theta"] == pytest.approx(stored.numbers("theta"), rel=1e-4)
