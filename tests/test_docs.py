"""Runs the examples of the README, the manual and the plugins' READMEs."""

import re
import subprocess
import sys

import pytest

import qframe as qf
from tests.pages import MANUAL, ROOT, blocks, commands, run_page


@pytest.mark.parametrize(
    "page",
    [page for page in MANUAL if blocks(page, "python") or commands(page)],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_examples_of_a_page_run(page, tmp_path):
    run_page(page, ROOT / "docs" / "examples", tmp_path)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in qf.__all__ if not re.search(rf"[.`]{name}\b", text)] == []


def test_importing_qframe_loads_no_extra_and_every_public_name_exists():
    script = "import sys, qframe; print(*sys.modules); [getattr(qframe, n) for n in qframe.__all__]"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"click", "rich", "matplotlib", "openpyxl", "dask", "pandas", "pytest", "scipy.stats"}
    assert heavy.isdisjoint(loaded)
