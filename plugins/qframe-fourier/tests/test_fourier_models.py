"""The three models, against closed forms, mpmath and published prices."""

import csv

import attrs
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qframe_fourier import Heston, Merton, VarianceGamma
from qframe_fourier.laws import shared_table
from scipy import integrate, stats

import qframe as qf
from qframe.testing import checks

DAY = 1 / 365
HESTON = Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.03, dividend=0.01)
MERTON = Merton(100, 0.2, 1.0, -0.1, 0.15, rate=0.03, dividend=0.01)
GAMMA = VarianceGamma(100, 0.2, 0.2, -0.14, rate=0.03, dividend=0.01)
MODELS = [HESTON, MERTON, GAMMA]


def price(payoff, maturity, model, **options):
    return qf.price(qf.European(payoff, maturity), model, **options)


def assert_holds(estimate, truth, at_most=1e-7, slack=1e-13):
    assert abs(estimate.value - float(truth)) <= estimate.error + slack
    assert estimate.error <= at_most


def black(mean, variance, strike):
    """A call and a digital on `100 exp(N(mean, variance))`."""
    gap = mean - mp.log(mp.mpf(strike) / 100)
    d = gap / mp.sqrt(variance) if variance else mp.sign(gap) * 99
    d = max(min(d, 99), -99)
    asset = 100 * mp.exp(mean + variance / 2) * mp.ncdf(d + mp.sqrt(variance))
    return asset - strike * mp.ncdf(d), mp.ncdf(d)


@mp.workdps(25)
def heston_call(v0, kappa, theta, sigma, rho, years, strike):
    """The textbook formula, integrated on a ray from 1/2."""
    v0, kappa, theta, sigma, rho = map(mp.mpf, (v0, kappa, theta, sigma, rho))
    x = mp.log(mp.mpf(strike) / 100)
    way = mp.expj(mp.pi / 2 - 0.25 * mp.sign(x + rho * (v0 + kappa * theta * years) / sigma))

    def integrand(r):
        s = 0.5 + r * way
        beta = kappa - rho * sigma * s
        root = mp.sqrt(beta**2 - sigma**2 * s * (s - 1))
        g, decay = (beta - root) / (beta + root), mp.exp(-root * years)
        drift = (beta - root) * years - 2 * mp.log((1 - g * decay) / (1 - g))
        log = (
            kappa * theta * drift + v0 * (beta - root) * (1 - decay) / (1 - g * decay)
        ) / sigma**2
        return (mp.exp(log - s * x) / (s * (s - 1)) * way).imag

    knots = [0, *(3.0**k for k in range(-1, 12))]
    return 100 + strike / mp.pi * mp.quad(integrand, knots, method="gauss-legendre")


@pytest.mark.parametrize("book", ["heston", "merton", "variance_gamma"])
def test_every_published_price_is_met(shared, book):
    path = shared / "books" / f"{book}.csv"
    with path.open() as file:
        rows = list(csv.DictReader(file))
    expected, tol = (np.array([float(row[name]) for row in rows]) for name in ("expected", "tol"))
    assert np.all(np.abs(np.asarray(qf.price_book(path)["price"]) - expected) <= tol)


@pytest.mark.parametrize(
    "case",
    [
        (0.04, 1.5, 0.04, 0.5, -0.7, DAY, 101),
        (0.04, 0.1, 0.04, 1.0, 0.9, 30, 150),
        (0.04, 0.5, 0.04, 10.0, -0.5, 1, 90),
        (0.04, 1.5, 0.04, 0.5, -1.0, 1, 110),
        (0.04, 2.0, 0.04, 0.5, 1.0, 1, 110),
        (0.04, 0.5, 0.04, 1.0, 1.0, 1, 105),
        (0.04, 0.0, 0.04, 0.8, -0.3, 5, 80),
        (0.0, 2.0, 0.09, 1.0, -0.5, 0.1, 99),
    ],
    ids=["day", "no variance", "wild", "rho -1", "rho 1", "pole", "kappa 0", "v0 0"],
)
def test_heston_calls_are_within_their_error_in_hard_corners(case):
    *parameters, years, strike = case
    assert_holds(price(qf.Call(strike), years, Heston(100, *parameters)), heston_call(*case))


@given(
    v0=st.floats(0.002, 0.5),
    kappa=st.floats(0.01, 10),
    theta=st.floats(0.005, 0.5),
    sigma=st.floats(0, 2),
    rho=st.floats(-1, 1),
    years=st.floats(DAY, 10),
)
def test_the_log_contract_under_heston_pays_half_the_mean_variance(
    v0, kappa, theta, sigma, rho, years
):
    variance = theta * years - (v0 - theta) * np.expm1(-kappa * years) / kappa
    found = price(qf.Log(100), years, Heston(100, v0, kappa, theta, sigma, rho))
    assert_holds(found, -variance / 2, at_most=1e-6, slack=1e-15)


def test_a_log_contract_admits_what_underflow_hides():
    found = price(qf.Log(100), 30, Heston(100, 0.04, 0.5, 0.04, 5.0, -0.1), tol=0.1)
    assert_holds(found, -0.6, at_most=0.1)


