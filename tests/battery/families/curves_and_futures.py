"""Curves of rates, yields and vols, with pillars on and off the trade's dates; and futures."""

import math

import numpy as np

from tests.battery.case import family, price
from tests.battery.draws import DAY, EVERY_AFFINE, MONTH, WEEK, rounded
from tests.battery.families.exercise_and_barriers import (
    Asset,
    barrier_case,
    case_on_dates,
    draw_dates,
    put_and_moneyness,
)
from tests.battery.oracles import curves, on_dates
from tests.battery.oracles.curves import Term
from tests.battery.oracles.every_instant import AmericanPut
from tests.battery.oracles.one_asset import Lognormal, Normal, OptionValue
from tests.battery.oracles.sums import FewTerms
from tests.battery.oracles.underlying import ROUNDING, Truth


def _pillars(draws, dates):
    """One to six. A third of them are dates of the trade."""
    times = [draws.uniform(0.03, 1.5) * dates[-1] for _ in range(draws.integer(1, 6))]
    own = [date for date in dates if date > 0]
    return sorted({draws.choice(rounded(t, 3), rounded(t, 3), draws.choice(*own)) for t in times})


def vol_curve(draws, dates, level):
    """Forward vols are between half and one and a half times `level`."""
    times = _pillars(draws, dates)
    forwards = level * np.array(draws.uniforms(0.5, 1.5, len(times)))
    totals = np.cumsum(forwards**2 * np.diff([0, *times]))
    return Term(times, [rounded(vol, 9) for vol in np.sqrt(totals / times)], 2)


def rate_curve(draws, dates, low, high):
    times = _pillars(draws, dates)
    totals = np.cumsum(draws.uniforms(low, high, len(times)) * np.diff([0, *times]))
    return Term(times, [rounded(rate) for rate in totals / times])


def _market(draws, dates, level=None):
    """The spot, and the curves of vols, rates and yields."""
    vol = vol_curve(draws, dates, level or draws.log_uniform(0.08, 0.6))
    carry = rate_curve(draws, dates, -0.02, 0.1), rate_curve(draws, dates, 0, 0.06)
    return draws.uniform(50, 160), vol, *carry


def _code(model, spot, *terms):
    return f"qf.{model}({spot}, {', '.join(term.code for term in terms)})"


def _forward(spot, rate, dividend, time):
    return spot * math.exp(rate.total(time) - dividend.total(time))


def _case(draws, product, model, rate, maturity, law, strike, tols):
    """`product` has a place for the payoff, which is applied to `law`."""
    payoff, legs = draws.affine_payoff(strike, EVERY_AFFINE)

    def truth():
        # The curves are interpolated in floats.
        rounding = Truth(0, 10 * ROUNDING * max(map(abs, legs.strikes)))
        return (legs.value(law) + rounding) * math.exp(-rate.total(maturity))

    return price(product.format(payoff), model, truth, draws.choice(*tols), draws.seed())


@family(size=400, quick=12)
def europeans_on_curves(draws):
    maturity, model = draws.maturity(DAY, 30), draws.choice("BlackScholes", "Black", "Bachelier")
    log = model != "Bachelier"
    spot, vol, rate, dividend = _market(draws, [maturity], None if log else draws.uniform(5, 40))
    carry = (rate,) if model == "Black" else (rate, dividend)
    forward, std = _forward(spot, rate, carry[-1], maturity), math.sqrt(vol.total(maturity))
    law, strike = (Lognormal if log else Normal)(forward, std), draws.strikes(forward, std, log)
    product, code = f"qf.European({{}}, {maturity})", _code(model, spot, vol, *carry)
    return _case(draws, product, code, rate, maturity, law, strike, (1e-4, 1e-8))


@family(size=200, quick=4)
def spreads_on_curves(draws):
    """Each asset has its own vols and yields, on its own pillars."""
    maturity, rho = draws.maturity(WEEK, 10), draws.uniform(-0.9, 0.95)
    spots, vols, (rate, _), yields = zip(*(_market(draws, [maturity]) for _ in "12"), strict=True)
    forwards = np.array(
        [_forward(s, rate, q, maturity) for s, q in zip(spots, yields, strict=True)]
    )
    forwards[1] *= -1
    cov = np.array([[curves.covariance(a, b, maturity) for a in vols] for b in vols])
    cov *= [[1, rho], [rho, 1]]
    each_vol, each_yield = (f"[{a.code}, {b.code}]" for a, b in (vols, yields))
    code = f"qf.BlackScholes({list(spots)}, {each_vol}, {rate.code}, {each_yield}, {rho})"
    strike = draws.strikes(forwards.sum(), np.sqrt(forwards @ cov @ forwards), log=False)
    product, law = f"qf.Spread({{}}, {maturity})", FewTerms(forwards, cov)
    return _case(draws, product, code, rate, maturity, law, strike, (1e-4, 1e-6))


@family(size=200, quick=4)
def asians_on_curves(draws):
    """Geometric averages, and arithmetic ones of the few fixings that the oracle can take."""
    average = draws.choice("geometric", "arithmetic")
    dates = draw_dates(draws, 52, seasoned=False)[: None if average == "geometric" else 3]
    spot, vol, rate, dividend = market = _market(draws, dates)
    forwards = np.array([_forward(spot, rate, dividend, date) for date in dates])
    cov = np.array([[vol.total(min(s, t)) for s in dates] for t in dates])
    mean, std = np.mean(np.log(forwards) - np.diag(cov) / 2), math.sqrt(cov.mean())
    law = Lognormal(math.exp(mean + std**2 / 2), std)
    if average == "arithmetic":
        law = FewTerms(forwards / len(dates), cov)
    product = f"qf.Asian({{}}, {dates[-1]}, {dates}, average={average!r})"
    code, strike = _code("BlackScholes", *market), draws.strikes(math.exp(mean), std)
    return _case(draws, product, code, rate, dates[-1], law, strike, (1e-3, 1e-4))


