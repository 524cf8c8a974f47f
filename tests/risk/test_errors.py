"""Each Greek lies within its stated error of a value that qframe did not make."""

import attrs
import mpmath as mp
import numpy as np
import pytest
from qframe_fourier import Merton

import qframe as qf

# The orders of each Greek in the spot, the vol, the rate and the maturity, and its sign.
ORDERS = {
    "delta": ((1, 0, 0, 0), 1),
    "gamma": ((2, 0, 0, 0), 1),
    "vega": ((0, 1, 0, 0), 1),
    "rho": ((0, 0, 1, 0), 1),
    "theta": ((0, 0, 0, 1), -1),
    "vanna": ((1, 1, 0, 0), 1),
    "volga": ((0, 2, 0, 0), 1),
    "charm": ((1, 0, 0, 1), -1),
}


def black(forward, strike, deviation, digital=False):
    d2 = mp.log(forward / strike) / deviation - deviation / 2
    return mp.ncdf(d2) if digital else forward * mp.ncdf(d2 + deviation) - strike * mp.ncdf(d2)


def european(strike, digital=False):
    def value(spot, vol, rate, years):
        growth = mp.exp(rate * years)
        return black(spot * growth, strike, vol * mp.sqrt(years), digital) / growth

    return value


def derivative(function, point, orders):
    with mp.workdps(30):
        return float(mp.diff(function, [mp.mpf(x) for x in point], orders))


def assert_within_errors(risk, value, point, relative):
    for name, error in risk.errors.items():
        if name in ORDERS:
            orders, sign = ORDERS[name]
            exact = sign * derivative(value, point, orders)
            assert abs(getattr(risk, name) - exact) <= error + 1e-25, name
            assert relative is None or error <= relative * abs(exact) + 1e-6, name


@pytest.mark.parametrize("digital", [False, True])
@pytest.mark.parametrize(
    ("point", "strike"),
    [
        ((100, 0.2, 0.03, 1), 110),
        ((111.205, 1e-5, 0, 0.5 / 365), 111),
        ((100, 1e-5, 0, 1), 100.0007),
        ((100, 1.0, -0.01, 10), 30),
        ((100, 0.3, 0.05, 1 / 1095), 101),
        ((100, 0.1, 0.05, 0.1), 60),
    ],
)
def test_a_european_has_the_closed_forms(point, strike, digital):
    payoff = (qf.DigitalCall if digital else qf.Call)(strike)
    risk = qf.greeks(qf.European(payoff, point[3]), qf.BlackScholes(*point[:3]), second_order=True)
    assert_within_errors(risk, european(strike, digital), point, None if point[1] < 1e-3 else 1e-3)
    assert digital or risk.gamma >= 0
    assert risk.cross_gamma.tolist() == [[risk.gamma]]


def test_a_plain_function_is_differentiated_without_repricing():
    calls = []

    def payoff(s):
        calls.append(s.size)
        return s**2 / 100 + 10 * (s > 105)

    def value(spot, vol, rate, years):
        square = spot**2 * mp.exp((rate + vol**2) * years) / 100
        return square + 10 * european(105, digital=True)(spot, vol, rate, years)

    trade = qf.European(payoff, 2), qf.BlackScholes(100, 0.3, 0.02)
    qf.price(*trade)
    for_price = sum(calls)
    risk = qf.greeks(*trade)
    assert sum(calls) - for_price < 3 * for_price
    assert_within_errors(risk, value, (100, 0.3, 0.02, 2), 1e-5)


def test_a_model_without_a_normal_form_is_bumped_and_has_errors_too():
    def value(spot, vol, rate, years):
        forward = spot * mp.exp((rate - mp.expm1(-0.1 + 0.15**2 / 2)) * years)
        terms = (
            black(
                forward * mp.exp(n * (-0.1 + 0.15**2 / 2)),
                95,
                mp.sqrt(vol**2 * years + n * 0.15**2),
            )
            * years**n
            / mp.factorial(n)
            for n in range(18)
        )
        return mp.exp(-(rate + 1) * years) * sum(terms)

    model = Merton(100, 0.2, 1, -0.1, 0.15, rate=0.03)
    risk = qf.greeks(qf.European(qf.Call(95), 0.5), model, second_order=True)
    assert_within_errors(risk, value, (100, 0.2, 0.03, 0.5), 1e-2)


