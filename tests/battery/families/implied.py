"""Round trips from an oracle's price to a vol, and back.

Where only one vol fits, it must be the one that made the quote. Elsewhere the oracle's price at the
implied vol must be the quote, to within what the vol's stated error moves it.
"""

import functools
import math
import warnings

import qframe as qf
from tests.battery.case import Case, Figure, entries, family
from tests.battery.draws import HOUR, WEEK, rounded
from tests.battery.oracles import every_instant, on_dates
from tests.battery.oracles.dividends import with_dividends
from tests.battery.oracles.every_instant import AmericanPut
from tests.battery.oracles.one_asset import Lognormal, Normal, discount
from tests.battery.oracles.underlying import Legs, Truth

# An oracle's slope is taken over this share of the vol, or over the stated error if that is wider.
STEP = 1e-4


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qf.QFrameWarning)  # Several vols may fit.
        return qf.implied(*arguments, **options)


def _round_trip(draws, product, model, vol, oracle, unique, tol=None):
    """`model` is code with `{}` for the vol, and `oracle(vol)` gives the price as a `Truth`."""
    oracle = functools.cache(oracle)
    quote, guess = float(oracle(vol).value), rounded(vol * draws.log_uniform(0.3, 3), 3)
    doubt = float(oracle(vol).error) + math.ulp(quote)

    def change(centre, reach):
        step = max(reach, STEP * centre)
        ends = max(centre - step, centre / 100), centre + step
        return max(abs(float(oracle(x).value - oracle(centre).value)) for x in ends) * reach / step

    def figures(found, tol):
        if unique:
            return entries(found, tol)
        back = float(oracle(found.value).value)
        return [Figure("price", back, change(found.value, found.error), found.error_kind)]

    def truth():
        if not unique:
            return Truth(quote, 2 * doubt)
        vega = change(vol, STEP * vol) / (STEP * vol)
        return Truth(vol, float(oracle(vol).error) / vega if vega else 0.0)

    code = f"implied({product}, {model.format(guess)}, {quote!r}, tol={tol})"
    return Case(code, truth, tol, {"implied": quietly}, figures)


def _european(draws, kinds, scores, unique):
    maturity, spot, (rate, dividend) = (
        draws.maturity(HOUR, 30),
        draws.uniform(5, 160),
        draws.carry(),
    )
    name, asset, vol = draws.choice(
        ("BlackScholes", Lognormal, draws.log_uniform(0.02, min(1.5, 2.5 / maturity**0.5))),
        ("Bachelier", Normal, draws.log_uniform(0.5, 60)),
    )
    at = functools.partial(asset.at, spot, rate=rate, dividend=dividend, maturity=maturity)
    payoff, legs = draws.affine_payoff(lambda: rounded(at(vol).level(scores()), 9), kinds)
    return _round_trip(
        draws,
        f"qf.European({payoff}, {maturity})",
        f"qf.{name}({spot}, {{}}, {rate}, {dividend})",
        vol,
        lambda vol: legs.value(at(vol)) * discount(rate, maturity),
        unique,
    )


@family(size=1500, quick=20)
def implied_european_vols(draws):
    return _european(draws, ("Call", "Put", "Straddle"), lambda: draws.uniform(-8, 4), unique=True)


@family(size=400, quick=4)
def implied_vols_of_digitals_and_spreads(draws):
    kinds = "DigitalCall", "DigitalPut", "CallSpread", "Butterfly"
    return _european(draws, kinds, lambda: draws.uniform(-3, 3), unique=False)


@family(size=200, quick=2)
def implied_american_vols(draws):
    """Puts from a tenth of a deviation above the exercise boundary to far out of the money."""
    vol, maturity = draws.log_uniform(0.08, 0.8), draws.maturity(WEEK, 5)
    rate, dividend = draws.uniform(0.002, 0.1), draws.choice(0.0, draws.uniform(0, 0.08))
    edge = float(AmericanPut(vol, rate, dividend, maturity).boundary(12)(maturity)[0])
    start = max(edge, math.exp(-2 * vol * maturity**0.5))
    spot = rounded(100 * start * math.exp(vol * maturity**0.5 * draws.uniform(0.1, 4)))
    return _round_trip(
        draws,
        f"qf.American(qf.Put(100), {maturity})",
        f"qf.BlackScholes({spot}, {{}}, {rate}, {dividend})",
        vol,
        lambda vol: AmericanPut(vol, rate, dividend, maturity).value(spot, 100),
        unique=True,
        tol=draws.choice(None, 1e-3, 1e-4),
    )


@family(size=100, quick=2)
def implied_vols_with_dividends(draws):
    """American calls, which under a positive rate are only exercised just before the dividend."""
    vol, maturity, rate = (
        draws.log_uniform(0.1, 0.8),
        draws.maturity(WEEK, 3),
        draws.uniform(0, 0.08),
    )
    std = vol * maturity**0.5
    strike = rounded(100 * math.exp(std * draws.uniform(-1, 2)))
    time, amount = rounded(maturity * draws.uniform(0.2, 0.95)), rounded(std * draws.uniform(2, 40))
    return _round_trip(
        draws,
        f"qf.American(qf.Call({strike}), {maturity})",
        f"qf.BlackScholes(100, {{}}, {rate}, dividend_times=[{time}], dividend_amounts=[{amount}])",
        vol,
        lambda vol: with_dividends(
            "Call", 100, strike, (vol, rate, 0.0), maturity, [(time, amount)], early=True
        ),
        unique=True,
        tol=draws.choice(None, 1e-4),
    )


@family(size=100, quick=1)
def implied_barrier_vols(draws):
    """Up-and-out calls, whose price first rises with the vol and then falls."""
    vol, maturity, carry = draws.log_uniform(0.08, 0.6), draws.maturity(WEEK, 3), draws.carry()
    scores = draws.uniform(-1, 0.4), draws.uniform(0.5, 3)
    strike, upper = (rounded(100 * math.exp(score * vol * maturity**0.5)) for score in scores)

    def oracle(vol):
        process, legs = on_dates.black_scholes(100, vol, *carry), Legs(calls=[(1, strike)])
        return every_instant.barrier(process, legs, maturity, (-math.inf, upper))

    product = f"qf.Barrier(qf.Call({strike}), {maturity}, upper_barrier={upper})"
    return _round_trip(draws, product, f"qf.BlackScholes(100, {{}}, *{carry})", vol, oracle, False)
