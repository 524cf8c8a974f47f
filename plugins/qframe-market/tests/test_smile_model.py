import math
import warnings

import numpy as np
import pandas as pd
import pytest
from qframe_market import Smile
from scipy.optimize import brentq
from scipy.stats import norm

import qframe as qf
from qframe.testing import checks

pytestmark = pytest.mark.filterwarnings("error::qframe.QFrameWarning")

DAYS, RATE = 91, 0.03
T = DAYS / 365
# Mixtures of log-normals, as (weight, mu, sigma), with the strikes that are quoted.
MARKETS = {
    "flat": ([(1, 4.6, 0.12)], np.arange(50, 180, 2.5)),
    "crash": ([(0.85, 4.65, 0.06), (0.15, 4.4, 0.25)], np.arange(40, 150.0)),
    "two humps": ([(0.6, 4.75, 0.04), (0.4, 4.4, 0.06)], np.arange(60, 140, 2.0)),
    "wide": ([(1, 4.0, 1.0)], np.arange(10, 600, 10.0)),
    "few strikes": ([(1, 4.6, 0.18)], np.arange(70, 140, 10.0)),
}


def forward_of(parts):
    return sum(w * math.exp(mu + s * s / 2) for w, mu, s in parts)


def black(parts, strike, sign):
    total = 0
    for w, mu, s in parts:
        d = (mu - np.log(strike)) / s
        asset = math.exp(mu + s * s / 2) * norm.cdf(sign * (d + s))
        total += w * sign * (asset - strike * norm.cdf(sign * d))
    return math.exp(-RATE * T) * total


def chain(market="flat", spread=0.02, tick=0.01, seed=0):
    """Quotes around the true prices, which lie anywhere between bid and ask."""
    (parts, strikes), rng = MARKETS[market], np.random.default_rng(seed)
    columns = {"days": DAYS, "strike": strikes}
    for kind, sign in (("call", 1), ("put", -1)):
        price = black(parts, strikes, sign)
        width, place = tick + spread * price, rng.uniform(size=len(strikes))
        columns[f"{kind}_bid"] = np.maximum(np.floor((price - place * width) / tick) * tick, 0)
        columns[f"{kind}_ask"] = np.ceil((price + (1 - place) * width) / tick) * tick
    return pd.DataFrame(columns).set_index("strike", drop=False)


def inside(quotes, model):
    """For each strike, whether the quote out of the money is met."""
    years, strikes = quotes["days"].iloc[0] / 365, quotes["strike"].to_numpy()
    met = [
        (quotes[f"{kind}_bid"] <= price) & (price <= quotes[f"{kind}_ask"])
        for kind, payoff in (("put", qf.Put), ("call", qf.Call))
        for price in [qf.price(qf.European(payoff(strikes), years), model).value]
    ]
    return np.where(strikes < model.law(years).moments[0], *met)


def variance(model, years):
    law = model.law(years)
    return -2 / years * qf.expect(qf.Log(law.moments[0]), law).value


@pytest.mark.parametrize("check", checks(Smile(chain("crash"), RATE), maturity=T), ids=str)
def test_the_model_conforms(check):
    check()


@pytest.mark.parametrize(("spread", "tick"), [(0.05, 0.05), (0.01, 0.01), (0.001, 0.001)])
@pytest.mark.parametrize("market", MARKETS)
def test_a_known_law_is_recovered_from_its_quotes(market, spread, tick):
    (parts, strikes), quotes = MARKETS[market], chain(market, spread, tick)
    model, forward = Smile(quotes, RATE), forward_of(parts)
    assert inside(quotes, model).all()
    assert model.law(T).moments[0] == pytest.approx(forward, rel=spread / 8)
    cdf = sum(w * norm.cdf(np.log(strikes), mu, s) for w, mu, s in parts)
    assert model.law(T).cdf(strikes) == pytest.approx(cdf, abs=0.002 + spread / 2)
    true = 2 / T * (math.log(forward) - sum(w * mu for w, mu, _ in parts))
    assert variance(model, T) == pytest.approx(true, rel=0.01 + spread)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_unit_of_prices_does_not_matter(unit):
    scaled = (chain() * unit).assign(days=DAYS).reset_index(drop=True)
    wanted = Smile(chain(), RATE).law(T).cdf([80, 100, 120])
    got = Smile(scaled, RATE).law(T).cdf(unit * np.array([80, 100, 120]))
    assert got == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    ("strike", "prices", "note"),
    [
        (110, {"call_bid": 3, "call_ask": 1}, "crossed quotes are left out: the 110 call."),
        (110, {"call_bid": 5, "call_ask": 5.1}, "arbitrage are left out: the 110 call."),
        (90, {"put_bid": 0.1, "put_ask": 0.2}, "arbitrage are left out: the 90 put."),
        (60, {"put_bid": 70, "put_ask": 71}, "arbitrage are left out: the 60 put."),
        (100, {"put_bid": 9, "put_ask": 9.1}, "arbitrage are left out: the 100 put."),
        (80, {"call_bid": 15, "call_ask": 16}, "fails at 80,"),
    ],
)
def test_one_bad_quote_is_named_and_does_not_move_the_law(strike, prices, note):
    quotes = chain()
    quotes.loc[strike, list(prices)] = list(prices.values())
    with pytest.warns(qf.QFrameWarning):
        model = Smile(quotes, RATE)
    assert note in " ".join(model.notes())
    assert inside(chain(), model)[quotes["strike"] != strike].all()