def test_a_coarse_method_gives_the_price_alone():
    trade = qf.European(qf.DigitalCall(110), 1), qf.BlackScholes(100, 0.2, 0.03)
    risk = qf.greeks(*trade, method=qf.Cubature(200))
    assert risk.price == qf.price(*trade, method=qf.Cubature(200))
    assert_within_errors(risk, european(110, digital=True), (100, 0.2, 0.03, 1), 1e-6)


def test_an_asian_without_vol_has_no_gamma():
    product = qf.Asian(qf.Call(100), 0.5, np.arange(1, 13) / 24)
    risk = qf.greeks(product, qf.BlackScholes(100, 0, 0.05))
    assert risk.gamma == 0
    assert risk.delta == pytest.approx(np.exp(0.05 * (product.fixings - 0.5)).mean(), abs=1e-9)


@pytest.mark.parametrize("payoff", [qf.Call(100), qf.DigitalPut(100), lambda s: abs(s - 100)])
def test_a_greek_at_the_strike_at_expiry_is_said_not_to_exist(payoff):
    with pytest.warns(qf.QFrameWarning, match="delta, gamma, theta do not exist"):
        risk = qf.greeks(qf.European(payoff, [0, 0, 1]), qf.BlackScholes([100, 101, 100], 0.2))
    for name in "delta", "gamma", "theta":
        assert np.isnan(getattr(risk, name)).tolist() == [True, False, False]
        assert np.isinf(risk.errors[name]).tolist() == [True, False, False]
    assert risk.vega[0] == risk.gamma[1] == 0


def margrabe(first, second, vol1, vol2, rho, years):
    return black(first, second, mp.sqrt((vol1**2 + vol2**2 - 2 * rho * vol1 * vol2) * years))


@pytest.mark.parametrize(
    ("product", "relative"),
    [
        (qf.Spread(qf.Call(0), 2), 1e-3),
        (qf.European(qf.OfBest(qf.Call(0)) - qf.OfSum(qf.Call(0), [0, 1]), 2), 1e-3),
        (qf.European(lambda x: np.maximum(x[:, 0] - x[:, 1], 0), 2), 1),
    ],
    ids=["sum", "best", "black box"],
)
def test_an_exchange_option_has_margrabes_second_order(product, relative):
    model = qf.BlackScholes([100, 90], [0.2, 0.3], 0.05, correlation=0.4)
    product = OnVector(product.payoff, 2) if isinstance(product, qf.European) else product
    risk = qf.greeks(product, model, second_order=True, tol=1e-6 if relative < 1 else 0.1)

    def exact(*orders):
        return derivative(
            margrabe, (100, 90, 0.2, 0.3, 0.4, 2), np.bincount(orders, minlength=6).tolist()
        )

    truths = {
        "delta": [exact(0), exact(1)],
        "vanna": [exact(0, 2), exact(1, 3)],
        "volga": [exact(2, 2), exact(3, 3)],
        "charm": [-exact(0, 5), -exact(1, 5)],
        "cross_gamma": [[exact(i, j) for j in (0, 1)] for i in (0, 1)],
        "correlation_risk": [[0, exact(4)], [exact(4), 0]],
    }
    for name, truth in truths.items():
        assert np.all(np.abs(getattr(risk, name) - truth) <= risk.errors[name]), name
        assert np.max(risk.errors[name]) <= relative * np.abs(truth).max(), name


@attrs.frozen(eq=False)
class OnVector(qf.Product):
    def expectation(self, model):
        return qf.Expectation(self.payoff, model.law(self.maturity), model.discount(self.maturity))


def test_a_worst_of_at_a_loose_tolerance_has_the_right_gamma():
    # The figure is from an independent quadrature.
    model = qf.BlackScholes(100, [0.1, 0.25, 0.3], 0.03, correlation=0.3)
    risk = qf.greeks(qf.WorstOf(qf.Call(91.7), 3), model, tol=1e-2)
    assert risk.gamma[0] == pytest.approx(-0.003412, abs=1e-6)


