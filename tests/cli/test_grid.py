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
        ("scipy.t --size 3", "needs df"),
        ("scipy.t df=-1 --size 3", "invalid parameters"),
        ("scipy.poisson mu=1 --size 3", "no continuous law"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(arguments, words):
    result = grid(arguments)
    assert result.exit_code == 2
    assert words in result.stderr
