"""Baskets with weights of both signs, against a quadrature that conditions on another draw."""

import numpy as np
import pytest
from scipy.special import ndtr

import qframe as qf

RATE = 0.03


def reference(strike, years, weights, vols, correlation, digital=False, nodes=601):
    """Black's formula for one of three assets of spot 100, on an even grid over the other two."""
    forwards = 100 * np.exp(RATE * years) * np.array(weights)
    cov = np.array(correlation) * np.outer(vols, vols) * years
    order = np.argsort(np.abs(forwards) / np.sqrt(np.diag(np.linalg.inv(cov))))
    forwards, factor = forwards[order], np.linalg.cholesky(cov[np.ix_(order, order)])
    slopes, sigma, sign = factor[:, :2], factor[2, 2], np.sign(forwards[2])

    line = np.linspace(-1, 1, nodes) * (7 + np.abs(slopes).max())
    z = np.stack(np.meshgrid(line, line), axis=-1)
    terms = forwards * np.exp(z @ slopes.T - (slopes**2).sum(axis=1) / 2)
    rest = sign * (strike - terms[..., 0] - terms[..., 1])
    d2 = np.log(np.abs(terms[..., 2]) / np.maximum(rest, 1e-200)) / sigma - sigma / 2
    call = terms[..., 2] * ndtr(sign * (d2 + sigma)) - sign * rest * ndtr(sign * d2)
    masses = np.exp(-(line**2) / 2) / np.exp(-(line**2) / 2).sum()
    return np.exp(-RATE * years) * masses @ (ndtr(sign * d2) if digital else call) @ masses


def price(strike, years, weights, vols, correlation, digital=False, **request):
    product = qf.Basket((qf.DigitalCall if digital else qf.Call)(strike), years, weights)
    model = qf.BlackScholes(100, vols, RATE, correlation=correlation)
    return qf.price(product, model, **request)


CLOSE = 126.1, 3, [1, 1, -0.3], [0.1, 0.2, 0.5], 0.95 + 0.05 * np.eye(3)
WILD = (
    -147,
    10,
    [0.6, -0.2, -0.7],
    [0.5, 0.8, 0.02],
    [[1, 0.6, -0.7], [0.6, 1, -0.4], [-0.7, -0.4, 1]],
)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("trade", [CLOSE, WILD], ids=["close", "wild"])
def test_a_basket_that_bends_sharply_is_within_its_error(trade, tol):
    found = price(*trade, tol=tol)
    assert abs(found.value - reference(*trade)) <= found.error
    assert found.evaluations < 500_000


def test_three_gauss_grids_that_agree_by_chance_are_not_believed():
    correlation = [[1, 0.984, -0.828], [0.984, 1, -0.817], [-0.828, -0.817, 1]]
    vols = [0.09834, 0.4232, 0.5835]
    model = qf.BlackScholes([104.8, 99.93, 100], vols, 0.07949, 0.006645, correlation)
    product = qf.Basket(qf.DigitalPut(-27.40509), 0.8224, [0.482, -0.325, -0.204])
    found = qf.price(product, model, tol=1e-3)
    assert abs(found.value - 0.0227450254) <= found.error  # From the battery's oracle.


@pytest.mark.parametrize("seed", range(12))
def test_long_short_baskets_of_any_correlations(seed):
    rng = np.random.default_rng(seed)
    years, vols = rng.choice([0.25, 1, 5]), rng.uniform(0.05, 0.6, 3)
    weights = rng.uniform(0.1, 1, 3) * [1, -1, rng.choice([1, -1])]
    correlation = 0.98 * np.corrcoef(rng.normal(size=(3, 4))) + 0.02 * np.eye(3)
    deviation = np.sqrt(years * (weights * vols) @ correlation @ (weights * vols))
    strike = 100 * (weights.sum() + rng.uniform(-2, 2) * deviation)
    trade = strike, years, weights, vols, correlation, seed % 3 == 0
    found = price(*trade, tol=1e-5)
    assert abs(found.value - reference(*trade)) <= found.error + 1e-7


def test_heavy_tails_on_many_assets_are_sampled_on_stretched_draws():
    strike, years, weights, vols, three = WILD
    correlation = np.eye(8)
    correlation[:3, :3] = three
    found = price(strike, years, weights + [0] * 5, vols + [0.2] * 5, correlation, tol=5e-3)
    assert abs(found.value - reference(*WILD)) <= found.error
    assert found.evaluations < 2e6


@pytest.mark.parametrize(("tol", "allowed"), [(1e-2, 3e-3), (1e-4, 1e-3)])
def test_deltas_on_an_even_grid(tol, allowed):
    strike, years, weights, vols, correlation = WILD
    model = qf.BlackScholes([100] * 3, vols, RATE, correlation=correlation)
    found = qf.greeks(qf.Basket(qf.Call(strike), years, weights), model, tol=tol)
    up, down = (
        reference(strike, years, [0.6 * move, -0.2, -0.7], vols, correlation)
        for move in (1.001, 0.999)
    )
    assert abs(found.delta[0] - (up - down) / 0.2) <= found.errors["delta"][0] < allowed
