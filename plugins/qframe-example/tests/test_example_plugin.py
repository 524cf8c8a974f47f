import math

import numpy as np
import pytest
from qframe_example import (
    Antithetic,
    Companding,
    Hermite,
    JohnsonSU,
    Outperformance,
    PowerPut,
    Quadpack,
    Trinomial,
)
from scipy import stats

import qframe as qf
from qframe.testing import checks

OBJECTS = [
    JohnsonSU(1, 2, -0.4),
    Companding(),
    PowerPut(90),
    Quadpack(),
    Antithetic(2000),
    Hermite(),
    Trinomial(),
]
MODEL = qf.BlackScholes(spot=100, vol=0.2, rate=0.05)
CALL, CALL_PRICE = qf.European(qf.Call(100), 1), 10.450583572185565  # By Black and Scholes.


@pytest.mark.parametrize("check", checks(*OBJECTS), ids=str)
def test_the_classes_conform(check):
    check()


def test_the_law_is_scipys_johnson_su():
    x, same = np.linspace(-9, 9, 7), stats.johnsonsu(0.4 / 0.5, 1 / 0.5, 1, 2)
    assert JohnsonSU(1, 2, -0.4, 0.5).pdf(x) == pytest.approx(same.pdf(x))


def test_companding_nears_zadors_limit():
    grid = qf.quantize(qf.Normal(), 1000, quantizer=Companding())
    assert 1000**2 * grid.distortion == pytest.approx(math.pi * math.sqrt(3) / 2, rel=0.005)


def test_the_holder_constant_gives_the_cubature_a_true_bound():
    found = qf.expect(PowerPut(1, 1.5), qf.Uniform(0, 2), method=qf.Cubature(100))
    assert found.error_kind == "bound"
    assert found.lower <= 0.2 <= found.upper


def test_quadpack_meets_the_tolerance_of_the_call():
    found = qf.price(CALL, MODEL, method=Quadpack(), tol=1e-10)
    assert abs(found.value - CALL_PRICE) <= found.error <= 1e-10


def test_quadpack_gives_no_value_for_an_infinite_expectation():
    with pytest.raises(qf.ConvergenceError):
        qf.expect(lambda x: np.exp(x * x / 2), qf.Normal(), method=Quadpack())


@pytest.mark.parametrize(
    "method", [Antithetic(20_000), qf.MonteCarlo(20_000, controls=[Hermite()])]
)
def test_the_samplers_beat_plain_monte_carlo(method):
    found, plain = (qf.price(CALL, MODEL, method=one) for one in (method, qf.MonteCarlo(20_000)))
    assert abs(found.value - CALL_PRICE) <= 2 * found.error < 1.6 * plain.error


def test_a_sample_that_saw_nothing_claims_no_error():
    assert qf.expect(qf.Call(9), qf.Normal(), method=Antithetic(1000)).error is None


def test_bad_fields_are_named():
    with pytest.raises(qf.InputError, match="power must be above 1"):
        PowerPut(100, 3)
    with pytest.raises(qf.InputError, match="samples must be a whole number"):
        Antithetic(10)


def test_a_book_finds_the_classes_by_name():
    book = {
        "product": "european", "payoff": "power_put", "strike": 100, "power": 2, "maturity": 1,
        "model": "bachelier", "spot": 100, "vol": 10,
        "method": ["", "quadpack", "antithetic", "monte_carlo", "cubature"],
        "controls": ["", "", "", "hermite", ""],
        "quantizer": ["", "", "", "", "companding"],
        "size": ["", "", "", "", 500],
    }  # fmt: skip
    prices = qf.price_book(book)["price"]
    assert prices[:2] == pytest.approx([50, 50], abs=1e-6)  # Half the variance.
    assert prices[2:] == pytest.approx([50, 50, 50], rel=0.02)


@pytest.mark.parametrize("check", checks(Outperformance(qf.Call(0), 1, [100, 99, 98])), ids=str)
def test_the_product_conforms(check):
    check()


def test_outperformance_of_one_peer_is_margrabes_exchange_option():
    model = qf.BlackScholes([100, 50], [0.3, 0.4], rate=0.05, correlation=0)
    value = qf.price(Outperformance(qf.Call(0), 1, [100, 50]), model, tol=1e-10).value
    assert value == pytest.approx(2 * qf.Normal().cdf(0.25) - 1, abs=1e-10)


def test_outperformance_of_several_peers_takes_the_fast_route():
    model = qf.BlackScholes([102, 48, 75], [0.3, 0.25, 0.2], rate=0.03, correlation=0.6)
    estimate = qf.price(Outperformance(qf.Call(0), 1, [100, 50, 75]), model, tol=1e-6)
    assert (estimate.method, estimate.evaluations < 1000) == ("product_grid", True)


def test_a_book_prices_an_american_on_the_lattice():
    book = {
        "product": "american", "payoff": "put", "strike": 40, "maturity": 1, "spot": 36,
        "vol": [0.2, 0], "rate": 0.06, "method": "trinomial", "size": 1000,
    }  # fmt: skip
    # The first is QuantLib's. With no vol the put is exercised today.
    assert qf.price_book(book)["price"] == pytest.approx([4.486674, 4], abs=1e-3)
