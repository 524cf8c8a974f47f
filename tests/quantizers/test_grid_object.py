import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import qframe as qf


def test_a_grid_is_not_changed_by_a_later_change_to_the_arrays_it_was_built_from():
    points, weights, local = np.array([-1.0, 1.0]), np.array([0.5, 0.5]), np.array([0.1, 0.1])
    read_only_view = np.broadcast_to(weights, (2,))
    grid = qf.Grid(points, read_only_view, local_distortions=local)
    computed = qf.Grid.from_points(qf.Normal(), points)
    points[0], weights[0], local[0] = 7, 7, 7
    assert grid.points.tolist() == computed.points.tolist() == [-1, 1]
    assert grid.weights.tolist() == [0.5, 0.5]
    assert grid.local_distortions.tolist() == [0.1, 0.1]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))])
@pytest.mark.parametrize(
    "make",
    [
        lambda: qf.quantize(qf.Normal(1, 2), 10),
        lambda: qf.quantize(-qf.Gamma(2), 5),
        lambda: qf.quantize(stats.Normal(mu=1, sigma=2), 5),
        lambda: qf.Grid([[0, 1], [1, 0]], [0.5, 0.5]),
    ],
)
def test_a_copied_grid_is_equal_and_read_only(make, duplicate):
    grid = make()
    twin = duplicate(grid)
    assert twin == grid
    assert hash(twin) == hash(grid)
    for array in grid.points, grid.weights, twin.points, twin.weights:
        assert not array.flags.writeable


def test_grids_are_equal_only_if_their_numbers_are():
    grid = qf.Grid([0.0, 1], [0.5, 0.5])
    assert len({grid, qf.Grid([-0.0, 1], [0.5, 0.5])}) == 1
    assert grid != qf.Grid([0, 2], [0.5, 0.5])
    assert grid != qf.Grid([0, 1], [0.4, 0.6])
    assert grid != qf.Grid([0, 1], [0.5, 0.5], distortion=0.1)
    assert grid != "grid"


def test_shifted_grids_share_the_cached_weights():
    first, second = (qf.quantize(qf.Normal(mean, 2), 1000) for mean in (1, 5))
    assert np.shares_memory(first.weights, second.weights)


def test_a_grid_takes_a_scipy_law():
    grid = qf.Grid.from_points(stats.uniform(), [0.25, 0.75])
    assert grid.distortion == pytest.approx(1 / 48, rel=1e-12)


def test_a_grid_of_text_is_refused():
    with pytest.raises(qf.InputError, match="expected numbers"):
        qf.Grid(["low", "high"], [0.5, 0.5])
