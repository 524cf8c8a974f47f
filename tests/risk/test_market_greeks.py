"""Greeks on curves, with cash dividends, and of options on futures."""

import attrs
import numpy as np
import pytest
from scipy.stats import norm

import qframe as qf

VOLS, RATES = qf.Curve([0.5, 1, 2], [0.2, 0.25, 0.24]), qf.Curve([0.5, 2], [0.02, 0.04])
CALL = qf.European(qf.Call(105), 0.75)


def black(forward, strike, variance, discount):
    d1 = np.log(forward / strike) / variance**0.5 + variance**0.5 / 2
    return discount * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - variance**0.5))


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


def on_curves(vols=(0, 0, 0), rates=(0, 0), passed=0.0):
    """`CALL`, with the pillars moved, or some time later."""
    v, r = VOLS.values + vols, RATES.values + rates
    variance = np.interp(0.75, VOLS.times, v**2 * VOLS.times) - v[0] ** 2 * passed
    growth = np.exp(np.interp(0.75, RATES.times, r * RATES.times) - r[0] * passed)
    return black(100 * growth, 105, variance, 1 / growth)


def test_vega_and_rho_are_for_a_parallel_shift_and_theta_keeps_the_forwards():
    risk = qf.greeks(CALL, qf.BlackScholes(100, VOLS, RATES))
    assert risk.vega == pytest.approx(slope(lambda h: on_curves(vols=h)), rel=1e-6)
    assert risk.rho == pytest.approx(slope(lambda h: on_curves(rates=h)), rel=1e-6)
    assert risk.theta == pytest.approx(slope(lambda h: on_curves(passed=h)), rel=1e-6)


def test_a_curve_that_is_asked_for_gives_a_figure_a_pillar():
    risk = qf.greeks(CALL, qf.BlackScholes([100, 100], VOLS, RATES), fields=["vol", "rate"])
    vegas = [slope(lambda h, e=e: on_curves(vols=h * e)) for e in np.eye(3)]
    rhos = [slope(lambda h, e=e: on_curves(rates=h * e)) for e in np.eye(2)]
    np.testing.assert_allclose(risk.sensitivities["vol"], [vegas] * 2, atol=1e-5)
    np.testing.assert_allclose(risk.sensitivities["rate"], [rhos] * 2, atol=1e-5)


def test_each_asset_has_its_own_vega_which_is_the_sum_of_its_pillars():
    model = qf.BlackScholes([100, 95], [VOLS, 0.3], RATES, correlation=0.4)
    risk = qf.greeks(qf.Spread(qf.Call(3), 0.75), model, fields=["vol"])
    pillars = risk.sensitivities["vol"]
    np.testing.assert_allclose(risk.vega, [pillars[:3].sum(), pillars[3]], rtol=1e-5)


def test_theta_ages_the_dates_of_any_model():
    @attrs.frozen(eq=False)
    class Waking(qf.Model):
        """The price stands still until `start`, so waiting costs nothing."""

        start: qf.Time

        def law(self, maturity):
            return qf.Normal(100, 20 * np.sqrt(maturity - self.start))

        def discount(self, maturity):
            return 1.0

    assert qf.greeks(CALL, Waking(0.25)).theta == pytest.approx(0, abs=1e-8)


def test_a_call_on_a_future_has_the_greeks_of_blacks_formula():
    def value(forward=49, rate=0.05, years=0.3846):
        return black(forward, 50, 0.04 * years, np.exp(-rate * years))

    risk = qf.greeks(qf.European(qf.Call(50), 0.3846), qf.Black(49, 0.2, 0.05))
    assert risk.rho == pytest.approx(-0.3846 * value(), rel=1e-7)
    assert risk.delta == pytest.approx(slope(lambda h: value(forward=49 + h)), rel=1e-6)
    assert risk.theta == pytest.approx(slope(lambda h: value(years=0.3846 - h)), rel=1e-6)


def quantlib_put(spot=100.0, rate=0.05, days=365):
    """An American put at 100 on a future, under a vol of 25%."""
    ql = pytest.importorskip("QuantLib")
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (rate, rate)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count)),
    )
    exercise = ql.AmericanExercise(today, today + days)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), exercise)
    option.setPricingEngine(
        ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    )
    return option.NPV()


def test_an_american_on_a_future_holds_the_future_fixed():
    value = quantlib_put
    risk = qf.greeks(qf.American(qf.Put(100), 1), qf.Black(100, 0.25, 0.05))
    assert risk.delta == pytest.approx(slope(lambda h: value(spot=100 + h), 0.01), abs=1e-5)
    assert risk.rho == pytest.approx(slope(lambda h: value(rate=0.05 + h), 1e-4), abs=1e-3)
    assert risk.theta == pytest.approx(365 * slope(lambda h: value(days=365 - h), 1), abs=1e-3)


@pytest.mark.parametrize("product", [qf.European, qf.American])
def test_greeks_follow_a_cash_dividend(product):
    def value(spot=100, vol=0.25, rate=0.05, amount=4, passed=0.0):
        """Black's formula after the drop, or exercise before it, summed over the price then."""
        z = np.linspace(-8, 8, 40001)
        first, growth = 0.4 - passed, np.exp(rate * 0.6)
        before = spot * np.exp((rate - vol**2 / 2) * first + vol * first**0.5 * z)
        held = black((before - amount) * growth, 100, vol**2 * 0.6, 1 / growth)
        best = np.maximum(held, before - 100) if product is qf.American else held
        return np.exp(-rate * first) * np.trapezoid(best * norm.pdf(z), z)

    model = qf.BlackScholes(100, 0.25, 0.05, dividend_times=[0.4], dividend_amounts=[4])
    risk = qf.greeks(product(qf.Call(100), 1), model, fields=["dividend_amounts"])
    figures = risk.delta, risk.vega, risk.rho, risk.theta, risk.sensitivities["dividend_amounts"][0]
    inputs = {"spot": 100, "vol": 0.25, "rate": 0.05, "passed": 0, "amount": 4}
    slopes = [slope(lambda h, k=k, x=x: value(**{k: x + h}), 1e-4) for k, x in inputs.items()]
    np.testing.assert_allclose(figures, slopes, rtol=1e-4)
