"""Inductions on several assets and under Heston, where they reduce to one factor or a European."""

import math

import attrs
import numpy as np

from tests.battery.case import Case, Figure, family, price
from tests.battery.draws import DAY, EVERY_AFFINE, OPTIONS, WEEK, rounded
from tests.battery.families.curves_and_futures import rate_curve, vol_curve
from tests.battery.families.exercise_and_barriers import (
    Asset,
    barrier_case,
    case_on_dates,
    draw_dates,
    put_and_moneyness,
)
from tests.battery.oracles import curves, every_instant, on_dates, time_change
from tests.battery.oracles.curves import Term
from tests.battery.oracles.extremes import ExtremeOfFew
from tests.battery.oracles.jumps_and_heston import Heston
from tests.battery.oracles.sums import FewTerms
from tests.battery.oracles.underlying import Legs

TOLS = 1e-2, 1e-3, 1e-4
# With two factors a grid to 1e-4 takes many seconds, and is often beyond the limit on work.
LOOSE_TOLS = 1e-2, 1e-2, 1e-3
KINDS = "Put", "Put", "Call", "Call", "DigitalCall", "DigitalPut", "CallSpread", "Straddle"


def _assets(draws):
    """Their number and correlation, the dates, and a tolerance."""
    if draws.chance(0.2):
        return 3, draws.correlation(3), draw_dates(draws, 9, WEEK), 1e-2
    near_one = draws.choice(-1, 1) * rounded(1 - draws.log_uniform(1e-6, 0.05), 9)
    rho = draws.choice(*draws.uniforms(-0.9, 0.9, 4), 0.0, near_one, draws.choice(-1.0, 1.0))
    return 2, [[1, rho], [rho, 1]], draw_dates(draws, 24), draws.choice(*TOLS)


def _payoff(draws, asset, maturity, tol):
    """A jump converges slowly, so it gets no tolerance below 1e-4 of its size."""
    kinds = [kind for kind in KINDS if tol > 1e-4 or "Digital" not in kind]
    return draws.affine_payoff(lambda: asset.away(np.clip(draws.score(), -4, 4), maturity), kinds)


@family(size=150, quick=2)
def bermudan_geometric_baskets(draws):
    """A product of powers is log-normal. It is a plain function, and a third have vol curves."""
    count, correlation, dates, tol = _assets(draws)
    spots, yields = draws.spots(count), draws.uniforms(0, 0.08, count)
    powers, rate = np.array(draws.uniforms(0.1, 0.6, count)), draws.carry()[0]
    vols = [Term([1.0], [vol], 2) for vol in draws.uniforms(0.1, 0.5, count)]
    if draws.chance(0.33):
        vols = [vol_curve(draws, dates, vol.values[0]) for vol in vols]

    def moments(time):
        cov = np.array([[curves.covariance(a, b, time) if time else 0 for a in vols] for b in vols])
        mean = powers @ ((rate - np.array(yields)) * time - np.diag(cov) / 2)
        return np.array([mean, powers @ (cov * correlation) @ powers])

    def move(start, end):
        mean, variance = moments(end) - moments(start)
        return 1, mean, math.sqrt(variance)

    process = attrs.evolve(on_dates.black_scholes(100, 0, rate), move=move)
    asset = Asset("", process, math.sqrt(moments(dates[-1])[1] / dates[-1]))
    payoff, legs = _payoff(draws, asset, dates[-1], tol)
    basket = f"100 * np.exp(np.log(s / {spots}) @ {powers.tolist()})"
    resolution = 1e-4 if count == 2 else 1e-2
    function = f"qf.Function(lambda s: {payoff}({basket}), resolution={resolution})"
    each_vol = ", ".join(vol.code for vol in vols)
    return price(
        f"qf.Bermudan({function}, {dates[-1]}, {dates})",
        f"qf.BlackScholes({spots}, [{each_vol}], {rate}, {yields}, {correlation})",
        lambda: on_dates.bermudan(process, legs, dates),
        tol,
    )


