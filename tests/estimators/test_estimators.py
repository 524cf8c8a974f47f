import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest
from scipy.special import ndtr

import qframe as qf
from qframe.payoffs.base import as_payoff
from tests.references import PAPER_BASKETS, black_box, black_scholes, normal_mean, paper_basket

ESTIMATORS = [qf.MonteCarlo, qf.QuasiMonteCarlo]
ALL = [qf.FrozenCoordinates(200), qf.MainDirection(), qf.Coordinates()]


@attrs.frozen
class Prepared(qf.ControlVariate):
    """Controls that are worked out once, for tests that run many seeds."""

    found: qf.Controls

    def controls(self, payoff, law):
        return self.found


def prepared(controls, function, law):
    return [Prepared(control.controls(as_payoff(function), law)) for control in controls]


def errors(function, law, method, truth, runs):
    found = [qf.expect(function, law, method=method, seed=seed) for seed in range(runs)]
    return np.array([e.value - truth for e in found]), np.array([e.error for e in found])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_seed_gives_the_same_bits_on_any_workers_and_touches_no_global_state(estimator):
    trade, state = paper_basket(4), np.random.get_state()[1].copy()  # noqa: NPY002
    method = estimator(300_000, [qf.Coordinates()])
    runs = [qf.price(*trade, method=attrs.evolve(method, workers=n), seed=0) for n in (1, 2, 5)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        runs.append(qf.price(*trade, method=method, executor=pool))
    assert len({(run.value, run.error) for run in runs}) == 1
    assert qf.price(*trade, method=method, seed=1).value != runs[0].value
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_seed_zero_overrides_the_methods_own():
    run = [
        qf.expect(abs, qf.Normal(), method=qf.MonteCarlo(99, seed=own), seed=seed).value
        for own, seed in ((5, 0), (0, None), (5, None))
    ]
    assert run[0] == run[1] != run[2]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_memory_does_not_grow_with_the_samples(estimator):
    qf.expect(abs, qf.Normal(), method=estimator(64))
    tracemalloc.start()
    qf.expect(*black_box(*paper_basket(4)), method=estimator(2**22, workers=2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22 * 8 / 2


def _two_asset_truth(payoff):
    """The paper's two-asset basket, conditioned on the first asset."""

    def given(z):
        first = 100 / 3 * np.exp(0.02 - 1 / 18 + z / 3)
        second, rest = 200 / 3 * np.exp(-1 / 18 + z / 3), max(payoff.strike - first, 1e-9)

        def call(strike):
            return black_scholes(second, strike, 3**-0.5, 0.02, 1)

        if isinstance(payoff, qf.DigitalCall):
            return (
                (call(rest * (1 - 1e-4)) - call(rest * (1 + 1e-4))) / (2e-4 * rest)
                if rest > 1e-3
                else np.exp(-0.02)
            )
        return call(rest) + np.exp(-0.02) * max(first - payoff.strike, 0)

    return normal_mean(given)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("payoff", [qf.Call(120), qf.DigitalCall(120), qf.Call(500)], ids=repr)
@pytest.mark.parametrize(
    ("estimator", "samples", "controls"),
    [
        (qf.MonteCarlo, 2000, []),
        (qf.MonteCarlo, 100, ALL),
        (qf.MonteCarlo, 2000, ALL),
        (qf.QuasiMonteCarlo, 2048, []),
        (qf.QuasiMonteCarlo, 2048, ALL),
    ],
)
def test_intervals_hold_the_true_value_in_92_percent_of_400_runs(
    estimator, samples, controls, payoff
):
    function, law = black_box(*paper_basket(2, payoff))
    method = estimator(samples, prepared(controls, function, law))
    error, reported = errors(function, law, method, _two_asset_truth(payoff), 400)
    assert np.mean(np.abs(error) <= reported) >= 0.92


def test_the_default_is_within_its_tolerance_in_98_percent_of_runs():
    trade = paper_basket(10)
    found = [qf.price(*trade, tol=2e-3, seed=seed).value for seed in range(100)]
    assert np.mean(np.abs(np.array(found) - PAPER_BASKETS[10]) <= 2e-3) >= 0.98


def test_an_interval_still_holds_after_stopping_at_a_tolerance():
    trade = paper_basket(7)
    truth = qf.price(*trade, method=qf.QuasiMonteCarlo(2**19), seed=999).value
    found = [qf.price(*trade, tol=2e-3, seed=seed) for seed in range(400)]
    assert np.mean([abs(one.value - truth) <= one.error for one in found]) >= 0.92


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_sample_of_zeros_has_an_error_that_covers_the_truth(estimator):
    for strike in 4.5, 50:
        found = qf.expect(qf.Call(strike), qf.Normal(), method=estimator(256))
        assert found.value == 0
        assert found.error > 1e-4


@pytest.mark.parametrize(("assets", "paper"), [(2, 0.0020), (3, 0.0036), (5, 0.0076), (10, 0.0124)])
def test_the_mean_squared_error_is_far_below_the_papers_best(assets, paper):
    trade = paper_basket(assets)
    function, law = black_box(*trade)
    method = qf.MonteCarlo(10_000, prepared(ALL, function, law))
    assert np.mean(errors(function, law, method, PAPER_BASKETS[assets], 128)[0] ** 2) < paper / 3
    found = [qf.price(*trade, method=qf.QuasiMonteCarlo(10_000), seed=s).value for s in range(24)]
    assert np.mean((np.array(found) - PAPER_BASKETS[assets]) ** 2) < paper / 3000


# Means and mean squared errors from the paper's table, by assets: N = 20, then N = 200.
TABLE = {
    "crude": {
        2: (14.2695, 0.1450),
        3: (14.1770, 0.1492),
        5: (13.8803, 0.1717),
        10: (13.5046, 0.1186),
    },
    "gaussian": {
        2: (14.1017, 0.0774, 14.2773, 0.0530),
        3: (14.0336, 0.0837, 14.1685, 0.0673),
        5: (13.6686, 0.1580, 13.8883, 0.1044),
        10: (13.2429, 0.1527, 13.5113, 0.0878),
    },
    "log-normal": {
        2: (14.2351, 0.0026, 14.2614, 0.0020),
        3: (14.1479, 0.0038, 14.1674, 0.0036),
        5: (13.8797, 0.0080, 13.9008, 0.0076),
        10: (13.4221, 0.0181, 13.4983, 0.0124),
    },
}


@pytest.mark.parametrize("assets", [2, 3, 5, 10])
@pytest.mark.parametrize("row", TABLE)
def test_the_papers_table_is_reproduced_within_sampling_error(row, assets):
    function, law = black_box(*paper_basket(assets))
    for size, (mean, mse) in zip((20, 200), np.reshape(TABLE[row][assets], (-1, 2)), strict=False):
        controls = [] if row == "crude" else [qf.FrozenCoordinates(size, drivers=row == "gaussian")]
        method = qf.MonteCarlo(10_000, prepared(controls, function, law))
        error, reported = errors(function, law, method, PAPER_BASKETS[assets], 128)
        # Both sides are means of 128 runs; a mean square of 128 has a deviation of 12.5%.
        assert abs(error.mean() + PAPER_BASKETS[assets] - mean) < 3.5 * error.std() / 8
        assert 1 / 1.8 < np.mean(error**2) / mse < 1.8
        assert np.mean(np.abs(error) <= reported) >= 0.89


def test_the_bias_and_the_variance_reduction_are_reported():
    found = qf.price(*paper_basket(2), method=qf.MonteCarlo(400_000, [qf.FrozenCoordinates(20)]))
    assert found.bias == pytest.approx(14.2614 - 14.2351, rel=0.15)
    assert found.variance_reduction == pytest.approx(0.1450 / 0.0020, rel=0.25)


def test_a_tolerance_sets_the_grid_size_and_the_sample_count():
    method = qf.MonteCarlo(controls=[qf.FrozenCoordinates()])
    loose, tight = (qf.price(*paper_basket(2), method=method, tol=tol) for tol in (0.05, 0.01))
    assert abs(tight.value - PAPER_BASKETS[2]) <= 0.01
    assert 15 < tight.samples / loose.samples < 35
    assert 0 < tight.bias < 0.001


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_constant_and_collinear_controls_do_no_harm(estimator):
    controls = [
        qf.Coordinates(),
        qf.KnownMean(lambda x: 2 * x + 1, 1),
        qf.KnownMean(np.ones_like, 1),
    ]
    found = qf.expect(np.exp, qf.Normal(0, 0.2), method=estimator(4096, controls))
    assert abs(found.value - np.exp(0.02)) <= found.error < 0.0015


def test_a_control_with_a_wrong_mean_is_refused():
    with pytest.raises(qf.InputError, match="stated mean"):
        qf.expect(np.exp, qf.Normal(), method=qf.MonteCarlo(10_000, [qf.KnownMean(lambda x: x, 1)]))


def test_controls_can_be_frozen_at_a_users_point():
    function, law = black_box(*paper_basket(3, qf.Call(200)))
    gains = [
        qf.expect(
            function, law, method=qf.MonteCarlo(50_000, [qf.FrozenCoordinates(point=p)])
        ).variance_reduction
        for p in (None, [130, 170, 220])
    ]
    assert gains[0] != gains[1] > 5
    with pytest.raises(qf.InputError, match="point has 2 values but the law has 3"):
        qf.expect(function, law, method=qf.MonteCarlo(99, [qf.FrozenCoordinates(point=[1, 2])]))


def test_an_unreachable_tolerance_is_given_up_early():
    with pytest.raises(qf.ConvergenceError, match="monte_carlo missed") as caught:
        qf.expect(abs, qf.Normal(), method=qf.MonteCarlo(), tol=1e-9)
    assert caught.value.estimate.samples < 2**23


def test_the_default_prices_a_black_box_written_for_single_points():
    law = qf.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    found = qf.expect(lambda x: max(x[0], x[1]), law, tol=1e-3)
    assert found.value == pytest.approx(1 / np.sqrt(2 * np.pi), abs=1e-3)


def test_a_list_of_payoffs_shares_its_samples():
    payoffs = [qf.Call(1), qf.Put(1), lambda x: x - 1]
    call, put, forward = qf.expect(payoffs, qf.LogNormal(), method=qf.MonteCarlo(999)).value
    assert call - put == pytest.approx(forward, abs=1e-12)
    assert qf.expect(payoffs, qf.Normal(1, 1)).error_kind.tolist() == ["exact", "exact", "estimate"]


def test_controls_that_match_a_deep_forward_start_on_the_sample_leave_it_an_honest_error():
    share, deviation = 0.32, 0.25
    d = -np.log(share) / deviation + deviation / 2
    truth = 100 * (ndtr(d) - share * ndtr(d - deviation))
    product = qf.PathDependent(lambda s: np.maximum(s[:, 1] - share * s[:, 0], 0), 1.5, [0.5, 1.5])
    for seed in range(4):
        found = qf.price(product, qf.BlackScholes(100, deviation), tol=0.05, seed=seed)
        assert abs(found.value - truth) <= found.error < 1e-3
