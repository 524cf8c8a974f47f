import math
import pickle

import numpy as np
import pandas as pd
import pytest
from qframe_market import Historical
from scipy.stats import norm

import qframe as qf
from qframe.testing import checks

pytestmark = pytest.mark.filterwarnings("error::qframe.QFrameWarning")


def history(days=300):
    returns = np.random.default_rng(1).multivariate_normal([0, 0], [[4, 1], [1, 2]], days) / 100
    dates = pd.bdate_range("2024-01-01", periods=days, name="date")
    return pd.DataFrame([100, 50] * np.exp(returns.cumsum(axis=0)), dates, ["A", "B"])


def log_returns(closes):
    return np.log(closes).diff().dropna()


@pytest.mark.parametrize(
    "check", checks(Historical(history(), rate=0.03), Historical(history(), "B")), ids=str
)
def test_the_model_conforms(check):
    check()


def test_real_index_histories_give_what_pandas_computes():
    sp500, nasdaq = (
        pytest.importorskip(f"arch.data.{name}").load() for name in ("sp500", "nasdaq")
    )
    closes = pd.DataFrame({"SPX": sp500["Close"], "NASDAQ": nasdaq["Close"]})
    model, returns = Historical(closes, ["NASDAQ", "SPX"], 504), log_returns(closes)[-504:]
    assert model.parameter("spot") == pytest.approx(closes.iloc[-1, ::-1].to_numpy())
    cov = 252 * returns.cov().to_numpy()[::-1, ::-1]
    assert model.law(1.0).gaussian_form.cov == pytest.approx(cov, rel=1e-12)


def test_price_and_greeks_of_one_asset_are_black_and_scholes():
    closes = history()["A"]
    spot, vol = closes.iloc[-1], log_returns(closes)[-100:].std() * math.sqrt(252)
    found = qf.greeks(qf.European(qf.Call(spot), 1), Historical(history(), "A", 100, 0.03))
    d1 = 0.03 / vol + vol / 2
    bond = spot * math.exp(-0.03) * norm.cdf(d1 - vol)
    assert found.price.value == pytest.approx(spot * norm.cdf(d1) - bond)
    assert found.delta == pytest.approx(norm.cdf(d1))
    assert found.gamma == pytest.approx(norm.pdf(d1) / spot / vol)
    assert found.vega == pytest.approx(spot * norm.pdf(d1))
    assert found.theta == pytest.approx(-spot * norm.pdf(d1) * vol / 2 - 0.03 * bond)
    assert found.rho == pytest.approx(bond)
    assert all(found.errors[name] < 1e-6 for name in ("delta", "gamma", "vega", "theta", "rho"))


def test_greeks_of_an_exchange_are_margrabes_for_each_trade_of_a_batch():
    closes, times = history(), np.array([1.0, 4.0])
    (a, b), returns = closes.iloc[-1], log_returns(closes)[-252:]
    deviation = (returns["A"] - returns["B"]).std() * np.sqrt(252 * times)
    d1 = math.log(a / b) / deviation + deviation / 2
    model = Historical(closes, rate=[0.0, 0.05])
    found = qf.greeks(qf.Spread(qf.Call(0), times), model, fields=["correlation"])
    assert found.delta == pytest.approx(np.c_[norm.cdf(d1), -norm.cdf(d1 - deviation)], abs=1e-6)
    slope = -a * norm.pdf(d1) * 252 * times * returns.std().prod() / deviation
    assert found.sensitivities["correlation"] == pytest.approx(slope, rel=1e-4)


def test_a_gap_is_reported_and_its_returns_are_left_out():
    closes = history()
    closes.loc["2024-12-02", "B"] = np.nan
    with pytest.warns(qf.QFrameWarning, match="no close for B on 2024-12-02") as caught:
        model = Historical(closes, window=100)
    assert caught[0].filename == __file__
    wanted = log_returns(closes)[-100:].std() * math.sqrt(252)
    assert model.parameter("vol") == pytest.approx(wanted.to_numpy())
    assert not Historical(closes, "A").notes()
    assert not Historical(closes, window=20).notes()


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda c: c.drop(c.index[200:220]), "no rows between 2024-10-04 and 2024-11-04"),
        (lambda c: c.assign(B=c["B"][:-1]), "spot of B is its close of 2025-02-20, not of"),
        (lambda c: c.assign(B=c["B"] / (1 + (c.index > "2025"))), r"B moves -\d\d% on 2025-01-02"),
        (lambda c: c.assign(B=7.0), "close of B never moves"),
    ],
)
def test_doubtful_data_is_reported_and_still_prices(spoil, note):
    with pytest.warns(qf.QFrameWarning) as caught:
        model = Historical(spoil(history()))
    assert [str(warning.message) for warning in caught] == model.notes()
    assert pd.Series(model.notes()).str.contains(note).any()
    total = qf.price(qf.Basket(qf.Call(0), 1, [1, 1]), model).value
    assert total == pytest.approx(spoil(history()).ffill().iloc[-1].sum())