@family(size=100, quick=2)
def bermudan_exchanges(draws):
    """With the second asset as the unit, it is an option on the ratio (Margrabe, 1978)."""
    dates, rho = draw_dates(draws, 52), draws.choice(*draws.uniforms(-0.95, 0.95, 4), -1.0, 1.0)
    spots, vols, yields = draws.spots(2), draws.uniforms(0.1, 0.6, 2), draws.uniforms(0, 0.1, 2)
    vol = math.sqrt((vols[0] - vols[1]) ** 2 + 2 * (1 - rho) * vols[0] * vols[1])
    ratio = on_dates.black_scholes(spots[0], vol, yields[1], yields[0])
    kind = draws.choice("Call", "Put")
    legs = Legs(**{f"{kind.lower()}s": [(1, spots[1])]})
    return price(
        f"qf.Bermudan(qf.{kind}(0), {dates[-1]}, {dates}, on='spread')",
        f"qf.BlackScholes({spots}, {vols}, {draws.carry()[0]}, {yields}, {rho})",
        lambda: on_dates.bermudan(ratio, legs, dates),
        draws.choice(*TOLS),
    )


@family(size=120, quick=2)
def bermudan_normal_baskets(draws):
    """Under Bachelier a sum with weights of any sign is one normal price."""
    count, correlation, dates, tol = _assets(draws)
    spots, vols, carry = draws.spots(count), draws.uniforms(5, 40, count), draws.carry()
    weights = [draws.choice(1, 1, -1) * draws.uniform(0.1, 0.7) for _ in spots]
    exposures = np.multiply(weights, vols)
    vol = math.sqrt(exposures @ correlation @ exposures)
    asset = Asset("", on_dates.bachelier(np.dot(weights, spots), vol, *carry), vol)
    payoff, legs = _payoff(draws, asset, dates[-1], tol)
    return price(
        f"qf.Bermudan({payoff}, {dates[-1]}, {dates}, 'basket', {weights})",
        f"qf.Bachelier({spots}, {vols}, {carry[0]}, {carry[1]}, {correlation})",
        lambda: on_dates.bermudan(asset.process, legs, dates),
        tol,
    )


@family(size=120, quick=2)
def bermudans_with_an_idle_asset(draws):
    """The second asset has no weight, or no vol, or moves as the first, or is never the best."""
    dates, tol, (rate, dividend) = draw_dates(draws, 24), draws.choice(*TOLS), draws.carry()
    spot, vol, rho = draws.uniform(50, 160), draws.log_uniform(0.05, 0.6), draws.uniform(-0.9, 0.9)
    terms, other = draws.choice(
        ("'basket', [1, 0]", (100, 0.3, 0.02, rho)),
        ("'basket', [1, 0]", (100, 0.3, 0.02, 0.0)),
        ("'worst_of'", (1e9, 0.0, rate, rho)),
        ("'basket', [0.5, 0.25]", (2 * spot, vol, dividend, 1.0)),
        ("'worst_of'", (1.1 * spot, vol, dividend, 1.0)),
        ("'best_of'", (1e-6, 0.2, dividend, rho)),
    )
    asset = Asset("", on_dates.black_scholes(spot, vol, rate, dividend), vol)
    payoff, legs = _payoff(draws, asset, dates[-1], tol)
    spots, vols, yields = map(list, zip((spot, vol, dividend), other, strict=False))
    return price(
        f"qf.Bermudan({payoff}, {dates[-1]}, {dates}, {terms})",
        f"qf.BlackScholes({spots}, {vols}, {rate}, {yields}, {other[-1]})",
        lambda: on_dates.bermudan(asset.process, legs, dates),
        tol,
    )


@family(size=150, quick=2)
def bermudans_held_to_maturity(draws):
    """There is one date, or it is a call on a basket or on the best, without dividends."""
    count, correlation, dates, tol = _assets(draws)
    correlation = np.where(np.eye(count), 1, np.clip(correlation, -0.99, 0.99))
    spots, vols, maturity = draws.spots(count), draws.uniforms(0.1, 0.5, count), dates[-1]
    rate, on = draws.uniform(0, 0.08), draws.choice("basket", "best_of", "worst_of")
    forwards, stds = np.array(spots) * math.exp(rate * maturity), np.array(vols) * maturity**0.5
    if on == "basket":
        weights = [rounded(1 / count)] * count
        law = FewTerms(forwards * weights, np.outer(stds, stds) * correlation)
    else:
        weights, law = None, ExtremeOfFew(1 if on == "best_of" else -1, forwards, stds, correlation)
    asset = Asset("", on_dates.black_scholes(np.mean(spots), 0, 0), np.mean(vols))
    payoff, legs = _payoff(draws, asset, maturity, tol)
    if on == "worst_of" or draws.chance(0.3):
        dates = [maturity]
    else:
        payoff, legs = f"qf.Call({legs.strikes[0]})", Legs(calls=[(1, legs.strikes[0])])
    return price(
        f"qf.Bermudan({payoff}, {maturity}, {dates}, {on!r}, {weights})",
        f"qf.BlackScholes({spots}, {vols}, {rate}, 0, {correlation.tolist()})",
        lambda: legs.value(law) * math.exp(-rate * maturity),
        tol,
    )


