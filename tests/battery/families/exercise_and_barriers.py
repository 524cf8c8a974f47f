"""Bermudans, Americans and barriers. Many spots are next to the boundary or the barrier."""

import math

import attrs
import numpy as np

from tests.battery.case import family, price
from tests.battery.draws import DAY, EVERY_AFFINE, MONTH, OPTIONS, WEEK, rounded
from tests.battery.oracles import every_instant, on_dates
from tests.battery.oracles.every_instant import AmericanPut
from tests.battery.oracles.underlying import Legs
from tests.battery.outside_models import Displaced, OrnsteinUhlenbeck

NAMES = {"Displaced": Displaced, "OrnsteinUhlenbeck": OrnsteinUhlenbeck}


@attrs.frozen
class Asset:
    """A model as code and as an oracle's process, with the deviation of a year's move."""

    code: str
    process: object
    vol: float

    def away(self, score, time):
        """The price that is `score` deviations of the move over `time` from the spot."""
        return rounded(self.process.price(self.process.start + score * self.vol * time**0.5), 8)


def _black_scholes(draws):
    # With both rates negative, a put or a call has two exercise boundaries.
    carry = draws.uniforms(-0.04, 0, 2) if draws.chance(0.15) else draws.carry()
    fields = draws.uniform(50, 160), draws.log_uniform(0.05, 0.8), *carry
    return Asset(f"qf.BlackScholes{fields}", on_dates.black_scholes(*fields), fields[1])


def _bachelier(draws, carry=True):
    spot, vol = draws.choice(
        (draws.uniform(50, 160), draws.uniform(5, 40)),
        (draws.uniform(-10, 10), draws.uniform(1, 15)),
    )
    rate, dividend = draws.carry()
    fields = spot, vol, rate, dividend if carry else rate
    return Asset(f"qf.Bachelier{fields}", on_dates.bachelier(*fields), vol)


def _diffusion(draws):
    return draws.choice(_black_scholes, _black_scholes, _bachelier)(draws)


def _jumps(draws, gap):
    spot, (rate, dividend) = draws.uniform(50, 160), draws.carry()
    if draws.chance(0.5):
        name, oracle, own = "Merton", on_dates.merton, draws.merton()
        vol = math.sqrt(own[0] ** 2 + own[1] * (own[2] ** 2 + own[3] ** 2))
    else:
        name, oracle = "VarianceGamma", on_dates.variance_gamma
        vol, nu, theta = draws.variance_gamma()
        own = vol, min(nu, rounded(1.5 * gap, 3)), theta  # The oracle is too coarse beyond that.
    code = f"fourier.{name}({spot}, {str(own)[1:-1]}, rate={rate}, dividend={dividend})"
    return Asset(code, oracle(spot, *own, rate, dividend), vol)


def _outside(draws):
    spot, (rate, dividend) = draws.uniform(50, 160), draws.carry()
    if draws.chance(0.5):
        fields = spot, draws.uniform(0.08, 0.4), rate, dividend, draws.uniform(-30, 100)
        return Asset(f"Displaced{fields}", on_dates.black_scholes(*fields), fields[1])
    level = draws.uniform(0.8 * spot, 1.2 * spot)
    fields = spot, level, draws.log_uniform(0.1, 4), draws.uniform(8, 40), rate
    return Asset(f"OrnsteinUhlenbeck{fields}", on_dates.ornstein_uhlenbeck(*fields), fields[3])


def draw_dates(draws, most, shortest=DAY, seasoned=True):
    """Even or uneven. In a seasoned trade the first is closer, or is today."""
    count = draws.choice(draws.integer(2, 6), min(12, most), draws.integer(2, most))
    gaps = np.full(count, draws.log_uniform(shortest, min(1, 5 / count)))
    if draws.chance(0.3):
        gaps *= draws.uniforms(0.7, 1.5, count)
    if seasoned and draws.chance(0.5):
        gaps[0] *= draws.choice(0, 1, 1, 1) * draws.log_uniform(0.02, 1)
    return [rounded(time) for time in np.cumsum(gaps)]


def _payoff(draws, asset, maturity, kinds):
    def strike():
        return asset.away(np.clip(draws.score(), -3, 3), maturity)

    plain = draws.chance(0.15) and isinstance(asset.process, on_dates.Gaussian)
    return draws.plain_payoff(strike) if plain else draws.affine_payoff(strike, kinds)


def _bermudan(draws, asset, dates, tols, kinds=OPTIONS):
    payoff, legs = _payoff(draws, asset, dates[-1], kinds)
    return price(
        f"qf.Bermudan({payoff}, {dates[-1]}, {dates})",
        asset.code,
        lambda: on_dates.bermudan(asset.process, legs, dates),
        draws.choice(*tols),
        names=NAMES,
    )


def barrier_case(draws, asset, maturity, dates, tols):
    """Half of the barriers are within a fifth of a deviation of the spot."""

    def level(side):
        score = draws.choice(draws.log_uniform(1e-3, 0.2), draws.uniform(0.2, 2.5))
        return asset.away(side * score, maturity)

    lower, upper = draws.choice((level(-1), None), (None, level(1)), (level(-1), level(1)))
    corridor = -math.inf if lower is None else lower, math.inf if upper is None else upper
    terms = draws.choice("out", "in"), draws.choice(0.0, draws.uniform(0.5, 5))
    payoff, legs = _payoff(draws, asset, maturity, (*OPTIONS, "Straddle", "CallSpread"))

    def truth():
        if dates is None:
            return every_instant.barrier(asset.process, legs, maturity, corridor, *terms)
        return on_dates.barrier(asset.process, legs, maturity, dates, corridor, *terms)

    product = f"qf.Barrier({payoff}, {maturity}, {lower}, {upper}, {str(terms)[1:-1]}, {dates})"
    return price(product, asset.code, truth, draws.choice(*tols), names=NAMES)