def test_a_wrong_rate_shows_as_a_breach_of_parity():
    with pytest.warns(qf.QFrameWarning, match="parity.*Check rate"):
        Smile(chain(spread=0), 10 * RATE)


def test_quotes_that_only_a_law_with_an_atom_can_meet_are_reported():
    strikes, law = np.arange(80, 121.0), qf.Mixture([qf.Normal(100, 10), qf.Empirical([100])])
    quotes = {"days": DAYS, "strike": strikes}
    for kind, payoff in (("call", qf.Call), ("put", qf.Put)):
        price = qf.expect(payoff(strikes), law).value
        quotes |= {f"{kind}_bid": price - 1e-3, f"{kind}_ask": price + 1e-3}
    model = Smile(quotes)
    with pytest.warns(qf.QFrameWarning, match="smooth law is outside the bid and ask of the"):
        model.law(T)


def test_empty_quotes_are_passed_over():
    quotes = chain()
    quotes.loc[105:120, ["call_bid", "call_ask"]] = np.nan
    quotes.loc[:60, "put_bid"] = np.nan
    model = Smile(quotes, RATE)
    price = qf.price(qf.European(qf.Call(112.5), T), model).value
    assert price == pytest.approx(black(MARKETS["flat"][0], 112.5, 1), rel=0.05)


def test_a_maturity_must_be_within_half_a_day_of_an_expiry():
    model = Smile(pd.concat([chain(), chain().assign(days=92)]), RATE)
    assert model.law(90.51 / 365) == model.law(T) != model.law(91.51 / 365)
    with pytest.raises(qf.InputError, match=r"It quotes 91 days \(0.249315\), 92 days"):
        qf.price(qf.European(qf.Call(100), 90.4 / 365), model)


@pytest.mark.parametrize(
    "product", [qf.Asian(qf.Call(100), T, [T / 2, T]), qf.Compound(qf.Call(1), T, qf.Put(90), 1)]
)
def test_a_product_of_several_dates_is_refused(product):
    with pytest.raises(qf.InputError, match="Smile cannot serve this product"):
        qf.price(product, Smile(chain(), RATE))


def sticky_strike_call(model, strike, years):
    """Black-Scholes Greeks at the vol that the model's price implies."""
    spot, root = math.exp(-RATE * years) * model.law(years).moments[0], math.sqrt(years)
    price = qf.price(qf.European(qf.Call(strike), years), model).value

    def terms(vol):
        d1 = (math.log(spot / strike) + RATE * years) / (vol * root) + vol * root / 2
        return d1, strike * math.exp(-RATE * years) * norm.cdf(d1 - vol * root)

    vol = brentq(lambda v: spot * norm.cdf(terms(v)[0]) - terms(v)[1] - price, 0.01, 5, xtol=1e-15)
    d1, bond = terms(vol)
    return {
        "delta": norm.cdf(d1),
        "gamma": norm.pdf(d1) / (spot * vol * root),
        "vega": spot * norm.pdf(d1) * root,
        "theta": -spot * norm.pdf(d1) * vol / (2 * root) - RATE * bond,
        "rho": years * bond,
    }


# Under two humps, a move at fixed implied vols makes the density negative between them.
@pytest.mark.parametrize("market", ["crash", "two humps"])
def test_greeks_on_a_skew_are_black_and_scholes_at_each_strikes_vol(market):
    model, strikes = Smile(chain(market), RATE), [80, 110]
    found = qf.greeks(qf.European(qf.Call(strikes), T), model)
    for k, strike in enumerate(strikes):
        for name, wanted in sticky_strike_call(model, strike, T).items():
            error = found.errors[name][k]
            assert abs(getattr(found, name)[k] - wanted) <= error < 1e-4 * abs(wanted)