@pytest.mark.parametrize("power", [-1.5, 0.5, 2, 4])
def test_powers_under_heston_solve_the_riccati_equation(power):
    def slopes(_, state):
        b = state[1]
        return 0.06 * b, power * (power - 1) / 2 - (1.5 + 0.35 * power) * b + 0.125 * b * b

    a, b = integrate.solve_ivp(slopes, (0, 1), [0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    truth = np.exp(a + 0.04 * b + 0.02 * power - 0.03)
    assert_holds(price(lambda s: (s / 100) ** power, 1, HESTON), truth, slack=1e-12)


@pytest.mark.parametrize(
    ("vol", "intensity", "mean", "spread", "years"),
    [
        (0.2, 1, -0.1, 0.15, DAY),
        (0.2, 5, -0.1, 0.15, 30),
        (0.0, 1, -0.1, 0.15, 1),
        (0.0, 1, -0.1, 0.0, 1),
        (1e-4, 2, 0.2, 1e-3, 1),
        (0.2, 0, -0.1, 0.15, 1),
    ],
)
@mp.workdps(25)
def test_merton_is_a_poisson_sum_of_black_prices(vol, intensity, mean, spread, years):
    model, jumps = Merton(100, vol, intensity, mean, spread), mp.mpf(intensity) * years
    drift = -jumps * mp.expm1(mean + mp.mpf(spread) ** 2 / 2) - vol**2 * years / 2
    call, digital = sum(
        np.array(black(drift + n * mean, vol**2 * years + n * spread**2, 97))
        * (mp.exp(-jumps) * jumps**n / mp.factorial(n))
        for n in range(int(2 * jumps) + 40)
    )
    assert_holds(price(qf.Call(97), years, model), call)
    assert_holds(price(qf.DigitalCall(97), years, model), digital)


@pytest.mark.parametrize(("nu", "years"), [(0.5, DAY), (0.5, 0.25), (2.0, 1e-4), (2.0, 30)])
@mp.workdps(20)
def test_variance_gamma_is_black_averaged_over_the_clock(nu, years):
    model, shape = VarianceGamma(100, 0.25, nu, -0.125), mp.mpf(years) / nu
    drift = shape * mp.log(1 + nu * 0.09375)
    still = black(drift, 0, 101)

    def change(t, k):
        clock = nu * mp.exp(t)
        moved = black(drift - clock / 8, clock / 16, 101)[k] - still[k]
        return moved * mp.exp(shape * t - mp.exp(t)) / mp.gamma(shape)

    for k, payoff in enumerate([qf.Call(101), qf.DigitalCall(101)]):
        truth = still[k] + mp.quad(lambda t, k=k: change(t, k), [-45, -16, -9, -4, 0, 2, 3, 5])
        assert_holds(price(payoff, years, model), truth)


@pytest.mark.parametrize("theta", [-0.2, 0.2])
@pytest.mark.parametrize("years", [0.01, 1, 20])
def test_variance_gamma_without_vol_is_a_gamma_law(theta, years):
    clock = stats.gamma(years / 0.5, scale=0.5)
    level = clock.isf(0.05)
    strike = 100 * np.exp(years / 0.5 * np.log1p(-0.5 * theta) + theta * level)
    payoff = qf.DigitalCall(strike) if theta > 0 else qf.DigitalPut(strike)
    assert_holds(price(payoff, years, VarianceGamma(100, 0, 0.5, theta)), 0.05)


@pytest.mark.parametrize("model", MODELS)
def test_a_root_call_is_a_weighted_strip_of_digitals(model):
    # E[sqrt((S - K)+)] is the integral of P(S > K + r**2) over r > 0.
    r = np.linspace(0, 40, 801)
    truth = integrate.trapezoid(price(qf.DigitalCall(100 + r * r), 1, model).value, r)
    found = price(lambda s: np.sqrt(np.maximum(s - 100, 0)), 1, model)
    assert_holds(found, truth, slack=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        Heston(100, 0.04, 2.0, 0.04, 0.0, -0.5, rate=0.03),
        Heston(100, 0.04, 0.0, 0.04, 1e-9, -0.5, rate=0.03),
        Merton(100, 0.2, 3.0, 0.0, 0.0, rate=0.03),
        VarianceGamma(100, 0.2, 0.0, -0.1, rate=0.03),
        VarianceGamma(100, 0.2, 1e-10, -0.1, rate=0.03),
    ],
)
def test_each_model_has_the_greeks_of_black_scholes_in_its_limit(model):
    option = qf.European(qf.Call(105), 1)
    found, truth = qf.greeks(option, model), qf.greeks(option, qf.BlackScholes(100, 0.2, 0.03))
    assert found.price.value == pytest.approx(truth.price.value, rel=1e-8)
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        assert getattr(found, name) == pytest.approx(getattr(truth, name), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "years"), [(HESTON, 1), (MERTON, 1), (VarianceGamma(100, 0.2, 0.5, -0.14), DAY)]
)
def test_delta_is_the_asset_call_over_spot_even_where_the_law_is_a_spike(model, years):
    delta = qf.greeks(qf.European(qf.Call(101), years), model).delta
    assert delta == pytest.approx(price(qf.AssetCall(101), years, model).value / 100, rel=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_at_maturity_0_the_price_is_the_payoff(model):
    assert price(qf.Call([90, 100, 110]), 0, model).value.tolist() == [10, 0, 0]


def test_a_strike_beyond_the_table_is_worth_nothing():
    model = Heston(100, 0.0144, 3.9, 0.006, 10.0, -1.0)
    assert_holds(price(qf.Call(300), 0.137, model), 0, at_most=1e-40)


@pytest.mark.parametrize("model", [*MODELS, attrs.evolve(GAMMA, nu=2), attrs.evolve(MERTON, vol=0)])
def test_a_grid_keeps_the_forward(model):
    grid = qf.quantize(model.law(0.1), 50)
    assert grid.weights @ grid.points == pytest.approx(100 * np.exp(0.002), rel=1e-11)


def test_without_a_variance_parity_holds_and_grids_are_refused():
    model = Heston(100, 0.04, 0.1, 0.04, 1.0, 0.9)
    call, put = (price(payoff(120), 30, model).value for payoff in (qf.Call, qf.Put))
    assert call - put == pytest.approx(-20, abs=1e-9)
    with pytest.raises(qf.InputError, match="no finite variance"):
        qf.quantize(model.law(30), 10)
    with pytest.raises(qf.ConvergenceError):
        price(lambda s: s * s, 30, model)


def test_trades_on_one_model_and_maturity_share_a_table():
    shared_table.cache_clear()
    price(qf.Call([90, 100, 110]), 1, attrs.evolve(HESTON, spot=[[95], [105]]))
    price(qf.Log(100), 1, attrs.evolve(HESTON, rate=0.05))
    assert shared_table.cache_info().misses == 1


@pytest.mark.parametrize("model", [MERTON, GAMMA])
def test_a_compound_struck_at_0_is_its_underlying(model):
    found = qf.price(qf.Compound(qf.Call(0), 0.4, qf.Put(101), 1), model)
    assert_holds(found, price(qf.Put(101), 1, model).value, at_most=1e-6, slack=1e-10)


@pytest.mark.parametrize("model", [MERTON, GAMMA])
def test_the_square_of_an_average_follows_from_independent_increments(model):
    early, late = (price(lambda s: s * s, t, model).value * np.exp(0.03 * t) for t in (0.5, 1))
    truth = np.exp(-0.03) * (early * (1 + 2 * np.exp(0.01)) + late) / 4
    found = qf.price(qf.Asian(lambda s: s * s, 1, [0.5, 1]), model, tol=2.0)
    assert abs(found.value - truth) < 2 * found.error


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Heston(100, 0.04, 1, 0.04, 0.5, [0, -1.2]), "rho must be between -1 and 1"),
        (lambda: Heston(100, -0.04, 1, 0.04, 0.5, 0), "v0 must be"),
        (lambda: VarianceGamma(100, 0.2, 5, 0.2), "martingale"),
        (lambda: Merton(100, 0.2, 1, 50, 0.1).law(1), "too large"),
        (lambda: HESTON.law(-1), "maturity must be"),
        (lambda: HESTON.law(np.ones(2)), "not arrays"),
        (lambda: qf.price(qf.Asian(qf.Call(100), 1, [0.5, 1]), HESTON), "cannot serve"),
        (lambda: VarianceGamma(100, 0.5, 2, 0.2).path(np.ones(1)), "no finite variance"),
    ],
)
def test_what_cannot_be_priced_is_refused_with_its_cause(attempt, message):
    with pytest.raises(qf.InputError, match=message):
        attempt()


@pytest.mark.parametrize("check", checks(*MODELS), ids=str)
def test_the_models_conform(check):
    check()


@pytest.mark.parametrize(
    "check", checks(VarianceGamma(spot=100, vol=0.2, nu=0.5, theta=-0.14).law(0.1)), ids=str
)
def test_a_law_with_a_pole_conforms(check):
    check()


def test_a_plain_function_gets_the_part_of_the_mean_that_floats_do_not_reach():
    model = Heston(100, 0.04, 0.3, 0.04, 1, 0.5, rate=0.03)

    def value(function):
        return qf.price(qf.European(function, 30), model).value

    assert value(lambda s: np.maximum(s - 100, 0)) == pytest.approx(63.35943, abs=1e-5)
    curved = value(lambda s: np.maximum(s - 100, 0) + np.sqrt(s))
    assert curved - value(np.sqrt) == pytest.approx(63.35943, abs=1e-5)


@pytest.mark.parametrize("v0", [3e3, 1e4])
def test_a_variance_whose_prices_leave_the_floats_is_refused(v0):
    with pytest.raises(qf.InputError, match="range of floats"):
        qf.price(qf.European(qf.Call(100), 1), Heston(100, v0, 1.5, 0.04, 0.5, -0.7))
