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


DEFAULT_ROUTES = """
import qframe as qf

sizes, quantize = [], qf.Newton.quantize
qf.Newton.quantize = lambda self, law, size: sizes.append(size) or quantize(self, law, size)
put, dates = qf.Put(100), [0.25, 0.5, 0.75, 1]
stock, pair = qf.BlackScholes(100, 0.2, 0.03), qf.BlackScholes([100, 90], 0.2, correlation=0.5)
for product in qf.American(put, 1), qf.Bermudan(put, 1, dates), qf.Asian(put, 1, fixings=dates):
    qf.price(product, stock)
qf.price(qf.Bermudan(put, 1, dates, on="worst_of"), pair)
qf.price(qf.European(put, 1), stock)
qf.price(qf.European(put, 1), stock, method=qf.Bracket())
assert sizes == []
qf.price(qf.European(lambda s: abs(s - 100) ** 0.5, 1), stock)
assert 512 in sizes and set(sizes) <= {6, 8, 512}
"""


def test_optimal_grids_are_built_only_where_the_manual_says():
    """In a new process, where no cache holds a grid yet."""
    subprocess.run([sys.executable, "-c", DEFAULT_ROUTES], check=True)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in qf.__all__ if not re.search(rf"[.`]{name}\b", text)] == []


def test_importing_qframe_loads_no_extra_and_every_public_name_exists():
    script = "import sys, qframe; print(*sys.modules); [getattr(qframe, n) for n in qframe.__all__]"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"click", "rich", "matplotlib", "openpyxl", "dask", "pandas", "pytest", "scipy.stats"}
    assert heavy.isdisjoint(loaded)