CORRELATION = 0.3 + 0.7 * np.eye(4) + 0.2 * np.diag([1, -1, 1], 1) + 0.2 * np.diag([1, -1, 1], -1)


@pytest.mark.parametrize("correlation", [0.5, CORRELATION], ids=["one factor", "matrix"])
@pytest.mark.parametrize("family", [qf.BlackScholes, qf.Bachelier])
@pytest.mark.parametrize(
    "payoff",
    [
        2 * qf.OfWorst(qf.DigitalCall(85), [1, 1.1, 0.9, 1]) + 3,
        qf.OfBest(qf.Call(115)),
        qf.OfSum(qf.DigitalPut(40) + qf.Call(50), [0.5, 0.4, -0.3, 0], 1),
        qf.OfSum(lambda s: np.sqrt(np.abs(s)) * (s > 95), [0.25] * 4),
    ],
    ids=["worst", "best", "long-short", "curved"],
)
def test_the_chain_rule_agrees_with_differences_of_prices(payoff, family, correlation):
    spots = np.array([100, 95, 110, 105.0])
    vols = np.array([0.2, 0.3, 0.25, 0.35]) * (100 if family is qf.Bachelier else 1)
    product, way = OnVector(payoff, 1), np.array([1, -0.5, 0.3, 0.8])

    def price(spot=0, vol=0):
        model = family(spots + spot * way, vols * (1 + vol * way), 0.03, correlation=correlation)
        return qf.price(product, model, tol=1e-4).value

    risk = qf.greeks(product, family(spots, vols, 0.03, correlation=correlation), tol=1e-4)
    delta, vega = (price(spot=1) - price(spot=-1)) / 2, (price(vol=0.02) - price(vol=-0.02)) / 0.04
    assert risk.delta @ way == pytest.approx(delta, abs=2e-4 + risk.errors["delta"].sum())
    assert risk.vega @ (vols * way) == pytest.approx(vega, abs=2e-3 + risk.errors["vega"] @ vols)


def test_a_payoff_that_reads_the_spot_is_bumped_in_it():
    # Today's price is one of two fixings, so this is half a call struck at 2 K - S.
    def value(spot, vol, rate, years):
        return european(200 - spot)(spot, vol, rate, years) / 2

    risk = qf.greeks(qf.Asian(qf.Call(100), 1, [0, 1]), qf.BlackScholes(104, 0.2, 0.03))
    assert_within_errors(risk, value, (104, 0.2, 0.03, 1), 1e-4)


def test_a_chosen_simulation_gives_intervals():
    model = qf.BlackScholes([100, 90], [0.2, 0.3], correlation=0.4)
    product = OnVector(lambda x: np.maximum(x[:, 0] - x[:, 1], 0), 2)
    risk = qf.greeks(product, model, method=qf.MonteCarlo(20_000))
    exact = derivative(margrabe, (100, 90, 0.2, 0.3, 0.4, 2), (1, 0, 0, 0, 0, 0))
    assert risk.error_kinds["delta"] == "confidence"
    assert abs(risk.delta[0] - exact) <= risk.errors["delta"][0] < 0.03


def test_a_book_gives_errors_and_second_order_on_request_and_names_a_missing_greek():
    book = {"payoff": ["call"] * 2, "strike": [110, 100], "maturity": [1, 0]}
    book |= {"spot": [100] * 2, "vol": [0.2] * 2, "rate": [0.03] * 2}
    assert "delta_error" not in qf.price_book(book, greeks=True)
    priced = qf.price_book(book, second_order=True, greek_errors=True, sensitivities="strike")
    for name, (orders, sign) in ORDERS.items():
        exact = sign * derivative(european(110), (100, 0.2, 0.03, 1), orders)
        assert abs(priced[name][0] - exact) <= priced[f"{name}_error"][0] < 1e-2
    assert np.isnan([priced["gamma"][1], priced["gamma_error"][1], priced["d_strike"][1]]).all()
    assert priced["status"].tolist() == ["ok", "ok"]
    assert priced["message"][0] == ""
    assert "gamma" in priced["message"][1]


