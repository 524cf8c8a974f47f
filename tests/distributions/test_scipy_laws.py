"""Histograms, kernel estimates, vector laws and settings, against closed forms."""

import pickle

import numpy as np
import pytest
from qframe_fourier import Merton
from scipy import stats
from scipy.special import ndtr

import qframe as qf
from qframe.testing import checks

RNG = np.random.default_rng(1)
SHAPE = np.array([[1.0, 0.5], [0.5, 2.0]])


def holds(estimate, truth, tol, widths=1):
    within = np.abs(estimate.value - truth) <= widths * estimate.error + 1e-14
    return np.all(within & (estimate.error <= tol))


@pytest.mark.parametrize("data", [RNG.normal(100, 15, 20000), RNG.lognormal(0, 1, 3000)])
def test_a_histogram_of_500_bins_is_uniform_on_each(data):
    counts, edges = np.histogram(data, 500)
    law, strike = stats.rv_histogram((counts, edges), density=False), np.median(data)

    def mean_of_derivative(primitive):
        return counts @ (np.diff(primitive(edges)) / np.diff(edges)) / counts.sum()

    assert holds(qf.expect(np.cos, law, tol=1e-10), mean_of_derivative(np.sin), 1e-10)
    call = mean_of_derivative(lambda x: np.maximum(x - strike, 0) ** 2 / 2)
    assert holds(qf.expect(qf.Call(strike), law), call, 1e-11)
    window = qf.expect(lambda x: np.cos(x) + (abs(x - strike) < 0.01), law, tol=1e-9)
    truth = mean_of_derivative(lambda x: np.sin(x) + np.clip(x - strike, -0.01, 0.01))
    assert holds(window, truth, 1e-9)
    moved = mean_of_derivative(lambda x: np.sin(1 + 2 * x) / 2)
    assert holds(qf.expect(np.cos, law(loc=1, scale=2)), moved, 1e-7)
    above = mean_of_derivative(lambda x: np.maximum(x, strike))
    assert holds(qf.expect(qf.Call(strike), qf.Truncated(law, strike)), call / above, 1e-10)
    for size in 50, 1000:
        grid = qf.quantize(law, size)
        assert grid.weights == pytest.approx(np.diff(law.cdf(grid.edges)), abs=1e-10)


def test_a_histogram_keeps_uneven_empty_and_very_narrow_bins():
    edges = np.array([-5, 0, 1, 1 + 1e-7, 3, 10, 11])
    law = stats.rv_histogram(([0, 2, 1, 0, 7, 0], edges), density=False)
    assert holds(qf.expect(lambda x: x, law), 0.1 + 0.1 * (1 + 5e-8) + 0.7 * 6.5, 1e-8)


@pytest.mark.parametrize(
    ("data", "bandwidth"),
    [(RNG.normal(100, 15, 1000), None), (RNG.standard_t(1, 2000), 0.01), ([1.0, 2, 5], 0.001)],
)
def test_a_kernel_estimate_is_a_mixture_of_normal_laws(data, bandwidth):
    law = stats.gaussian_kde(data, bandwidth, weights=np.linspace(1, 3, len(data)))
    data, variance = np.array(data), law.covariance[0, 0]
    cosine = law.weights @ np.cos(data / 10) * np.exp(-variance / 200)
    assert holds(qf.expect(lambda x: np.cos(x / 10), law, tol=1e-9), cosine, 1e-9)
    above = law.weights @ ndtr((data - data[0]) / variance**0.5)
    assert holds(qf.expect(qf.DigitalCall(data[0]), law), above, 1e-9)


def test_a_kernel_estimate_of_a_vector_has_its_weighted_moments():
    data = np.random.default_rng(2).multivariate_normal([1, 2], SHAPE, 200).T
    law = stats.gaussian_kde(data, weights=np.linspace(1, 9, 200))
    assert holds(qf.expect(lambda x: x, law, tol=1e-3), data @ law.weights, 1e-3, 2)
    product = law.weights @ data.prod(axis=0) + law.covariance[0, 1]
    assert holds(qf.expect(lambda x: x[:, 0] * x[:, 1], law, tol=1e-3), product, 1e-3, 2)