def _heston(spot, parameters, rate, dividend):
    return f"fourier.Heston({spot}, {str(parameters)[1:-1]}, rate={rate}, dividend={dividend})"


def _no_vol_of_vol(draws):
    """A `vol_of_vol` and a `rho` that move a price by less than 1e-7."""
    return draws.choice((0.0, -0.7), (0.0, 0.3), (1e-6, 0.0))


@family(size=120, quick=1)
def heston_on_a_vol_curve(draws):
    """Without a vol of vol the variance goes from `v0` to `theta` along a known curve."""
    v0 = draws.choice(0.0, *(draws.log_uniform(0.005, 0.3) for _ in range(9)))
    kappa, theta = draws.log_uniform(0.3, 6), draws.log_uniform(0.01, 0.2)
    spot, (rate, dividend) = draws.uniform(50, 160), draws.carry()
    dates = draw_dates(draws, 24, seasoned=v0 > 0)

    def move(start, end):
        fading = math.exp(-kappa * start) * -math.expm1(-kappa * (end - start)) / kappa
        variance = theta * (end - start) + (v0 - theta) * fading
        return 1, (rate - dividend) * (end - start) - variance / 2, math.sqrt(variance)

    process = attrs.evolve(on_dates.black_scholes(spot, 0, rate), move=move)
    code = _heston(spot, (v0, kappa, theta, *_no_vol_of_vol(draws)), rate, dividend)
    asset = Asset(code, process, move(0, dates[-1])[2] / dates[-1] ** 0.5)
    return case_on_dates(draws, asset, dates, TOLS)


@family(size=120, quick=1)
def heston_with_a_flat_vol(draws):
    """Americans next to the boundary, American digitals, and continuous barriers with rebates."""
    (put, moneyness), tol = put_and_moneyness(draws), draws.choice(*TOLS)
    kappa, theta = draws.choice((0.0, 0.04), (draws.uniform(0.3, 6), put.vol**2))
    parameters = put.vol**2, kappa, theta, *_no_vol_of_vol(draws)
    spot, maturity, kind = rounded(100 * moneyness), put.maturity, draws.integer(0, 5)
    model = _heston(spot, parameters, put.rate, put.dividend)
    if kind < 3:
        payoff = "qf.Put(100)"
        if kind == 2:
            payoff, model = f"qf.Call({spot})", _heston(100, parameters, put.dividend, put.rate)
        return price(f"qf.American({payoff}, {maturity})", model, lambda: put.value(spot, 100), tol)
    asset = Asset(model, on_dates.black_scholes(spot, put.vol, put.rate, put.dividend), put.vol)
    if kind < 5:
        return barrier_case(draws, asset, maturity, None, TOLS)
    level = asset.away(draws.log_uniform(0.02, 2), maturity)
    return price(
        f"qf.American(qf.DigitalCall({level}), {maturity})",
        model,
        lambda: every_instant.barrier(asset.process, Legs(), maturity, (-np.inf, level), "out", 1),
        tol,
    )


def _stochastic(draws, forward, maturity, rho=None):
    """The parameters and the oracle. The Feller ratio goes down to 0; some are at a limit."""
    v0, theta = draws.log_uniform(0.005, 0.3), draws.log_uniform(0.01, 0.2)
    kappa, vol_of_vol = draws.log_uniform(0.3, 6), draws.uniform(0.1, 1.0)
    limit, usual = draws.integer(0, 14), draws.uniform(-0.9, 0.5)
    if rho is None:
        rho = {0: -0.99, 1: 0.95}.get(limit, usual)
    v0, kappa = v0 * (limit != 2), kappa * (limit != 3)
    law = Heston(forward, maturity, v0, max(kappa, 1e-12), theta, vol_of_vol, rho)
    return (v0, kappa, theta, vol_of_vol, rho), law


