"""Sparse Gauss grids, and the batches of baskets and Asians that they price."""

import numpy as np
import pytest

import qframe as qf
from qframe.integrators.sparse_rules import sparse_level

MONTHS = np.arange(1, 13) / 12


def test_three_levels_integrate_a_polynomial_of_degree_seven():
    sums, total = [], 0.0
    for level in range(4):
        rule = sparse_level(3, level)
        x, y, z = rule.points.T
        sums.append(rule.weights @ (1 + x**6 + (x * y * z) ** 2 + y**4 * z**2 + x**3 * z**4))
        total += (rule.differences @ np.concatenate(sums)).sum()
    assert total == pytest.approx(1 + 15 + 1 + 3, abs=1e-12)


@pytest.mark.parametrize("payoff", [qf.Call(90), qf.Put(80), qf.DigitalCall(103)])
def test_the_error_holds_against_a_long_sample(payoff):
    trade = qf.Asian(payoff, 1, MONTHS), qf.BlackScholes(100, 0.4, 0.03)
    found, sample = qf.price(*trade, tol=1e-3), qf.price(*trade, method=qf.QuasiMonteCarlo())
    assert found.method == "sparse_grid"
    assert abs(found.value - sample.value) <= found.error + 2 * sample.error


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize("kind", [qf.BlackScholes, qf.Black, qf.Bachelier])
def test_an_asian_in_a_batch_has_the_price_that_it_has_alone(kind, average):
    fixings = np.array([MONTHS[:6], MONTHS[:5:-1], [0, 0.2, 0.2, 0.5, 0.7, 1], [0] * 5 + [1]] * 2)
    strikes, spots, vols = np.linspace([90, 95, 0.1], [110, 105, 0.6], 8).T
    past, rate = spots[:, None] + [1, -2], qf.Curve([0.5, 1], [0.01, 0.03])

    def price(k):
        product = qf.Asian(qf.Call(strikes[k]), 1, fixings[k], past[k], average)
        return qf.price(product, kind(spots[k], vols[k], rate), tol=1e-4).value

    assert price(slice(None)) == pytest.approx([price(k) for k in range(8)], abs=1e-11)


def test_a_basket_that_bends_sharply_takes_another_method_than_its_neighbour():
    weights = np.array([[0.25] * 4, [1, 1, -1, -1]])
    model = qf.BlackScholes(100, [0.6, 0.5, 0.55, 0.6], correlation=0.7)
    both = qf.price(qf.Basket(qf.Call([100, 0]), 2, weights), model, tol=1e-2)
    alone = qf.price(qf.Basket(qf.Call(0), 2, weights[1]), model, tol=1e-2)
    assert both.method[0] == "sparse_grid" != both.method[1]
    assert both.value[1] == pytest.approx(alone.value, abs=1e-11)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize("fixings", [[1], MONTHS[::3], [[0, 1], [0.5, 1]]])
@pytest.mark.filterwarnings("ignore:.*several values of vol")
def test_a_batch_of_asians_gives_back_its_vols(fixings, average):
    product = qf.Asian(qf.Call([95, 100]), 1, fixings, [99], average)
    prices = qf.price(product, qf.BlackScholes(100, [0.2, 0.25])).value
    found = qf.implied(product, qf.BlackScholes(100, 0.3), prices)
    assert found.value == pytest.approx([0.2, 0.25], abs=1e-4)


def test_a_batch_names_the_fixing_and_the_maturity_of_the_trade_that_is_late():
    with pytest.raises(qf.InputError, match=r"go on to 2\.5, after maturity \(2\)"):
        qf.Asian(qf.Call(100), [1, 2, 5], [[0.5, 1], [1, 2.5], [4, 5]])
