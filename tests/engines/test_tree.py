"""The quantization tree, against formulas and quadratures that share no code with it."""

import tracemalloc

import attrs
import numpy as np
import pytest
from qframe_fourier import Merton, VarianceGamma
from scipy import integrate, optimize, stats

import qframe as qf
from qframe import studies

MODEL, PUT = qf.BlackScholes(36, 0.2, 0.06), qf.Put(40)
N = stats.norm.cdf


def tree(product, model=MODEL, size=200, **settings):
    return qf.price(product, model, method=qf.QuantizationTree(size, **settings)).value


def black_put(spot, years):
    d = (np.log(spot / 40) + 0.08 * years) / (0.2 * np.sqrt(years))
    return 40 * np.exp(-0.06 * years) * N(0.2 * np.sqrt(years) - d) - spot * N(-d)


def half_way(value, kink):
    """Today's value of `value(price)` in half a year."""
    law = stats.lognorm(0.2 * 0.5**0.5, scale=36 * np.exp(0.02))
    return np.exp(-0.03) * integrate.quad(lambda s: value(s) * law.pdf(s), 5, 150, points=[kink])[0]


BOUNDARY = optimize.brentq(lambda s: 40 - s - black_put(s, 0.5), 20, 40)
BERMUDAN = qf.Bermudan(PUT, 1, [0.5, 1])
BERMUDAN_VALUE = half_way(lambda s: max(40 - s, black_put(s, 0.5)), BOUNDARY)
KNOCK_OUT_VALUE = half_way(lambda s: black_put(s, 0.5) if s > 33 else 1.0, 33)
KNOCK_IN_VALUE = half_way(lambda s: np.exp(-0.03) if s > 33 else black_put(s, 0.5), 33)


@pytest.mark.parametrize(
    ("product", "truth"),
    [
        (BERMUDAN, BERMUDAN_VALUE),
        (qf.Barrier(PUT, 1, 33, rebate=1, observations=[0.5]), KNOCK_OUT_VALUE),
        (qf.Barrier(PUT, 1, 33, knock="in", rebate=1, observations=[0.5]), KNOCK_IN_VALUE),
    ],
)
def test_the_order_is_2(product, truth):
    study = studies.convergence(product, MODEL, reference=truth)
    assert study.summary["fitted_order"][0] == pytest.approx(2, abs=0.15)
    assert abs(study.summary["last_error"][0]) < 5e-5


def test_a_study_of_estimators_refuses_an_induction():
    with pytest.raises(qf.InputError, match="bermudan is priced by backward induction"):
        studies.estimators(BERMUDAN, MODEL)


@attrs.frozen(eq=False)
class Stated(qf.Product):
    dates: qf.Times
    rule: object

    def induction(self, model):
        return qf.Induction(model, self.dates, self.rule)


def test_the_jump_of_a_plain_rule_is_found_and_cut():
    def rule(date, x, going_on):
        return np.maximum(40 - x, 0) if date else np.where(x > 33, going_on, 1.0)

    assert tree(Stated(PUT, 1, [0.5, 1], rule)) == pytest.approx(KNOCK_OUT_VALUE, abs=1e-4)


def test_any_quantizer_serves():
    coarse = tree(BERMUDAN, size=30, quantizer=qf.Newton(power=3))
    assert coarse != tree(BERMUDAN, size=30)
    assert coarse == pytest.approx(BERMUDAN_VALUE, abs=5e-3)


@attrs.frozen(eq=False)
class Reverting(qf.Model):
    """Ornstein-Uhlenbeck, from 1 towards 0, with the stationary variance 1."""

    def law(self, maturity):
        return self.transition(0.0, maturity, 1.0)

    def transition(self, start, end, price):
        return qf.Normal(price * np.exp(start - end), np.sqrt(-np.expm1(2 * (start - end))))

    def discount(self, maturity):
        return 1.0


def test_a_strangers_transition_serves():
    deviations = np.sqrt(-np.expm1([-1.0, -2.0]))
    covariance = deviations[0] ** 2 * np.exp(-0.5)
    cov = np.diag(deviations**2) + covariance * (1 - np.eye(2))
    both_below = stats.multivariate_normal(np.exp([-0.5, -1]), cov).cdf([0.8, 0.2])
    product = qf.Barrier(qf.DigitalPut(0.2), 1, upper_barrier=0.8, observations=[0.5])
    assert tree(product, Reverting()) == pytest.approx(both_below, abs=5e-5)