@family(size=600, quick=8)
def bermudans(draws):
    kinds = draws.choice(("Put", "Put", "Call"), EVERY_AFFINE)
    return _bermudan(draws, _diffusion(draws), draw_dates(draws, 52), (1e-3, 1e-4, 1e-6), kinds)


@family(size=600, quick=8)
def barriers_on_dates(draws):
    dates = draw_dates(draws, 52)
    maturity = draws.choice(dates[-1], dates[-1], rounded(dates[-1] * draws.uniform(1.02, 1.3)))
    return barrier_case(draws, _diffusion(draws), maturity, dates, (1e-3, 1e-4, 1e-6))


@family(size=800, quick=15)
def continuous_barriers(draws):
    asset = _bachelier(draws, carry=False) if draws.chance(0.25) else _black_scholes(draws)
    return barrier_case(draws, asset, draws.maturity(DAY, 5), None, (1e-3, 1e-5, 1e-7))


def case_on_dates(draws, asset, dates, tols):
    if draws.chance(0.5):
        return _bermudan(draws, asset, dates, tols, ("Put", "Put", "Call", "DigitalPut"))
    return barrier_case(draws, asset, dates[-1], dates, tols)


@family(size=150, quick=2)
def inductions_with_jumps(draws):
    dates = draw_dates(draws, 12, MONTH, seasoned=False)
    return case_on_dates(draws, _jumps(draws, np.diff([0, *dates]).min()), dates, (1e-2, 1e-3))


@family(size=200, quick=3)
def inductions_of_outside_models(draws):
    return case_on_dates(draws, _outside(draws), draw_dates(draws, 24, WEEK), (1e-3, 1e-5))


def put_and_moneyness(draws):
    """An oracle, and a spot over strike. Half are within a third of a deviation of the boundary."""
    vol, maturity = draws.log_uniform(0.08, 0.8), draws.maturity(WEEK, 5)
    dividend = draws.choice(0.0, draws.uniform(0, 0.08))
    put, std = AmericanPut(vol, draws.uniform(0.002, 0.1), dividend, maturity), vol * maturity**0.5
    if draws.chance(0.5):
        return put, math.exp(std * draws.uniform(-1.5, 2))
    score = draws.choice(-1, 1, 1, 1) * draws.log_uniform(1e-3, 0.3)
    return put, float(put.boundary(12)(maturity)[0]) * math.exp(std * score)


@family(size=500, quick=3)
def americans(draws):
    """A call is a put with spot and strike exchanged, and the two rates too."""
    (put, moneyness), strike = put_and_moneyness(draws), draws.uniform(50, 160)
    spot = rounded(strike * moneyness)
    payoff, fields = draws.choice(
        (f"qf.Put({strike})", (spot, put.vol, put.rate, put.dividend)),
        (f"qf.Call({spot})", (strike, put.vol, put.dividend, put.rate)),
    )
    product, tol = f"qf.American({payoff}, {put.maturity})", draws.choice(1e-2, 1e-3, 1e-4)
    return price(product, f"qf.BlackScholes{fields}", lambda: put.value(spot, strike), tol)


@family(size=100, quick=1)
def american_powers(draws):
    """A power of the price follows Black-Scholes too, so a put on it has the same oracle."""
    (put, moneyness), power = put_and_moneyness(draws), draws.choice(0.5, 1, 2)
    vol, spot = put.vol / power, rounded(100 * moneyness ** (1 / power))
    carry = (put.rate - put.dividend) / power - (power - 1) * vol**2 / 2
    return price(
        f"qf.American(lambda s: 100 * np.maximum(1 - (s / 100) ** {power}, 0), {put.maturity})",
        f"qf.BlackScholes({spot}, {vol}, {put.rate}, {put.rate - carry})",
        lambda: put.value(100 * (spot / 100) ** power, 100),
        draws.choice(1e-2, 1e-3),
    )


@family(size=100, quick=1)
def capped_americans(draws):
    """Without dividends, a digital or a call spread is exercised when it first pays its most."""
    fields = draws.uniform(50, 160), draws.log_uniform(0.08, 0.6), draws.uniform(0, 0.08)
    asset = Asset(f"qf.BlackScholes{fields}", on_dates.black_scholes(*fields), fields[1])
    maturity, score = draws.maturity(WEEK, 3), draws.log_uniform(0.02, 2)
    low, high = (asset.away(z, maturity) for z in (score - draws.uniform(0.3, 2), score))
    below = asset.away(-score, maturity)
    payoff, legs, corridor, most = draws.choice(
        (f"qf.DigitalCall({high})", Legs(), (-math.inf, high), 1),
        (f"qf.DigitalPut({below})", Legs(), (below, math.inf), 1),
        (f"qf.CallSpread({low}, {high})", Legs(calls=[(1, low)]), (-math.inf, high), high - low),
    )
    return price(
        f"qf.American({payoff}, {maturity})",
        asset.code,
        lambda: every_instant.barrier(asset.process, legs, maturity, corridor, rebate=most),
        draws.choice(1e-2, 1e-3),
    )
