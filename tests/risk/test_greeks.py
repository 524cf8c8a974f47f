import attrs
import mpmath as mp
import numpy as np
import pytest

import qframe as qf
from tests.references import paper_basket


def _european(digital, spot, strike, vol, rate, dividend, years):
    d1 = (mp.log(spot / strike) + (rate - dividend + vol**2 / 2) * years) / vol / mp.sqrt(years)
    cash = mp.exp(-rate * years) * mp.ncdf(d1 - vol * mp.sqrt(years))
    return cash if digital else spot * mp.exp(-dividend * years) * mp.ncdf(d1) - strike * cash


def _derivative(function, point, k, order=1):
    with mp.workdps(40):
        point = [mp.mpf(x) for x in point]
        return float(mp.diff(lambda x: function(*point[:k], x, *point[k + 1 :]), point[k], order))


@pytest.mark.parametrize("payoff", [qf.Call, qf.DigitalCall])
@pytest.mark.parametrize(
    ("spot", "moneyness", "years"),
    [(100, 1.1, 1), (1e-4, 0.97, 1), (100, 1, 1 / 365), (1e-4, 1.01, 1 / 365), (1e8, 1.5, 10)],
)
def test_greeks_match_closed_forms(payoff, spot, moneyness, years):
    product, model = (
        qf.European(payoff(spot * moneyness), years),
        qf.BlackScholes(spot, 0.25, 0.03, 0.01),
    )
    found = qf.greeks(product, model, fields=["strike", "dividend"])
    point = payoff is qf.DigitalCall, spot, spot * moneyness, 0.25, 0.03, 0.01, years
    ours = (
        found.delta,
        found.gamma,
        found.vega,
        -found.theta,
        found.rho,
        *found.sensitivities.values(),
    )
    exact = [_derivative(_european, point, *k) for k in ([1], [1, 2], [3], [6], [4], [2], [5])]
    assert ours == pytest.approx(exact, rel=1e-6, abs=0)


def test_an_exchange_option_has_margrabes_greeks_for_each_asset():
    def margrabe(first, second, vol1, vol2, rho, years):
        return _european(
            False, first, second, mp.sqrt(vol1**2 + vol2**2 - 2 * rho * vol1 * vol2), 0, 0, years
        )

    model, point = (
        qf.BlackScholes([100, 90], [0.2, 0.3], 0.05, correlation=0.4),
        (100, 90, 0.2, 0.3, 0.4, 2),
    )
    found = qf.greeks(qf.Spread(qf.Call(0), 2), model, fields=["correlation"])
    ours = *found.delta, *found.gamma, *found.vega, found.sensitivities["correlation"], -found.theta
    exact = [
        _derivative(margrabe, point, *k) for k in ([0], [1], [0, 2], [1, 2], [2], [3], [4], [5])
    ]
    assert ours == pytest.approx(exact, rel=1e-6)
    assert found.rho == pytest.approx(0, abs=1e-8)


def test_a_compound_has_quantlibs_greeks():
    # From QuantLib 1.44's AnalyticCompoundOptionEngine, with maturities of 90 and 180 days in 360.
    found = qf.greeks(
        qf.Compound(qf.Call(50), 0.25, qf.Call(520), 0.5), qf.BlackScholes(500, 0.35, 0.08, 0.03)
    )
    assert (found.delta, found.gamma, found.vega, found.theta) == pytest.approx(
        (0.3219477, 0.003821726, 106.5185, -65.1613), rel=1e-4
    )


@pytest.mark.parametrize(
    "trade",
    [
        paper_basket(7),
        (qf.Basket(qf.Call(100), 1, [1 / 8] * 8), qf.BlackScholes([100] * 8, 0.3, correlation=0.5)),
    ],
    ids=["paper", "equal"],
)
def test_a_baskets_deltas_and_gammas_barely_move_between_seeds(trade):
    first, second = (qf.greeks(*trade, seed=seed) for seed in (0, 1))
    assert np.all(first.delta != second.delta)
    assert first.delta == pytest.approx(second.delta, rel=0.01)
    assert first.gamma == pytest.approx(second.gamma, rel=0.01)
    # A price is homogeneous in the spots and the strike.
    risk, strike = qf.greeks(*trade, fields="strike"), trade[0].payoff.strike
    euler = 100 * risk.delta.sum() + strike * risk.sensitivities["strike"]
    allowed = 100 * risk.errors["delta"].sum() + strike * risk.errors["strike"] + risk.price.error
    assert abs(euler - risk.price.value) <= allowed < 0.1


def test_a_batch_has_the_greeks_of_its_trades_even_at_the_end_of_a_range():
    vols = np.array([0.0, 0.2, 0.4])
    together = qf.greeks(qf.European(qf.Call(90), [1, 2, 0]), qf.BlackScholes(100, vols, 0.02))
    for k, years in enumerate([1, 2, 0]):
        alone = qf.greeks(qf.European(qf.Call(90), years), qf.BlackScholes(100, vols[k], 0.02))
        for name in "delta", "gamma", "vega", "theta", "rho":
            assert getattr(together, name)[k] == pytest.approx(getattr(alone, name), abs=1e-7)


@attrs.frozen
class Drifting(qf.Model):
    spot: float
    theta: float

    def law(self, maturity):
        return qf.Normal(self.spot + self.theta * maturity, maturity**0.5)

    def discount(self, maturity):
        return 1.0


@attrs.frozen
class Geared(qf.Product):
    gearing: float

    def expectation(self, model):
        return qf.Expectation(
            self.gearing * self.payoff, model.law(self.maturity), model.discount(self.maturity)
        )


def test_a_plugins_classes_have_greeks_and_a_field_named_theta_is_kept_apart():
    found = qf.greeks(
        Geared(qf.Call(0), 2, gearing=3), Drifting(100, 0.5), fields=["theta", "gearing"]
    )
    assert (found.delta, found.theta, found.vega, found.rho) == (
        pytest.approx(3),
        pytest.approx(-1.5),
        None,
        None,
    )
    assert found.sensitivities == pytest.approx({"theta": 6, "gearing": 101})
    with pytest.raises(qf.InputError, match="Did you mean 'gearing'"):
        qf.greeks(Geared(qf.Call(0), 2, gearing=3), Drifting(100, 0.5), fields=["gering"])
    with pytest.raises(qf.InputError, match="Drifting cannot serve this product"):
        qf.price(qf.Asian(qf.Call(0), 1, [0.5, 1]), Drifting(100, 0.5))


@attrs.frozen
class OneExpiry(qf.Model):
    def law(self, maturity):
        return qf.Normal(100, 5)

    def discount(self, maturity):
        return np.exp(-0.05 * maturity)


def test_a_model_whose_law_ignores_maturity_has_no_theta():
    assert qf.greeks(qf.European(qf.Call([95, 100]), 0.1), OneExpiry()).theta is None


def test_a_field_is_found_inside_a_multiple_and_an_ambiguous_one_is_refused():
    model = qf.BlackScholes(100, 0.2)
    risk = qf.greeks(qf.European(2 * qf.Call(100), 1), model, fields=["factor", "strike"])
    digital = qf.Normal().cdf(-0.1)
    assert risk.sensitivities["factor"] == pytest.approx(100 * (1 - 2 * digital))
    assert risk.sensitivities["strike"] == pytest.approx(-2 * digital)
    with pytest.raises(qf.InputError, match="2 terms"):
        qf.greeks(qf.European(qf.Call(90) - qf.Put(80), 1), model, fields=["strike"])