@pytest.mark.parametrize("method", [qf.Cubature(20), qf.MonteCarlo(100)], ids=str)
def test_a_method_that_needs_a_law_says_when_a_move_leaves_none(method):
    moved = Smile(chain("two humps"), RATE).with_parameter("spot", 110.0)
    with pytest.raises(qf.InputError, match="density is negative"):
        qf.price(qf.European(qf.Call(100), T), moved, method=method)


def test_a_flat_chain_without_an_expiry_gives_a_digital_its_closed_forms():
    ((_, mu, s),), discount = MARKETS["flat"][0], math.exp(-RATE * T)
    with pytest.warns(qf.QFrameWarning, match="names no expiry"):
        model = Smile(chain(spread=0, tick=1e-4).drop(columns="days"), RATE)
    found = qf.greeks(qf.European(qf.DigitalCall(110), T), model)
    d2, spot = (mu - math.log(110)) / s, discount * math.exp(mu + s * s / 2)
    density, price = discount * norm.pdf(d2), discount * norm.cdf(d2)
    wanted = {
        "delta": density / (spot * s),
        "gamma": -density * (d2 + s) / (spot * s) ** 2,
        "vega": -density * (d2 + s) / s * math.sqrt(T),
        "theta": RATE * price + density * ((d2 + s) / (2 * T) - RATE / s),
        "rho": T * (density / s - price),
    }
    assert {name: getattr(found, name) for name in wanted} == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.drop(columns="put_ask"), "no column 'put_ask'"),
        (lambda c: c[:0], "has no quotes"),
        (lambda c: c.assign(put_bid=-1), "row 1: put bid must be finite and not negative, got -1"),
        (
            lambda c: c.assign(days=np.nan),
            "row 1: days must be finite and not negative, got nothing",
        ),
        (lambda c: c.loc[95:102.5], "at 5 strikes or more, but there are 4"),
        (lambda c: c.assign(put_bid=np.nan, put_ask=np.nan), "both a call and a put"),
        (lambda c: c.assign(put_ask=0, call_ask=0), "both a call and a put"),
    ],
)
def test_an_unusable_chain_is_refused_with_its_cause(spoil, message):
    with pytest.raises(qf.InputError, match=message), warnings.catch_warnings(action="ignore"):
        Smile(spoil(chain()), RATE).law(T)


def test_a_book_shows_the_notes_and_refuses_only_the_rows_that_it_must(tmp_path):
    quotes = chain()
    quotes.loc[110, "call_bid"] = 50
    quotes.to_csv(tmp_path / "chain.csv", index=False)
    (book := tmp_path / "book.csv").write_text(
        "product,payoff,strike,maturity,model,chain,rate\n"
        "european,put,95,91D,smile,chain.csv,0.03\n"
        "european,put,95,1Y,smile,chain.csv,0.03\n"
    )
    result = qf.price_book(book)
    assert list(result["status"]) == ["ok", "invalid"]
    assert quotes.loc[95, "put_bid"] <= result["price"][0] <= quotes.loc[95, "put_ask"]
    assert result["message"][0].count("crossed") == 1


def test_the_published_book_passes(shared):
    path = shared / "books" / "smile.csv"
    book, prices = pd.read_csv(path), qf.price_book(path)["price"]
    assert np.all((book["bid"] <= prices) & (prices <= book["ask"]))


def test_cboes_chain_is_met_and_gives_its_vix(shared):
    path = shared / "market" / "spx_options.csv"
    model = Smile(path, 0.0038)
    table = pd.read_csv(path).rename(columns=lambda name: name.lower().replace(" ", "_"))
    for _, quotes in table.groupby("days"):
        assert inside(quotes, model).mean() >= 0.98
    near, far = (days * variance(model, days / 365) for days in (9, 37))
    assert 100 * math.sqrt(np.interp(30, [9, 37], [near, far]) / 30) == pytest.approx(61.22, abs=1)


def test_a_curve_gives_each_expiry_its_zero_rate():
    curve = qf.Curve([T / 2, T, 1], [0.01, RATE, 0.08])
    call = qf.European(qf.Call(100), T)
    on_curve, flat = (qf.price(call, Smile(chain(), rate)).value for rate in (curve, RATE))
    assert on_curve == pytest.approx(flat, abs=1e-6)
