"""The Greeks of Bermudans, Americans and barriers."""

import attrs
import numpy as np
import pytest
import qframe_fourier
from scipy.stats import norm

import qframe as qf
from qframe.engines.galerkin import Galerkin
from tests.battery.oracles import induction_greeks, on_dates
from tests.battery.oracles.every_instant import AmericanPut
from tests.battery.oracles.induction_greeks import CENTRAL, NAMES
from tests.battery.oracles.underlying import Legs

VOL, RATE, YIELD = 0.25, 0.05, 0.01
PUT, AMERICAN, DATES = qf.Put(100), qf.American(qf.Put(100), 1), [0.5, 1]
BOUNDARY = 100 * float(AmericanPut(VOL, RATE, YIELD, 1).boundary(32)(1)[0])
LEGS = Legs(puts=[(1, 100)])


def market(spot=100.0):
    return qf.BlackScholes(spot, VOL, RATE, YIELD)


def assert_within_errors(risk, truths, names=NAMES, share=1e-2):
    """The errors hold, and are of use: below this `share` of the Greek, or of 1."""
    for name, truth in zip(names, truths, strict=False):
        assert abs(getattr(risk, name) - truth.value) <= risk.errors[name] + truth.error, name
        assert risk.errors[name] < share * max(abs(truth.value), 1), name


@pytest.mark.parametrize(("spot", "maturity"), [(90.009, 1), (90.9, 1), (90.09, 1e-3), (190, 1)])
@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_continuous_barrier_has_the_greeks_of_its_closed_form(spot, maturity, knock):
    product = qf.Barrier(qf.Call(88), maturity, lower_barrier=90, knock=knock)
    truths = induction_greeks.single_barrier(
        (spot, VOL, RATE, 0), YIELD, maturity, 88, 1, 90, knock
    )
    assert_within_errors(qf.greeks(product, market(spot), second_order=True), truths)


@pytest.mark.parametrize("spot", [BOUNDARY * 1.0001, BOUNDARY * 1.01, 100, 200])
def test_an_american_put_is_stable_up_to_its_boundary(spot):
    truths = induction_greeks.american_put((spot, VOL, RATE, 0), YIELD, 1, 100)
    assert_within_errors(qf.greeks(AMERICAN, market(spot), second_order=True), truths)


def test_so_is_an_american_on_the_default_engine():
    spot = BOUNDARY * 1.001
    truths = induction_greeks.american_put((spot, VOL, RATE, 0), YIELD, 1, 100)
    risk = qf.greeks(AMERICAN, market(spot), method=Galerkin(), tol=1e-3)
    assert (risk.delta, risk.gamma) == pytest.approx([x.value for x in truths[:2]], rel=0.05)
    assert_within_errors(risk, truths, NAMES[:5], share=1)


def test_where_the_side_of_the_boundary_is_in_doubt_the_errors_cover_both():
    for spot in BOUNDARY * np.array([0.9999, 1.001]):
        truths = induction_greeks.american_put((spot, VOL, RATE, 0), YIELD, 1, 100)
        risk = qf.greeks(AMERICAN, market(spot), method=Galerkin(), tol=1e-2)
        assert_within_errors(risk, truths, NAMES[:5], share=np.inf)


def test_an_american_call_agrees_with_quantlib():
    ql = pytest.importorskip("QuantLib")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()

    def value(spot=100.0, vol=VOL, rate=0.03, passed=0):
        curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.07, rate))
        vols = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), vol, days)
        )
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols)
        exercise = ql.AmericanExercise(today, today + 730 - passed)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 90), exercise)
        scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
        return option.NPV()

    risk = qf.greeks(qf.American(qf.Call(90), 2), qf.BlackScholes(100, VOL, 0.03, 0.07), tol=1e-7)
    theirs = {
        "delta": (value(100.05) - value(99.95)) / 0.1,
        "gamma": (value(100.05) - 2 * value() + value(99.95)) / 0.05**2,
        "vega": (value(vol=VOL + 1e-4) - value(vol=VOL - 1e-4)) / 2e-4,
        "rho": (value(rate=0.0301) - value(rate=0.0299)) / 2e-4,
        "theta": (value(passed=1) - value(passed=-1)) * 365 / 2,
    }
    assert {name: getattr(risk, name) for name in theirs} == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(
    ("product", "spot", "method", "delta"),
    [
        (AMERICAN, BOUNDARY * 0.9999, None, -1),
        (AMERICAN, BOUNDARY * 0.99, Galerkin(1e-2), -1),
        (qf.Bermudan(PUT, 1, [0, *DATES]), 60, None, -1),
        (qf.American(qf.Call(5), 1), 100, None, 1),
        (qf.Barrier(PUT, 1, lower_barrier=90, rebate=2), 89.999, None, 0),
        (qf.Barrier(PUT, 1, lower_barrier=90, touched=True), 100, None, 0),
    ],
)
def test_a_trade_that_ends_today_has_the_greeks_of_what_it_pays(product, spot, method, delta):
    risk = qf.greeks(product, market(spot), method=method)
    assert (risk.delta, risk.gamma, risk.vega, risk.rho, risk.theta) == (delta, 0, 0, 0, 0)


