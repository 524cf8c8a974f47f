"""The default for a vector law sees rare regions, and refuses only what is infinite."""

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import qframe as qf
from tests.references import black_box, paper_basket


def normals(size, correlation=0.0):
    return qf.MultivariateNormal(np.zeros(size), correlation + (1 - correlation) * np.eye(size))


def with_slab(size, seed, probability=1e-4, height=10.0):
    """A smooth function plus `height` on a slab at a random place, and its expectation."""
    rng = np.random.default_rng(seed)
    normal = stats.uniform_direction(size).rvs(random_state=rng)
    start = rng.choice([0, rng.uniform(0, 0.9)])
    low, high = ndtri([start, start + probability])

    def function(x):
        return np.exp(0.2 * x[:, 0]) + height * ((x @ normal > low) & (x @ normal < high))

    return function, np.exp(0.02) + height * probability


@attrs.frozen
class SaidToBeSmooth(qf.SmoothPayoff):
    function: object

    def __call__(self, x):
        return self.function(x)


def test_a_rare_joint_event_on_a_smooth_background():
    def function(x):
        return np.exp(0.2 * x[:, 0]) + 10 * (x < ndtri(0.1)).all(axis=1)

    for seed in range(8):
        found = qf.expect(function, normals(5, 0.2), tol=1e-3, seed=seed)
        assert abs(found.value - 1.0248648) <= found.error


@pytest.mark.parametrize("method", [qf.MonteCarlo(), qf.QuasiMonteCarlo()], ids=["mc", "sobol"])
def test_a_run_to_a_loose_tolerance_covers_a_region_of_the_resolution(method):
    covered = []
    for seed in range(60):
        function, truth = with_slab(3, seed, height=100)
        found = qf.expect(function, normals(3), method=method, tol=0.1, seed=seed)
        covered.append(abs(found.value - truth) <= found.error)
    assert np.mean(covered) >= 0.94


@pytest.mark.parametrize("kind", [qf.Function, SaidToBeSmooth])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_gauss_grids_do_not_step_over_a_region(size, kind):
    function, truth = with_slab(size, size, height=0.1)
    found = qf.expect(kind(function), normals(size), tol=1e-3)
    assert found.method == "quasi_monte_carlo"
    assert abs(found.value - truth) <= found.error


@pytest.mark.parametrize("kind", [qf.Function, SaidToBeSmooth])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_smooth_function_still_gets_ten_digits(size, kind):
    slopes = np.array([0.9, -0.2, 0.5, 0.3])[:size]
    found = qf.expect(kind(lambda x: np.exp(x @ slopes)), normals(size), tol=1e-10)
    assert abs(found.value - np.exp(slopes @ slopes / 2)) <= found.error


@pytest.mark.parametrize("method", [None, qf.MonteCarlo(), qf.QuasiMonteCarlo()])
def test_the_resolution_sets_the_least_sample(method):
    def samples(payoff):
        return qf.expect(payoff, normals(6), method=method, tol=0.1).samples

    def function(x):
        return np.abs(x[:, 0])

    assert samples(qf.Function(function, resolution=1)) <= 2**14
    assert samples(qf.Function(function, resolution=1e-5)) * 1e-5 > 6
    assert samples(2 * qf.Function(function)) * 1e-4 > 6


def test_a_sum_passes_on_what_its_payoff_declares():
    law, method = qf.Independent([qf.Uniform()] * 6), qf.QuasiMonteCarlo(tol=0.1)
    call, window, dear = (
        qf.expect(qf.OfSum(payoff, [1] * 6), law, method=method).samples
        for payoff in (qf.Call(3), qf.Butterfly(2, 4), qf.Function(np.sqrt, resolution=1))
    )
    assert call == dear < 6e4 < window


@pytest.mark.parametrize("estimator", [qf.MonteCarlo, qf.QuasiMonteCarlo])
def test_a_run_that_is_cut_short_allows_for_what_it_has_not_seen(estimator):
    function, truth = with_slab(3, 0, probability=5e-4, height=1)
    method = estimator(controls=[qf.MainDirection()], max_samples=1024)
    for seed in range(5):
        found = qf.expect(function, normals(3), method=method, tol=0.1, seed=seed)
        assert abs(found.value - truth) <= found.error


def test_a_jump_that_is_too_rare_for_the_sample_widens_the_interval():
    found = qf.expect(lambda x: x[:, 0] + 5 * (x < -1.2).all(axis=1), normals(6), tol=1e-2)
    assert 5 * ndtr(-1.2) ** 6 <= found.error <= 1e-2
    assert abs(found.value - 5 * ndtr(-1.2) ** 6) <= found.error


@pytest.mark.parametrize("strike", [13.5, 13.9999999, 14.5])
def test_a_payoff_that_wakes_far_out_is_not_infinite(strike):
    found = qf.expect(lambda x: np.maximum(x[:, 0] - strike, 0) ** 8, normals(2), tol=1e-3)
    assert found.value == 0


def test_only_an_infinite_expectation_is_called_so():
    for function, law in (
        (lambda x: np.exp(1.1 * x[:, 0] * x[:, 1]), normals(2)),
        (lambda x: x[:, 1] ** 2, qf.Independent([qf.Normal(), stats.t(2)])),
    ):
        with pytest.raises(qf.ConvergenceError, match="is infinite"):
            qf.expect(function, law)
    with pytest.raises(qf.ConvergenceError, match="is out of reach"):
        qf.expect(lambda x: np.exp(16 * x[:, 0]), normals(2), tol=1.0)


def test_strata_along_the_main_direction_keep_the_interval_honest():
    product, model = paper_basket(6)
    truth = qf.price(product, model, tol=1e-5).value  # By conditioning, which shares no sample.
    for seed in range(4):
        found = qf.expect(*black_box(product, model), tol=1e-3, seed=seed)
        assert found.evaluations > 8 * found.samples
        assert abs(found.value - truth) <= found.error
