"""Plain functions of a vector, and simulations that the user chooses."""

import math

import numpy as np
from scipy.optimize import brentq

from tests.battery.case import expect, family, price
from tests.battery.draws import MONTH, Market, rounded
from tests.battery.oracles.extremes import all_below, factor_correlation, on_two_lattices
from tests.battery.oracles.one_asset import Lognormal
from tests.battery.oracles.sums import FewTerms
from tests.battery.oracles.underlying import ROUNDING, Truth, mp

NAMES = {"factor_correlation": factor_correlation}


def _normals(loadings):
    return f"qf.MultivariateNormal(np.zeros({len(loadings)}), factor_correlation({loadings}))"


@family(size=300, quick=6)
def rare_joint_events(draws):
    """A smooth function, and a payment if all coordinates are low: a chance of 1e-4 to 3e-3."""
    count, chance = draws.integer(2, 8), draws.log_uniform(1.01e-4, 3e-3)
    loadings = draws.choice([draws.uniform(0, 0.8)] * count, draws.uniforms(0, 0.8, count))

    def probability(level, fineness=1.0):
        return all_below(np.full((1, count), level), loadings, fineness)[0]

    level = rounded(brentq(lambda x: probability(x) - chance, -6, 3))
    slope, payment = draws.uniform(0.05, 0.4), draws.choice(1, 10)
    smooth, mean = draws.choice(
        (f"np.exp({slope} * x[:, 0])", mp.exp(mp.mpf(slope) ** 2 / 2)),
        (f"np.cos({slope} * x[:, 1])", mp.exp(-(mp.mpf(slope) ** 2) / 2)),
        (f"{slope} * x.mean(axis=1)", 0),
    )
    return expect(
        f"lambda x: {smooth} + {payment} * (x < {level}).all(axis=1)",
        _normals(loadings),
        lambda: (
            on_two_lattices(lambda fineness: Truth(probability(level, fineness))) * payment + mean
        ),
        payment * draws.choice(1e-4, 3e-4, 1e-3),
        draws.seed(),
        names=NAMES,
    )


def _geometric_basket(draws):
    """An option on `exp(weights @ x)`, as a plain function of normals: payoff, law and truth."""
    count = draws.integer(2, 12)
    loadings = draws.uniforms(-0.3, 0.9, count)
    weights = [rounded(w / count, 3) for w in draws.uniforms(0.1, 0.7, count)]
    std = math.sqrt(weights @ factor_correlation(loadings) @ weights)
    basket = Lognormal(100 * mp.exp(std**2 / 2), mp.mpf(std))
    strike, s = rounded(basket.level(draws.uniform(-2.5, 2.5))), f"100 * np.exp(x @ {weights})"
    function, truth = draws.choice(
        (f"np.maximum({s} - {strike}, 0)", basket.call(strike)),
        (f"np.maximum({strike} - {s}, 0)", basket.put(strike)),
        (f"10 * ({s} > {strike})", basket.above(strike) * 10),
    )
    return f"lambda x: {function}", _normals(loadings), lambda: truth + Truth(0, 100 * ROUNDING)


@family(size=600, quick=12)
def plain_of_vector(draws):
    return expect(*_geometric_basket(draws), draws.choice(0.1, 0.03), draws.seed(), names=NAMES)


def _estimator(draws, name):
    """A fixed sample, or a run to a tolerance."""
    samples, tol = draws.choice((2 ** draws.integer(12, 15), None), (None, draws.choice(0.1, 0.3)))
    options = f", method=qf.{name}({samples or ''}){draws.seed()}"
    return expect(*_geometric_basket(draws), tol, options, names=NAMES)


@family(size=1000, quick=30)
def monte_carlo(draws):
    return _estimator(draws, "MonteCarlo")


@family(size=1000, quick=20)
def quasi_monte_carlo(draws):
    return _estimator(draws, "QuasiMonteCarlo")


@family(size=500, quick=10)
def control_variates(draws):
    """The paper's use: a basket, with quantized or plain controls."""
    count, maturity, (rate, _) = draws.integer(2, 3), draws.maturity(MONTH, 3), draws.carry()
    spots, vols, rho = draws.spots(count), draws.uniforms(0.1, 0.5, count), draws.uniform(-0.3, 0.8)
    weights = [rounded(w / count, 3) for w in draws.uniforms(0.5, 1.5, count)]
    forwards = np.multiply(weights, spots) * math.exp(rate * maturity)
    cov = np.outer(vols, vols) * (rho + (1 - rho) * np.eye(count)) * maturity
    std = math.sqrt(forwards @ cov @ forwards) / forwards.sum()
    payoff, legs = draws.affine_payoff(
        lambda: rounded(forwards.sum() * math.exp(std * draws.uniform(-2, 2)))
    )
    model = f"qf.BlackScholes({spots}, {vols}, {rate}, correlation={rho})"
    truth = Market(model, rate, maturity, FewTerms(forwards, cov)).truth(legs)
    control = draws.choice("FrozenCoordinates", "MainDirection", "Coordinates")
    method = f"qf.{draws.choice('MonteCarlo', 'QuasiMonteCarlo')}(8192, controls=[qf.{control}()])"
    product = f"qf.Basket({payoff}, {maturity}, {weights})"
    return price(product, model, truth, None, f", method={method}{draws.seed()}")


@family(size=200, quick=5)
def vector_valued(draws):
    """A function that returns a vector, under a scalar law or a vector law."""
    mu, sigma = draws.uniform(-1, 1), draws.uniform(0.1, 0.6)
    x = Lognormal(mp.exp(mu + mp.mpf(sigma) ** 2 / 2), mp.mpf(sigma))
    strike = rounded(x.level(draws.uniform(-2, 2)))
    truths = [x.mean(), x.call(strike), x.above(strike)]
    law, s, tol = f"qf.LogNormal({mu}, {sigma})", "x", 1e-6
    if draws.chance(0.5):
        law, s, tol = f"qf.Independent([{law}, qf.Uniform(), qf.Uniform()])", "x[:, 0]", 3e-3
    columns = f"{s}, np.maximum({s} - {strike}, 0), {s} > {strike}"
    return expect(
        f"lambda x: np.stack([{columns}], axis=-1)", law, lambda: truths, tol, draws.seed()
    )
