"""Times a statement under a released version of qframe, taken from this repository's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile

from tests.pages import ROOT

_SCRIPT = """
import json, time
import numpy as np
import qframe as qf
{setup}
times = []
for _ in range({repeats}):
    start = time.perf_counter()
    result = {expression}
    times.append(time.perf_counter() - start)
print(json.dumps([min(times), np.asarray(result).tolist()]))
"""


def timed(setup, expression, commit=None, repeats=3):
    """The best time and the value of `expression`, at `commit` or else in this checkout."""
    script = _SCRIPT.format(setup=setup, expression=expression, repeats=repeats)
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "qframe"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        environment = os.environ | {"PYTHONPATH": folder if commit else str(ROOT)}
        output = subprocess.check_output(
            [sys.executable, "-c", script], cwd=folder, env=environment
        )
    return json.loads(output)
