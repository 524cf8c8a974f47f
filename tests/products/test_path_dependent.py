"""Any payoff of a path, against closed forms."""

import math

import attrs
import numpy as np
import pytest
from scipy.stats import norm

import qframe as qf
from tests.battery.oracles.one_asset import Lognormal
from tests.battery.oracles.paths import expected_maximum
from tests.battery.oracles.sums import geometric_average

SPOT, VOL, RATE, YIELD = 100, 0.25, 0.03, 0.01
MODEL = qf.BlackScholes(SPOT, VOL, RATE, YIELD)
QUARTERS = [0, 0.25, 0.5, 0.75, 1]


def unit_call(carry, variance):
    """Black's formula for `E[max(R - 1, 0)]`, where the ratio `R` has mean `exp(carry)`."""
    std = math.sqrt(variance)
    return math.exp(carry) * norm.cdf(carry / std + std / 2) - norm.cdf(carry / std - std / 2)


def forward_start(spot=SPOT, vol=VOL, rate=RATE, start=0.4, end=1.0):
    """Rubinstein's formula, for a call that is struck at the money at `start`."""
    call = unit_call((rate - YIELD) * (end - start), vol**2 * (end - start))
    return spot * math.exp((rate - YIELD) * start - rate * end) * call


def rise(s):
    return np.maximum(s[:, -1] - s[:, 0], 0)


def cliquet(s):
    return 100 * np.maximum(s[:, 1:] / s[:, :-1] - 1, 0).sum(axis=1)


def assert_prices(product, model, truth, tol=5e-3):
    estimate = qf.price(product, model, tol=tol)
    assert estimate.error <= tol
    assert abs(estimate.value - float(truth)) <= 2 * estimate.error + 1e-12


def test_a_forward_start_and_its_greeks_are_rubinsteins():
    risk, h = qf.greeks(qf.PathDependent(rise, 1, [0.4, 1]), MODEL, tol=1e-3), 1e-5
    assert risk.price.value == pytest.approx(forward_start(), abs=1e-3)
    assert risk.gamma == pytest.approx(0, abs=1e-8)
    for greek, moved in [
        (risk.delta, forward_start(spot=SPOT + h)),
        (risk.vega, forward_start(vol=VOL + h)),
        (risk.rho, forward_start(rate=RATE + h)),
        (risk.theta, forward_start(start=0.4 - h, end=1 - h)),
    ]:
        assert greek == pytest.approx((moved - forward_start()) / h, rel=1e-3, abs=2e-3)


def test_a_geometric_average_counts_past_fixings_today_and_repeats():
    times, past = [0.25, 0.5, 0.5, 0.9], [93.0, 104.0]
    call = geometric_average(SPOT, VOL, RATE, YIELD, times, [*past, SPOT]).call(98).value
    product = qf.PathDependent(
        lambda s: np.maximum(np.exp(np.log(s).mean(axis=1)) - 98, 0), 1, [0, *times], past
    )
    assert_prices(product, MODEL, call * math.exp(-RATE), tol=1e-3)


def test_a_cliquet_of_calls_follows_the_curves():
    model = qf.BlackScholes(SPOT, qf.Curve([0.5, 1], [0.2, 0.3]), qf.Curve([0.5, 1], [0.01, 0.03]))
    early, late = unit_call(0.005 / 2, 0.02 / 2), unit_call(0.025 / 2, 0.07 / 2)
    truth = 200 * (early + late) * math.exp(-0.03)
    assert_prices(qf.PathDependent(cliquet, 1, QUARTERS), model, truth)


def test_a_future_has_no_drift():
    truth = 400 * unit_call(0, VOL**2 / 4) * math.exp(-RATE)
    assert_prices(qf.PathDependent(cliquet, 1, QUARTERS), qf.Black(SPOT, VOL, RATE), truth)


def test_a_lookback_on_dates_follows_spitzers_recursion():
    highest = expected_maximum(lambda k: Lognormal.at(1, VOL, RATE, YIELD, k / 4), 4).value
    product = qf.PathDependent(lambda s: s.max(axis=1), 1, QUARTERS)
    assert_prices(product, MODEL, SPOT * highest * math.exp(-RATE))


