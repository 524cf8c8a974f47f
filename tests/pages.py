"""Reads and runs the examples of a Markdown page."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MANUAL = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("plugins/*/README.md")),
]
# A page's commands share a process, since starting one takes longer than most of them.
RUN_COMMANDS = """
from qframe.cli import main

for name, *arguments in {!r}:
    try:
        main(arguments, prog_name=name)
    except SystemExit as end:
        assert not end.code, (arguments, end.code)
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("qframe ")]


def run_python(arguments, folder, first_on_path=None):
    path = filter(None, [str(first_on_path or ""), os.environ.get("PYTHONPATH")])
    run = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": os.pathsep.join(path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, f"{arguments}\n{run.stdout}\n{run.stderr}"
    return run.stdout


def run_page(page, examples, folder, first_on_path=None):
    """Run a page's Python as one script, then its `qframe` commands, beside its example files."""
    for place in folder, folder / "docs" / "examples":
        shutil.copytree(examples, place, dirs_exist_ok=True)
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    run_python(["page.py"], folder, first_on_path)
    if listed := commands(page):
        run_python(["-c", RUN_COMMANDS.format(listed)], folder, first_on_path)
