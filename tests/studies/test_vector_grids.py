import math

import numpy as np
import pytest

import qframe as qf
from qframe import studies
from qframe.studies.vector_grid_study import voronoi_polygons

QUICK = qf.CompetitiveLearning(draws=1000)
PLANE = qf.MultivariateNormal([0, 0], np.eye(2))


def test_optimal_grids_have_order_one_in_the_plane_and_beat_product_grids():
    study = studies.vector_grids(
        lambda x: (x * x).sum(axis=1), PLANE, sizes=[36, 64, 144], quantizer=QUICK, reference=2
    )
    assert study.summary["fitted_order"] == pytest.approx(1, abs=0.12)
    errors = dict(zip(study.summary["method"], study.summary["last_error"], strict=True))
    assert errors["product grid"] == pytest.approx(-2 * 0.01634, rel=1e-3)  # Max (1960), N = 12.
    assert errors["product grid"] < errors["optimal grid"] < 0


def test_the_proved_order_counts_all_the_points():
    model = qf.BlackScholes([100, 90, 110], [0.3, 0.2, 0.25], 0.03, correlation=0.4)
    basket = qf.Basket(qf.Call(100), 1, [0.3, 0.3, 0.4])
    study = studies.vector_grids(basket, model, sizes=[36], quantizer=QUICK)
    assert study.summary["proved_order"].tolist() == [1, 1, 1]
    given = {"given": lambda n: qf.Cubature(qf.quantize(PLANE, n, quantizer=QUICK))}
    study = studies.convergence(basket, model, methods=given, sizes=[36])
    assert study.summary["proved_order"].tolist() == [1]
    with pytest.raises(qf.InputError, match="this problem has 1"):
        studies.vector_grids(qf.Call(1), qf.Normal())


def test_the_drawn_cells_are_the_voronoi_cells():
    lattice = np.array([[x, 2.0 * y] for x in range(3) for y in range(3)])
    middle = voronoi_polygons(lattice, np.array([-1, -1]), np.array([3, 5]))[4]
    assert sorted(middle.round(9).tolist()) == [[0.5, 1], [0.5, 3], [1.5, 1], [1.5, 3]]


def test_a_grid_of_vectors_is_set_beside_zadors_rate():
    summary = studies.grid(qf.quantize(PLANE, 144, quantizer=QUICK)).summary
    assert summary["distortion_limit"][0] == pytest.approx(20 * math.pi / (9 * 3**0.5) / 144)
    assert summary["distortion"][0] == pytest.approx(summary["distortion_limit"][0], rel=0.05)


@pytest.mark.parametrize("points", [[[0, 0]], [[0, 0], [1, 1], [2, 2]], [[0, 1, 2], [1, 0, 2]]])
def test_any_grid_of_vectors_can_be_drawn(points, tmp_path):
    pytest.importorskip("matplotlib")
    grid = qf.Grid(points, np.full(len(points), 1 / len(points)))
    assert "no law" in studies.grid(grid).notes[0]
    assert studies.plot_grid(grid, tmp_path / "grid.svg").read_text().count("<path") > 10
