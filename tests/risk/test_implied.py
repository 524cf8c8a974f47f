"""Implied parameters, from prices that textbook formulas give."""

import shutil

import attrs
import mpmath
import numpy as np
import pytest
from scipy.stats import norm

import qframe as qf
from tests.pages import ROOT, blocks, run_python

MODEL = qf.BlackScholes(100, 0.2, 0.03)
CALL = qf.European(qf.Call(100), 1)


def black_scholes(spot=100, strike=100, maturity=1, vol=0.2, rate=0.03, dividend=0.0, sign=1):
    with mpmath.workdps(40):
        forward = spot * mpmath.exp((mpmath.mpf(rate) - dividend) * maturity)
        s = vol * mpmath.sqrt(maturity)
        d1 = mpmath.log(forward / strike) / s + s / 2
        value = forward * mpmath.ncdf(sign * d1) - strike * mpmath.ncdf(sign * (d1 - s))
        return float(sign * value * mpmath.exp(-mpmath.mpf(rate) * maturity))


def digital(vol, strike=120):
    return np.exp(-0.03) * norm.cdf((np.log(100 / strike) + 0.03) / vol - vol / 2)


def assert_within(estimate, truth, largest_error):
    assert np.all(np.abs(estimate.value - truth) <= estimate.error)
    assert np.all(estimate.error <= largest_error)


@pytest.mark.parametrize("maturity", [1 / 8760, 1 / 52, 1.0, 30.0])
@pytest.mark.parametrize("rate", [-0.02, 0.05])
def test_vols_are_found_far_out_of_the_money_by_one_price_each(maturity, rate):
    vols, scores = np.meshgrid([0.02, 0.3, 1.2], [0.0, 0.5, 3.0, 9.0, 25.0])
    for sign, payoff in ((1, qf.Call), (-1, qf.Put)):
        strikes = 100 * np.exp(rate * maturity + sign * scores * vols * maturity**0.5)
        prices = np.vectorize(black_scholes)(100, strikes, maturity, vols, rate, 0.0, sign)
        found = qf.implied(
            qf.European(payoff(strikes), maturity), qf.BlackScholes(100, 0.2, rate), prices
        )
        assert_within(found, vols, 1e-10)
        assert np.all(found.evaluations == 1)


def test_the_error_grows_as_the_price_flattens_in_the_money():
    strikes = np.array([100, 60, 35, 25])
    prices = np.vectorize(black_scholes)(strike=strikes)
    found = qf.implied(qf.European(qf.Call(strikes), 1), qf.BlackScholes(100, 0.5, 0.03), prices)
    assert_within(found, 0.2, 0.3)
    assert np.all(np.diff(found.error) > 0)
    assert found.error[-1] > 1e-5


def test_a_time_value_of_a_few_roundings_has_one_vol_and_no_warning():
    strike, maturity = 81.1675517, 0.01297
    price = black_scholes(110.5, strike, maturity, vol=0.413)
    call, model = qf.European(qf.Call(strike), maturity), qf.BlackScholes(110.5, 0.1, 0.03)
    assert_within(qf.implied(call, model, price), 0.413, 0.02)


def test_bachelier_vols_need_no_good_guess_and_take_negative_strikes():
    strikes, vol = np.array([-900.0, -5, 0, 1, 40, 2000]), 150.0
    d = (1 - strikes) / vol
    prices = vol * (d * norm.cdf(d) + norm.pdf(d))
    found = qf.implied(qf.European(qf.Call(strikes), 1), qf.Bachelier(1, 0.2), prices)
    assert_within(found, vol, 1e-2)
    assert np.all(found.evaluations == 1)


def test_a_copy_of_call_under_black_takes_the_fast_route():
    @attrs.frozen(eq=False)
    class MyCall(qf.PiecewiseAffinePayoff):
        batched = verified = True
        level: qf.Real

        def __call__(self, x):
            return np.maximum(x - self.level, 0.0)

        @property
        def breaks(self):
            return (self.level,)

    prices = [black_scholes(strike=k, dividend=0.03, vol=0.4) for k in (90, 130)]
    found = qf.implied(qf.European(MyCall([90, 130]), 1), qf.Black(100, 0.2, 0.03), prices)
    assert_within(found, 0.4, 1e-12)
    assert np.all(found.evaluations == 1)


