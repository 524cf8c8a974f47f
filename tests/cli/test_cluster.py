import contextlib
import csv
import io
import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner

from qframe.cli import main

# The first worker to meet strike 110 says who it is and hangs, so it dies with work in hand.
HANGING = """
import os, time
import attrs
import numpy as np
import qframe as qf

@attrs.frozen
class HangingCall(qf.Payoff):
    strike: float

    def __call__(self, x):
        if self.strike == 110 and not os.path.exists("victim"):
            with open("draft", "w") as file:
                file.write(str(os.getpid()))
            os.rename("draft", "victim")
            time.sleep(100)
        return np.maximum(x - self.strike, 0)

    @property
    def breaks(self):
        return (self.strike,)

@qf.hookimpl
def qframe_payoffs():
    return {"hanging_call": HangingCall}
"""
HEADER = "payoff,strike,maturity,spot,vol\n"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(path):
    deadline = time.monotonic() + 90
    while not (path.exists() and path.read_text()):
        assert time.monotonic() < deadline, f"{path.name} never appeared"
        time.sleep(0.05)
    return path.read_text()


def start_price(folder, address):
    command = [sys.executable, "-m", "qframe", "price", "book.csv", "--scheduler", address]
    return subprocess.Popen(
        command, cwd=folder, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, lay_out_plugin):
    """A folder with a plugin, the address of a scheduler, and two workers that run there."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("cluster")
    lay_out_plugin(folder, "hanging", HANGING)
    with contextlib.ExitStack() as stack:

        def dask(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        dask("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        options = "--scheduler-file scheduler.json --no-nanny --nthreads 1 --local-directory ."
        workers = [dask("worker", *options.split()) for _ in range(2)]
        address = json.loads(wait_for(folder / "scheduler.json"))["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        yield folder, address, {worker.pid: worker for worker in workers}


def test_a_worker_killed_mid_run_loses_no_row_and_changes_no_number(cluster):
    folder, address, workers = cluster
    strikes = np.arange(80.0, 140)
    lines = [f"{'put' if k % 3 == 0 else 'hanging_call'},{k},1,100,0.2\n" for k in strikes]
    (folder / "book.csv").write_text(HEADER + "".join(lines))
    process = start_price(folder, address)
    try:
        workers[int(wait_for(folder / "victim"))].kill()
        output, said = process.communicate(timeout=90)
    finally:
        process.kill()
    assert process.returncode == 0, said
    command = [sys.executable, "-m", "qframe", "price", "book.csv"]
    local = subprocess.check_output(command, cwd=folder, text=True)
    rows, expected = (list(csv.DictReader(io.StringIO(text))) for text in (output, local))
    assert [row["id"] for row in rows] == [str(row + 1) for row in range(len(strikes))]
    prices = [float(row["price"]) for row in rows]
    assert prices == pytest.approx([float(row["price"]) for row in expected], rel=1e-12)


def test_a_worker_that_lacks_a_plugin_says_so(cluster, tmp_path, lay_out_plugin):
    lay_out_plugin(tmp_path, "only_here", HANGING)
    (tmp_path / "book.csv").write_text(HEADER + "hanging_call,9,1,9,1\ncall,9,1,9,1\n")
    output, said = start_price(tmp_path, cluster[1]).communicate(timeout=90)
    assert [row["status"] for row in csv.DictReader(io.StringIO(output))] == ["failed", "ok"]
    assert "lacks a plugin: No module named 'only_here'" in said


def test_an_unreachable_scheduler_is_a_plain_error(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("qframe.books.executors.CONNECT_SECONDS", 0.5)
    (book := tmp_path / "book.csv").write_text(HEADER + "call,9,1,9,1\n")
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        result = CliRunner().invoke(main, ["price", str(book), "--scheduler", address])
    assert result.exit_code == 2
    assert f"No Dask scheduler answers at {address}" in result.stderr