@family(size=120, quick=1)
def heston_held_to_maturity(draws):
    """Calls without dividends, and puts without interest. Americans come in ladders of strikes."""
    spot, dates = draws.uniform(50, 160), draw_dates(draws, 12)
    american = draws.chance(0.6)
    maturity = draws.maturity(DAY, 10) if american else dates[-1]
    carry = draws.choice(rate_curve(draws, [maturity], 0, 0.1), Term([1], [draws.uniform(0, 0.08)]))
    kind, growth = draws.choice("Call", "Put"), math.exp(carry.total(maturity))
    rates, forward = ((carry.code, 0), spot * growth)
    if kind == "Put":
        rates, forward, growth = (0, carry.code), spot / growth, 1
    parameters, law = _stochastic(draws, forward, maturity)
    strike = draws.strikes(forward, law.std)
    strikes = [strike() for _ in range(draws.choice(1, 3) if american else 1)]
    terms = f"qf.{kind}({strikes}), {maturity}"
    return price(
        f"qf.American({terms})" if american else f"qf.Bermudan({terms}, {dates})",
        _heston(spot, parameters, *rates),
        lambda: [getattr(law, kind.lower())(k) * (1 / growth) for k in strikes],
        draws.choice(*LOOSE_TOLS),
    )


def _corridor(draws, spot, std):
    """Half of the barriers are within a fifth of a deviation of the spot, and a few are far."""

    def level(side):
        usual = draws.choice(draws.log_uniform(1e-3, 0.2), draws.uniform(0.2, 2.5))
        return rounded(spot * math.exp(side * std * (8 if draws.chance(0.1) else usual)), 8)

    return draws.choice((level(-1), math.inf), (-math.inf, level(1)), (level(-1), level(1)))


def _levels(corridor):
    return ", ".join(str(level if math.isfinite(level) else None) for level in corridor)


@family(size=60, quick=1)
def heston_in_plus_out(draws):
    """A knock-in and a knock-out make a European."""
    spot, (rate, dividend), dates = draws.uniform(50, 160), draws.carry(), draw_dates(draws, 12)
    maturity, tol = dates[-1], draws.choice(*LOOSE_TOLS)
    parameters, law = _stochastic(draws, spot * math.exp((rate - dividend) * maturity), maturity)
    payoff, legs = draws.affine_payoff(draws.strikes(spot, law.std), EVERY_AFFINE)
    levels, dates = _levels(_corridor(draws, spot, law.std)), draws.choice(dates, None)
    product = f"qf.Barrier({payoff}, {maturity}, {levels}, knock, 0, {dates})"
    model = _heston(spot, parameters, rate, dividend)

    def total(both, tol):
        value, error = sum(x.value for x in both), sum(x.error for x in both)
        return [Figure("sum", value, error, "estimate", 2 * tol)]

    return Case(
        f"[qf.price({product}, {model}, tol={tol}) for knock in ('in', 'out')]",
        lambda: legs.value(law) * math.exp(-rate * maturity),
        tol,
        figures=total,
    )


@family(size=120, quick=1)
def heston_barriers_on_a_clock(draws):
    """No correlation and no drift. A knock-out's rebate and an American digital need no rate."""
    spot, maturity, tol = draws.uniform(50, 160), draws.maturity(DAY, 10), draws.choice(*LOOSE_TOLS)
    parameters, law = _stochastic(draws, spot, maturity, rho=0.0)
    corridor, knock = _corridor(draws, spot, law.std), draws.choice("out", "in")
    rebate = draws.choice(0.0, draws.uniform(0.5, 5))
    rate = 0.0 if rebate and knock == "out" else draws.carry()[0]
    payoff, legs = draws.affine_payoff(draws.strikes(spot, law.std), OPTIONS)
    product = f"qf.Barrier({payoff}, {maturity}, {_levels(corridor)}, {knock!r}, {rebate})"
    if corridor[1] == math.inf and draws.chance(0.4):
        product = f"qf.American(qf.DigitalPut({corridor[0]}), {maturity})"
        legs, knock, rebate, rate = Legs(), "out", 1.0, 0.0

    def truth():
        if knock == "out":
            value = time_change.knock_out(law, legs, corridor, rebate)
        else:
            less_rebate = attrs.evolve(legs, cash=legs.cash - rebate)
            value = legs.value(law) - time_change.knock_out(law, less_rebate, corridor)
        return value * math.exp(-rate * maturity)

    return price(product, _heston(spot, parameters, rate, rate), truth, tol)