@pytest.mark.parametrize(
    ("spoil", "fields", "message"),
    [
        (lambda c: c.assign(B=c["B"][200:]), {}, "252 daily returns, but B has 99.*at most 99"),
        (lambda c: c.assign(A=c["A"][20:], B=c["B"][:-30]), {}, "gaps of A, B leave 249"),
        (lambda c: c.assign(B=c["B"].where(c.index != "2025-01-02", 0)), {}, "row 264: B closes"),
        (lambda c: c[::5], {"window": 20}, "7 days apart"),
        (lambda c: c[:0], {}, "A has 0"),
        (lambda c: c.reset_index(drop=True), {}, "needs dates"),
        (lambda c: pd.concat([c, c[-1:]]), {}, "is repeated"),
        (lambda c: c, {"assets": ["A", "BB"]}, "no column 'BB'. Did you mean 'B'"),
        (lambda c: c, {"assets": "date"}, "holds dates"),
        (lambda c: c, {"window": 1}, "window must be a whole number"),
        (lambda c: "absent.csv", {}, "absent.csv: cannot be read"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(spoil, fields, message):
    with pytest.raises(qf.InputError, match=message):
        Historical(spoil(history()), **fields)


def test_a_european_spreadsheet_with_the_newest_row_first_reads_alike(tmp_path):
    path = tmp_path / "closes.csv"
    history()[::-1].to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16")
    assert Historical(path).parameter("vol") == pytest.approx(
        Historical(history()).parameter("vol")
    )


def test_a_changed_file_is_read_again_and_an_earlier_model_keeps_its_data(tmp_path):
    history().to_csv(path := tmp_path / "closes.csv")
    before = pickle.dumps(Historical(path, "A"))
    history(301).to_csv(path)
    assert Historical(path, "A").parameter("spot") == pytest.approx(history(301)["A"].iloc[-1])
    assert pickle.loads(before).parameter("spot") == pytest.approx(history()["A"].iloc[-1])


def test_a_book_finds_the_history_beside_it_and_shows_a_gap_once(tmp_path):
    closes = history()
    closes.loc["2024-12-02", "B"] = np.nan
    closes.to_csv(tmp_path / "closes.csv")
    (book := tmp_path / "book.csv").write_text(
        "product,payoff,strike,maturity,model,history,assets\n"
        "european,call,0,1,historical,closes.csv,A\n"
        "european,call,0,1,historical,closes.csv,B\n"
    )
    result = qf.price_book(book, greeks=True)
    assert result["price"] == pytest.approx(closes.iloc[-1].to_numpy())
    assert result["delta"] == pytest.approx([1, 1])
    assert [message.count("2024-12-02") for message in result["message"]] == [0, 1]


def test_the_published_book_passes(shared):
    path = shared / "books" / "historical.csv"
    book, result = pd.read_csv(path), qf.price_book(path)
    assert list(result["status"]) == ["ok"] * len(book)
    assert np.all(np.abs(result["price"] - book["expected"]) <= book["tol"])


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize(
    "save",
    [
        lambda closes, path: closes.reset_index().to_csv(path),
        lambda closes, path: closes.reset_index().to_json(path, orient="records"),
        lambda closes, path: closes.to_json(path),
        lambda closes, path: closes.to_json(path, date_format="iso"),
    ],
)
def test_a_history_as_pandas_saves_it_has_its_own_assets_and_no_others(save, tmp_path):
    save(closes := history(), tmp_path / "closes")
    spot = Historical(tmp_path / "closes").parameter("spot")
    assert spot == pytest.approx(closes.iloc[-1].to_numpy())


def test_the_rate_may_be_a_curve():
    curve = qf.Curve([0.5, 2], [0.02, 0.05])
    model, put = Historical(history(), "B", rate=curve), qf.Bermudan(qf.Put(50), 1, [0.4, 1])
    same = qf.BlackScholes(model.parameter("spot"), model.parameter("vol"), curve)
    found, expected = (qf.greeks(put, each, tol=1e-5) for each in (model, same))
    for name in ("rho", "theta"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-3)
    assert found.price.value == pytest.approx(expected.price.value, abs=2e-5)
