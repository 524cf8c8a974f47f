"""A stranger's product or payoff, with the same declarations, takes the built-in's route."""

import attrs
import numpy as np
import pytest
from scipy.special import ndtr

import qframe as qf


@attrs.frozen(eq=False)
class MyBasket(qf.Product):
    batched = True
    weights: qf.Vector

    def expectation(self, model):
        payoff = qf.OfSum(self.payoff, self.weights)
        return qf.Expectation(payoff, model.law(self.maturity), model.discount(self.maturity))


@attrs.frozen(eq=False)
class MyWorstOf(MyBasket):
    def expectation(self, model):
        payoff = qf.OfWorst(self.payoff, self.weights)
        return qf.Expectation(payoff, model.law(self.maturity), model.discount(self.maturity))


@attrs.frozen(eq=False)
class Delegating(MyBasket):
    def expectation(self, model):
        return qf.Basket(self.payoff, self.maturity, self.weights).expectation(model)


@attrs.frozen(eq=False)
class Geared(MyBasket):
    def expectation(self, model):
        inner = super().expectation(model)
        return qf.Expectation(3 * inner.payoff - 1, inner.law, inner.discount)


WEIGHTS = np.array([0.3, 0.3, 0.4])
MODEL = qf.BlackScholes([100, 90, 110], [0.2, 0.3, 0.25], 0.03, correlation=0.5)
FORWARDS = np.array([100, 90, 110]) * np.exp(0.03)
TWINS = [(MyBasket, qf.Basket), (Delegating, qf.Basket), (MyWorstOf, qf.WorstOf)]
METHODS = [
    None,
    qf.Cubature(12),
    qf.MonteCarlo(4096),
    qf.QuasiMonteCarlo(4096),
    qf.MonteCarlo(4096, [qf.KnownMean(lambda x: x[:, 0], FORWARDS[0])]),
    qf.MonteCarlo(4096, [qf.FrozenCoordinates(point=FORWARDS)]),
    qf.QuasiMonteCarlo(4096, [qf.Coordinates(), qf.MainDirection()]),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("mine", "built_in"), TWINS)
def test_a_strangers_product_gives_the_very_estimate(mine, built_in, method):
    first, second = (
        qf.price(kind(qf.Call(30), 1, WEIGHTS), MODEL, method=method) for kind in (mine, built_in)
    )
    assert first == second


@pytest.mark.parametrize(("mine", "built_in"), TWINS)
def test_a_strangers_product_has_the_very_greeks_and_batches(mine, built_in):
    first, second = (
        qf.greeks(kind(qf.Call([25, 35]), 1, WEIGHTS), MODEL, tol=1e-2) for kind in (mine, built_in)
    )
    assert first.price == second.price
    assert np.array_equal(first.gamma, second.gamma)
    assert np.array_equal(first.theta, second.theta)


def test_sums_and_affine_images_keep_the_route():
    law, call = MODEL.law(1), qf.OfSum(qf.Call(100), WEIGHTS)
    alone = qf.expect(call, law)
    doubled = qf.expect(2 * call, law)
    assert (doubled.value, doubled.evaluations) == (2 * alone.value, alone.evaluations)
    # By put-call parity, this is a constant.
    parity = qf.expect(5 + (call - qf.OfSum(qf.Put(100), WEIGHTS)) / 2, law, tol=1e-6)
    assert parity.value == pytest.approx(5 + (FORWARDS @ WEIGHTS - 100) / 2, abs=1e-6)
    assert parity.method == alone.method == "product_grid"
    assert parity.evaluations < 5 * alone.evaluations


def test_terms_that_condition_differently_are_solved_apart():
    law = qf.MultivariateNormal([1, 2], [[1, 0.5], [0.5, 2]])
    payoff = qf.OfSum(qf.Call(3), [1, 1]) + 2 * qf.OfSum(qf.Call(-1), [1, -1]) + 1
    exact = (2 + 2 * 2**0.5) / (2 * np.pi) ** 0.5 + 1  # Bachelier's formula at the money.
    found = qf.expect(payoff, law)
    assert (found.value, found.error_kind) == (pytest.approx(exact, rel=1e-14), "exact")
    mixed = qf.expect(payoff + (lambda x: x[:, 0] > 1), law, tol=1e-3)
    assert (mixed.value, mixed.error_kind) == (pytest.approx(exact + 0.5, abs=1e-3), "confidence")


def test_a_multiple_of_a_basket_has_its_gammas_on_common_points():
    model = qf.BlackScholes([100] * 7, 0.3, correlation=0.5)
    plain, geared = (
        qf.greeks(kind(qf.Call(100), 1, [1 / 7] * 7), model) for kind in (MyBasket, Geared)
    )
    assert geared.price.evaluations == plain.price.evaluations
    assert geared.gamma == pytest.approx(3 * plain.gamma, rel=1e-6)


def test_a_batch_whose_trades_need_different_routes_gives_each_its_own_price():
    weights = np.array([[1, 1], [1, -1], [-1, 1], [0, 0], [1, 1], [1, -1]])
    correlations = np.array([0.3, 0.3, 0.999, 0.3, -1, 0.3])
    vols = np.array([[0.2, 0.3]] * 5 + [[0, 0]])

    def price(k):
        model = qf.BlackScholes([100, 95], vols[k], correlation=correlations[k, None, None])
        return qf.price(MyBasket(qf.Put(4) + qf.Call(190), 1, weights[k]), model, tol=1e-9).value

    assert price(slice(None)) == pytest.approx([price(k) for k in range(6)], abs=1e-12)


def test_a_law_is_given_for_a_batch_with_and_without_vol():
    law = qf.BlackScholes(100.1, [0, 0.2]).law(1)
    above, below = (qf.expect(kind(100.1), law).value for kind in (qf.DigitalCall, qf.DigitalPut))
    assert above == pytest.approx([0, ndtr(-0.1)])
    assert below == pytest.approx([0, ndtr(0.1)])


@pytest.mark.parametrize("product", ["spread", "basket", "compound"])
def test_evaluations_count_the_points_of_inner_integrals(product):
    seen = []

    def root_call(x):
        seen.append(len(x))
        return np.sqrt(np.maximum(x - 5, 0))

    pair = qf.BlackScholes([100, 95], [0.2, 0.3], correlation=0.5)
    trade = {
        "spread": (qf.Spread(root_call, 1), pair),
        "basket": (qf.Basket(root_call, 1, [0.03, 0.02]), pair),
        "compound": (qf.Compound(qf.Call(0.3), 0.5, root_call, 1), qf.BlackScholes(5, 0.2)),
    }[product]
    assert qf.price(*trade, tol=1e-6).evaluations == pytest.approx(sum(seen), rel=0.01)