@pytest.mark.parametrize("observations", [None, [0, *DATES]])
@pytest.mark.parametrize("knock", ["out", "in"])
def test_on_a_barrier_delta_and_gamma_do_not_exist(observations, knock):
    product = qf.Barrier(qf.Call(100), 1, 90, knock=knock, observations=observations)
    with pytest.warns(qf.QFrameWarning, match="delta, gamma do not exist"):
        risk = qf.greeks(product, market(90))
    assert np.isnan([risk.delta, risk.gamma]).all()
    assert np.isfinite([risk.vega, risk.rho, risk.theta]).all()


def test_a_batch_gives_each_trade_its_own_greeks_and_price():
    strikes, years = np.array([100, 160, 90, 100]), np.array([1, 1, 2, 0.5])
    rates, yields = np.array([0.05, 0.05, 0.02, -0.01]), np.array([0, 0, 0.03, 0])
    for make in qf.American, lambda put, t: qf.Bermudan(put, t, np.multiply.outer(t, DATES)):
        trades = make(qf.Put(strikes), years), qf.BlackScholes(100, VOL, rates, yields)
        batch = qf.greeks(*trades)
        assert batch.price.value == pytest.approx(qf.price(*trades).value, abs=1e-12)
        for k in range(4):
            model = qf.BlackScholes(100, VOL, rates[k], yields[k])
            alone = qf.greeks(make(qf.Put(strikes[k]), years[k]), model)
            for name in NAMES[:5]:
                assert getattr(batch, name)[k] == pytest.approx(getattr(alone, name), abs=1e-5)


@attrs.frozen(eq=False)
class ResetBarrier(qf.Product):
    """A knock-out whose barrier is a share of today's spot, as on the day that it is struck."""

    def induction(self, model):
        def rule(date, x, going_on):
            return self.payoff(x) if date else going_on * (x > 0.9 * model.spot)

        return qf.Induction(model, [self.maturity / 2, self.maturity], rule)


def test_a_product_whose_terms_follow_the_spot_and_the_maturity_has_total_derivatives():
    def value(spot, vol, rate, passed):
        process, years = on_dates.black_scholes(spot, vol, rate, YIELD), 1 - passed
        return on_dates.barrier(process, LEGS, years, [years / 2], (0.9 * spot, np.inf)).value

    truths = induction_greeks.differenced(
        value,
        (100, VOL, RATE, 0),
        np.array([0.1, 1e-3, 1e-3, 1e-3]),
        CENTRAL,
        1e-11,
        0.01,
        NAMES[:5],
    )
    assert_within_errors(qf.greeks(ResetBarrier(PUT, 1), market()), truths)


@attrs.frozen(eq=False)
class Chooser(qf.Product):
    """At `choice` the holder picks the call or the put. The rule does not declare that kink."""

    choice: qf.Time

    def induction(self, model):
        def rule(date, x, going_on):
            if date == 0:
                return going_on.max(axis=0)
            return [self.payoff(x), qf.Put(self.payoff.strike)(x)]

        return qf.Induction(model, [self.choice, self.maturity], rule, regimes=2)


def test_the_errors_cover_the_noise_of_searching_a_plain_rule_for_its_kinks():
    """A chooser is a call, and a put on the discounted strike that expires at the choice."""
    spot, vol, rate, choice = 100, 0.25, 0.03, 0.4

    def d1(years):
        return (rate + vol**2 * years / 2) / (vol * np.sqrt(years))

    vega = spot * (norm.pdf(d1(1)) + norm.pdf(d1(choice)) * np.sqrt(choice))
    exercised = norm.cdf(d1(1) - vol) - norm.cdf(vol * np.sqrt(choice) - d1(choice))
    risk = qf.greeks(Chooser(qf.Call(spot), 1, choice), qf.BlackScholes(spot, vol, rate))
    assert abs(risk.vega - vega) <= risk.errors["vega"] < 1e-4
    assert abs(risk.rho - spot * np.exp(-rate) * exercised) <= risk.errors["rho"] < 1e-4


