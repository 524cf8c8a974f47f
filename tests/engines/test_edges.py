"""Prices on a barrier, paths that are certain or nearly so, and rules that switch in odd ways."""

import math

import attrs
import numpy as np
import pytest
from qframe_fourier import Merton
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import qframe as qf
from tests.engines.test_user_rules import DATES, MODEL, Stated

METHODS = pytest.mark.parametrize(
    "method", [None, qf.QuantizationTree(30)], ids=["default", "tree"]
)


@attrs.frozen
class Reverting(qf.Model):
    """Its `law(0)` rebuilds today's price with rounding, and it has no `spot`."""

    start: float

    def transition(self, start, end, price):
        kept = np.exp(-2 * (end - start))
        return qf.Normal(35 + (price - 35) * kept, 6 * np.sqrt(1 - kept**2))

    def law(self, maturity):
        return self.transition(0, maturity, self.start)

    def discount(self, maturity):
        return np.exp(-0.03 * maturity)


@attrs.frozen
class WithSpot(Reverting):
    def parameter(self, name):
        return self.start if name == "spot" else None


@METHODS
@pytest.mark.parametrize("model", [Reverting, WithSpot])
@pytest.mark.parametrize("side", ["lower_barrier", "upper_barrier"])
@pytest.mark.parametrize(("spot", "dates"), [(10.1, [0, 1]), (7.3, [0, 1]), (10.1, [0])])
def test_a_spot_on_the_barrier_touches_it(method, model, side, spot, dates):
    option = qf.Barrier(qf.Call(5), dates[-1], rebate=2, observations=dates, **{side: spot})
    assert qf.price(option, model(spot), method=method).value == 2


def test_a_spot_just_beside_the_barrier_does_not():
    option = qf.Barrier(qf.Call(5), 0, np.nextafter(10.1, 0), rebate=2)
    assert qf.price(option, WithSpot(10.1)).value == pytest.approx(5.1)


@METHODS
@pytest.mark.parametrize("spot", [100, 10.1, 7, 0.3, 4321])
def test_a_certain_price_stays_on_its_barrier_or_strike(method, spot):
    def value(product, **fields):
        return qf.price(product, qf.BlackScholes(spot, 0, **fields), method=method).value

    for side in "lower_barrier", "upper_barrier":
        terms = {"rebate": 2, "observations": [0.5, 1]}
        assert value(qf.Barrier(qf.Call(0.1), 1, **terms, **{side: spot})) == 2
        grown = qf.Barrier(
            qf.Call(0.1), 1, rebate=2, observations=[1], **{side: spot * math.exp(0.05)}
        )
        assert value(grown, rate=0.05) == pytest.approx(2 * math.exp(-0.05))
    for payoff in qf.DigitalCall(spot), qf.DigitalPut(spot), lambda x: 1.0 * (x > spot):
        european = qf.price(qf.European(payoff, 1), qf.BlackScholes(spot, 0)).value
        assert value(qf.Bermudan(payoff, 1, [1])) == european


@METHODS
def test_a_price_that_is_certain_at_first_stays_on_its_barrier(method):
    model = qf.BlackScholes(100, qf.Curve([0.5, 1], [0, 0.2]))
    option = qf.Barrier(qf.Call(50), 1, None, 100, rebate=2, observations=[0.25, 1])
    assert qf.price(option, model, method=method).value == pytest.approx(2, abs=1e-9)


@pytest.mark.parametrize("vol", [1e-4, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 0])
def test_a_rebate_under_a_tiny_vol(vol):
    """The discounted price is a martingale, so 1 paid at 110 is worth 100 / 110."""
    option = qf.Barrier(qf.Call(100), 3, upper_barrier=110, rebate=1)
    found = qf.price(option, qf.BlackScholes(100, vol, 0.05))
    assert abs(found.value - 100 / 110) <= found.error < 1e-6


@pytest.mark.parametrize("vol", [1e-9, 1e-5, 1e-4])
def test_an_american_on_a_nearly_certain_path(vol):
    """It is exercised long before maturity, so it is worth the perpetual put (Merton, 1973)."""
    drift = 0.02 - 0.08 - vol**2 / 2
    power = -2 * 0.02 / (math.sqrt(drift**2 + 2 * 0.02 * vol**2) - drift)
    boundary = 100 * power / (power - 1)
    found = qf.price(qf.American(qf.Put(100), 30), qf.BlackScholes(90, vol, 0.02, 0.08))
    assert abs(found.value - (100 - boundary) * (90 / boundary) ** power) <= found.error < 1e-3


@pytest.mark.parametrize("model", [Merton(100, 0.2, 1, -0.1, 0.15), Reverting(100)])
def test_a_barrier_that_is_hit_today_is_not_watched(model):
    out = qf.price(qf.Barrier(qf.Call(30), 1, [100, 105], rebate=[2, 3]), model)
    assert (out.value.tolist(), out.error.tolist()) == ([2, 3], [0, 0])
    knocked_in = qf.price(qf.Barrier(qf.Call(30), 1, 100, knock="in", rebate=2), model, tol=1e-5)
    european = qf.price(qf.European(qf.Call(30), 1), model, tol=1e-7)
    assert knocked_in.value == pytest.approx(european.value, abs=1e-5)


