"""Heavy tails give the right value or a true refusal, in one dimension and in several."""

import numpy as np
import pytest
from scipy import stats

import qframe as qf


def beside_a_normal(function, law):
    return lambda x: function(x[:, 0]), qf.Independent([law, qf.Normal()])


@pytest.mark.parametrize("c", [0.45, 0.48, 0.49, 0.495, 0.499])
def test_a_convex_payoff_is_not_continued_as_a_line(c):
    try:
        estimate = qf.expect(lambda x: np.exp(c * x * x), qf.Normal(), tol=1e-3)
    except qf.ConvergenceError as refusal:
        assert c > 0.49
        estimate = refusal.estimate
    assert abs(estimate.value - (1 - 2 * c) ** -0.5) <= estimate.error


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    ("function", "law"),
    [
        (lambda x: np.exp(0.5 * x * x), qf.Normal()),
        (lambda x: np.exp(0.501 * x * x), qf.Normal()),
        (lambda x: np.exp(0.01 * x), stats.t(5)),
        (lambda x: np.exp(-0.01 * x), stats.t(8)),
        (lambda x: x * x, stats.t(2)),
        (np.exp, qf.LogNormal(0, 0.2)),
    ],
)
def test_an_infinite_expectation_is_called_so(function, law, vector):
    with pytest.raises(qf.ConvergenceError, match="is infinite"):
        qf.expect(*(beside_a_normal(function, law) if vector else (function, law)), tol=1e-3)


@pytest.mark.parametrize("df", [3, 5, 30])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(0.01 * x[:, 0]),
        lambda x: np.exp(-0.01 * x[:, 1]),
        lambda x: np.exp(0.01 * (x[:, 0] - x[:, 1])),
        lambda x: np.maximum(100 * np.exp(0.01 * x).mean(axis=1) - 100, 0),
    ],
)
def test_student_returns_give_a_price_no_mean(function, df):
    with pytest.raises(qf.ConvergenceError, match="is infinite"):
        qf.expect(function, stats.multivariate_t([0, 0], df=df), tol=1e-2)


@pytest.mark.parametrize(("shape", "rate"), [(20, 0.9), (20, 0.99), (200, 0.9), (5, 0.99)])
def test_a_finite_mean_from_far_out_is_not_called_infinite(shape, rate):
    with pytest.raises(qf.ConvergenceError, match="is out of reach"):
        qf.expect(*beside_a_normal(lambda x: np.exp(rate * x), qf.Gamma(shape)))


def test_a_finite_mean_beyond_floats_is_out_of_reach():
    with pytest.raises(qf.ConvergenceError, match="is out of reach"):
        qf.expect(lambda x: np.exp(60 * x), qf.Normal())


def test_an_overflow_inside_a_tame_function_is_no_divergence():
    def logistic(x):  # It is NaN far out. By symmetry its mean is 1/2.
        return np.exp(0.01 * x) / (1 + np.exp(0.01 * x))

    for estimate in (
        qf.expect(logistic, stats.t(5)),
        qf.expect(lambda x: logistic(x[:, 0]), stats.multivariate_t([0, 0], df=5), tol=1e-4),
    ):
        assert abs(estimate.value - 0.5) <= 2 * estimate.error


@pytest.mark.parametrize(
    ("function", "law", "mean"),
    [
        (lambda x: x[:, 0] ** 2, stats.multivariate_t([0, 0], df=2.5), 5),
        (lambda x: x[:, 0] * x[:, 1], stats.multivariate_t([1, 2], [[1, 0.5], [0.5, 1]], 3), 3.5),
        # Under Student's law with 2 degrees of freedom, E|X| = sqrt(2).
        (lambda x: np.maximum(-x.sum(axis=1), 0), stats.multivariate_t([0, 0], df=2), 1),
        (lambda x: (x * x).sum(axis=1), qf.Independent([qf.Normal()] * 4 + [stats.t(3)]), 7),
    ],
)
def test_a_finite_mean_of_infinite_variance_takes_few_samples(function, law, mean):
    estimate = qf.expect(function, law, tol=5e-3)
    assert abs(estimate.value - mean) <= 2 * estimate.error
    assert estimate.evaluations < 10**6
