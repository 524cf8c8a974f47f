import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import ndtr

import qframe as qf
from tests import references as ref
from tests.references import bachelier_call, black_scholes, normal_mean


@attrs.frozen
class RootCall(qf.Payoff):
    strike: float

    def __call__(self, x):
        assert x.ndim == 1
        assert np.ndim(self.strike) == 0
        return np.sqrt(np.maximum(x - self.strike, 0.0))

    @property
    def breaks(self):
        return (self.strike,)


def test_the_papers_three_products_take_at_most_200_evaluations_for_1e_10():
    for product, model, truth in (
        (qf.European(qf.Call(80), 1), qf.BlackScholes(100, 0.5, 0.1), ref.PAPER_CALL),
        (
            qf.Compound(qf.Put(6.5), 1 / 12, qf.Call(100), 0.5),
            qf.BlackScholes(100, 0.2, 0.03),
            ref.PAPER_PUT_ON_CALL,
        ),
        (
            qf.Spread(qf.Call(10), 10),
            qf.BlackScholes([100, 100], 0.5, 0.02, correlation=0.5),
            ref.PAPER_SPREAD,
        ),
    ):
        found = qf.price(product, model, tol=1e-10)
        assert abs(found.value - truth) <= 1e-10
        assert found.evaluations <= 200


@given(
    st.floats(-4, 8),
    st.floats(0.2, 4),
    st.floats(0.01, 3),
    st.floats(-0.05, 0.2),
    st.floats(1e-3, 30),
)
def test_a_european_is_black_scholes(log_spot, moneyness, vol, rate, maturity):
    spot = 10**log_spot
    for payoff, sign in (qf.Call, 1), (qf.Put, -1):
        found = qf.price(
            qf.European(payoff(spot * moneyness), maturity), qf.BlackScholes(spot, vol, rate, 0.01)
        )
        truth = black_scholes(spot, spot * moneyness, vol, rate, maturity, 0.01, sign)
        assert abs(found.value - truth) <= found.error + 2e-15 * spot
        assert found.error < 1e-11 * spot


def test_certain_prices_and_huge_variances_have_their_limits():
    payoffs = qf.Call(97), qf.DigitalCall(100), qf.DigitalPut(100), lambda x: x * x
    assert [qf.price(qf.European(p, 0), qf.BlackScholes(100, 0.2)).value for p in payoffs] == [
        3,
        0,
        0,
        1e4,
    ]
    found = qf.price(qf.European(qf.Call(100), 30), qf.BlackScholes(100, [5, 25, 200]))
    assert np.all(np.abs(found.value - 100) <= found.error)
    with pytest.raises(qf.InputError, match=r"20% is written 0\.2"):
        qf.price(qf.European(RootCall(100), 30), qf.BlackScholes(100, 25))


@given(
    st.floats(50, 150),
    st.floats(0.01, 0.9),
    st.floats(0.01, 0.9),
    st.sampled_from([-1, -0.7, 0, 0.5, 0.99, 0.9999, 1]),
    st.sampled_from([1e-5, 1e-9]),
)
def test_exchange_options_and_extremes_of_two_assets_follow_margrabe(spot, first, second, rho, tol):
    model = qf.BlackScholes([spot, 100], [first, second], 0.03, correlation=rho)
    exchange = black_scholes(
        spot, 100, max((first - second) ** 2 + 2 * (1 - rho) * first * second, 1e-30) ** 0.5, 0, 2
    )
    for product, truth in (
        (qf.Spread(qf.Call(0), 2), exchange),
        (qf.Basket(qf.Call(0), 2, [1, -1]), exchange),
        (qf.BestOf(qf.Call(0), 2), 100 + exchange),
        (qf.WorstOf(qf.Call(0), 2), spot - exchange),
    ):
        assert abs(qf.price(product, model, tol=tol).value - truth) <= tol


