import math

import numpy as np
import pytest
from scipy import integrate
from scipy.special import ndtr

import qframe as qf
from tests.battery.oracles.dividends import black, with_dividends

VOL, RATE = 0.3, 0.05


def stock(times, amounts, spot=100, vol=VOL, rate=RATE):
    return qf.BlackScholes(spot, vol, rate, dividend_times=times, dividend_amounts=amounts)


def holds(estimate, truth, slack=1e-9):
    return abs(estimate.value - truth) <= estimate.error + slack


@pytest.mark.parametrize("kind", ["Call", "Put", "DigitalPut"])
@pytest.mark.parametrize("dividends", [[(0, 5)], [(0.3, 2), (0.8, 3)], [(0.5, 70), (0.7, 20)]])
def test_a_european_takes_the_true_drop(kind, dividends):
    truth = with_dividends(kind, 100, 60, (VOL, RATE, 0), 1, dividends)
    model = stock(*zip(*dividends, strict=True))
    estimate = qf.price(qf.European(getattr(qf, kind)(60), 1), model, tol=1e-6)
    assert holds(estimate, truth.value, truth.error)


def test_a_price_that_gets_to_zero_stays_there():
    wiped_out = ndtr((math.log(0.8) - (RATE - VOL**2 / 2) * 0.5) / (VOL * 0.5**0.5))
    at_zero = qf.Barrier(qf.DigitalCall(-1), 1, lower_barrier=0, knock="in", observations=[1])
    assert holds(qf.price(at_zero, stock([0.5], [80]), tol=1e-6), math.exp(-RATE) * wiped_out)
    assert holds(qf.price(qf.European(qf.Put(9), 1), stock([0], [120])), 9 * math.exp(-RATE))


def test_exercise_and_observation_come_before_the_drop():
    plain = qf.price(qf.European(qf.Call(100), 1), qf.BlackScholes(100, VOL, RATE))
    assert qf.price(qf.European(qf.Call(100), 1), stock([1, 2], [5, 5])) == plain
    assert holds(qf.price(qf.American(qf.Call(60), 0.1), stock([0], [20])), 40)
    truth = with_dividends("Call", 100, 90, (VOL, RATE, 0), 1, [(0.5, 8)], early=True).value
    assert holds(qf.price(qf.Bermudan(qf.Call(90), 1, [0.5, 1]), stock([0.5], [8])), truth)
    assert holds(qf.price(qf.American(qf.Call(90), 1), stock([0.5], [8])), truth)


def test_a_drop_may_cross_a_barrier():
    drift, std, barrier = (RATE - VOL**2 / 2) * 0.5, VOL * 0.5**0.5, 90

    def down_and_out(x):
        mirrored = black("Call", barrier**2 / x, 100, VOL, RATE, 0, 0.5)
        power = 2 * RATE / VOL**2 - 1
        return black("Call", x, 100, VOL, RATE, 0, 0.5) - (barrier / x) ** power * mirrored

    def integrand(y):
        alive = 1 - math.exp(-2 * math.log(100 / barrier) * (y + math.log(100 / barrier)) / std**2)
        density = math.exp(-(((y - drift) / std) ** 2) / 2) / (std * math.sqrt(2 * math.pi))
        return alive * density * down_and_out(100 * math.exp(y) - 4)

    truth = math.exp(-RATE / 2) * integrate.quad(integrand, math.log(0.94), 3, epsabs=1e-11)[0]
    out, model = qf.Barrier(qf.Call(100), 1, barrier), stock([0.5], [4])
    assert holds(qf.price(out, model, tol=1e-7), truth)
    european = with_dividends("Call", 100, 100, (VOL, RATE, 0), 1, [(0.5, 4)]).value
    assert holds(
        qf.price(qf.Barrier(qf.Call(100), 1, barrier, knock="in"), model), european - truth
    )


def test_under_a_vol_of_zero_a_put_is_exercised_just_after_the_drop():
    after = 100 * math.exp(RATE * 0.4) - 10
    estimate = qf.price(qf.American(qf.Put(100), 1), stock([0.4], [10], vol=0))
    assert holds(estimate, (100 - after) * math.exp(-RATE * 0.4))
    rebate = qf.price(qf.Barrier(qf.Call(50), 1, after + 1e-3, rebate=1), stock([0.4], [10], vol=0))
    assert holds(rebate, math.exp(-RATE * 0.4))


def test_a_batch_agrees_with_its_trades():
    maturities, amounts = np.array([0.2, 0.5, 1, 1]), np.array([[1, 1], [2, 0], [1, 30], [0, 0]])
    batch = qf.price(qf.American(qf.Put(100), maturities), stock([0.3, 0.6], amounts), tol=1e-3)
    for k, value in enumerate(batch.value):
        trade = qf.American(qf.Put(100), maturities[k]), stock([0.3, 0.6], amounts[k])
        assert value == pytest.approx(qf.price(*trade, tol=1e-3).value, abs=1e-6)


@pytest.mark.parametrize(
    ("product", "method"),
    [
        (qf.Asian(qf.Call(100), 1, [0.25, 1]), None),
        (qf.Compound(qf.Call(5), 0.25, qf.Call(100), 1), None),
        (qf.American(qf.Put(100), 1), qf.QuantizationTree(50)),
    ],
)
def test_what_cannot_take_a_dividend_refuses_it(product, method):
    with pytest.raises(qf.InputError, match="dividend_amounts"):
        qf.price(product, stock([0.5], [2]), method=method)


@pytest.mark.parametrize(
    ("times", "amounts", "message"),
    [
        ([0.5, 0.2], [1, 1], "dividend 2 at 0.2 follows 0.5"),
        ([0.2, 0.5], [1, -1], "dividend 2 is -1"),
        ([0.2, 0.5], [1], "dividend_times has 2 values but dividend_amounts has 1"),
        (None, [1], "dividend_times has 0 values"),
    ],
)
def test_a_bad_schedule_is_refused(times, amounts, message):
    with pytest.raises(qf.InputError, match=message):
        stock(times, amounts)
