"""The best and the worst of three assets or more, against formulas that condition on nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import ndtr

import qframe as qf
from qframe.numerics.orthant import bivariate_cdf


def within(estimate, truth, slack=0.0):
    reach = 2 if estimate.error_kind == "confidence" else 1
    return abs(estimate.value - truth) <= reach * estimate.error + slack


def matrix(size, seed):
    loadings = np.random.default_rng(seed).normal(0.4, 1, (size, size + 2))
    return np.corrcoef(loadings + 0.5 * loadings[0])


@pytest.mark.parametrize(
    ("product", "spots", "vols", "correlation", "right"),
    [
        (
            qf.WorstOf(qf.Call(60), 1 / 12),
            [115, 123, 66, 91],
            [0.35, 0.33, 0.34, 0.27],
            0.5,
            6.6664611,
        ),
        (qf.BestOf(qf.Call(80), 0.25), [100, 130, 100], [0.1, 0.2, 0.3], 0.9, 50.59818737),
        (qf.WorstOf(qf.Put(60), 1 / 365), [115, 101, 105], [0.36, 0.39, 0.21], 0.3, 0),
    ],
)
def test_a_rare_change_of_ranking_is_counted(product, spots, vols, correlation, right):
    found = qf.price(product, qf.BlackScholes(spots, vols, 0.03, 0, correlation), tol=1e-6)
    assert within(found, right, 1e-8)


@pytest.mark.parametrize(("size", "maturity"), [(3, 1), (4, 10), (5, 1 / 365), (7, 1), (10, 0.02)])
def test_digitals_are_orthant_probabilities(size, maturity):
    rng, correlation = np.random.default_rng(size), matrix(size, size)
    spots, vols = rng.uniform(80, 125, size), rng.uniform(0.1, 0.5, size)
    stds, model = vols * maturity**0.5, qf.BlackScholes(spots, vols, correlation=correlation)
    normal = stats.multivariate_normal(cov=correlation, seed=0, abseps=3e-5)
    low, high = spots.min() * np.exp(-stds.mean()), spots.max() * 1.01
    worst = qf.price(qf.WorstOf(qf.DigitalCall(low), maturity), model, tol=1e-4)
    best = qf.price(qf.BestOf(qf.DigitalPut(high), maturity), model, tol=1e-4)
    assert within(worst, normal.cdf(np.log(spots / low) / stds - stds / 2), 5e-5)
    assert within(best, normal.cdf(np.log(high / spots) / stds + stds / 2), 5e-5)


@pytest.mark.parametrize("size", [3, 4, 6])
def test_a_long_call_on_the_best_is_a_sum_of_orthants(size):
    """Johnson (1987), at a strike of 0: each asset is worth its chance to lead, in its measure."""
    spots, vols = np.linspace(85, 115, size), np.linspace(0.45, 0.15, size)
    correlation, right = matrix(size, 1), 0
    cov = 9 * correlation * np.outer(vols, vols)
    for k, spot in enumerate(spots):
        gaps = np.delete(np.eye(size)[k] - np.eye(size), k, axis=0)
        lead = gaps @ (np.log(spots) - cov.diagonal() / 2 + cov[k])
        normal = stats.multivariate_normal(cov=gaps @ cov @ gaps.T, seed=0, abseps=1e-5)
        right += spot * normal.cdf(lead)
    model = qf.BlackScholes(spots, vols, correlation=correlation)
    found = qf.price(qf.BestOf(qf.Call(0), 9), model, tol=1e-2)
    assert within(found, right, 3e-3)
    assert found.evaluations < 1e7


@pytest.mark.parametrize("kind", [qf.BlackScholes, qf.Bachelier])
@pytest.mark.parametrize(("product", "extreme"), [(qf.WorstOf, np.min), (qf.BestOf, np.max)])
@pytest.mark.parametrize(
    ("spots", "slopes"),
    [
        ([100, 95, 110], [0.2, 0.3, 0.4]),
        ([100, 95, 110], [0.2, -0.3, 0.4]),
        ([100, 100, 100], [0.2, 0.2, 0.2]),
        ([100, 95, 110], [0.2, 0.0, -0.2]),
        ([100, 95, 110, 100], [0.2, -0.3, 0.4, 0.2]),
        ([100, 95, 110, 104, 99, 101], [0.2, -0.3, 0.4, 0.1, 0.0, 0.25]),
    ],
)
def test_assets_that_move_as_one_leave_one_integral(kind, product, extreme, spots, slopes):
    spots, slopes = np.array(spots, float), np.array(slopes)
    signs, normal = np.where(slopes < 0, -1, 1), kind is qf.Bachelier

    z = np.linspace(-9, 9, 400_001)[:, None]
    prices = spots + 100 * slopes * z if normal else spots * np.exp(slopes * z - slopes**2 / 2)
    right = integrate.trapezoid(
        abs(extreme(prices, axis=1) - 97) * stats.norm.pdf(z[:, 0]), z[:, 0]
    )
    model = kind(spots, abs(slopes) * (100 if normal else 1), correlation=np.outer(signs, signs))
    assert within(qf.price(product(qf.Straddle(97), 1), model, tol=1e-4), right, 1e-8)


@pytest.mark.parametrize("size", [3, 4])
def test_a_curved_payoff_is_the_integral_of_its_digitals(size):
    """Two blocks that are independent, each with a correlation of 1, leave a product."""
    vols, block = np.where(np.arange(size) % 2, 0.2, 0.3), np.arange(size) % 2
    model = qf.BlackScholes(100 + 5 * np.arange(size), vols, correlation=block[:, None] == block)

    def above(level):
        return ndtr(np.log(100 / level) / 0.3 - 0.15) * ndtr(np.log(105 / level) / 0.2 - 0.1)

    right = integrate.quad(lambda level: 2 * (level - 90) * above(level), 90, 2000)[0]
    assert within(qf.price(qf.WorstOf(qf.PowerCall(90, 2), 1), model, tol=1e-2), right, 1e-7)


@pytest.mark.parametrize("size", [3, 4, 6])
def test_deltas_add_up_as_homogeneity_says(size):
    """A price is homogeneous of degree 1 in the spots and the strike."""
    spots = 100 + 3.0 * np.arange(size)
    model = qf.BlackScholes(spots, np.linspace(0.2, 0.3, size), correlation=matrix(size, 2))
    risk = qf.greeks(qf.WorstOf(qf.Put(100), 1), model, fields=["strike"], tol=3e-2)
    euler = risk.delta @ spots + 100 * risk.sensitivities["strike"]
    assert euler == pytest.approx(risk.price.value, abs=3e-2)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(*[st.floats(-6, 6)] * 2, st.floats(-0.999, 0.999))
def test_the_bivariate_normal_is_an_integral_of_the_univariate(h, k, rho):
    def given_first(x):
        return stats.norm.pdf(x) * ndtr((k - rho * x) / np.sqrt(1 - rho**2))

    right = integrate.quad(given_first, -9, h, epsabs=1e-13, limit=200)[0]
    assert bivariate_cdf(*np.array([h, k, rho])) == pytest.approx(right, abs=1e-9)


SPOTS, VOLS = np.array([100, 85, 120, 95, 110, 70]), np.array([0.2, 0.3, 0.25, 0.4, 0.15, 0.35])


def repaired(size):
    correlation = 0.5 + 0.5 * np.eye(size)
    correlation[0, 1:3] = correlation[1:3, 0] = 0.95
    correlation[1, 2] = correlation[2, 1] = 0.3
    return qf.nearest_correlation(correlation)


@pytest.mark.parametrize("correlation", [repaired(4), repaired(6), 1.2 * np.eye(6) - 0.2])
def test_a_singular_matrix_takes_few_samples(correlation):
    spots, vols = SPOTS[: len(correlation)], VOLS[: len(correlation)]
    model, stds = qf.BlackScholes(spots, vols, correlation=correlation), vols * 2**0.5
    found = qf.price(qf.WorstOf(qf.DigitalCall(60), 2), model, tol=2e-5)
    normal = stats.multivariate_normal(cov=correlation, allow_singular=True, seed=0, abseps=3e-5)
    assert within(found, normal.cdf(np.log(spots / 60) / stds - stds / 2), 5e-5)
    assert found.evaluations < 10**6


@pytest.mark.parametrize("rho", [0.999, 0.99999, 1 - 1e-8])
@pytest.mark.parametrize("strike", [105, 130, 200])
def test_a_correlation_near_one_leaves_one_integral(rho, strike):
    """Given the factor the assets are independent."""
    limits, own = np.log(strike / SPOTS) / VOLS + VOLS / 2, (1 - rho) ** 0.5
    edge = limits.min() / rho**0.5
    z = edge + own * np.linspace(-12, 12, 2001)
    all_below = ndtr((limits[:, None] - rho**0.5 * z) / own).prod(axis=0)
    right = ndtr(z[0]) + integrate.simpson(all_below * stats.norm.pdf(z), x=z)
    model = qf.BlackScholes(SPOTS, VOLS, correlation=rho)
    found = qf.price(qf.BestOf(qf.DigitalPut(strike), 1), model, tol=1e-8)
    assert found.method == "adaptive"
    assert within(found, right, 1e-12)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_three_assets_far_apart_near_expiry_are_priced(tol):
    correlation = [[1.0, 0.774, 0.405], [0.774, 1.0, 0.71], [0.405, 0.71, 1.0]]
    model = qf.BlackScholes([79.18, 100.8, 86.05], [0.1185, 0.1356, 0.1785], 0, 0, correlation)
    for payoff, truth in (qf.DigitalPut(130.8), 1), (qf.Call(85), 0), (qf.Put(90), 90 - 79.18):
        found = qf.price(qf.WorstOf(payoff, 0.002886), model, tol=tol)
        assert abs(found.value - truth) <= found.error + 1e-12
        assert found.error < (tol or 1e-6)
