"""Arithmetic Asians under Merton and variance gamma."""

import math

from tests.battery.case import family, price
from tests.battery.draws import OPTIONS, Market
from tests.battery.oracles.jumps_and_heston import Merton, VarianceGamma
from tests.battery.oracles.levy_average import LevyAverage


def _asian(draws, oracle, parameters):
    spot, (rate, dividend) = draws.uniform(70, 140), draws.carry()
    times, past = draws.fixings(draws.choice(draws.integer(2, 6), 12, draws.integer(7, 26)), spot)
    year = oracle(spot, 1, *parameters)
    average = LevyAverage(spot, rate - dividend, year.exponent, times, past)
    # An average has about a third of the last price's variance.
    std = year.std * math.sqrt(times[-1] / 3) * len(times) / average.count
    strike = draws.strikes(float(average.mean().value), std)
    payoff, legs = draws.affine_payoff(strike, (*OPTIONS, "Call", "CallSpread"))
    fields = f"{spot}, {str(parameters)[1:-1]}, rate={rate}, dividend={dividend}"
    model = f"fourier.{oracle.__name__}({fields})"
    truth = Market(model, rate, times[-1], average).truth(legs)
    product = f"qf.Asian({payoff}, {times[-1]}, {times}, {past})"
    return price(product, model, truth, draws.choice(1e-2, 3e-3), draws.seed())


@family(size=60, quick=1)
def merton_asians(draws):
    return _asian(draws, Merton, draws.merton())


@family(size=60, quick=1)
def variance_gamma_asians(draws):
    return _asian(draws, VarianceGamma, draws.variance_gamma())
