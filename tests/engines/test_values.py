"""The default engine against closed forms, and against recursions that share no code with it."""

import math

import attrs
import numpy as np
import pytest
from qframe_fourier import Merton, VarianceGamma

import qframe as qf
from tests.battery.oracles import every_instant, on_dates
from tests.battery.oracles.underlying import Legs, Truth
from tests.battery.outside_models import Displaced, OrnsteinUhlenbeck

INF, QUARTERS = math.inf, [0.25, 0.5, 0.75, 1]
PUT, CALL = Legs(puts=[(1, 100)]), Legs(calls=[(1, 100)])
MODEL, PROCESS = (
    qf.BlackScholes(100, 0.25, 0.05, 0.02),
    on_dates.black_scholes(100, 0.25, 0.05, 0.02),
)


@attrs.frozen(eq=False)
class OwnLogNormal(qf.Univariate):
    """It holds an array of means, as `transition` asks, but does not declare `batched`."""

    mean: qf.Real = attrs.field(converter=qf.array_like)
    std: float
    support = 0.0, INF

    def pdf(self, x):
        return qf.Normal().pdf(self.to_normal(x)) / (self.std * x)

    def from_normal(self, z):
        return np.exp(float(self.mean) + self.std * z)

    def to_normal(self, x):
        return (np.log(x) - float(self.mean)) / self.std


class NotBatched(qf.Model):
    """`MODEL`, through laws that are not `batched`."""

    def law(self, maturity):
        return self.transition(0.0, maturity, 100.0) if maturity else qf.Normal(100, 0)

    def transition(self, start, end, price):
        drift, std = (0.03 - 0.25**2 / 2) * (end - start), 0.25 * np.sqrt(end - start)
        return OwnLogNormal(np.log(price) + drift, std)

    def discount(self, maturity):
        return math.exp(-0.05 * maturity)


class TwoVols(qf.Model):
    """Normal prices without a drift. The vol is 10 until 0.4, and then 30."""

    increments = qf.Increments(log=False, normal=True)

    def changes(self, maturity):
        return np.array([0.4] if maturity > 0.4 else [])

    def transition(self, start, end, price):
        return qf.Normal(price, two_vols_std(start, end))

    def law(self, maturity):
        return self.transition(0.0, maturity, 100.0)

    def discount(self, maturity):
        return math.exp(-0.05 * maturity)


def two_vols_std(start, end):
    return math.sqrt(900 * (end - start) - 800 * (min(end, 0.4) - min(start, 0.4)))


MODELS = {
    "vol_that_changes": (
        TwoVols(),
        on_dates.Gaussian(100, lambda start, end: (1, 0, two_vols_std(start, end)), 0.05),
    ),
    "black_scholes": (MODEL, PROCESS),
    "bachelier": (qf.Bachelier(100, 20, 0.04, 0.04), on_dates.bachelier(100, 20, 0.04, 0.04)),
    "bachelier_with_carry": (qf.Bachelier(100, 20, 0.08), on_dates.bachelier(100, 20, 0.08)),
    "merton": (
        Merton(100, 0.2, 1, -0.1, 0.15, rate=0.05),
        on_dates.merton(100, 0.2, 1, -0.1, 0.15, 0.05),
    ),
    "variance_gamma": (
        VarianceGamma(100, 0.2, 0.2, -0.14, rate=0.05),
        on_dates.variance_gamma(100, 0.2, 0.2, -0.14, 0.05),
    ),
    "ornstein_uhlenbeck": (
        OrnsteinUhlenbeck(100, 110, 2, 30, 0.03),
        on_dates.ornstein_uhlenbeck(100, 110, 2, 30, 0.03),
    ),
    "displaced": (
        Displaced(100, 0.15, 0.05, 0, 60),
        on_dates.black_scholes(100, 0.15, 0.05, 0, 60),
    ),
    "law_not_batched": (NotBatched(), PROCESS),
}


def check(product, model, truth, tol=1e-6):
    truth = truth if isinstance(truth, Truth) else Truth(truth, 1e-12)
    estimate = qf.price(product, model, tol=tol)
    assert truth.error < tol / 10
    assert abs(estimate.value - float(truth.value)) <= estimate.error + truth.error
    assert estimate.error <= tol


