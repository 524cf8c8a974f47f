"""Grids of vectors, against closed forms and draws that the quantizer never saw."""

import math
import pickle

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import qframe as qf

QUICK = qf.CompetitiveLearning(draws=1500)
PLANE = qf.MultivariateNormal([0, 0], np.eye(2))
COV = np.array([[1.0, 0.8], [0.8, 2.0]])


@attrs.frozen(eq=False)
class Circle(qf.Multivariate):
    """A plugin's law, with fewer drivers than coordinates."""

    marginals = (stats.arcsine(-1, 2),) * 2
    drivers = (qf.Uniform(0, 2 * math.pi),)

    def transform(self, draws):
        return np.hstack([np.cos(draws), np.sin(draws)])


@pytest.mark.parametrize(
    ("law", "size", "distortion"),
    [
        (PLANE, 1, 2.0),
        (PLANE, 2, 2 - 2 / math.pi),
        (PLANE, 3, 2 - 27 / (8 * math.pi)),
        (qf.Independent([qf.Uniform(), qf.Uniform()]), 4, 1 / 24),
        (Circle(), 5, 1 - np.sinc(1 / 5) ** 2),
        # Four points lie along the long axis. The image of the round grid, a square, has 9.4.
        (qf.MultivariateNormal([5, 7], [[13, 12], [12, 13]]), 4, 25 * 0.117481848 + 1),
        (qf.MultivariateNormal([1, 2, 3], np.ones((3, 3))), 10, 3 * 0.0229370529),
    ],
)
def test_known_optima_are_found(law, size, distortion):
    grid = qf.quantize(law, size, quantizer=QUICK)
    assert grid.points.shape == (size, law.dimension)
    assert grid.distortion == pytest.approx(distortion, rel=2e-3)


@pytest.mark.parametrize(
    ("law", "draw"),
    [
        (
            stats.multivariate_normal([1, 2], COV),
            lambda r, n: r.multivariate_normal([1, 2], COV, n),
        ),
        (
            qf.MultivariateLogNormal([4, 4], COV / 9),
            lambda r, n: np.exp(r.multivariate_normal([4, 4], COV / 9, n)),
        ),
        (
            qf.MultivariateNormal([0, 0, 1], [[1, 0, 1], [0, 1, 1], [1, 1, 2]]),
            lambda r, n: r.normal(size=(n, 2)) @ [[1, 0, 1], [0, 1, 1]] + [0, 0, 1],
        ),
    ],
)
def test_a_grid_is_stationary_and_says_the_truth_on_fresh_draws(law, draw):
    grid, x = qf.quantize(law, 12, quantizer=QUICK), draw(np.random.default_rng(5), 200_000)
    squares = cdist(x, grid.points, "sqeuclidean")
    cells, errors = squares.argmin(axis=1), squares.min(axis=1)
    assert abs(errors.mean() - grid.distortion) < 4 * stats.sem(errors) + grid.distortion_error
    for k, point in enumerate(grid.points):
        inside = cells == k
        assert abs(inside.mean() - grid.weights[k]) < 4 * stats.sem(inside) + grid.weight_errors[k]
        assert np.linalg.norm(x[inside].mean(axis=0) - point) < 0.05 * errors[inside].mean() ** 0.5


def test_the_stated_errors_cover_exact_weights_and_distortion():
    grid = qf.Grid.from_points(PLANE, [[0.3, 0.4], [0.9, 1.2]])  # The cells meet 1 from the origin.
    exact = qf.Grid.from_points(qf.Normal(), [0.5, 1.5])
    assert abs(grid.weights[0] - stats.norm.cdf(1)) < 2 * grid.weight_errors[0] < 1e-3
    assert abs(grid.distortion - exact.distortion - 1) < 2 * grid.distortion_error < 1e-3


def test_a_sample_is_quantized_exactly():
    rng = np.random.default_rng(0)
    x, weights = rng.standard_t(3, (400, 3)) + 1e6, rng.random(400)
    grid = qf.quantize(qf.MultivariateEmpirical(x, weights), 30, quantizer=QUICK)
    squares = cdist(x, grid.points, "sqeuclidean")
    cells = squares.argmin(axis=1)
    means = [np.average(x[cells == k], 0, weights[cells == k]) for k in range(30)]
    np.testing.assert_allclose(grid.points, means, rtol=0, atol=1e-8)
    assert grid.distortion == pytest.approx(np.average(squares.min(axis=1), weights=weights))
    assert grid.distortion_error == 0
    few = qf.quantize(qf.MultivariateEmpirical([[0, 1], [2, 3], [0, 1]]), 5)
    assert few == qf.Grid(
        [[0, 1], [2, 3]], [2 / 3, 1 / 3], distortion=0, residual=0, local_distortions=[0, 0]
    )


def test_a_seed_fixes_the_grid_and_one_grid_serves_rotations():
    law, seen = qf.MultivariateNormal([0, 0], np.diag([1, 0.25])), []
    grid = qf.quantize(law, 7, quantizer=QUICK, seed=3, progress=seen.append)
    assert seen == sorted(seen)
    assert seen[0] < 0.1 < seen[-1] == 1
    assert grid == attrs.evolve(QUICK, seed=3).quantize(law, 7) == pickle.loads(pickle.dumps(grid))
    assert grid != qf.quantize(law, 7, quantizer=QUICK)
    turned = qf.MultivariateNormal([1, 1], [[5, 3], [3, 5]])
    image = qf.quantize(turned, 7, quantizer=QUICK, seed=3, progress=pytest.fail)
    assert image.distortion == pytest.approx(8 * grid.distortion)
    assert image.law is turned


def test_a_saved_grid_loads_for_its_own_law_alone(tmp_path):
    grid = qf.quantize(PLANE, 3, quantizer=QUICK)
    path = grid.save(tmp_path)
    assert path.name == "3_2_nopti"
    np.testing.assert_array_equal(qf.Grid.load(path).points, grid.points)
    assert qf.Grid.load(path).distortion == pytest.approx(grid.distortion)
    assert qf.Grid.load(path, PLANE).residual < 0.01
    with pytest.raises(qf.InputError, match="not those of its points"):
        qf.Grid.load(path, qf.MultivariateNormal([1, 0], np.eye(2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qf.quantize(PLANE, 5001), "at most 5,000 points"),
        (lambda: qf.quantize(qf.Independent([qf.Normal()] * 51), 5), "in 50 dimensions"),
        (lambda: qf.quantize(PLANE, 0), "size must be"),
        (lambda: qf.quantize(PLANE, 5, seed=-1), "seed must be"),
        (lambda: qf.quantize(PLANE, 5, quantizer=qf.Newton()), "quantizes scalars"),
        (lambda: qf.quantize(stats.multivariate_t([0, 0], df=2), 5), "no finite variance"),
        (lambda: qf.quantize(qf.MultivariateNormal(np.eye(2), COV), 5), "takes one law"),
        (lambda: qf.quantize(np.eye(3), 2), "For a sample"),
        (lambda: qf.MultivariateEmpirical([1, 2, 3]), "use Empirical"),
        (lambda: qf.Grid.from_points(PLANE, [1, 2]), "has dimension 2"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(call, message):
    with pytest.raises(qf.InputError, match=message):
        call()
