"""The fast route for American calls and puts, against QuantLib and closed forms.

`QFRAME_AMERICAN_CASES=2000 pytest -s` runs the comparison with QuantLib at length.
"""

import os

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qframe as qf
from qframe.engines.galerkin import Galerkin
from qframe.models.base import Increments

FAST = "integral_equation"
CASES = int(os.environ.get("QFRAME_AMERICAN_CASES", 36))
PUT, MODEL = qf.American(qf.Put(100), 1), qf.BlackScholes(100, 0.25, 0.05, 0.02)


def quantlib_price(sign, spot, vol, rate, dividend, years, nodes):
    """The maturity is folded into the other figures, since QuantLib counts whole days."""
    ql = pytest.importorskip("QuantLib")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x * years, days))
        for x in (dividend, rate)
    )
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), vol * years**0.5, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, ql.BlackVolTermStructureHandle(surface)
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(int(sign), 100.0), ql.AmericanExercise(today, today + 365)
    )
    scheme = ql.QdFpTanhSinhIterationScheme(40, nodes, 1e-11)
    option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme, ql.QdFpAmericanEngine.FP_B))
    return option.NPV()


def draw(sign, count):
    """Half are as on a desk, and half extreme. Every third spot is next to the boundary."""
    rng, wide = np.random.default_rng(13 + sign), np.arange(count) % 2 == 1

    def spread(usual, extreme):
        logs = rng.uniform(*np.log(extreme), count)
        return np.where(wide, np.exp(logs), rng.uniform(*usual, count))

    years, vol = spread((0.05, 3), (1 / 8760, 30)), spread((0.1, 0.6), (0.01, 2))
    earned = spread((0.005, 0.08), (1e-6, 0.15))
    lost = np.where(rng.random(count) < 0.3, 0.0, rng.uniform(-0.02, 0.08, count))
    rate, dividend = (earned, lost) if sign < 0 else (lost, earned)
    deviation = vol * np.sqrt(years)
    spot = 100 * np.exp(np.minimum(deviation, 0.4) * rng.normal(size=count))
    for k in range(0, count, 3):
        option = qf.American((qf.Put if sign < 0 else qf.Call)(100), years[k])
        edge = qf.exercise_boundary(option, qf.BlackScholes(100, vol[k], rate[k], dividend[k]))
        gap = rng.choice([-1, 0, 1, 1, 1]) * 10 ** rng.uniform(-5, -0.5) * deviation[k]
        if 10 < (price := edge.curves[0].prices[0]) < 1000:
            spot[k] = price * np.exp(-sign * gap)
    return spot, vol, rate, dividend, years


