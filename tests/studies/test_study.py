import csv
import json
import subprocess
import sys

import matplotlib
import pytest

import qframe as qf
from qframe import studies

AWKWARD = '_<b id="x">$\\frac{$ & 5$</b>'


@pytest.fixture(scope="module")
def study():
    return studies.convergence(
        qf.Call(0.3), qf.Normal(), sizes=[10, 30, 90], methods={AWKWARD: qf.Cubature}, title=AWKWARD
    )


def test_tables_keep_every_digit(study, tmp_path):
    with study.save(tmp_path / "t.csv").open() as file:
        assert [float(row["value"]) for row in csv.DictReader(file)] == list(study.table["value"])
    rows = json.loads(study.save(tmp_path / "t.json").read_text())
    assert [row["error"] for row in rows] == list(study.table["error"])


def test_titles_and_labels_stay_text_in_a_page(study, tmp_path, read_page):
    page = read_page(study.save(tmp_path / "page.html"))
    assert "b" not in page.tags
    assert "id" not in dict(page.attributes)
    assert page.text.count(AWKWARD) >= 6
    assert dict(page.attributes)["src"].startswith("data:image/png;base64,")


def test_titles_and_labels_stay_text_in_a_plot(study, tmp_path, read_page):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert read_page(study.save(tmp_path / "plot.svg")).text.count(AWKWARD) == 2


def test_orders_are_read_on_labelled_logarithmic_axes(study):
    errors, scaled = study.figure().axes
    assert (errors.get_xscale(), errors.get_yscale(), scaled.get_xscale()) == ("log",) * 3
    assert (errors.get_xlabel(), scaled.get_ylabel()) == ("size $N$", "$N^{2}$ × |error|")


@pytest.mark.parametrize(
    ("name", "message"), [("t.txt", "must end in one of"), ("none/t.png", "cannot be written")]
)
def test_a_path_that_cannot_be_written_is_named(study, tmp_path, name, message):
    with pytest.raises(qf.InputError, match=message):
        study.save(tmp_path / name)


@pytest.mark.usefixtures("no_matplotlib")
def test_without_matplotlib_a_page_has_its_tables_and_a_plot_says_what_to_install(
    study, tmp_path, read_page
):
    with pytest.warns(qf.QFrameWarning, match=r'pip install "\.\[plot\]"'):
        page = read_page(study.save(tmp_path / "page.html"))
    assert (page.tags.count("table"), page.tags.count("img")) == (2, 0)
    with pytest.raises(qf.InputError, match=r'pip install "\.\[plot\]"'):
        study.save(tmp_path / "plot.png")
    assert not (tmp_path / "plot.png").exists()


def test_studies_and_matplotlib_are_imported_only_when_needed():
    code = (
        "import sys, qframe.cli; assert 'qframe.studies' not in sys.modules;"
        "import qframe.studies; assert 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