def test_a_narrow_window_is_found_between_perfectly_correlated_assets():
    def gap(z):
        return 100 * np.exp(0.2 * z - 0.02) - 50 * np.exp(0.35 * z - 0.06125)

    top = optimize.minimize_scalar(lambda z: -gap(z), (0, 2)).x
    strike = gap(top) - 1e-5
    low, high = (optimize.brentq(lambda z: gap(z) - strike, top, end) for end in (-5, 5))
    model = qf.BlackScholes([100, 50], [0.2, 0.35], correlation=1)
    for product in (
        qf.Spread(qf.DigitalCall(strike), 1),
        qf.Basket(qf.DigitalCall(strike), 1, [1, -1]),
    ):
        assert qf.price(product, model, tol=1e-8).value == pytest.approx(
            ndtr(high) - ndtr(low), abs=1e-7
        )


@pytest.mark.parametrize("years", [1e-4, 0.5])
def test_a_compound_on_a_straddle_has_two_exercise_boundaries(years):
    def value(z):
        spot = 100 * np.exp(0.3 * z - 0.015)
        return sum(black_scholes(spot, 100, 0.3, 0.03, years, sign=s) for s in (1, -1)) - 20

    roots = [optimize.brentq(value, 0, end) for end in (-5, 5)]
    truth = np.exp(-0.03) * normal_mean(lambda z: max(-value(z), 0), *roots, 0.05)
    for underlying in qf.Straddle(100), lambda x: abs(x - 100):
        product = qf.Compound(qf.Put(20), 1, underlying, 1 + years)
        assert qf.price(product, qf.BlackScholes(100, 0.3, 0.03), tol=1e-7).value == pytest.approx(
            truth, abs=1e-7
        )


def test_every_product_has_its_closed_form_under_bachelier():
    one, two = qf.Bachelier(100, 20, 0.05), qf.Bachelier([100, 90], [20, 10], 0.05, correlation=0.5)
    growth, times = np.exp(0.05), np.array([0.5, 1])
    exchange = bachelier_call(10 * growth, 0, 300**0.5)
    for product, model, truth in (
        (qf.European(qf.Call(97), 1), one, bachelier_call(100 * growth, 97, 20)),
        (qf.Compound(qf.Call(0), 0.4, qf.Call(97), 1), one, bachelier_call(100 * growth, 97, 20)),
        (qf.Spread(qf.Call(0), 1), two, exchange),
        (qf.Basket(qf.Call(280), 1, [1, 2]), two, bachelier_call(280 * growth, 280, 1200**0.5)),
        (qf.BestOf(qf.Call(-1e3), 1), two, 1e3 + 90 * growth + exchange),
        (qf.WorstOf(qf.Call(-1e3), 1, [2, 2]), two, 1e3 + 2 * (100 * growth - exchange)),
        (
            qf.Asian(qf.Call(97), 1, times),
            one,
            bachelier_call(100 * np.mean(growth**times), 97, 250**0.5),
        ),
    ):
        assert qf.price(product, model, tol=1e-9).value == pytest.approx(truth / growth, abs=1e-9)


ONE, THREE = (
    qf.BlackScholes(100, 0.3, 0.02),
    qf.BlackScholes([100, 90, 110], [0.2, 0.3, 0.4], 0.02, correlation=-0.2),
)