@pytest.mark.parametrize(("sign", "payoff"), [(-1, qf.Put(100)), (1, qf.Call(100))])
def test_the_stated_error_covers_the_distance_from_quantlib(sign, payoff):
    *market, years = cases = draw(sign, CASES // 2)
    rough, reference = (
        np.array([quantlib_price(sign, *case, nodes) for case in np.transpose(cases)])
        for nodes in (18, 32)
    )
    doubt = 2 * np.abs(rough - reference) + 2e-11  # QuantLib's own error.
    # Next to the boundary QuantLib's error is larger, and unseen where it is cut off at the payoff.
    doubt += 1e-7 * (reference <= np.maximum(sign * (market[0] - 100), 0) + 1e-12) * (reference > 0)
    assert np.median(doubt) < 1e-7
    for tol in 1e-2, 1e-4, 1e-6, 1e-8, 1e-9:
        try:
            result = qf.price(qf.American(payoff, years), qf.BlackScholes(*market), tol=tol)
        except qf.ConvergenceError as error:
            result = error.estimate
        miss, fast = np.abs(result.value - reference), result.method == np.full(len(years), FAST)
        for k in np.flatnonzero(miss > result.error + doubt):  # Its two may agree by chance.
            finer = quantlib_price(sign, *np.transpose(cases)[k], 48)
            doubt[k] = max(doubt[k], 2 * abs(finer - reference[k]))
        covered, sharp = miss <= result.error + doubt, miss > doubt
        ratio = np.median(result.error[sharp] / miss[sharp]) if sharp.any() else np.nan
        print(
            f"tol {tol:g}: fast {fast.mean():.2%}, converged {result.converged.mean():.2%}, "
            f"covered {covered.mean():.2%}, stated / true {ratio:.0f} on {sharp.sum()} cases"
        )
        assert covered.mean() >= 0.999
        assert (miss <= tol + doubt)[result.converged].all()
        assert (fast & result.converged).mean() >= (0.999 if tol > 1e-7 else 0.9)


def test_a_long_put_is_worth_the_perpetual_one():
    power = 2 * 0.15 / 0.1**2
    edge = 100 * power / (1 + power)
    result = qf.price(qf.American(qf.Put(100), 30), qf.BlackScholes(100, 0.1, 0.15), tol=1e-9)
    assert abs(result.value - (100 - edge) * (100 / edge) ** -power) <= result.error <= 1e-9


@pytest.mark.parametrize(
    ("payoff", "rate", "dividend"),
    [
        (qf.Call(95), 0.05, 0.0),
        (qf.Call(95), 0.0, -0.02),
        (qf.Call(95), -0.01, -0.01),
        (qf.Put(105), 0.0, 0.0),
        (qf.Put(105), -0.01, 0.03),
    ],
)
def test_an_option_that_is_never_exercised_early_is_european(payoff, rate, dividend):
    model = qf.BlackScholes(np.linspace(50, 150, 21), 0.3, rate, dividend)
    result = qf.price(qf.American(payoff, 1.7), model, tol=1e-10)
    assert result.method == FAST
    assert result.value == pytest.approx(qf.price(qf.European(payoff, 1.7), model).value, abs=1e-10)


def test_a_call_under_a_negative_rate_agrees_with_the_general_engine():
    call, model = qf.American(qf.Call(90), 2), qf.BlackScholes(100, 0.15, -0.03)
    fast, general = (qf.price(call, model, tol=1e-3, method=m) for m in (None, Galerkin()))
    assert (fast.method, general.method) == (FAST, "galerkin")
    assert abs(fast.value - general.value) <= fast.error + general.error
    assert fast.value > qf.price(qf.European(qf.Call(90), 2), model).value + 0.1


def test_a_price_does_not_depend_on_its_neighbours():
    # A put, a multiple, a double boundary, no vol, expiry today, a short put, and no exercise.
    size, years = np.array([1, 2.5, 1, 1, 1, -1, 1]), np.array([1, 1, 1, 1, 0, 1, 1.0])
    vol, rate = np.array([0.2, 0.2, 0.2, 0, 0.2, 0.2, 0.2]), np.array([5, 5, -1, 5, 5, 5, -4]) / 100

    def priced(k):
        put = qf.American(qf.Put(105) * size[k], years[k])
        return qf.price(put, qf.BlackScholes(100, vol[k], rate[k], -0.03), tol=0.1)

    batch, alone = priced(slice(None)), [priced(k) for k in range(7)]
    assert list(batch.method) == [each.method for each in alone]
    assert list(batch.method == FAST) == [True, True, False, False, False, False, True]
    gaps = np.abs(batch.value - [each.value for each in alone])
    assert (gaps <= np.where(batch.method == FAST, 1e-11, batch.error)).all()
    assert batch.value[1] == pytest.approx(2.5 * batch.value[0], abs=1e-2)


def test_tolerances_alone_may_make_the_batch():
    result = qf.price(PUT, MODEL, tol=[[1e-2], [1e-8]])
    assert result.error.shape == (2, 1)
    assert result.error[1, 0] <= 1e-8 < result.error[0, 0]


def test_a_tolerance_below_rounding_is_missed_with_the_best_value():
    with pytest.raises(qf.ConvergenceError, match=FAST) as caught:
        qf.price(PUT, MODEL, tol=1e-15)
    assert caught.value.estimate.error < 1e-10


@attrs.frozen
class Stranger(qf.Model):
    """Black-Scholes with none of its field names. The short rate grows by `slope` a year."""

    slope: float = 0.0
    event: float = np.inf
    increments = Increments(log=True, normal=True)

    def law(self, maturity):
        return self.transition(0.0, maturity, np.asarray(100.0))

    def discount(self, maturity):
        return np.exp(-0.05 * maturity - self.slope * maturity**2 / 2)

    def transition(self, start, end, price):
        growth = np.log(self.discount(start) / self.discount(end)) - 0.02 * (end - start)
        variance = 0.25**2 * (end - start)
        return qf.LogNormal(np.log(price) + growth - variance / 2, np.sqrt(variance))

    def changes(self, maturity):
        return np.array([self.event] if self.event < maturity else [])


@pytest.mark.parametrize("model", [Stranger(), Stranger(event=1.5)])
def test_a_strangers_model_takes_the_route_by_its_declarations(model):
    result = qf.price(PUT, model, tol=1e-8)
    assert result.method == FAST
    assert result.value == pytest.approx(quantlib_price(-1, 100, 0.25, 0.05, 0.02, 1, 32), abs=1e-8)


@pytest.mark.parametrize(
    ("payoff", "model"),
    [
        (qf.Put(100), Stranger(slope=1e-6)),
        (qf.Put(100), Stranger(event=0.5)),
        (qf.Put(100), qf.Bachelier(100, 25, 0.05)),
        (qf.Put(100) + qf.Call(100), MODEL),
        (qf.Put(100) + qf.Put(90), MODEL),
        (qf.Put(100) + 1, MODEL),
        (lambda x: np.maximum(100 - x, 0), MODEL),
    ],
)
def test_other_trades_go_to_the_general_engine(payoff, model):
    assert qf.price(qf.American(payoff, 1), model, tol=0.1).method == "galerkin"


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(50, 200), st.floats(0.01, 2), st.floats(0, 0.15), st.floats(-0.05, 0.15))
def test_a_put_lies_between_the_european_and_that_plus_what_exercise_earns(spot, vol, rate, q):
    model = qf.BlackScholes(spot, vol, rate, q)
    american, european = qf.price(PUT, model), qf.price(qf.European(qf.Put(100), 1), model).value
    slack = american.error + 1e-8
    assert american.method == FAST
    assert max(european, 100 - spot) - slack <= american.value
    assert american.value <= european + 100 * (rate - min(q, 0)) + slack