@pytest.mark.parametrize(
    ("field", "truth"),
    [("spot", 71.0), ("strike", 160.0), ("maturity", 7.0), ("rate", -0.04), ("dividend", 0.06)],
)
def test_any_field_of_the_model_the_product_or_the_payoff(field, truth):
    assert_within(qf.implied(CALL, MODEL, black_scholes(**{field: truth}), field), truth, 1e-10)


def test_implied_correlation_of_an_exchange_option():
    price = black_scholes(vol=0.2 * np.sqrt(2 * (1 - 0.65)), rate=0.0)  # Margrabe's formula.
    model = qf.BlackScholes([100, 100], 0.2, 0.03, correlation=0.1)
    found = qf.implied(qf.Spread(qf.Call(0), 1), model, price, "correlation", tol=1e-6)
    assert_within(found, 0.65, 1e-6)


def test_a_price_out_of_reach_is_refused_with_the_range():
    with pytest.raises(qf.InputError, match=r"position 1 \(the first of 2.*from 2\.955\d* to 100"):
        qf.implied(CALL, MODEL, [10, 2.9, 101])
    peak = digital(np.sqrt(2 * (np.log(1.2) - 0.03)))
    with pytest.raises(qf.InputError, match=f"from 0 to {str(peak)[:6]}"):
        qf.implied(qf.European(qf.DigitalCall(120), 1), MODEL, 0.3)
    with pytest.raises(qf.InputError, match=r"run from 10 to 1(09|10)"):
        qf.implied(qf.American(qf.Put(110), 1), MODEL, 9.5)


@pytest.mark.parametrize("vol", [0.3, 0.55])
def test_of_a_digitals_two_vols_the_nearer_is_taken(vol):
    other = 2 * (np.log(1.2) - 0.03) / vol
    for guess, truth in ((0.1, vol), (2.0, other)):
        with pytest.warns(qf.QFrameWarning, match="several values of vol"):
            found = qf.implied(
                qf.European(qf.DigitalCall(120), 1), qf.BlackScholes(100, guess, 0.03), digital(vol)
            )
        assert_within(found, truth, 1e-9)


def test_an_american_at_its_payoff_has_an_error_that_covers_every_vol_that_fits():
    put = qf.American(qf.Put(130), 1)
    with pytest.warns(qf.QFrameWarning, match="any vol from about 0 to"):
        found = qf.implied(put, qf.BlackScholes(100, 0.1, 0.05), 30)
    assert found.value == 0.1
    assert found.error >= 0.1


def test_american_vols_meet_a_tolerance():
    # The prices are those of QuantLib's QdFpAmericanEngine, with its high-precision scheme.
    model = qf.BlackScholes([36, 36, 44], 0.3, 0.06)
    found = qf.implied(qf.American(qf.Put(40), 1), model, [4.48667, 7.10898, 1.11296], tol=1e-6)
    assert found.value == pytest.approx([0.2, 0.4, 0.2], abs=2e-6)
    assert np.all(found.error <= 1e-6)


def test_a_plugins_field_is_implied_and_its_breakdown_is_no_root():
    fourier = pytest.importorskip("qframe_fourier")
    # With hardly any vol of vol or mean reversion, Heston is Black-Scholes of variance v0.
    model = fourier.Heston(100, 0.04, kappa=1e-6, theta=0.04, vol_of_vol=1e-4, rho=0, rate=0.03)
    assert qf.implied(CALL, model, black_scholes(vol=0.3), "v0").value == pytest.approx(0.09, 1e-5)
    with pytest.raises(qf.InputError, match="no v0 gives the price 200"):
        qf.implied(CALL, attrs.evolve(model, kappa=1.5, vol_of_vol=0.5, rho=-0.7), 200, "v0")