def test_a_bermudan_under_jumps():
    def value(spot, vol, rate, passed):
        process = on_dates.merton(spot, vol, 0.5, -0.1, 0.15, rate)
        return on_dates.bermudan(process, LEGS, [time - passed for time in DATES]).value

    truths = induction_greeks.differenced(
        value,
        (100, VOL, RATE, 0),
        np.array([0.1, 1e-3, 1e-3, 1e-3]),
        CENTRAL,
        1e-10,
        0.01,
        NAMES[:2],
    )
    model = qframe_fourier.Merton(100, VOL, 0.5, -0.1, 0.15, rate=RATE)
    assert_within_errors(qf.greeks(qf.Bermudan(PUT, 1, DATES), model, tol=1e-2), truths)


@attrs.frozen
class Outside(qf.Engine):
    """Has no `neighbourhood`."""

    def solve(self, induction):
        return Galerkin(1e-8).solve(induction)


@pytest.mark.parametrize("engine", [Outside(), qf.QuantizationTree(20)])
def test_any_engine_gives_its_own_price_and_greeks_that_hold(engine):
    product = qf.Barrier(qf.Call(88), 1, lower_barrier=90)
    truths = induction_greeks.single_barrier((100, VOL, RATE, 0), YIELD, 1, 88, 1, 90, "out")
    risk = qf.greeks(product, market(), method=engine)
    assert risk.price.value == qf.price(product, market(), method=engine).value
    assert_within_errors(risk, truths, NAMES[:5])


@pytest.mark.parametrize(
    ("product", "vol"),
    [
        (qf.American(PUT, 0), VOL),
        (qf.Barrier(PUT, 0, lower_barrier=90), VOL),
        (qf.Bermudan(PUT, 1, [0, 1]), 0.0),
    ],
)
def test_on_a_known_path_there_is_no_delta_or_gamma_at_the_strike(product, vol):
    with pytest.warns(qf.QFrameWarning, match="delta, gamma"):
        risk = qf.greeks(product, qf.BlackScholes(100, vol, RATE))
    assert np.isnan([risk.delta, risk.gamma]).all()


def test_on_a_barrier_there_is_no_sensitivity_to_its_level():
    product = qf.Barrier(qf.Call(100), 1, lower_barrier=[100, 101], rebate=1)
    with pytest.warns(qf.QFrameWarning, match="lower_barrier"):
        risk = qf.greeks(product, market(), fields=["lower_barrier", "rebate"])
    np.testing.assert_array_equal(risk.sensitivities["lower_barrier"], [np.nan, 0])
    assert risk.sensitivities["rebate"] == pytest.approx([1, 1])


def test_theta_leaves_a_dividend_that_is_due_today_where_it_is():
    call = qf.European(qf.Call(100), 1)
    stock = qf.BlackScholes(100, VOL, RATE, YIELD, dividend_times=[0], dividend_amounts=[2])
    risk, ex_dividend = qf.greeks(call, stock), qf.greeks(call, market(98))
    assert abs(risk.theta - ex_dividend.theta) <= risk.errors["theta"] < 1e-3


def test_a_date_that_cannot_move_alone_or_is_on_a_dividend_has_no_sensitivity():
    stock = qf.BlackScholes(100, VOL, RATE, dividend_times=[0.5], dividend_amounts=[5])
    with pytest.warns(qf.QFrameWarning, match="maturity, dividend_times"):
        risk = qf.greeks(
            qf.Bermudan(qf.Call(95), 1, DATES), stock, fields=["maturity", "dividend_times"]
        )
    assert np.isnan(np.hstack(list(risk.sensitivities.values()))).all()


def test_an_americans_rho_holds_at_a_loose_tol_with_a_yield_just_above_the_rate():
    spot, vol, rate, dividend, maturity = 86.193552, 0.083921, 0.086332, 0.088431, 1.619959
    up, down = (
        float(AmericanPut(vol, rate + h, dividend, maturity).value(spot, 100).value)
        for h in (1e-5, -1e-5)
    )
    model = qf.BlackScholes(spot, vol, rate, dividend)
    risk = qf.greeks(qf.American(PUT, maturity), model, tol=1e-2)
    assert abs(risk.rho - (up - down) / 2e-5) <= risk.errors["rho"] < 0.1
