"""Spreads, baskets and Asians."""

import numpy as np

from tests.battery.case import family, price
from tests.battery.draws import DAY, OPTIONS, WEEK, Market, rounded
from tests.battery.oracles.extremes import factor_correlation
from tests.battery.oracles.one_asset import Normal
from tests.battery.oracles.sums import ArithmeticAverage, CommonFactor, FewTerms, geometric_average
from tests.battery.oracles.underlying import mp


def _weights(draws, count, long_short):
    weights = [rounded(w / count, 3) for w in draws.uniforms(0.3, 1.7, count)]
    shorts = draws.integer(1, count - 1) if long_short else 0
    return [-w if k >= count - shorts else w for k, w in enumerate(weights)]


def _sum_of_assets(draws, product, weights, vols, correlation, maturity, oracle, tols):
    """`product` has a place for the payoff. `correlation` is its code and its matrix."""
    spots, (rate, dividend) = draws.spots(len(weights)), draws.carry()
    forwards = np.multiply(weights, spots) * np.exp((rate - dividend) * maturity)
    cov = np.outer(vols, vols) * correlation[1] * maturity
    std = np.sqrt(forwards @ cov @ forwards)
    positive = min(weights) > 0
    strike = draws.strikes(forwards.sum(), std / forwards.sum() if positive else std, positive)
    payoff, legs = draws.affine_payoff(strike, (*OPTIONS, "Call", "CallSpread"))
    code = f"qf.BlackScholes({spots}, {vols}, {rate}, {dividend}, {correlation[0]})"
    truth = Market(code, rate, maturity, oracle(forwards, cov)).truth(legs)
    names = {"factor_correlation": factor_correlation}
    return price(
        product.format(payoff), code, truth, draws.choice(*tols), draws.seed(), names=names
    )


@family(size=1000, quick=20)
def spreads(draws):
    rho = draws.choice(draws.uniform(-0.95, 0.95), draws.uniform(0.8, 0.995))
    vols, maturity = draws.uniforms(0.08, 0.7, 2), draws.maturity(DAY, 10)
    product, correlation = f"qf.Spread({{}}, {maturity})", (rho, np.array([[1, rho], [rho, 1]]))
    tols = None, 1e-4, 1e-6
    return _sum_of_assets(draws, product, [1, -1], vols, correlation, maturity, FewTerms, tols)


def _basket_of_three(draws, long_short):
    weights, maturity = _weights(draws, 3, long_short), draws.maturity(DAY, 10)
    vols, rho = draws.uniforms(0.08, 0.6, 3), draws.uniform(0, 0.95)
    matrix = draws.correlation(3)
    correlation = draws.choice((matrix, np.array(matrix)), (rho, rho + (1 - rho) * np.eye(3)))
    product, tols = f"qf.Basket({{}}, {maturity}, {weights})", (1e-2, 1e-3, 1e-4)
    return _sum_of_assets(draws, product, weights, vols, correlation, maturity, FewTerms, tols)


@family(size=400, quick=8)
def basket_of_3(draws):
    return _basket_of_three(draws, long_short=False)


@family(size=400, quick=8)
def long_short_of_3(draws):
    return _basket_of_three(draws, long_short=True)


@family(size=300, quick=4)
def basket_of_4_to_20(draws):
    """Each asset has the same market vol, and its own on top. One in three is long-short."""
    count, maturity = int(draws.log_uniform(4, 20.9)), draws.maturity(DAY, 3)
    weights, market_vol = _weights(draws, count, draws.chance(1 / 3)), draws.uniform(0.08, 0.3)
    vols = [rounded(np.hypot(market_vol, vol), 4) for vol in draws.uniforms(0.06, 0.3, count)]
    code = f"factor_correlation({market_vol} / np.array({vols}))"
    correlation = code, factor_correlation(market_vol / np.array(vols))

    def oracle(forwards, cov):
        return CommonFactor(forwards, np.sqrt(np.diag(cov) - cov[0, 1]), np.sqrt(cov[0, 1]))

    product, tols = f"qf.Basket({{}}, {maturity}, {weights})", (1e-2, 3e-3)
    return _sum_of_assets(draws, product, weights, vols, correlation, maturity, oracle, tols)


@family(size=300, quick=6)
def bachelier_baskets(draws):
    count, maturity = draws.integer(2, 8), draws.maturity(DAY, 10)
    weights, spots = _weights(draws, count, draws.chance(0.5)), draws.spots(count)
    vols, correlation, (rate, _) = (
        draws.uniforms(5, 40, count),
        draws.correlation(count),
        draws.carry(),
    )
    exposures = mp.matrix([mp.mpf(w) * vol for w, vol in zip(weights, vols, strict=True)])
    vol = mp.sqrt((exposures.T * mp.matrix(correlation) * exposures)[0])
    basket = Normal.at(mp.fdot(weights, spots), vol, rate, 0, maturity)
    payoff, legs = draws.affine_payoff(lambda: rounded(basket.level(draws.score()), 7))
    model = f"qf.Bachelier({spots}, {vols}, {rate}, correlation={correlation})"
    truth = Market(model, rate, maturity, basket).truth(legs)
    product = f"qf.Basket({payoff}, {maturity}, {weights})"
    return price(product, model, truth, draws.choice(None, 1e-4, 1e-6), draws.seed())


def _asian(draws, average, count, tols):
    spot, vol, (rate, dividend) = draws.uniform(70, 140), draws.uniform(0.08, 0.6), draws.carry()
    times, past = draws.fixings(count, spot)
    maturity = draws.choice(times[-1], rounded(times[-1] + WEEK))
    geometric = geometric_average(spot, vol, rate, dividend, times, past)
    arithmetic = ArithmeticAverage(spot, vol, rate - dividend, times, past)
    oracle = geometric if average == "geometric" else arithmetic
    strike = draws.strikes(float(oracle.mean().value), float(geometric.std))
    payoff, legs = draws.affine_payoff(strike, (*OPTIONS, "Call", "CallSpread"))
    model = f"qf.BlackScholes({spot}, {vol}, {rate}, {dividend})"
    product = f"qf.Asian({payoff}, {maturity}, {times}, {past}, {average!r})"
    truth = Market(model, rate, maturity, oracle).truth(legs)
    return price(product, model, truth, draws.choice(*tols), draws.seed())


@family(size=500, quick=10)
def asian_of_1_to_5(draws):
    return _asian(draws, "arithmetic", draws.integer(1, 5), (1e-3, 1e-4))


@family(size=300, quick=4)
def asian_of_6_to_52(draws):
    return _asian(draws, "arithmetic", int(draws.log_uniform(6, 52.9)), (1e-2, 1e-3))


@family(size=600, quick=15)
def geometric_asians(draws):
    return _asian(draws, "geometric", int(draws.log_uniform(1, 100)), (None, 1e-4, 1e-6, 1e-8))