@family(size=200, quick=4)
def compounds_on_curves(draws):
    end = draws.maturity(MONTH, 10)
    start, kind = rounded(end * draws.uniform(0.05, 0.95)), draws.choice("Call", "Put")
    spot, vol, rate, dividend = market = _market(draws, [start, end])
    asset = Lognormal(_forward(spot, rate, dividend, start), math.sqrt(vol.total(start)))
    strike = rounded(asset.level(draws.uniform(-1.5, 1.5)))
    later = (term.forward(start, end) for term in (vol, rate, dividend))
    option = OptionValue(asset, kind == "Call", strike, *later, end - start)
    payoff, legs = draws.affine_payoff(
        lambda: rounded(option(asset.level(draws.uniform(-1, 1))) + 1e-3), ("Call", "Put")
    )
    return price(
        f"qf.Compound({payoff}, {start}, qf.{kind}({strike}), {end})",
        _code("BlackScholes", *market),
        lambda: option.expectation(legs) * math.exp(-rate.total(start)),
        draws.choice(1e-4, 1e-7),
    )


@family(size=400, quick=6)
def inductions_on_curves(draws):
    dates = draw_dates(draws, 24)
    market = _market(draws, dates)
    vol = market[1].forward(0, dates[-1])
    asset = Asset(_code("BlackScholes", *market), curves.black_scholes(*market), vol)
    return case_on_dates(draws, asset, dates, (1e-3, 1e-4, 1e-6))


@family(size=100, quick=2)
def jumps_on_curves(draws):
    dates = draw_dates(draws, 6, MONTH, seasoned=False)
    if draws.chance(0.5):
        name, oracle, (level, *own) = "Merton", on_dates.merton, draws.merton()
    else:
        name, oracle = "VarianceGamma", on_dates.variance_gamma
        level, nu, theta = draws.variance_gamma()
        # The oracle is too coarse for a larger `nu`.
        own = [min(nu, rounded(0.7 * np.diff([0, *dates]).min(), 3)), theta]
    spot, vol, rate, dividend = _market(draws, dates, level)
    process = curves.LevyOnCurves(lambda flat: oracle(spot, flat, *own, 0), vol, rate, dividend)
    code = f"fourier.{name}({spot}, {vol.code}, *{own}, rate={rate.code}, dividend={dividend.code})"
    return case_on_dates(draws, Asset(code, process, level), dates, (1e-2, 1e-3))


def _on_a_clock(draws, spot, vol, rate, dividend, maturity):
    """A model whose time runs unevenly, and comes to the same as a flat one's by `maturity`."""
    speeds = vol_curve(draws, [maturity], 1.0)
    clock = np.square(speeds.values) * maturity / speeds.total(maturity)
    values = vol * np.sqrt(clock), rate * clock, dividend * clock
    return _code("BlackScholes", spot, *(Term(speeds.times, each.tolist()) for each in values))


@family(size=200, quick=2)
def americans_on_curves(draws):
    (put, moneyness), strike = put_and_moneyness(draws), draws.uniform(50, 160)
    spot = rounded(strike * moneyness)
    return price(
        f"qf.American(qf.Put({strike}), {put.maturity})",
        _on_a_clock(draws, spot, put.vol, put.rate, put.dividend, put.maturity),
        lambda: put.value(spot, strike),
        draws.choice(1e-2, 1e-3),
    )


@family(size=200, quick=3)
def continuous_barriers_on_curves(draws):
    fields = draws.uniform(50, 160), draws.log_uniform(0.05, 0.8), *draws.carry()
    maturity = draws.maturity(WEEK, 5)
    code = _on_a_clock(draws, *fields, maturity)
    asset = Asset(code, on_dates.black_scholes(*fields), fields[1])
    return barrier_case(draws, asset, maturity, None, (1e-2, 1e-3))


@family(size=300, quick=6)
def options_on_futures(draws):
    """A future moves as a stock whose yield is the rate. A call is then a put, turned round."""
    forward, vol = draws.uniform(20, 160), draws.log_uniform(0.08, 0.8)
    rate, maturity = draws.uniform(0.002, 0.1), draws.maturity(WEEK, 5)
    code, process = (
        f"qf.Black{forward, vol, rate}",
        on_dates.black_scholes(forward, vol, rate, rate),
    )
    asset = Asset(code, process, vol)
    if draws.chance(0.3):
        return case_on_dates(draws, asset, draw_dates(draws, 24), (1e-3, 1e-6))
    if draws.chance(0.3):
        return barrier_case(draws, asset, maturity, None, (1e-3, 1e-7))
    strike, put = asset.away(draws.uniform(-2, 2), maturity), AmericanPut(vol, rate, rate, maturity)
    kind, terms = draws.choice(("Put", (forward, strike)), ("Call", (strike, forward)))
    product = f"qf.American(qf.{kind}({strike}), {maturity})"
    return price(product, code, lambda: put.value(*terms), draws.choice(1e-2, 1e-4))