def test_a_sampled_price_is_inverted_on_common_random_numbers():
    method = qf.MonteCarlo(20_000)
    found = qf.implied(CALL, MODEL, black_scholes(vol=0.35), method=method, seed=5)
    assert_within(found, 0.35, 0.03)
    again = qf.price(CALL, qf.BlackScholes(100, found.value, 0.03), method=method, seed=5)
    assert abs(again.value - black_scholes(vol=0.35)) <= again.error / 4
    assert found.error_kind == "confidence"


def test_a_tolerance_that_the_price_does_not_allow_is_missed_aloud():
    with pytest.raises(qf.ConvergenceError) as missed:
        qf.implied(qf.European(qf.Call(30), 1), MODEL, black_scholes(strike=30), tol=1e-10)
    assert_within(missed.value.estimate, 0.2, 1e-3)


@pytest.mark.parametrize(
    ("product", "price", "field", "message"),
    [
        (CALL, np.nan, "vol", "price must be a finite number"),
        (CALL, 5, "vl", "Did you mean 'vol'"),
        (qf.European(qf.Call([90, 100]), 1), [1, 2, 3], "vol", r"price has shape \(3,\)"),
        (qf.European(qf.Call(90), 0), 10, "vol", "does not determine vol"),
        (qf.European(qf.DigitalCall(120), 0), 0.5, "strike", "jumps over it"),
        (qf.Asian(qf.Call(100), 1, [0.5, 1]), 5, "fixings", "fixings holds several"),
    ],
)
def test_refusals_name_their_cause(product, price, field, message):
    with pytest.raises(qf.InputError, match=message):
        qf.implied(product, MODEL, price, field)


def test_the_manuals_smile_is_near_the_vix_at_the_money(shared, tmp_path):
    """Cboe's white paper gives a forward of 921.00 at 37 days, and a VIX of 61.22."""
    shutil.copy(shared / "market" / "spx_options.csv", tmp_path)
    (script,) = blocks(ROOT / "docs" / "implied.md", "py")
    shown = run_python(["-c", f"{script}print(forward, bid[0], ask[0])"], tmp_path)
    forward, bid, ask = map(float, shown.split())
    assert forward == pytest.approx(921.0, abs=0.005)
    assert 0.45 < bid < ask < 0.6122


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize("price", [0.4, 0.49, 1e-4])
def test_a_digital_struck_at_the_forward_has_no_root_in_its_jump_at_a_vol_of_0(price, tol):
    call = qf.European(qf.DigitalCall(100), 0.5)
    truth = -2 * norm.ppf(price * np.exp(0.015)) / np.sqrt(0.5)  # 0.672402 for 0.4.
    assert_within(qf.implied(call, qf.Black(100, 0.2, 0.03), price, tol=tol), truth, 1e-8)


@pytest.mark.parametrize("model", [qf.Black(100, 0.2), qf.Bachelier(100, 20)])
@pytest.mark.parametrize("price", [1e-6, 0.3, 0.4999, 0.499999])
def test_a_price_inside_the_jump_of_a_digital_is_refused(model, price):
    with pytest.raises(qf.InputError, match="jumps over it"):
        qf.implied(qf.European(qf.DigitalPut(100), 0.5), model, price, tol=1e-8)


def test_a_quote_that_is_the_intrinsic_value_to_rounding_fits_every_small_vol():
    call, model = qf.European(qf.Call(101.294362), 0.001), qf.Bachelier(102.5, 1.68, 0.0, 0.01)
    intrinsic = 102.5 * np.exp(-1e-5) - 101.294362
    for quote in intrinsic + np.array([-2e-14, 2e-14]):
        with pytest.warns(qf.QFrameWarning, match="any vol from about 0"):
            vol = qf.implied(call, model, quote)
        assert vol.error >= vol.value
    # This is above the price at a vol of 0, but within the error of those at small vols.
    vol = qf.implied(call, model, intrinsic + 5e-13)
    assert vol.error >= vol.value