def test_a_multivariate_t_has_its_moments_and_its_orthant():
    law = stats.multivariate_t([1, 2], SHAPE, df=5)
    assert holds(qf.expect(lambda x: x[:, 0] * x[:, 1], law, tol=1e-6), 2 + 0.5 * 5 / 3, 1e-6)
    orthant = 0.25 + np.arcsin(0.5 / 2**0.5) / (2 * np.pi)
    assert holds(qf.expect(lambda x: (x > [1, 2]).all(axis=1), law, tol=1e-3), orthant, 1e-3, 2)
    normal = stats.multivariate_t([1, 2], SHAPE, df=np.inf)
    assert holds(qf.expect(lambda x: x[:, 1] ** 2, normal), 6, 1e-6)
    with pytest.raises(qf.ConvergenceError, match="infinite"):
        qf.expect(lambda x: x[:, 0] ** 2, stats.multivariate_t([1, 2], SHAPE, df=1.5))


@pytest.mark.parametrize("alpha", [[1, 2, 3], [0.01, 0.02, 0.5], [500, 2000], [0.3] * 6])
def test_a_dirichlet_law_has_its_moments(alpha):
    total = sum(alpha)
    product = qf.expect(lambda x: x[:, 0] * x[:, -1], stats.dirichlet(alpha), tol=1e-4)
    assert holds(product, alpha[0] * alpha[-1] / total / (total + 1), 1e-4, 2)


@pytest.mark.parametrize(
    "law",
    [
        stats.multivariate_t([1, 2], SHAPE, df=5),
        stats.dirichlet([1, 2, 3]),
        stats.gaussian_kde(RNG.normal(size=(2, 30))),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False),
    ],
    ids=lambda law: type(law).__name__,
)
def test_the_laws_conform_after_pickling(law):
    for check in checks(pickle.loads(pickle.dumps(qf.Expectation(np.sum, law).law))):
        check()


def test_another_vector_law_is_refused_with_those_that_are_taken():
    for law in stats.wishart(3, np.eye(2)), stats.dirichlet:
        with pytest.raises(qf.InputError, match="takes a frozen multivariate_normal"):
            qf.expect(np.sum, law)


@pytest.mark.parametrize("alpha", [1.5, 1.0])
def test_a_stable_law_keeps_its_parameterization(alpha, monkeypatch):
    x, laws = np.array([-1.0, 0.3, 2.5]), []
    for form in "S0", "S1":
        frozen = stats.levy_stable(alpha, 0.5, loc=1, scale=2)
        frozen.parameterization = form
        laws.append((qf.Affine(frozen), frozen.pdf(x)))
    assert laws[0][0] != laws[1][0]  # So they share no table and no grid.
    monkeypatch.setattr(stats.levy_stable, "parameterization", "S0")
    for law, density in laws:
        assert law.pdf(x) == pytest.approx(density, rel=1e-9)
        assert pickle.loads(pickle.dumps(law)).pdf(x) == pytest.approx(density, rel=1e-9)


def test_an_unfrozen_law_keeps_the_attributes_that_it_was_given():
    class Decay(stats.rv_continuous):
        rate = 1.0

        def _pdf(self, x):
            return self.rate * np.exp(-self.rate * x)

    law = Decay(a=0)
    law.rate = 4.0
    assert holds(qf.expect(lambda x: x, law), 0.25, 1e-9)


def test_a_log_normal_law_given_its_moments_points_to_from_moments():
    law = qf.LogNormal(500, 270)
    for use in lambda: qf.expect(np.sqrt, law), lambda: qf.expect(qf.Call(500), law):
        with pytest.raises(qf.InputError, match="from_moments"):
            use()
    with pytest.raises(qf.InputError, match="from_moments"):
        qf.quantize(law, 10)
    with pytest.raises(qf.InputError, match="A vol of 20% is written"):
        qf.price(qf.European(np.sqrt, 4), qf.BlackScholes(100, 20))


@pytest.mark.parametrize(
    "model", [qf.BlackScholes(100, 0.2), qf.Bachelier(100, 20), Merton(100, 0.2, 1, -0.1, 0.15)]
)
def test_a_path_takes_a_list_of_times(model):
    means = [marginal.moments[0] for marginal in model.path([0.5, 1]).marginals]
    assert means == pytest.approx([100, 100])