@pytest.mark.parametrize("observations", [None, [0.5, 1]])
@pytest.mark.parametrize("knock", ["in", "out"])
def test_a_batch_mixes_single_and_double_barriers(observations, knock):
    def value(lower, upper):
        option = qf.Barrier(qf.Call(100), 1, lower, upper, knock, 1.0, observations)
        return qf.price(option, MODEL, tol=1e-7).value

    alone = [value(80, 120), value(80, None), value(None, 130), value(100, None)]
    together = value([80, 80, -math.inf, 100], [120, math.inf, 130, math.inf])
    assert together == pytest.approx(alone, abs=2e-7)


def test_a_payoff_beyond_the_meshes_is_not_said_to_be_exactly_worthless():
    model = qf.BlackScholes(100, 0.25)
    found = qf.price(qf.Bermudan(qf.Put(70), 0.0215, [0.0215]), model)
    assert abs(found.value - qf.price(qf.European(qf.Put(70), 0.0215), model).value) <= found.error


SWITCHES = {
    "partial exercise": lambda x, g: 0.3 * np.maximum(100 - x, g) + 0.7 * g,
    "a slight haircut": lambda x, g: np.where(g > 10, 10 + 0.99 * (g - 10), g),
    "a bonus": lambda x, g: g + 3 * (g > 10),
    "a bonus in a band": lambda x, g: g + 0.01 * ((g > 10) & (g < 14)),
}


def half_year_put(x):
    d = (np.log(x / 100) + 0.03 / 2) / (0.25 * 0.5**0.5) + 0.25 * 0.5**0.5 / 2
    return 100 * math.exp(-0.025) * norm.cdf(0.25 * 0.5**0.5 - d) - x * math.exp(-0.01) * norm.cdf(
        -d
    )


def with_switch(switch, dates=(0.5, 1)):
    def rule(date, x, going_on):
        return np.maximum(100 - x, 0) if date == len(dates) - 1 else switch(x, going_on)

    return Stated(qf.Put(100), 1, dates, rule, {})


EXERCISED_BELOW = brentq(lambda x: half_year_put(x) - (100 - x), 50, 100)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("name", SWITCHES)
def test_any_switch_in_the_value_of_going_on_is_found(name, tol):
    mean, std = math.log(100) + (0.03 - 0.25**2 / 2) / 2, 0.25 * 0.5**0.5

    def integrand(log):
        x = math.exp(log)
        return SWITCHES[name](x, half_year_put(x)) * math.exp(-(((log - mean) / std) ** 2) / 2)

    cuts = [brentq(lambda x, g=g: half_year_put(x) - g, 50, 150) for g in (10, 14)]
    total = quad(
        integrand, 2, 7, points=np.log([EXERCISED_BELOW, *cuts]), epsabs=1e-12, epsrel=1e-12
    )[0]
    found = qf.price(with_switch(SWITCHES[name]), MODEL, tol=tol)
    assert (
        abs(found.value - total * math.exp(-0.025) / (std * math.sqrt(2 * math.pi))) <= found.error
    )


def test_partial_exercise_each_quarter():
    """The reference is an independent induction by Fourier transform."""
    found = qf.price(with_switch(SWITCHES["partial exercise"], DATES), MODEL)
    assert found.value == pytest.approx(8.324485, abs=2e-6)


def test_a_staircase_too_fine_to_follow_shows_in_the_error():
    """Rounding down to a cent costs half a cent on average, where the value is well above one."""
    found = qf.price(with_switch(lambda x, g: np.floor(100 * (g + x)) / 100), MODEL, tol=0.5)
    put = qf.price(qf.European(qf.Put(100), 1), MODEL).value
    assert (
        abs(found.value - (put + 100 * math.exp(-0.01) - 0.005 * math.exp(-0.025))) <= found.error
    )


def test_the_boundary_of_a_switch_is_found_or_refused():
    (curve,) = qf.exercise_boundary(with_switch(SWITCHES["partial exercise"]), MODEL).curves
    assert (curve.exercised, curve.prices[0]) == ("below", pytest.approx(EXERCISED_BELOW, abs=1e-3))
    with pytest.raises(qf.InputError, match="subclass of Rule, with margins"):
        qf.exercise_boundary(with_switch(SWITCHES["a bonus"]), MODEL)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda date, x, going_on: going_on[1], "IndexError on date .*regimes=1"),
        (lambda date, x, going_on: [a + b for a, b in [going_on]], "unpack.*regimes=1"),
        (lambda date, x, going_on: None, "returned None"),
        (lambda date, x, going_on: [None], "returned None"),
    ],
)
def test_slips_in_a_rule(rule, words):
    with pytest.raises(qf.InputError, match=words):
        qf.price(Stated(qf.Put(100), 1, DATES, rule, {}), MODEL)


def test_a_median_that_underflows_is_not_taken_for_a_certain_path():
    with pytest.raises(qf.InputError, match="range of floats"):
        qf.price(qf.American(qf.CallSpread(110, 120), 1), qf.BlackScholes(100, 40, 0.03))


def test_a_trade_that_pays_in_a_narrow_range_gets_an_ordinary_aim_without_a_tol():
    """At each whole normal score this one pays nothing, but its size is not 0."""
    knock_out = qf.Barrier(qf.Put(100), 1, lower_barrier=80)
    model = Merton(100, 0.2, 1, -0.1, 0.15, rate=0.03)
    default, asked = qf.price(knock_out, model), qf.price(knock_out, model, tol=1e-3)
    assert default.evaluations <= asked.evaluations
    # From 2e7 exact paths with a Brownian bridge between the jumps, give or take 1.2e-3.
    assert default.value == pytest.approx(1.1649, abs=default.error + 1.2e-3)
