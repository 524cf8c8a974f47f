import contextlib
import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import click
import openpyxl
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main
from qframe.cli.terminal import show_table

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "book.csv"
HEADER = "id,payoff,strike,maturity,spot,vol"
COMMAND = [sys.executable, "-m", "qframe", "price"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE, "book.csv")


def price(*arguments, book=None):
    return CliRunner().invoke(main, ["price", *arguments], input=book, catch_exceptions=False)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_a_pipe_gets_every_digit_and_standard_error_gets_the_total():
    result, expected = price("book.csv"), qf.price_book("book.csv")
    assert result.exit_code == 0
    assert [float(row["price"]) for row in rows_of(result.stdout)] == list(expected["price"])
    total = float(result.stderr.split("Total value: ")[1].replace(",", ""))
    assert total == pytest.approx(expected["price"] @ expected["quantity"])
    assert result.stderr.count("desk") == 1


def test_a_bad_row_is_reported_with_its_line_and_id():
    result = price("-", book=f"Title\n{HEADER}\n\nfx-7,call,9,1,9,-1\nb,put,9,1,9,0.2\n")
    assert result.exit_code == 1
    assert "standard input, line 4 (id fx-7): BlackScholes: vol" in result.stderr
    assert [row["status"] for row in rows_of(result.stdout)] == ["invalid", "ok"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.csv", "absent.csv: cannot be read"),
        (".", "cannot be read"),
        ("book.csv --tol nan", "tol must be"),
        ("book.csv --seed -1", "seed must be"),
        ("book.csv --date soon", "'soon' is not a date"),
        ("book.csv --carry dsk", "Did you mean 'desk'"),
        ("book.csv --encoding klingon", "Unknown encoding"),
        ("book.csv --output prices.pdf", "must end in .csv"),
        ("book.csv --output absent/prices.csv", "cannot be written"),
        ("book.csv --output ./book.csv", "is an input"),
        ("book.csv --workers 2 --scheduler here", "not both"),
    ],
)
def test_a_mistake_in_the_arguments_exits_with_2_and_changes_no_file(arguments, words):
    result = price(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert os.listdir() == ["book.csv"]
    assert Path("book.csv").read_text() == EXAMPLE.read_text()


@pytest.mark.parametrize("name", ["prices.csv", "prices.json", "prices.xlsx"])
def test_each_output_format_holds_the_same_results(name):
    assert price("book.csv", "--output", name).exit_code == 0
    expected, written = qf.price_book("book.csv"), qf.read_table(name)
    assert written.columns == tuple(expected)
    assert written.numbers("value") == pytest.approx(expected["value"], rel=1e-14)


def test_json_has_null_for_a_missing_price():
    price("-", "-o", "prices.json", book=f"{HEADER}\na,call,9,1,9,-1\n")
    assert json.loads(Path("prices.json").read_text())[0]["price"] is None


def test_text_like_a_formula_stays_text_in_a_spreadsheet():
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)"]
    book = f"{HEADER},=note\n" + "".join(f'{text},call,9,1,9,1,"a,""b"""\n' for text in texts)
    rows = rows_of(price("-", book=book + "-7,call,9,1,9,1,\n").stdout)
    assert [row["id"] for row in rows] == [*(f"'{text}" for text in texts), "-7"]
    assert rows[0]["'=note"] == 'a,"b"'
    price("-", "-o", "prices.xlsx", book=book)
    cells = openpyxl.load_workbook("prices.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in texts]


def test_a_terminal_gets_a_bar_and_a_table_in_which_markup_and_control_codes_are_text():
    pty = pytest.importorskip("pty")
    Path("odd.csv").write_text(f"{HEADER}\n[red]a,call,100,1,100,0.2\nb\x1b[31m,cal,1,1,1,1\n")
    screen, device = pty.openpty()
    settings = os.environ | {"TERM": "xterm", "COLUMNS": "100", "NO_COLOR": "1"}
    process = subprocess.Popen([*COMMAND, "odd.csv"], stdout=device, stderr=device, env=settings)
    os.close(device)
    shown = b""
    with contextlib.suppress(OSError), open(screen, "rb", 0) as reader:
        while block := reader.read(4096):
            shown += block
    assert process.wait() == 1
    for part in b"Working", b"[red]a", b"7.965567455", rb"(id b\x1b[31m)":
        assert part in shown
    assert b"\x1b[31m" not in shown


def test_local_workers_give_the_same_numbers():
    alone, shared = (rows_of(price("book.csv", *more).stdout) for more in ([], ["--workers", "2"]))
    assert [row["id"] for row in shared] == [row["id"] for row in alone]
    assert [float(row["price"]) for row in shared] == pytest.approx(
        [float(row["price"]) for row in alone], rel=1e-12
    )


STALLING = """
import pathlib, time
import attrs
import qframe as qf

@attrs.frozen
class Stall(qf.Payoff):
    def __call__(self, x):
        pathlib.Path("stalled").touch()
        time.sleep(60)

@qf.hookimpl
def qframe_payoffs():
    return {"stall": Stall}
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_keeps_the_priced_rows_and_the_earlier_output(tmp_path, lay_out_plugin):
    lay_out_plugin(tmp_path, "stalling", STALLING)
    Path("slow.csv").write_text(f"{HEADER}\na,call,9,1,9,1\nb,stall,,1,9,1\nc,call,8,1,9,1\n")
    Path("prices.csv").write_text("earlier")
    process = subprocess.Popen(
        [*COMMAND, "slow.csv", "-o", "prices.csv"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not Path("stalled").exists():
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    said = process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert "prices.partial.csv" in said
    assert "Traceback" not in said
    assert Path("prices.csv").read_text() == "earlier"
    assert [row["id"] for row in rows_of(Path("prices.partial.csv").read_text())] == ["a", "c"]


CHATTY = """
import attrs, qframe as qf
print("imported")
@attrs.frozen
class Chatty(qf.Payoff):
    def __call__(self, x):
        print("called")
        return x
@qf.hookimpl
def qframe_payoffs():
    return {"chatty": Chatty}
"""


@pytest.mark.parametrize("workers", ["1", "2"])
def test_what_a_plugin_prints_stays_out_of_the_rows(workers, tmp_path, lay_out_plugin):
    lay_out_plugin(tmp_path, "chatty", CHATTY)
    Path("own.csv").write_text(f"{HEADER}\na,chatty,,1,100,0.2\n")
    command = [*COMMAND, "own.csv", "--workers", workers]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert [float(row["price"]) for row in rows_of(done.stdout)] == pytest.approx([100])
    assert "called" in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_workers_end_when_their_parent_is_killed(tmp_path, lay_out_plugin):
    lay_out_plugin(tmp_path, "stalling", STALLING)
    Path("slow.csv").write_text(f"{HEADER}\na,call,9,1,9,1\nb,stall,,1,9,1\n")
    command = [*COMMAND, "slow.csv", "--workers", "2"]
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
    )
    while process.poll() is None and not Path("stalled").exists():
        time.sleep(0.02)
    process.kill()
    try:
        process.communicate(timeout=30)  # The pipe stays open for as long as a worker lives.
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert process.returncode == -signal.SIGKILL


def test_a_table_too_wide_for_the_terminal_goes_on_below(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    with click.Context(main):
        show_table({"id": ["fx-7"]} | {name: [name * 15] for name in "abcd"})
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 40
    rows = [line.split() for line in lines if "fx-7" in line]
    assert rows == [["fx-7", "a" * 15, "b" * 15], ["fx-7", "c" * 15, "d" * 15]]


def test_pricing_loads_no_other_command():
    code = (
        "import sys; from qframe.cli import main; main(['price', '-h'], standalone_mode=False);"
        "assert not {'qframe.cli.study', 'qframe.cli.grid', 'scipy.linalg'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