@pytest.mark.parametrize(
    "payoff",
    [qf.Butterfly(80, 120), qf.DigitalPut(95), RootCall(95), lambda x: np.sqrt(np.abs(x - 95))],
    ids=["fly", "digital", "root", "function"],
)
@pytest.mark.parametrize(
    ("build", "model", "underlying"),
    [
        (lambda p: qf.Basket(p, 1, [1, -0.5, 0.4]), THREE, lambda x: x @ [1, -0.5, 0.4]),
        (lambda p: qf.BestOf(p, 1), THREE, lambda x: x.max(axis=1)),
        (lambda p: qf.WorstOf(p, 1, [1, 2, 1]), THREE, lambda x: (x * [1, 2, 1]).min(axis=1)),
        (lambda p: qf.Asian(p, 1, np.arange(1, 9) / 8), ONE, lambda x: x.mean(axis=1)),
        (
            lambda p: qf.Asian(p, 1, np.arange(1, 9) / 8, average="geometric"),
            ONE,
            lambda x: x.prod(axis=1) ** (1 / 8),
        ),
    ],
    ids=["basket", "best", "worst", "asian", "geometric"],
)
def test_any_payoff_agrees_with_a_plain_simulation(build, model, underlying, payoff):
    z = np.random.default_rng(0).standard_normal((300_000, 8))
    if model is ONE:
        x = 100 * np.exp(np.cumsum(-0.025 / 8 + 0.3 * z / 8**0.5, axis=1))
    else:
        vol = np.array([0.2, 0.3, 0.4])
        x = [100, 90, 110] * np.exp(
            0.02 - vol**2 / 2 + vol * (z[:, :3] @ np.linalg.cholesky(1.2 * np.eye(3) - 0.2).T)
        )
    values = np.exp(-0.02) * payoff(underlying(x))
    noise = values.std() / len(values) ** 0.5
    assert abs(qf.price(build(payoff), model, tol=noise).value - values.mean()) < 4.5 * noise


def test_a_basket_without_a_monotone_direction_still_prices():
    def total(z):
        return 50 * np.exp(-0.045) * (np.exp(0.3 * z) + np.exp(-0.3 * z)) - 105

    root = optimize.brentq(total, 0, 5)
    found = qf.price(
        qf.Basket(qf.Call(105), 1, [0.5, 0.5]),
        qf.BlackScholes([100, 100], 0.3, correlation=-1),
        tol=1e-9,
    )
    assert found.value == pytest.approx(
        normal_mean(lambda z: max(total(z), 0), root, -root), abs=1e-9
    )


def test_asians_count_past_fixings_todays_price_and_repeats():
    def asian(strike, maturity, *fixings, **more):
        return qf.price(qf.Asian(qf.Call(strike), maturity, *fixings, **more), ONE).value

    assert asian(100, 0.5, [], [110, 130]) == pytest.approx(20 * np.exp(-0.01))
    assert asian(100, 0.5, [0], [144], average="geometric") == pytest.approx(20 * np.exp(-0.01))
    late = 0.5 * black_scholes(100, 95, 0.3, 0.02, 1) * np.exp(-0.02)
    assert asian(100, 2, [1, 0, 1], [110]) == pytest.approx(late)
    with pytest.raises(qf.InputError, match="fixings go on to 2, after maturity"):
        asian(100, 1, [2])


def test_large_baskets_and_asians_price_to_a_tenth_of_a_cent():
    # With equal assets the basket is near its limit, a log-normal of variance rho * vol**2.
    basket = qf.price(
        qf.Basket(qf.Call(100), 1, np.full(500, 0.002)),
        qf.BlackScholes([100] * 500, 0.3, correlation=0.5),
        tol=1e-3,
    )
    vol = np.sqrt(np.log(np.exp(0.045) * 0.998 + np.exp(0.09) * 0.002))
    assert basket.value == pytest.approx(black_scholes(100, 100, vol, 0, 1), abs=1e-3)
    # Linetsky (2004) gives 0.246416 for continuous averaging on a spot of 2.
    product = qf.Asian(qf.Call(100), 1, (np.arange(1000) + 0.5) / 1000)
    assert qf.price(product, qf.BlackScholes(100, 0.5, 0.05), tol=1e-3).value == pytest.approx(
        50 * 0.246416, abs=1e-3
    )


