"""Inductions on several assets. The battery's `several_factors` has the many cases."""

import attrs
import numpy as np
import pytest
from scipy import special, stats

import qframe as qf
from qframe.testing import checks
from tests.battery.case import find_families
from tests.battery.oracles import on_dates
from tests.battery.oracles.underlying import Legs

QUARTERS = [0.25, 0.5, 0.75, 1.0]
PAIR = qf.BlackScholes([100, 95], [0.2, 0.3], 0.05, [0.01, 0.03], 0.4)
PUT = Legs(puts=[(1, 100)])


def holds(estimate, truth):
    return abs(estimate.value - float(truth.value)) <= estimate.error + truth.error


@attrs.frozen(eq=False)
class TwoRates(qf.Model):
    """A plugin's two normal prices. With a `speed` they revert, which `increments` denies."""

    speed: float = 0.0
    log: bool = False

    def law(self, maturity):
        years = -np.expm1(-self.speed * maturity) / self.speed if self.speed else maturity
        return qf.MultivariateNormal([60, 40], np.array([[100, 30], [30, 64]]) * years)

    def discount(self, maturity):
        return np.exp(-0.08 * maturity)

    @property
    def increments(self):
        return qf.Increments(log=self.log, normal=True)


def test_a_plugins_model_of_several_assets_gets_the_lattice():
    found = qf.price(qf.Bermudan(qf.Put(100), 1, QUARTERS, "basket", [1, 1]), TwoRates(), tol=1e-4)
    assert found.method == "lattice"
    assert holds(
        found, on_dates.bermudan(on_dates.bachelier(100, 224**0.5, 0.08, 0.08), PUT, QUARTERS)
    )


@pytest.mark.parametrize(
    ("model", "fault"), [(TwoRates(speed=1), "Brownian motion"), (TwoRates(log=True), "log=True")]
)
def test_the_checks_find_false_increments(model, fault):
    def run(model):
        (check,) = (check for check in checks(model) if "joint_increments" in str(check))
        check()

    run(TwoRates())
    with pytest.raises(AssertionError, match=fault):
        run(model)


@attrs.frozen(eq=False)
class Autocall(qf.Product):
    """On the worst of the assets: called above 105, and knocked in below 75 on any date."""

    def induction(self, model):
        def rule(date, x, going_on):
            worst = x.min(axis=1)
            if date == len(QUARTERS) - 1:
                going_on[0], going_on[1] = 100, 100 - self.payoff(worst)
            going_on[0] = np.where(worst <= 75, going_on[1], going_on[0])
            return np.where(worst >= 105, 100 + 3 * (date + 1), going_on)

        return qf.Induction(model, QUARTERS, rule, regimes=2)


def test_an_autocall_on_a_worst_of_agrees_with_simulation():
    draws = np.random.default_rng(0).standard_normal((4, 200_000, 2)) @ [[1, 0.4], [0, 0.84**0.5]]
    vols = np.array([0.2, 0.3])
    moves = (np.array([0.04, 0.02]) - vols**2 / 2) / 4 + vols * draws / 2
    worst = ([100, 95] * np.exp(moves.cumsum(axis=0))).min(axis=2)
    paid = (100 - np.maximum(100 - worst[-1], 0) * (worst <= 75).any(axis=0)) * np.exp(-0.05)
    for date in reversed(range(4)):
        paid = np.where(worst[date] >= 105, (103 + 3 * date) * np.exp(-0.05 * QUARTERS[date]), paid)
    found = qf.price(Autocall(qf.Put(100), 1), PAIR, tol=2e-2)
    assert abs(found.value - paid.mean()) < found.error + 4 * paid.std() / len(paid) ** 0.5


def test_a_batch_gives_each_trade_its_own_price():
    def priced(strike, vols):
        product = qf.Bermudan(qf.Put(strike), 1, QUARTERS, on="worst_of")
        return qf.price(product, attrs.evolve(PAIR, vol=vols), tol=1e-2).value

    strikes, vols = [90, 110], [[0.2, 0.3], [0.4, 0.1]]
    assert priced(strikes, vols).tolist() == list(map(priced, strikes, vols))


def test_dates_a_minute_apart_are_priced():
    dates = [0.5, 0.5 + 2e-6, 1.0]
    found = qf.price(qf.Bermudan(qf.Put(100), 1, dates, "basket", [1, 0]), PAIR, tol=1e-3)
    apart = on_dates.bermudan(on_dates.black_scholes(100, 0.2, 0.05, 0.01), PUT, [0.5, 1.0])
    assert abs(found.value - apart.value) <= found.error + 1e-5


def test_a_large_price_that_is_never_paid_leaves_the_error_alone():
    model = qf.BlackScholes([100, 1e9], [0.2, 0.0], 0.05, 0.01, 0.0)
    found = qf.price(qf.Bermudan(qf.Put(100), 1, QUARTERS, "worst_of"), model, tol=1e-4)
    assert holds(
        found, on_dates.bermudan(on_dates.black_scholes(100, 0.2, 0.05, 0.01), PUT, QUARTERS)
    )


