"""The oracle of the Greeks against QuantLib, and how sharp the errors of a call's Greeks are."""

import math

import numpy as np
import pytest

import qframe as qf
from tests.battery.draws import Draws
from tests.battery.families.greeks import FIRST_ORDER, INPUTS, draw_extreme_european, european
from tests.battery.oracles.one_asset import Lognormal
from tests.battery.oracles.underlying import Legs


@pytest.mark.parametrize("index", range(12))
def test_the_oracle_has_quantlibs_greeks(index):
    ql = pytest.importorskip("QuantLib")
    inputs, strike = draw_extreme_european(Draws([16, index]))
    spot, vol, rate, dividend, years = inputs
    payoff, legs = [
        (ql.PlainVanillaPayoff(ql.Option.Call, strike), Legs(calls=[(1, strike)])),
        (ql.PlainVanillaPayoff(ql.Option.Put, strike), Legs(puts=[(1, strike)])),
        (ql.CashOrNothingPayoff(ql.Option.Call, strike, 1.0), Legs(digitals=[(1, strike)])),
    ][index % 3]
    forward = spot * math.exp((rate - dividend) * years)
    black = ql.BlackCalculator(payoff, forward, vol * years**0.5, math.exp(-rate * years))
    theirs = (
        *(black.delta(spot), black.gamma(spot), black.vega(years)),
        *(black.theta(spot, years), black.rho(years)),
    )
    differences = european(Lognormal, legs.value, *inputs)
    ours = [float(differences(*INPUTS[name]).value) for name in FIRST_ORDER]
    assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-9)


def test_the_median_error_of_a_calls_delta_gamma_and_vega_is_below_a_millionth():
    inputs, strikes = zip(*(draw_extreme_european(Draws([16, k])) for k in range(500)), strict=True)
    *market, years = np.transpose(inputs)
    risk = qf.greeks(qf.European(qf.Call(strikes), years), qf.BlackScholes(*market))
    for name in "delta", "gamma", "vega":
        assert np.median(risk.errors[name]) < 1e-6
