"""The Greeks of barriers, Bermudans and Americans, to second order.

Half of the spots are from 0.01% to 1% away from the barrier or the exercise boundary.
"""

import math

import numpy as np

from tests.battery.case import Case, Figure, family
from tests.battery.draws import DAY, WEEK, rounded
from tests.battery.families.exercise_and_barriers import draw_dates
from tests.battery.oracles import induction_greeks, on_dates
from tests.battery.oracles.every_instant import AmericanPut
from tests.battery.oracles.induction_greeks import CENTRAL, NAMES


def _case(product, model, truth, tol, second_order=True):
    names = NAMES if second_order else NAMES[:5]

    def figures(risk, _):
        return [Figure(x, getattr(risk, x), risk.errors[x], risk.error_kinds[x]) for x in names]

    code = f"qf.greeks({product}, {model}, tol={tol}, {second_order=})"
    return Case(code, lambda: truth()[: len(names)], figures=figures)


def _beside(draws, level, side, std):
    distance = draws.choice(draws.log_uniform(1e-4, 1e-2), std * draws.uniform(0.1, 3))
    return rounded(level * math.exp(side * distance), 8)


@family(size=400, quick=4)
def greeks_of_continuous_barriers(draws):
    spot, vol, (rate, dividend) = (
        draws.uniform(50, 160),
        draws.log_uniform(0.05, 0.8),
        draws.carry(),
    )
    maturity, knock, sign = draws.maturity(DAY, 5), draws.choice("out", "in"), draws.choice(1, -1)
    std, side = vol * maturity**0.5, draws.choice(1, -1)
    barrier, strike = _beside(draws, spot, side, std), rounded(spot * math.exp(std * draws.score()))
    payoff, which = "Call" if sign > 0 else "Put", "upper" if side > 0 else "lower"
    terms = dividend, maturity, strike, sign, barrier, knock
    return _case(
        f"qf.Barrier(qf.{payoff}({strike}), {maturity}, {which}_barrier={barrier}, {knock=})",
        f"qf.BlackScholes{spot, vol, rate, dividend}",
        lambda: induction_greeks.single_barrier((spot, vol, rate, 0), *terms),
        draws.choice(None, 1e-3, 1e-7),
    )


@family(size=200, quick=2)
def greeks_on_dates(draws):
    """Bermudans and barriers. Under Bachelier the spot also sets the drift."""
    spot, vol, (rate, dividend) = (
        draws.uniform(50, 160),
        draws.log_uniform(0.05, 0.8),
        draws.carry(),
    )
    dates = [time for time in draw_dates(draws, 6) if time]
    std, name, process = vol * dates[-1] ** 0.5, "BlackScholes", on_dates.black_scholes
    # Early exercise bends the price on the scale of the rate itself.
    rates = min(std / dates[-1], max(abs(rate), 0.002))
    steps = 0.004 * np.array([spot * vol * dates[0] ** 0.5, vol, rates, dates[0]])
    payoff, legs = draws.affine_payoff(
        lambda: rounded(spot * math.exp(std * draws.score())), ("Put", "Put", "Call", "DigitalPut")
    )
    if draws.chance(0.2):
        vol, name, process = rounded(vol * spot), "Bachelier", on_dates.bachelier
        steps[1] *= spot
    side, knock, is_bermudan = draws.choice(1, -1), draws.choice("out", "in"), draws.chance(0.6)
    barrier, which = _beside(draws, spot, side, std), "upper" if side > 0 else "lower"
    corridor = (-math.inf, barrier) if side > 0 else (barrier, math.inf)

    def value(spot, vol, rate, passed):
        moved, left = process(spot, vol, rate, dividend), [time - passed for time in dates]
        if is_bermudan:
            return float(on_dates.bermudan(moved, legs, left).value)
        return float(on_dates.barrier(moved, legs, left[-1], left, corridor, knock).value)

    terms = f"{which}_barrier={barrier}, {knock=}, observations={dates}"
    return _case(
        f"qf.Bermudan({payoff}, {dates[-1]}, {dates})"
        if is_bermudan
        else f"qf.Barrier({payoff}, {dates[-1]}, {terms})",
        f"qf.{name}{spot, vol, rate, dividend}",
        lambda: induction_greeks.differenced(
            value, (spot, vol, rate, 0), steps, CENTRAL, 1e-13 * spot, share=0.01
        ),
        draws.choice(None, 1e-3, 1e-4),
    )


@family(size=200, quick=1)
def greeks_of_americans(draws):
    """A fifth are plain functions, which go to the default engine and stop at the first order."""
    vol, rate = draws.log_uniform(0.08, 0.8), draws.uniform(0.005, 0.1)
    dividend, maturity = draws.choice(0.0, draws.uniform(0, 0.08)), draws.maturity(WEEK, 5)
    strike, std = draws.uniform(50, 160), vol * maturity**0.5
    boundary = strike * AmericanPut(vol, rate, dividend, maturity).boundary(12)(maturity)[0]
    spot = draws.choice(
        rounded(boundary * (1 + draws.choice(-1, 1, 1, 1) * draws.log_uniform(1e-4, 1e-2)), 8),
        rounded(strike * math.exp(std * draws.score())),
    )
    plain = draws.chance(0.2)
    payoff = f"lambda s: np.maximum({strike} - s, 0)" if plain else f"qf.Put({strike})"
    return _case(
        f"qf.American({payoff}, {maturity})",
        f"qf.BlackScholes{spot, vol, rate, dividend}",
        lambda: induction_greeks.american_put((spot, vol, rate, 0), dividend, maturity, strike),
        draws.choice(1e-2, 1e-3) if plain else draws.choice(None, 1e-3, 1e-6),
        second_order=not plain,
    )
