"""Payoffs that declare their shape, on one asset."""

import math

from tests.battery.case import family, price
from tests.battery.draws import DAY, EVERY_AFFINE, HOUR, Market, rounded
from tests.battery.oracles import jumps_and_heston
from tests.battery.oracles.one_asset import Lognormal, OptionValue, forward_price


def _european(draws, market, payoff, truth, tols=(None, 1e-4, 1e-6, 1e-8)):
    product = f"qf.European({payoff}, {market.maturity})"
    return price(product, market.code, truth, draws.choice(*tols))


def _strikes(draws, market):
    return lambda: rounded(market.underlying.level(draws.score()), 7)


@family(size=2500, quick=60)
def black_scholes(draws):
    spot = draws.choice(None, None, draws.log_uniform(0.5, 5000))
    market = draws.black_scholes(draws.maturity(HOUR, 30), spot=spot)
    payoff, legs = draws.affine_payoff(_strikes(draws, market), EVERY_AFFINE)
    return _european(draws, market, payoff, market.truth(legs), (None, 1e-4, 1e-6))


@family(size=1500, quick=40)
def bachelier(draws):
    market = draws.bachelier(draws.maturity(HOUR, 30))
    payoff, legs = draws.affine_payoff(_strikes(draws, market), EVERY_AFFINE)
    return _european(draws, market, payoff, market.truth(legs))


@family(size=1000, quick=20)
def powers_and_logs(draws):
    maturity, normal = draws.maturity(DAY, 10), draws.chance(0.3)
    market = draws.bachelier(maturity) if normal else draws.black_scholes(maturity, 0.4)
    asset, strike = market.underlying, _strikes(draws, market)()
    if not normal and draws.chance(0.25):
        truth = market.discounted(asset.mean_log() - Lognormal(strike, 0).mean_log())
        return _european(draws, market, f"qf.Log({strike})", lambda: truth)
    power = draws.choice(0.5, 1.5, 2.0, draws.uniform(0.2, 2))

    def truth():
        return market.discounted(
            asset.expectation(lambda s: (s - strike).clip(0) ** power, [strike])
        )

    return _european(draws, market, f"qf.PowerCall({strike}, {power})", truth, (None, 1e-4, 1e-6))


def _fourier(draws, model, oracle, parameters, longest):
    """A European under a model of qframe-fourier. One in five is a plain function."""
    spot, (rate, dividend) = draws.uniform(50, 160), draws.carry()
    maturity = draws.maturity(DAY, longest)
    asset = oracle(float(forward_price(spot, rate, dividend, maturity)), maturity, *parameters)
    code = f"fourier.{model}({spot}, {str(parameters)[1:-1]}, rate={rate}, dividend={dividend})"
    market, strike = Market(code, rate, maturity, asset), draws.strikes(asset.forward, asset.std)
    plain = draws.chance(0.2)
    payoff, legs = (
        draws.plain_payoff(strike) if plain else draws.affine_payoff(strike, EVERY_AFFINE)
    )
    return _european(draws, market, payoff, market.truth(legs), (None, 1e-4, 1e-6))


@family(size=600, quick=10)
def merton(draws):
    return _fourier(draws, "Merton", jumps_and_heston.Merton, draws.merton(), longest=10)


@family(size=400, quick=6)
def variance_gamma(draws):
    parameters = draws.variance_gamma()
    return _fourier(draws, "VarianceGamma", jumps_and_heston.VarianceGamma, parameters, longest=10)


@family(size=400, quick=6)
def heston(draws):
    """The Feller condition is met or not."""
    v0, theta = draws.log_uniform(0.005, 0.3), draws.log_uniform(0.01, 0.2)
    kappa, vol_of_vol = draws.log_uniform(0.3, 6), draws.uniform(0.1, 1.2)
    parameters = v0, kappa, theta, vol_of_vol, draws.uniform(-0.95, 0.5)
    return _fourier(draws, "Heston", jumps_and_heston.Heston, parameters, longest=30)


@family(size=800, quick=15)
def compounds(draws):
    maturity, life = draws.maturity(DAY, 3), draws.maturity(DAY, 5)
    end = rounded(maturity + life)
    spot, vol, (rate, dividend) = draws.uniform(50, 160), draws.uniform(0.08, 0.6), draws.carry()
    asset = Lognormal.at(spot, vol, rate, dividend, maturity)
    kind = draws.choice("Call", "Put")
    strike = rounded(spot * math.exp(vol * math.sqrt(end) * draws.uniform(-1.5, 1.5)))
    option = OptionValue(asset, kind == "Call", strike, vol, rate, dividend, end - maturity)
    payoff, legs = draws.affine_payoff(lambda: rounded(0.01 + option(asset.level(draws.score()))))
    market = Market(f"qf.BlackScholes({spot}, {vol}, {rate}, {dividend})", rate, maturity, asset)
    return price(
        f"qf.Compound({payoff}, {maturity}, qf.{kind}({strike}), {end})",
        market.code,
        lambda: market.discounted(option.expectation(legs)),
        draws.choice(None, 1e-4, 1e-6, 1e-8),
    )
