import numpy as np
import pytest
from scipy import stats

import qframe as qf
from qframe import theory


def test_zadors_constant_has_its_closed_forms():
    assert theory.zador_constant(qf.Normal(5, 2)) == pytest.approx(4 * np.pi * np.sqrt(3) / 2)
    assert theory.zador_constant(stats.expon()) == pytest.approx(27 / 12)
    assert theory.zador_constant(qf.Uniform(0, 2), power=1) == pytest.approx(0.5)
    with pytest.raises(qf.ConvergenceError, match="too heavy"):
        theory.zador_constant(stats.cauchy())


@pytest.mark.parametrize("power", [1, 2, 3])
def test_lp_optimal_grids_approach_zadors_limit(power):
    grid = qf.Newton(power=power).quantize(qf.Normal(), 300)
    scaled = (300 * theory.quantization_error(grid, power)) ** power
    assert scaled == pytest.approx(theory.zador_constant(qf.Normal(), power), rel=0.02)


def test_the_point_density_of_a_normal_law_has_three_times_its_variance():
    x = np.array([-3.0, 0.0, 1.0])
    assert theory.point_density(qf.Normal(), x) == pytest.approx(stats.norm.pdf(x, 0, 3**0.5))


def test_the_ls_error_of_a_uniform_grid_has_its_closed_form():
    grid = qf.quantize(qf.Uniform(), 10)
    assert theory.quantization_error(grid, 2.5) == pytest.approx(0.05 / 3.5**0.4)


def test_the_expansion_constant_weighs_by_the_point_density():
    constant = -np.pi * np.sqrt(3) / 4 * np.exp(-1.5)
    assert theory.expansion_constant(np.cos, qf.Normal()) == pytest.approx(constant, rel=1e-6)
    given = theory.expansion_constant(np.cos, qf.Normal(), lambda x: -np.cos(x))
    assert given == pytest.approx(constant, rel=1e-9)
    error = np.exp(-0.5) - qf.expect(np.cos, qf.Normal(), method=qf.Cubature(2000)).value
    assert 2000**2 * error == pytest.approx(constant, rel=5e-3)


def test_zadors_constant_of_vectors():
    hexagon = 5 / (18 * 3**0.5)
    square = qf.Independent([qf.Uniform(0, 2), qf.Uniform(0, 3)])
    assert theory.zador_distortion(square, 100) == pytest.approx(6 * hexagon / 100)
    plane = qf.MultivariateNormal([0, 0, 0], np.diag([1.0, 0.0, 1.0]))
    assert theory.zador_distortion(plane, 1000) == pytest.approx(0.00404, rel=0.01)  # Published.
    for joint, marginal in (
        (qf.MultivariateNormal, qf.Normal),
        (qf.MultivariateLogNormal, qf.LogNormal),
    ):
        by_quadrature = qf.Independent([marginal(1, 0.5), marginal(0, 0.2), marginal(2, 0.3)])
        closed_form = joint([1, 0, 2], np.diag([0.25, 0.04, 0.09]))
        assert theory.zador_constant(closed_form) == pytest.approx(
            theory.zador_constant(by_quadrature)
        )
    with pytest.raises(qf.InputError, match="none of those"):
        theory.zador_constant(qf.GaussianCopula([qf.Normal(), qf.Normal()], 0.5))
