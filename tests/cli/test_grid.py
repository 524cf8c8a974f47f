import io
import math

import numpy as np
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


def grid(arguments, *more):
    return CliRunner().invoke(main, ["grid", *arguments.split(), *more], catch_exceptions=False)


@pytest.mark.parametrize(
    ("arguments", "points"),
    [
        ("normal mean=1 std=50% --size 2", 1 + HALF_NORMAL_MEAN * np.array([-0.5, 0.5])),
        ("uniform --size 2 --quantizer lloyd quantizer_tol=1e-10", [0.25, 0.75]),
        ("lognormal mu=0 sigma=0.5 --size 1", [math.exp(0.125)]),
        ("truncated law=normal law_std=2 low=0 --size 1", [2 * HALF_NORMAL_MEAN]),
        ("scipy.t df=4 loc=3 --size 2", [2, 4]),
    ],
)
def test_small_grids_are_the_known_ones(arguments, points):
    table = qf.read_table(io.StringIO(grid(arguments).stdout))
    assert table.numbers("point") == pytest.approx(points, abs=1e-7)
    assert table.numbers("weight").sum() == pytest.approx(1)


def test_a_grid_is_saved_as_a_table_or_in_the_published_format(tmp_path):
    grid("normal --size 2 --output", str(tmp_path))
    grid("normal --size 2 --output", str(tmp_path / "grid.json"))
    points = pytest.approx([-HALF_NORMAL_MEAN, HALF_NORMAL_MEAN])
    assert qf.Grid.load(tmp_path / "2_1_nopti").points == points
    assert qf.read_table(tmp_path / "grid.json").numbers("point") == points


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("nromal --size 3", "Did you mean 'normal'"),
        ("normal men=1 --size 3", "Did you mean 'mean'"),
        ("normal std=-1 --size 3", "std must be"),
        ("normal std=wide --size 3", "std: 'wide' is not a number"),
        ("normal --size 3 --output grid.png", "give --plot"),
        ("normal 1 --size 3", "FIELD=VALUE"),
        ("gamma --size 3", "needs shape=VALUE"),
        ("normal --size 0", "size"),
        ("normal --size 100000000000", "size"),
        ("normal std=1|2|3 -d 2 --size 3", "std has 3 values"),
        ("normal -d 3 --correlation -0.9 --size 3", "semidefinite"),
        ("normal --correlation 0.5 --size 3", "needs a --dimension"),
        ("normal -d 2 --size 5001", "at most 5,000"),
        ("normal -d 2 --size 5000 --plot cells.gif", "must end in"),
        ("scipy.t --size 3", "needs df"),
        ("scipy.t df=-1 --size 3", "invalid parameters"),
        ("scipy.poisson mu=1 --size 3", "no continuous law"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(arguments, words):
    result = grid(arguments)
    assert result.exit_code == 2
    assert words in result.stderr


def test_a_vector_grid_is_printed_and_saved(tmp_path):
    arguments = "normal mean=1|2 std=3 -d 2 --correlation 0.5 -n 2 --seed 4 quantizer_draws=1000"
    result = grid(arguments)
    table = qf.read_table(io.StringIO(result.stdout))
    step = HALF_NORMAL_MEAN * 3 * math.sqrt(0.75) * np.array([-1, 1])  # Along the diagonal.
    assert table.numbers("x1") == pytest.approx(1 + step, abs=0.03)
    assert table.numbers("x2") == pytest.approx(2 + step, abs=0.03)
    assert "weights ±" in result.stderr
    grid(arguments, "--output", str(tmp_path))
    assert qf.Grid.load(tmp_path / "2_2_nopti").points[:, 0] == pytest.approx(table.numbers("x1"))


def test_a_sample_is_read_from_a_table_that_is_never_overwritten(tmp_path):
    (path := tmp_path / "returns.csv").write_text(text := "a,b\n0,0\n0,2\n10,0\n10,4\n")
    arguments = "-n 2", str(path), "columns=a|b", "quantizer_draws=200"
    assert qf.read_table(io.StringIO(grid(*arguments).stdout)).numbers("x2").tolist() == [1, 2]
    assert grid(*arguments, "-o", str(path)).exit_code == 2
    assert path.read_text() == text
    path.write_text(text + "3,\n")
    assert "line 6: b has no number" in grid(*arguments).stderr