@pytest.mark.parametrize(
    ("fixings", "past", "truth"),
    [
        ([0, 1], [], forward_start(start=0)),
        ([1], [SPOT], forward_start(start=0)),
        ([0], [90], 10 * math.exp(-RATE)),
        ([], [90, 97], 7 * math.exp(-RATE)),
    ],
)
def test_with_at_most_one_date_to_come_nothing_is_sampled(fixings, past, truth):
    assert_prices(qf.PathDependent(rise, 1, fixings, past), MODEL, truth, tol=1e-9)


def test_a_function_may_be_written_for_one_path():
    product = qf.PathDependent(lambda s: max(s[-1] - s[0], 0), 1, [0.4, 1])
    estimate = qf.price(product, MODEL, method=qf.QuasiMonteCarlo(2**12))
    assert abs(estimate.value - forward_start()) <= 2 * estimate.error < 0.2


@pytest.mark.parametrize(
    ("function", "gain"), [(cliquet, 4), (lambda s: np.maximum(s[:, -1] - s.mean(axis=1), 0), 3)]
)
def test_the_default_beats_as_many_sobol_points_on_a_bridge(function, gain):
    """The cliquet gains from date order, and the average strike from controls."""
    product = qf.PathDependent(function, 1, np.linspace(0, 1, 25))
    default = qf.price(product, MODEL, tol=0.01)
    bridge = qf.price(product, MODEL, method=qf.QuasiMonteCarlo(default.samples))
    assert gain * default.error < bridge.error
    assert abs(default.value - bridge.value) < 2 * bridge.error


@pytest.mark.parametrize(
    "function",
    [lambda s: s, lambda s: s[:, -1:], lambda s: s[:, 7], lambda s: s[1:, 0], qf.Call(100)],
)
def test_a_wrong_shape_is_refused_with_the_right_one(function):
    with pytest.raises(qf.InputError, match=r"shape \(paths, 6\).*must return shape \(paths,\)"):
        qf.price(qf.PathDependent(function, 1, QUARTERS, [99]), MODEL)


@pytest.mark.parametrize(
    "function",
    [
        lambda s: np.maximum(s[:, -1] - s.mean(), 0),
        lambda s: s[:, -1] * (s.max() < 130),
        lambda s: np.maximum.accumulate(s)[:, -1],
    ],
)
def test_a_function_that_mixes_paths_is_refused(function):
    with pytest.raises(qf.InputError, match=r"depends on the other paths.*axis=1"):
        qf.price(qf.PathDependent(function, 1, QUARTERS), MODEL)


@pytest.mark.parametrize(
    ("fixings", "message"),
    [([0.5, 0.25], "0.25 follows 0.5"), ([0.5, 2], "after maturity"), ([], "needs fixings")],
)
def test_a_bad_schedule_is_refused(fixings, message):
    with pytest.raises(qf.InputError, match=message):
        qf.PathDependent(rise, 1, fixings)


@pytest.mark.parametrize("fixings", [[0, 1], QUARTERS])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (qf.BlackScholes(100, 0.2, dividend_times=[0.4], dividend_amounts=[2]), "dividend_amounts"),
        (qf.BlackScholes([100, 90], 0.2, correlation=0.5), "one asset"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(model, message, fixings):
    with pytest.raises(qf.InputError, match=message):
        qf.price(qf.PathDependent(rise, 1, fixings), model)


def test_a_book_names_a_registered_payoff_of_a_path():
    registry = qf.Registry()

    @registry.register
    @attrs.frozen
    class ForwardStart(qf.Payoff):
        strike: float

        def __call__(self, x):
            return np.maximum(x[:, 1] - self.strike * x[:, 0], 0)

    book = {"product": "path_dependent", "payoff": ["forward_start", "call"], "strike": 1}
    book |= {"maturity": 1, "fixings": "0.4|1", "tol": 1e-3}
    book |= {"spot": SPOT, "vol": VOL, "rate": RATE, "dividend": YIELD}
    results = qf.price_book(book, registry=registry)
    assert results["price"][0] == pytest.approx(forward_start(), abs=1e-3)
    assert "name a registered Payoff of a path" in results["message"][1]
