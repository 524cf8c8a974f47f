"""Runs the examples of the README, the manual and the plugins' READMEs."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qframe as qf

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("plugins/*/README.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("qframe ")]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_examples_of_a_page_run(page, tmp_path):
    for folder in tmp_path, tmp_path / "docs" / "examples":
        shutil.copytree(ROOT / "docs" / "examples", folder, dirs_exist_ok=True)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    for arguments in [["page.py"], *(["-m", *command] for command in commands(page))]:
        run = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"MPLBACKEND": "Agg"},
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, f"{arguments}\n{run.stdout}\n{run.stderr}"


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in qf.__all__ if not re.search(rf"[.`]{name}\b", text)] == []


def test_importing_qframe_loads_no_extra_and_every_public_name_exists():
    script = "import sys, qframe; print(*sys.modules); [getattr(qframe, n) for n in qframe.__all__]"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"click", "rich", "matplotlib", "openpyxl", "dask", "pandas", "pytest", "scipy.stats"}
    assert heavy.isdisjoint(loaded)
