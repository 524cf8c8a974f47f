"""Cash dividends: tomorrow's, large ones, and ones that may take the price to 0."""

import numpy as np

from tests.battery.case import family, price
from tests.battery.draws import WEEK, rounded
from tests.battery.oracles.dividends import with_dividends


def _case(draws, product, kind, rate, dividend):
    spot, vol, maturity = (
        draws.uniform(20, 160),
        draws.log_uniform(0.08, 0.8),
        draws.maturity(WEEK, 5),
    )
    strike = rounded(spot * np.exp(vol * maturity**0.5 * draws.uniform(-2, 2)))
    first = draws.choice(0.0, draws.log_uniform(1e-3, 0.1), *draws.uniforms(0.05, 0.95, 3))
    shares = [first] + [draws.uniform(first + 0.02, 0.98)] * draws.chance(0.5)
    times = [rounded(share * maturity) for share in shares]
    amounts = [rounded(spot * draws.log_uniform(0.002, 0.3)) for _ in times]
    market, dividends = (vol, rate, dividend), list(zip(times, amounts, strict=True))
    return price(
        f"qf.{product}(qf.{kind}({strike}), {maturity})",
        f"qf.BlackScholes({spot}, *{market}, dividend_times={times}, dividend_amounts={amounts})",
        lambda: with_dividends(
            kind, spot, strike, market, maturity, dividends, product == "American"
        ),
        draws.choice(1e-3, 1e-4, 1e-6),
    )


@family(size=500, quick=6)
def europeans_with_dividends(draws):
    return _case(draws, "European", draws.choice("Call", "Put", "DigitalPut"), *draws.carry())


@family(size=300, quick=4)
def american_calls_with_dividends(draws):
    """Under a positive rate and no yield, a call is only exercised just before a dividend."""
    return _case(draws, "American", "Call", draws.uniform(0, 0.08), 0.0)
