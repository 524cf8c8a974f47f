"""The exercise boundary, against closed forms and against prices."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtr

import qframe as qf
from tests.engines.test_american_route import Stranger, quantlib_price

MODEL, PUT = qf.BlackScholes(100, 0.25, 0.05, 0.02), qf.Put(100)
QUARTERS = np.arange(5) / 4


def black_put(spot, years, vol=0.25, rate=0.05, dividend=0.02):
    deviation = vol * np.sqrt(years)
    d = (np.log(spot / 100) + (rate - dividend) * years) / deviation + deviation / 2
    paid, given = 100 * np.exp(-rate * years), spot * np.exp(-dividend * years)
    return paid * ndtr(deviation - d) - given * ndtr(-d)


class Undeclared(Stranger):
    increments = None


@pytest.mark.parametrize("model", [MODEL, Stranger(event=0.3), Undeclared()])
def test_a_bermudans_last_choice_is_against_the_european(model):
    boundary = qf.exercise_boundary(qf.Bermudan(PUT, 1, QUARTERS), model)
    (curve,) = boundary.curves
    assert curve.exercised == "below"
    assert curve.times.tolist() == boundary.times.tolist() == QUARTERS[:-1].tolist()
    exact = brentq(lambda x: 100 - x - black_put(x, 0.25), 50, 100)
    assert abs(curve.prices[-1] - exact) <= curve.errors[-1] + 1e-7 < 1e-3


@pytest.mark.parametrize(("vol", "rate"), [(0.01, 0.1), (2.0, 0.05)])
def test_a_boundary_is_found_on_every_date_under_an_extreme_vol(vol, rate):
    put = qf.Bermudan(PUT, 6, 6 * QUARTERS)
    (curve,) = qf.exercise_boundary(put, qf.BlackScholes(100, vol, rate)).curves
    assert len(curve.times) == 4
    exact = brentq(lambda x: 100 - x - black_put(x, 1.5, vol, rate, 0), 1, 101)
    assert curve.prices[-1] == pytest.approx(exact, abs=1e-4)


def test_todays_boundary_is_found_far_from_the_spot():
    put, model = qf.Bermudan(PUT, 0.01, [0, 0.01]), qf.BlackScholes(100, 0.1, 0.02, 0.05)
    near = qf.exercise_boundary(put, model)
    assert not near.curves
    assert near.searched[0, 0] > 41
    exact = brentq(lambda x: 100 - x - black_put(x, 0.01, 0.1, 0.02, 0.05), 30, 50)
    (curve,) = qf.exercise_boundary(put, model, around=41).curves
    assert curve.prices == pytest.approx([exact], abs=1e-4)


def test_a_bermudan_under_negative_rates_has_two_boundaries():
    model = qf.BlackScholes(100, 0.1, -0.01, -0.03)
    curves = qf.exercise_boundary(qf.Bermudan(PUT, 1, [0.5, 1]), model).curves
    assert [curve.exercised for curve in curves] == ["above", "below"]
    for curve, bracket in zip(curves, [(20, 60), (60, 100)], strict=True):
        exact = brentq(lambda x: 100 - x - black_put(x, 0.5, 0.1, -0.01, -0.03), *bracket)
        assert curve.prices == pytest.approx([exact], abs=1e-4)


@pytest.mark.parametrize(("sign", "payoff"), [(-1, PUT), (1, qf.Call(100))])
def test_quantlibs_price_leaves_the_payoff_at_an_americans_boundary(sign, payoff):
    (curve,) = qf.exercise_boundary(qf.American(payoff, 1), MODEL).curves
    assert curve.exercised == ("above" if sign > 0 else "below")
    for time, price in zip(curve.times[:60:25], curve.prices[:60:25], strict=True):
        # The gain over exercise grows like the square of the distance from the boundary.
        spots = price * (1 - sign * np.array([0.002, 0.004, 0.006, 0.008]))
        values = [quantlib_price(sign, x, 0.25, 0.05, 0.02, 1 - time, 24) for x in spots]
        roots = np.sqrt(values - sign * (spots - 100))
        assert np.polyval(np.polyfit(roots, spots, 2), 0) == pytest.approx(price, rel=3e-5)


def test_a_long_puts_boundary_is_the_perpetual_one():
    boundary = qf.exercise_boundary(qf.American(PUT, 30), qf.BlackScholes(100, 0.1, 0.15))
    assert boundary.curves[0].prices[0] == pytest.approx(100 * 30 / 31, abs=1e-8)


def test_the_two_methods_agree_within_their_errors():
    fast, general = (
        qf.exercise_boundary(qf.American(payoff, 1), MODEL)
        for payoff in (PUT, lambda x: np.maximum(100 - x, 0))
    )
    assert (fast.method, general.method) == ("integral_equation", "galerkin")
    (exact,), (curve,) = fast.curves, general.curves
    miss = np.abs(curve.prices - CubicSpline(exact.times, exact.prices)(curve.times))
    assert curve.times[0] == 0
    assert (miss <= curve.errors).all()
    assert curve.errors.max() < 0.05


def test_a_straddles_boundaries_mirror_each_other_when_the_yield_is_the_rate():
    straddle = qf.Bermudan(PUT + qf.Call(100), 1, QUARTERS)
    low, high = qf.exercise_boundary(straddle, qf.BlackScholes(90, 0.25, 0.05, 0.05)).curves
    assert (low.exercised, high.exercised) == ("below", "above")
    assert low.prices * high.prices == pytest.approx(100**2, rel=1e-6)


def test_a_butterfly_is_exercised_at_its_peak_alone():
    fly = qf.Call(90) - 2 * qf.Call(100) + qf.Call(110)
    curves = qf.exercise_boundary(qf.American(fly, 1), MODEL).curves
    assert [set(curve.prices) for curve in curves] == [{100.0}, {100.0}]


@pytest.mark.parametrize("rate", [0.0, 0.05])
def test_a_call_without_dividends_has_no_boundary(rate):
    for call in qf.American(qf.Call(100), 1), qf.Bermudan(qf.Call(100), 1, QUARTERS):
        boundary = qf.exercise_boundary(call, qf.BlackScholes(100, 0.3, rate))
        assert len(boundary.times)
        assert boundary.curves == ()


def test_a_plain_rule_has_its_boundary_and_its_side():
    class Own(qf.Product):
        def induction(self, model):
            return qf.Induction(model, [0.75, 1], lambda _, x, later: np.maximum(100 - x, later))

    (curve,) = qf.exercise_boundary(Own(PUT, 1), MODEL).curves
    early, last = curve.prices
    assert early == pytest.approx(brentq(lambda x: 100 - x - black_put(x, 0.25), 50, 100), abs=1e-3)
    assert last == pytest.approx(100, abs=1e-3)
    assert curve.exercised == "below"


@pytest.mark.parametrize(
    ("product", "model", "around", "words"),
    [
        (qf.European(PUT, 1), MODEL, None, "European has no exercise boundary"),
        (qf.American(qf.Put([90, 100]), 1), MODEL, None, "one trade"),
        (qf.American(PUT, 0), MODEL, None, "above 0"),
        (qf.American(PUT, 1), qf.BlackScholes(100, 0.0), None, "above 0"),
        (qf.American(PUT, 1), qf.BlackScholes([90, 99], 0.2, correlation=0), None, "one asset"),
        (qf.Barrier(PUT, 1, lower_barrier=80), MODEL, None, "continuous barrier"),
        (qf.American(PUT, 1), MODEL, -1, "around"),
    ],
)
def test_what_has_no_boundary_is_refused_with_the_cause(product, model, around, words):
    with pytest.raises(qf.InputError, match=words):
        qf.exercise_boundary(product, model, around=around)