@pytest.mark.parametrize(
    ("product", "model", "message"),
    [
        (
            qf.Basket(qf.Call(1), 1, [1, 1]),
            THREE,
            "weights has 2 values but the model's spot has 3",
        ),
        (qf.Basket(qf.Call(1), 1, [1, 1]), qf.BlackScholes([1, 2], 0.2), "need a correlation"),
        (qf.Spread(qf.Call(1), 1), THREE, "needs two assets, but the model has 3"),
        (qf.European(qf.Call(1), 1), THREE, "needs one asset"),
        (
            qf.Asian(qf.Call(1), 1, [0.5, 1], average="geometric"),
            qf.Bachelier(1, 1),
            "positive prices",
        ),
    ],
)
def test_a_product_and_a_model_that_do_not_fit_are_refused(product, model, message):
    with pytest.raises(qf.InputError, match=message):
        qf.price(product, model)


def test_vectors_of_unequal_length_name_both_fields():
    with pytest.raises(qf.InputError, match="vol has 2 values but spot has 3"):
        qf.BlackScholes([1, 2, 3], [0.1, 0.2], correlation=0)


@pytest.mark.parametrize("payoff", [qf.Call, qf.DigitalPut, qf.PowerCall, RootCall])
@pytest.mark.parametrize("method", [None, qf.Cubature(5)], ids=["default", "cubature"])
def test_a_batch_gives_the_same_numbers_as_its_trades_one_by_one(payoff, method):
    rng = np.random.default_rng(5)
    strike, years, vol = (
        rng.uniform(5, 30, 6),
        rng.uniform(0.2, 2, 6),
        rng.uniform(0.1, 0.5, (6, 3)),
    )
    years[1], vol[2] = 0, 0
    rho, gap = np.array([0.5, 0.2, 0.1, 1, -0.45, 0.9]), np.array([1, 0.5, 1, 0, 0.01, 2])

    def trades(k):
        one, own = qf.BlackScholes(100, vol[k, 0], 0.02), payoff(strike[k])
        two, three = (
            qf.BlackScholes([100, 90, 80][:n], vol[k, :n], 0.02, correlation=rho[k]) for n in (2, 3)
        )
        yield qf.European(payoff(strike[k] + 80), years[k]), one
        yield qf.Compound(own, years[k], qf.Put(110), years[k] + gap[k]), one
        yield qf.Spread(own, years[k]), two
        yield qf.BestOf(payoff(strike[k] + 80), years[k]), two
        yield qf.Basket(own, years[k], [0.1, 0.1, 0.05]), three
        yield qf.Asian(payoff(strike[k] + 80), 2 + years[k], [1, 2]), one

    tol = None if method else 1e-3
    together = [qf.price(*trade, method=method, tol=tol) for trade in trades(slice(None))]
    for k in range(6):
        for batch, trade in zip(together, trades(k), strict=True):
            alone = qf.price(*trade, method=method, tol=tol)
            assert batch.value[k] == pytest.approx(alone.value, rel=1e-12, abs=1e-12)


def test_fields_broadcast_and_each_trade_has_its_own_tolerance():
    strikes, spots = np.array([[90.0], [110.0]]), np.array([80.0, 100.0, 120.0])
    found = qf.price(qf.European(qf.Call(strikes), 1), qf.BlackScholes(spots, 0.2))
    assert found.value == pytest.approx(black_scholes(spots, strikes, 0.2, 0, 1))
    with pytest.raises(qf.ConvergenceError, match="1 of 2 trades") as caught:
        qf.price(qf.European(qf.Call(100), 1), ONE, tol=[1e-6, 1e-20])
    assert caught.value.estimate.converged.tolist() == [True, False]
    assert qf.price(qf.European(qf.Call([]), 1), ONE).value.shape == (0,)


def test_a_percentage_typed_as_a_whole_number_gets_a_note():
    notes = qf.BlackScholes(100, vol=20, rate=5, dividend=0.5).notes()
    assert [note.split()[0] for note in notes] == ["vol", "rate"]
