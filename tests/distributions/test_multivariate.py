import numpy as np
import pytest
from scipy import stats

import qframe as qf

INDEFINITE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


@pytest.mark.parametrize("rho", [-1, -0.3, 0.8, 1])
def test_a_product_moment_matches_its_closed_form_up_to_correlation_one(rho):
    cov = np.array([[0.04, 0.06 * rho], [0.06 * rho, 0.09]])
    normal = qf.expect(lambda x: x[:, 0] * x[:, 1], qf.MultivariateNormal([1, 2], cov), tol=1e-9)
    assert normal.value == pytest.approx(2 + 0.06 * rho, abs=1e-9)
    log = qf.expect(lambda x: x.prod(axis=1), qf.MultivariateLogNormal([0, 0], cov), tol=1e-9)
    assert log.value == pytest.approx(np.exp(cov.sum() / 2), abs=1e-9)


def test_a_gaussian_copula_of_uniforms_has_spearmans_correlation():
    law = qf.GaussianCopula([qf.Uniform(), stats.uniform()], 0.6)
    found = qf.expect(lambda x: 12 * x[:, 0] * x[:, 1] - 3, law, tol=1e-6)
    assert found.value == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=1e-6)


def test_independent_components_of_any_laws_multiply():
    law = qf.Independent([qf.Gamma(2), stats.beta(2, 3), qf.Empirical([1.0, 3.0])])
    found = qf.expect(lambda x: x.prod(axis=1), law, tol=1e-3)
    assert found.value == pytest.approx(2 * 0.4 * 2, abs=1e-3)


def test_a_singular_covariance_is_sampled_exactly():
    root = np.random.default_rng(0).normal(size=(6, 3))
    law = qf.MultivariateNormal(np.zeros(6), root @ root.T)
    factor = law.from_normal(np.eye(6))
    assert factor.T @ factor == pytest.approx(root @ root.T, abs=1e-12)


def test_an_indefinite_matrix_is_refused_with_its_smallest_eigenvalue():
    for build in (
        lambda: qf.MultivariateNormal([0, 0, 0], INDEFINITE),
        lambda: qf.GaussianCopula([qf.Normal()] * 3, INDEFINITE),
        lambda: qf.BlackScholes(100, [0.2] * 3, correlation=INDEFINITE),
        lambda: qf.BlackScholes(100, [0.2] * 3, correlation=-0.9),
    ):
        with pytest.raises(qf.InputError, match=r"smallest eigenvalue -0\.8.*nearest_correlation"):
            build()


def test_nearest_correlation_gives_highams_published_example():
    repaired = qf.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert repaired[0] == pytest.approx([1, 0.7607, 0.1573], abs=1e-4)
    qf.BlackScholes(100, [0.2] * 3, correlation=qf.nearest_correlation(INDEFINITE))


def test_too_many_dimensions_are_refused_at_once():
    for build in (
        lambda: qf.Independent([qf.Normal()] * 4097),
        lambda: qf.BlackScholes([100] * 4097, 0.2, correlation=0.5),
        lambda: qf.Asian(qf.Call(1), 1, np.linspace(0, 1, 4097)),
    ):
        with pytest.raises(qf.InputError, match="4096"):
            build()