@pytest.mark.parametrize(("vol", "power"), [(0.6, 2), (0.6, 4), (1.0, -2), (1.0, 4)])
def test_the_error_covers_a_payoff_that_grows_faster_than_the_prices(vol, power):
    truth = np.exp(power * (power - 1) * vol**2 / 2)
    model = qf.BlackScholes([1, 1], vol, correlation=0.3)
    found = qf.price(qf.Bermudan(lambda x: x[:, 0] ** power, 1, [1]), model, tol=truth / 100)
    assert abs(found.value - truth) <= found.error


def test_the_error_covers_a_large_sum_that_is_paid_only_far_out():
    truth = 1e6 * special.ndtr(-np.log(3) / 0.2 - 0.1)
    model = qf.BlackScholes([100, 95], [0.2, 0.3], correlation=0.5)
    found = qf.price(qf.Bermudan(lambda x: 1e6 * (x[:, 0] > 300), 1, [1]), model, tol=truth / 50)
    assert abs(found.value - truth) <= found.error


@pytest.mark.parametrize("index", [15, 163])
def test_the_error_holds_where_two_passes_agree_by_chance(index):
    case = find_families()["bermudan_exchanges"].case(316227, index)
    (found,), truth = case.run(), case.truth()
    assert abs(found.value - truth.value) <= found.error


def test_a_digital_without_a_tol_gets_the_best_that_a_lattice_can_do():
    model = qf.BlackScholes([114.259, 110.744], [0.27, 0.403], 0.02, 0, 0.792)
    found = qf.price(qf.Bermudan(qf.DigitalPut(115), 0.0122, [0.0061, 0.0122], "best_of"), model)
    # It is exercised on the first date on which both prices are below the strike.
    times, vols = np.repeat([0.0061, 0.0122], 2), np.tile(model.vol, 2)
    correlation = np.tile([[1, 0.792], [0.792, 1]], (2, 2))
    cov = np.minimum.outer(times, times) * np.outer(vols, vols) * correlation
    limits = np.log(115 / np.tile(model.spot, 2)) - (0.02 - vols**2 / 2) * times
    first, second, both = (
        stats.multivariate_normal.cdf(limits[k], cov=cov[k, k], abseps=1e-6, rng=1)
        for k in (slice(2), slice(2, 4), slice(4))
    )
    truth = np.exp(-0.02 * 0.0061) * first + np.exp(-0.02 * 0.0122) * (second - both)
    assert abs(found.value - truth) <= found.error < 1e-3


def test_a_missed_tol_holds_the_best_pass():
    model = qf.BlackScholes([100, 100], 3.0, correlation=0.3)
    with pytest.raises(qf.ConvergenceError) as caught:
        qf.price(qf.Bermudan(lambda x: qf.Call(100)(x[:, 0]), 1, [0.5, 1]), model, tol=1e-6)
    best = caught.value.estimate
    assert abs(best.value - 100 * (2 * special.ndtr(1.5) - 1)) <= best.error < 0.01


@pytest.mark.parametrize("vol", [4.0, 5.0])
def test_a_price_that_is_lost_to_rounding_is_not_returned_without_a_tol(vol):
    model = qf.BlackScholes([100, 100], vol, correlation=0.3)
    with pytest.raises(qf.ConvergenceError) as caught:
        qf.price(qf.Bermudan(qf.Call(0), 1, [0.5, 1], "best_of"), model)
    best, margrabe = caught.value.estimate, 200 * special.ndtr(vol * np.sqrt(2 * (1 - 0.3)) / 2)
    assert abs(best.value - margrabe) <= best.error


def test_the_best_of_a_call_hides_nothing_but_that_of_a_spread_may():
    assert qf.OfBest(qf.Call(100)).verified
    assert not qf.OfWorst(qf.CallSpread(100, 100.01)).verified
    assert not qf.OfBest(np.sqrt).verified


@pytest.mark.parametrize(
    ("product", "model", "advice"),
    [
        (qf.American(qf.OfBest(qf.Put(100)), 1), PAIR, "Bermudan with `on`"),
        (qf.Barrier(qf.Put(100), 1, 80), PAIR, "needs one asset"),
        (qf.Barrier(qf.Put(100), 1, 80, observations=QUARTERS), PAIR, "needs one asset"),
        (qf.Bermudan(qf.Put(100), 1, QUARTERS), PAIR, "Set on to"),
        (
            qf.Bermudan(qf.Call(100), 30, [15, 30], "best_of"),
            attrs.evolve(PAIR, vol=20),
            "20% is written 0.2",
        ),
        (
            qf.Bermudan(qf.Put(100), 1, QUARTERS, "best_of"),
            qf.BlackScholes([100] * 6, 0.2, correlation=0.3),
            "QuantizationTree",
        ),
    ],
)
def test_a_refusal_says_what_to_try(product, model, advice):
    with pytest.raises(qf.InputError, match=advice):
        qf.price(product, model)
