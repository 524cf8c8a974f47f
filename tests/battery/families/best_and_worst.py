"""Best-of and worst-of, from a day to ten years, on spots up to 60% apart."""

import math

import numpy as np

from tests.battery.case import family, price
from tests.battery.draws import DAY, Market, rounded
from tests.battery.oracles.extremes import ExtremeOfFew, ExtremeOnFactors, factor_correlation
from tests.battery.oracles.underlying import Legs


def _rainbow(draws, count, correlation, oracle, tols, plain=False):
    """`correlation` is code. `oracle` takes the fields of an `Extreme`."""
    spots, vols = draws.spots(count), draws.uniforms(0.1, 0.5, count)
    maturity, (rate, dividend) = draws.maturity(DAY, 10), draws.carry()
    forwards = np.array(spots) * math.exp((rate - dividend) * maturity)
    stds = np.array(vols) * math.sqrt(maturity)
    name, sign = draws.choice(("BestOf", 1), ("WorstOf", -1))
    leader = np.argmax(sign * forwards)
    # A seasoned trade's strike was set long ago, and may be any number of deviations away.
    near = draws.strikes(forwards[leader], stds[leader])
    strike = draws.choice(near, near, lambda: draws.uniform(50, 150))
    payoff, legs = draws.affine_payoff(strike)
    if plain:
        low = rounded(forwards[leader] * math.exp(stds[leader] * draws.uniform(-1.5, 1.5)))
        high = rounded(low * math.exp(stds[leader] * draws.log_uniform(0.02, 0.5)), 8)
        payoff = f"lambda s: ({low} < s) & (s < {high})"
        legs = Legs(digitals=[(1, low), (-1, high)])
    model = f"qf.BlackScholes({spots}, {vols}, {rate}, {dividend}, {correlation})"
    truth = Market(model, rate, maturity, oracle(sign, forwards, stds)).truth(legs)
    product, names = f"qf.{name}({payoff}, {maturity})", {"factor_correlation": factor_correlation}
    return price(product, model, truth, draws.choice(*tols), draws.seed(), names=names)


def _of_two(draws, tols, plain):
    rho = draws.choice(draws.uniform(-0.95, 0.95), draws.uniform(0.5, 0.99))
    matrix = np.array([[1, rho], [rho, 1]])
    return _rainbow(draws, 2, rho, lambda *fields: ExtremeOfFew(*fields, matrix), tols, plain)


def _on_factors(draws, loadings):
    tols = (1e-3, 1e-4, 1e-5) if len(loadings) <= 4 else (1e-2, 1e-3)
    code = f"factor_correlation({loadings})"
    return _rainbow(
        draws, len(loadings), code, lambda *fields: ExtremeOnFactors(*fields, loadings), tols
    )


@family(size=1000, quick=20)
def rainbow_of_2(draws):
    return _of_two(draws, (None, 1e-4, 1e-6, 1e-8), plain=False)


@family(size=100, quick=2)
def rainbow_of_2_range(draws):
    """A plain function that pays while the best or the worst is in a range."""
    return _of_two(draws, (1e-4, 1e-6), plain=True)


@family(size=500, quick=10)
def rainbow_of_3(draws):
    """Any correlation matrix."""
    matrix = draws.correlation(3)
    tols = 1e-3, 1e-4, 1e-5, 1e-6
    return _rainbow(draws, 3, matrix, lambda *fields: ExtremeOfFew(*fields, np.array(matrix)), tols)


@family(size=800, quick=12)
def rainbow_one_factor(draws):
    """From 3 to 10 assets, with equal loadings, positive ones, or loadings of either sign."""
    count = draws.integer(3, 10)
    equal = [draws.uniform(0, 0.975)] * count
    positive, mixed = draws.uniforms(0.3, 0.95, count), draws.uniforms(-0.95, 0.95, count)
    return _on_factors(draws, draws.choice(equal, positive, mixed))


@family(size=120, quick=2)
def rainbow_two_factors(draws):
    count, widest = draws.integer(4, 10), draws.choice(0.8, math.pi)
    polar = zip(
        draws.uniforms(0.3, 0.9, count), draws.uniforms(-widest, widest, count), strict=True
    )
    loadings = [
        [round(r * math.cos(angle), 3), round(r * math.sin(angle), 3)] for r, angle in polar
    ]
    return _on_factors(draws, loadings)
