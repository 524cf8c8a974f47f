"""What holds between prices whatever the market, and between a batch and its trades."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qframe_fourier import Merton

import qframe as qf
from tests.battery.outside_models import OrnsteinUhlenbeck

strikes, vols, maturities = st.floats(70, 140), st.floats(0.05, 0.6), st.floats(0.02, 3)
rates = st.floats(-0.03, 0.08)
models = st.one_of(
    st.builds(qf.BlackScholes, st.just(100), vols, rates, rates),
    st.builds(qf.Bachelier, st.just(100), st.floats(5, 40), rates, rates),
)
options = st.one_of(st.builds(kind, strikes) for kind in (qf.Put, qf.Call, qf.Straddle))
shares = st.sets(st.integers(0, 23), max_size=6).map(lambda some: np.r_[sorted(some), 24] / 24)


@settings(max_examples=10)
@given(options, maturities, shares, models)
def test_more_rights_are_worth_more(payoff, maturity, shares, model):
    european = qf.price(qf.European(payoff, maturity), model, tol=1e-8)
    bermudan = qf.price(qf.Bermudan(payoff, maturity, maturity * shares), model, tol=1e-6)
    american = qf.price(qf.American(payoff, maturity), model, tol=1e-2)
    assert european.value - european.error <= bermudan.value + bermudan.error
    assert bermudan.value - bermudan.error <= american.value + american.error


@settings(max_examples=20)
@given(
    options | st.builds(qf.DigitalCall, strikes),
    maturities,
    st.none() | shares,
    models,
    st.sampled_from([(1, 0), (0, 1), (1, 1)]),
    st.tuples(st.floats(60, 100), st.floats(100.01, 150)),
)
def test_in_and_out_make_a_european(payoff, maturity, shares, model, sides, levels):
    levels = [level if side else None for side, level in zip(sides, levels, strict=True)]
    dates = None if shares is None else maturity * shares
    both = [
        qf.price(qf.Barrier(payoff, maturity, *levels, knock, 0, dates), model, tol=1e-4)
        for knock in ("in", "out")
    ]
    european = qf.price(qf.European(payoff, maturity), model, tol=1e-9)
    error = both[0].error + both[1].error + european.error
    assert abs(both[0].value + both[1].value - european.value) <= error


@settings(max_examples=10)
@given(strikes, maturities, vols, st.floats(0, 0.08), st.booleans())
def test_an_american_call_without_dividends_is_european(strike, maturity, vol, rate, plain):
    model = qf.BlackScholes(100, vol, rate)
    call = (lambda s: np.maximum(s - strike, 0)) if plain else qf.Call(strike)
    american = qf.price(qf.American(call, maturity), model, tol=1e-3)
    european = qf.price(qf.European(qf.Call(strike), maturity), model, tol=1e-9)
    assert abs(american.value - european.value) <= american.error + european.error


PRODUCTS = {
    "bermudan": lambda k, t: qf.Bermudan(qf.Put(k), t, np.multiply.outer(t, [0.3, 0.5, 1])),
    "own_dates": lambda k, t: qf.Bermudan(qf.Put(k), t + 1, np.stack([t, t + 1], axis=-1)),
    "american": lambda k, t: qf.American(qf.Straddle(k), t + 0.0),
    "continuous": lambda k, t: qf.Barrier(qf.Call(k), t, k - 10, k + 40, "in", rebate=k / 50),
    "on_dates": lambda k, t: qf.Barrier(qf.Call(k), t + 1, k - 10, None, "out", 1, [0, 0.4, 1]),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_batch_equals_its_trades(name):
    """With a vol of 0, a spot on the barrier, and a spot beyond it."""
    strikes, maturities = np.array([100, 90, 110, 120, 95.0]), np.array([1, 0.5, 2, 0.1, 1])
    vols, rates = np.array([0.2, 0, 0.3, 0.5, 0.1]), np.array([0.05, 0.03, -0.01, 0, 0.08])
    tol = 1e-2 if name == "american" else 1e-6

    def price(k):
        model = qf.BlackScholes(100, vols[k], rates[k], 0.02)
        return qf.price(PRODUCTS[name](strikes[k], maturities[k]), model, tol=tol).value

    assert price(slice(None)) == pytest.approx([price(k) for k in range(5)], abs=tol / 1000)


@pytest.mark.parametrize(
    "model", [Merton(100, 0.2, 1, -0.1, 0.15, rate=0.05), OrnsteinUhlenbeck(100, 110, 2, 30, 0.03)]
)
def test_a_grid_of_strikes_and_barriers_equals_its_trades(model):
    def price(strike, level):
        product = qf.Barrier(qf.Call(strike), 1, level, observations=[0.5, 1])
        return qf.price(product, model, tol=1e-4).value

    alone = [[price(strike, level) for level in (85, 95)] for strike in (90, 110)]
    assert price([[90], [110]], [85, 95]) == pytest.approx(np.array(alone), abs=2e-4)


def test_a_batch_may_hold_trades_that_expire_today():
    model = qf.BlackScholes(100, 0.2, 0.05)
    found = qf.price(qf.Barrier(qf.Put(110), [0, 1], 100, rebate=[2, 3]), model).value
    assert found == pytest.approx([2, 3], abs=math.ulp(100))