@pytest.mark.parametrize(
    "model",
    [Merton(36, 0.2, 1, -0.1, 0.15, rate=0.06), VarianceGamma(36, 0.2, 0.1, 0.1, rate=0.06)],
)
def test_with_jumps_a_call_is_never_exercised_early(model):
    european = qf.price(qf.European(qf.Call(40), 1), model).value
    assert tree(qf.Bermudan(qf.Call(40), 1, [0.5, 1]), model) == pytest.approx(european, abs=3e-4)


def test_an_american_is_the_bermudan_on_its_steps_and_nears_quantlibs_value():
    american = qf.American(PUT, 1)
    assert tree(american, time_steps=2) == pytest.approx(tree(qf.Bermudan(PUT, 1, [0, 0.5, 1])))
    assert tree(american) == pytest.approx(4.486674, abs=2.5e-3)


def test_a_barrier_is_watched_between_the_steps():
    # By reflection: a driftless normal price touches a level twice as often as it ends beyond it.
    one_touch = qf.Barrier(0 * PUT, 1, lower_barrier=-1, rebate=1)
    assert tree(one_touch, qf.Bachelier(0, 2)) == pytest.approx(2 * N(-0.5), abs=2e-4)


def test_zero_vol_expiry_today_and_batches():
    assert tree(BERMUDAN, qf.BlackScholes(36, 0, 0.06)) == pytest.approx(40 * np.exp(-0.03) - 36)
    assert tree(qf.American(qf.Put([30, 40]), 0)) == pytest.approx([0, 4])


def test_it_claims_no_error_and_so_meets_no_tolerance():
    method = qf.QuantizationTree(50)
    assert qf.price(BERMUDAN, MODEL, method=method).error is None
    with pytest.raises(qf.ConvergenceError):
        qf.price(BERMUDAN, MODEL, method=method, tol=1.0)


@pytest.mark.parametrize(
    ("product", "model", "settings", "message"),
    [
        (BERMUDAN, MODEL, {"size": 10_001}, "size must be a whole number from 1 to 10,000"),
        (BERMUDAN, MODEL, {"time_steps": 0}, "steps must be a whole number"),
        (BERMUDAN, MODEL, {"quantizer": "newton"}, "quantizer must be a Quantizer"),
        (qf.American(PUT, 1), MODEL, {"size": 5000}, "transition weights; the limit"),
        (qf.Barrier(PUT, 1, 30), Reverting(), {}, "List the barrier's observations"),
        (BERMUDAN, qf.BlackScholes([1, 2], 0.2, correlation=0), {}, "takes one price"),
        (qf.European(PUT, 1), MODEL, {}, "this is one expectation"),
    ],
)
def test_what_it_cannot_serve_is_refused(product, model, settings, message):
    with pytest.raises(qf.InputError, match=message):
        tree(product, model, **settings)


def test_a_grid_too_coarse_for_its_dates_warns():
    with pytest.warns(qf.QFrameWarning, match="on 52 dates, a size under 27"):
        tree(qf.Bermudan(PUT, 1, np.arange(1, 53) / 52), size=10)


def test_memory_holds_no_grid_for_each_date():
    def peak(dates):
        tracemalloc.start()
        tree(qf.Bermudan(PUT, 1, np.arange(1, dates + 1) / dates), size=150)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    few = peak(5)[0]
    assert peak(105)[0] - few < 100 * 150 * 8


def test_a_book_names_the_engines():
    book = {
        "product": "bermudan", "payoff": "put", "strike": 40, "maturity": 1, "exercises": "0.5|1",
        "spot": 36, "vol": 0.2, "rate": 0.06,
        "method": ["galerkin", "quantization_tree"], "size": ["", 300],
    }  # fmt: skip
    table = qf.price_book(book)
    assert list(table["method"]) == book["method"]
    assert table["price"] == pytest.approx([BERMUDAN_VALUE] * 2, abs=3e-5)