def test_the_oracles_give_published_values():
    """Longstaff and Schwartz's first put, recomputed, and a barrier of Haug (1998, p. 72)."""
    process, put = on_dates.black_scholes(36, 0.2, 0.06), Legs(puts=[(1, 40)])
    no_jumps, dates = on_dates.merton(36, 0.2, 0, 0, 0.1, 0.06), np.arange(1, 51) / 50
    for route in process, attrs.evolve(no_jumps, terms=256):
        assert on_dates.bermudan(route, put, dates).value == pytest.approx(4.4778111, abs=1e-7)
    american = every_instant.AmericanPut(0.2, 0.06, 0, 1).value(36, 40)
    assert american.value == pytest.approx(4.4866744, abs=1e-7)
    process, call = on_dates.black_scholes(100, 0.25, 0.08, 0.04), Legs(calls=[(1, 90)])
    barrier = every_instant.barrier(process, call, 0.5, (95, INF), rebate=3)
    assert float(barrier.value) == pytest.approx(9.0246, abs=5e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_bermudan_under_each_kind_of_model(name):
    model, process = MODELS[name]
    truth = on_dates.bermudan(process, PUT, QUARTERS)
    check(qf.Bermudan(qf.Put(100), 1, QUARTERS), model, truth, 1e-4)


@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("name", MODELS)
def test_a_double_barrier_on_dates_under_each_kind_of_model(name, knock):
    (model, process), dates = MODELS[name], [0.3, 0.55, 0.8]
    truth = on_dates.barrier(process, CALL, 1, dates, (90, 125), knock, 2)
    check(qf.Barrier(qf.Call(100), 1, 90, 125, knock, 2, dates), model, truth, 1e-3)


@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("name", ["black_scholes", "bachelier"])
@pytest.mark.parametrize(
    "levels", [(85, None), (None, 120), (85, 120), (99.999, None), (94, 106), (99.9, 100.1)]
)
def test_a_continuous_barrier_with_a_rebate(levels, name, knock):
    (model, process), corridor = MODELS[name], (levels[0] or -INF, levels[1] or INF)
    truth = every_instant.barrier(process, CALL, 0.5, corridor, knock, 3)
    check(qf.Barrier(qf.Call(100), 0.5, *levels, knock, 3), model, truth)


def test_a_continuous_barrier_under_a_vol_that_changes():
    """Without a drift or a rebate, only the total variance counts."""
    model, process = MODELS["vol_that_changes"]
    truth = every_instant.barrier(process, CALL, 1, (92, 140))
    check(qf.Barrier(qf.Call(100), 1, 92, 140), model, truth)


def test_a_continuous_barrier_under_a_model_without_increments():
    model, process = MODELS["displaced"]
    truth = every_instant.barrier(process, CALL, 0.5, (85, INF))
    check(qf.Barrier(qf.Call(100), 0.5, lower_barrier=85), model, truth, 2e-2)


@pytest.mark.parametrize(
    ("payoff", "legs", "corridor", "most"),
    [
        (qf.DigitalPut(90), Legs(), (90, INF), 1),
        (qf.CallSpread(95, 110), Legs(calls=[(1, 95)]), (-INF, 110), 15),
    ],
)
def test_an_american_that_is_exercised_at_a_break_of_its_payoff(payoff, legs, corridor, most):
    truth = every_instant.barrier(
        on_dates.black_scholes(100, 0.3, 0.03), legs, 0.25, corridor, "out", most
    )
    check(qf.American(payoff, 0.25), qf.BlackScholes(100, 0.3, 0.03), truth, 5e-3)


def test_an_american_under_a_model_without_increments():
    truth = every_instant.AmericanPut(0.15, 0.05, 0, 0.5).value(160, 160)
    check(qf.American(qf.Put(100), 0.5), MODELS["displaced"][0], truth, 1e-2)


def test_a_narrow_double_barrier_on_dates():
    truth = on_dates.barrier(PROCESS, Legs(1e6), 1, [0.5, 1], (99.9, 100.1))
    check(qf.Barrier(lambda s: 1e6 + 0 * s, 1, 99.9, 100.1, observations=[0.5, 1]), MODEL, truth)


@pytest.mark.parametrize(
    ("function", "legs"),
    [
        (lambda s: 50.0 * ((s > 104) & (s < 104.2)), Legs(digitals=[(50, 104), (-50, 104.2)])),
        (
            lambda s: max(0.25 - abs(s - 93), 0) * 40,
            Legs(calls=[(40, 92.75), (-80, 93), (40, 93.25)]),
        ),
        (lambda s: s - 110, Legs(-10, calls=[(1, 100)], puts=[(-1, 100)])),
    ],
    ids=["narrow_range", "narrow_tent", "forward"],
)
def test_a_plain_function(function, legs):
    check(qf.Bermudan(function, 1, QUARTERS), MODEL, on_dates.bermudan(PROCESS, legs, QUARTERS))
    truth = every_instant.barrier(PROCESS, legs, 1, (85, INF))
    check(qf.Barrier(function, 1, lower_barrier=85), MODEL, truth)


@pytest.mark.parametrize(
    "dates",
    [[0, 0.01, 0.4, 0.43, 1], [1 / 8760, 1], [0.5, 0.5001, 1], [0.9999, 1], [1]],
    ids=str,
)
def test_uneven_dates(dates):
    check(qf.Bermudan(qf.Put(100), 1, dates), MODEL, on_dates.bermudan(PROCESS, PUT, dates), 1e-5)
    truth = on_dates.barrier(PROCESS, CALL, 1, dates, (99.5, INF))
    check(qf.Barrier(qf.Call(100), 1, 99.5, observations=dates), MODEL, truth, 1e-5)


@pytest.mark.parametrize("gap", [1e-7, 1e-8, 1e-12])
def test_a_second_exercise_a_moment_later_adds_nothing(gap):
    """Waiting gains at most the carry of the strike and the spot over the gap."""
    truth = on_dates.bermudan(PROCESS, PUT, [0.5, 1]) + Truth(0, 5 * gap)
    check(qf.Bermudan(qf.Put(100), 1, [0.5, 0.5 + gap, 1]), MODEL, truth, 1e-5)


@pytest.mark.parametrize("gap", [1e-7, 1e-8])
def test_a_second_observation_a_moment_later_moves_the_barrier(gap):
    """The lesser of two prices so close is on average lower by the deviation over `sqrt(2π)`."""
    moved = 95 * math.exp(0.25 * math.sqrt(gap / (2 * math.pi)))
    truth = on_dates.barrier(PROCESS, CALL, 1, [0.5], (moved, INF)) + Truth(0, 5 * gap)
    check(qf.Barrier(qf.Call(100), 1, 95, observations=[0.5, 0.5 + gap]), MODEL, truth, 1e-5)


@pytest.mark.parametrize("spot", [20, 45, 70, 100])
def test_negative_rates_give_a_put_two_exercise_boundaries(spot):
    fields, dates = (spot, 0.1, -0.02, -0.05), np.arange(9) / 4
    truth = on_dates.bermudan(on_dates.black_scholes(*fields), PUT, dates)
    assert (abs(truth.value - (100 - spot)) < 1e-9) == (spot in (45, 70))
    check(qf.Bermudan(qf.Put(100), 2, dates), qf.BlackScholes(*fields), truth)


def test_a_bermudan_call_without_dividends_is_european_under_jumps():
    model = VarianceGamma(70, 0.32, 0.32, -0.15, rate=0.05)
    truth = on_dates.bermudan(
        on_dates.variance_gamma(70, 0.32, 0.32, -0.15, 0.05), Legs(calls=[(1, 30)]), [2.5]
    )
    check(qf.Bermudan(qf.Call(30), 2.5, np.arange(1, 11) / 4), model, truth, 1e-3)


def test_a_spot_on_the_barrier_has_touched_it_if_today_counts():
    european = on_dates.bermudan(PROCESS, CALL, [1])
    for level in {"lower_barrier": 100}, {"upper_barrier": 100}:
        for dates in None, [0, 0.5]:
            terms = level | {"rebate": 3, "observations": dates}
            check(qf.Barrier(qf.Call(100), 1, **terms), MODEL, 3)
            check(qf.Barrier(qf.Call(100), 1, knock="in", **terms), MODEL, european)
    later = on_dates.barrier(PROCESS, CALL, 1, [0.5], (100, INF))
    check(qf.Barrier(qf.Call(100), 1, 100, observations=[0.5]), MODEL, later)


@pytest.mark.parametrize("dates", [None, QUARTERS])
def test_a_barrier_that_was_touched(dates):
    terms = {"lower_barrier": 80, "rebate": 3, "observations": dates, "touched": True}
    check(qf.Barrier(qf.Put(100), 1, **terms), MODEL, 0)
    european = on_dates.bermudan(PROCESS, PUT, [1])
    check(qf.Barrier(qf.Put(100), 1, knock="in", **terms), MODEL, european)


@pytest.mark.parametrize("name", MODELS)
def test_expiry_today(name):
    model, put = MODELS[name][0], qf.Put(110)
    check(qf.American(put, 0), model, 10)
    check(qf.Bermudan(put, 0, [0]), model, 10)
    check(qf.Barrier(put, 0, 90, rebate=2), model, 10)
    check(qf.Barrier(put, 0, 90, knock="in", rebate=2), model, 2)
    check(qf.Barrier(put, 0, 100, rebate=2), model, 2)


def test_zero_vol():
    model = qf.BlackScholes(100, 0, rate=0.1, dividend=0.05)

    def gain(time):
        return 100 * math.exp(-0.05 * time) - 80 * math.exp(-0.1 * time)

    check(qf.American(qf.Call(80), 20), model, gain(math.log(1.6) / 0.05))
    check(qf.Bermudan(qf.Call(80), 20, [5, 10, 20]), model, gain(10))
    check(qf.Barrier(qf.Call(80), 5, upper_barrier=110, rebate=3), model, 3 / 1.1**2)
    check(qf.Barrier(qf.Call(80), 5, None, 110, "out", 3, [1, 3]), model, 3 * math.exp(-0.3))
    check(qf.Barrier(qf.Call(80), 5, None, 110, "in", 3), model, gain(5))
    check(qf.Barrier(qf.Call(80), 1, None, 110, "in", 3), model, 3 * math.exp(-0.1))


@pytest.mark.parametrize("today", [[], [0]])
def test_ageing_brings_future_dates_closer_and_keeps_today(today):
    for years in 0.1, -0.1:
        dates = [*today, 0.5 - years, 1 - years]
        bermudan = qf.Bermudan(qf.Put(100), 1, [*today, 0.5, 1]).aged(years)
        barrier = qf.Barrier(qf.Put(100), 1, 80, observations=[*today, 0.5, 1]).aged(years)
        assert list(bermudan.exercises) == list(barrier.observations) == dates
        for product in qf.American(qf.Put(100), 1), qf.Barrier(qf.Put(100), 1, 80):
            assert product.aged(years).maturity == bermudan.maturity == dates[-1]


@pytest.mark.parametrize("today", [[], [0]])
def test_theta_is_the_change_in_the_true_price(today):
    def slope(truth):
        later, earlier = (truth([*today, 0.5 - h, 1 - h]).value for h in (1e-4, -1e-4))
        return pytest.approx(float(later - earlier) / 2e-4, abs=1e-3)

    dates = [*today, 0.5, 1]
    theta = qf.greeks(qf.Bermudan(qf.Put(100), 1, dates), MODEL).theta
    assert theta == slope(lambda aged: on_dates.bermudan(PROCESS, PUT, aged))
    theta = qf.greeks(qf.Barrier(qf.Put(100), 1, 80, observations=dates), MODEL).theta
    assert theta == slope(lambda aged: on_dates.barrier(PROCESS, PUT, aged[-1], aged, (80, INF)))


def test_coarse_meshes_do_not_agree_by_chance_on_a_value_that_jumps():
    # The error of a mesh swings with the barrier's place in its cell, so many places are tried.
    dates, barriers = np.arange(1, 13) / 12, np.linspace(70, 98, 1500)
    product = qf.Barrier(qf.Put(110), 1, lower_barrier=barriers, observations=dates)
    coarse, fine = (qf.price(product, MODEL, tol=tol) for tol in (1e-2, 1e-8))
    assert np.all(np.abs(coarse.value - fine.value) <= coarse.error)
    truth = on_dates.barrier(PROCESS, Legs(puts=[(1, 110)]), 1, dates, (70, INF))
    assert fine.value[0] == pytest.approx(float(truth.value), abs=1e-8)


def test_a_bermudan_that_can_be_negative_is_given_up_between_legs_that_are_far_apart():
    # The value is that of a plain convolution on 800,000 even log prices.
    legs = Legs(calls=[(0.1174, 275.99055)], puts=[(0.3767, 47.288885), (-0.3252, 59.575519)])
    dates, market = 0.02942 * np.arange(1, 13), (86.16, 0.6531, -0.03608, -0.01038)
    priced = qf.price(qf.Bermudan(lambda s: legs(s), dates[-1], dates), qf.BlackScholes(*market))
    oracle = on_dates.bermudan(on_dates.black_scholes(*market), legs, dates)
    assert float(oracle.value) == pytest.approx(0.00173226052, abs=1e-10)
    assert abs(priced.value - 0.00173226052) <= priced.error + 1e-10
