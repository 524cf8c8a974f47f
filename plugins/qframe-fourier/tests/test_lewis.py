"""Calls and puts without a table."""

import numpy as np
import pytest
from qframe_fourier import Heston, Merton, VarianceGamma
from qframe_fourier.laws import shared_table
from scipy.stats import poisson

import qframe as qf

STRIKES = np.array([20.0, 70.0, 100.0, 140.0, 400.0])


def test_lewiss_own_calls_need_no_table():
    """The figures are Alan Lewis's, as in the tests of QuantLib's Heston engines."""
    model = Heston(100, 0.04, 4, 0.25, 1, -0.5, rate=0.01, dividend=0.02)
    shared_table.cache_clear()
    found = qf.price(qf.European(qf.Call([80, 100, 120]), 1), model, tol=1e-6)
    truth = [26.774758743998854, 16.070154917028834, 9.024913483457836]
    assert np.all(np.abs(found.value - truth) <= found.error)
    assert shared_table.cache_info().currsize == 0


@pytest.mark.parametrize("payoff", [qf.Call, qf.Put, qf.Straddle])
@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (Heston(100, 0.04, 0.5, 0.04, 1.0, -0.9, rate=0.03), 10),
        (Heston(100, 0.09, 2.0, 0.04, 0.6, 0.3), 0.01),
        (VarianceGamma(100, 0.2, 0.2, -0.14), 1),
    ],
)
def test_it_agrees_with_the_table_and_no_strike_depends_on_its_neighbours(payoff, model, maturity):
    strikes = np.append(STRIKES, [-5.0, 0.0, 1e6])
    found = qf.price(qf.European(payoff(strikes), maturity), model, tol=1e-4)
    table = qf.price(qf.European(payoff(strikes), maturity), model)
    assert np.all(np.abs(found.value - table.value) <= found.error + table.error)
    alone = [qf.price(qf.European(payoff(k), maturity), model, tol=1e-4).value for k in strikes]
    assert found.value == pytest.approx(alone, rel=1e-13, abs=1e-13)
    assert model.law(maturity).approximate_time_value(100.0) is not None


def test_a_narrow_merton_law_is_within_its_error():
    """Given `n` jumps, a call at the money is worth `spot * deviation / sqrt(2 pi)`."""
    vol, n = 1e-9, np.arange(30)
    truth = poisson.pmf(n, 1) @ (100 * vol * np.sqrt((1 + n) / (2 * np.pi)))
    found = qf.price(qf.European(qf.Call(100), 1), Merton(100, vol, 1, 0, vol), tol=1e-3)
    assert abs(found.value - truth) <= found.error


def test_a_characteristic_function_that_decays_slowly_is_left_to_the_table():
    assert VarianceGamma(100, 0.2, 0.2, -0.14).law(0.1).approximate_time_value(100.0) is None