def test_a_dividend_of_zero_has_a_sensitivity_on_one_side():
    # To first order it lowers the price at its date, so it costs the discounted delta then.
    value = european(100)
    model = qf.BlackScholes(100, 0.3, 0.05, dividend_times=[0.5], dividend_amounts=[0])
    risk = qf.greeks(qf.European(qf.Call(100), 1), model, fields="dividend_amounts")
    # That mean is the delta of today's spot times exp(-vol² t), discounted over t.
    exact = -np.exp(-0.025) * derivative(value, (100 * np.exp(-0.045), 0.3, 0.05, 1), (1, 0, 0, 0))
    assert abs(risk.sensitivities["dividend_amounts"][0] - exact) <= 1e-6


@pytest.mark.parametrize("spot", [90.00001, 90.001, 90.05, 90.4])
def test_delta_next_to_a_barrier_is_that_of_the_live_side(spot):
    def down_and_out(spot, vol, rate, years):
        """By the method of images (Merton, 1973)."""
        image = european(100)(90**2 / spot, vol, rate, years)
        return (
            european(100)(spot, vol, rate, years) - (spot / 90) ** (1 - 2 * rate / vol**2) * image
        )

    risk = qf.greeks(
        qf.Barrier(qf.Call(100), 1, lower_barrier=90), qf.BlackScholes(spot, 0.2, 0.03)
    )
    assert_within_errors(risk, down_and_out, (spot, 0.2, 0.03, 1), None)
    assert spot < 90.001 or risk.errors["delta"] < 0.02


def test_a_batch_of_spreads_has_cross_gammas():
    model = qf.BlackScholes([100, 90], [0.2, 0.3], correlation=0.4)
    risk = qf.greeks(qf.Spread(qf.Call(0), [1, 2]), model, second_order=True)
    for k, years in enumerate([1, 2]):
        exact = derivative(margrabe, (100, 90, 0.2, 0.3, 0.4, years), (1, 1, 0, 0, 0, 0))
        assert abs(risk.cross_gamma[k, 0, 1] - exact) <= risk.errors["cross_gamma"][k, 0, 1] < 1e-5


def test_a_worst_of_a_plain_function_has_greeks_from_few_evaluations():
    evaluations = []

    def note(s):
        evaluations.append(s.size)
        return np.where(s > 70, 108, s)

    def value(spot):
        """The assets are independent, so the chance that both exceed a level is a product."""

        def above(level):
            return black(spot, level, 0.2, digital=True) * black(100, level, 0.3, digital=True)

        return 38 * above(70) + mp.quad(above, [0, 20, 45, 70])

    risk = qf.greeks(qf.WorstOf(note, 1), qf.BlackScholes([100, 100], [0.2, 0.3], correlation=0))
    assert sum(evaluations) < 2e6
    assert risk.delta[0] == pytest.approx(float(mp.diff(value, 100, h=1e-3)), rel=1e-7)
    assert risk.gamma[0] == pytest.approx(float(mp.diff(value, 100, 2, h=1e-3)), rel=1e-5)


def test_charm_sees_a_forward_that_drifts_across_a_narrow_law():
    point, strike = (42.71, 1.375e-5, 0.07013, 7.01), 69.8402353962
    trade = qf.European(qf.DigitalCall(strike), point[3]), qf.BlackScholes(*point[:3])
    risk = qf.greeks(*trade, second_order=True)
    assert_within_errors(risk, european(strike, digital=True), point, None)
    assert risk.errors["charm"] < 0.01 * abs(risk.charm)


def test_the_worst_of_two_assets_that_always_tie_has_no_delta_in_either():
    twins = qf.BlackScholes([100, 100], [0.2, 0.2], 0.02, correlation=1)
    with pytest.warns(qf.QFrameWarning, match="delta, gamma"):
        risk = qf.greeks(qf.WorstOf(qf.Call(90), 1), twins)
    assert np.isnan(risk.delta).all()


def test_a_basket_of_futures_without_vol_earns_interest():
    futures = qf.Black([100, 120], [0, 0], 0.05, correlation=0.3)
    risk = qf.greeks(qf.Basket(qf.Call(100), 1, [0.5, 0.5]), futures)
    assert risk.theta == pytest.approx(0.05 * 10 * np.exp(-0.05))
