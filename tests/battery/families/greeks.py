"""Greeks of both orders, for Europeans on one asset.

An oracle's price is written as a function of moves: in `spot`, `vol` and `rate`, in the `time` that
has passed, and with several assets in an `other` spot and in the `correlation` of that pair.
"""

import math

import numpy as np

from tests.battery.case import Case, Figure, family
from tests.battery.draws import DAY, EVERY_AFFINE, HOUR, OPTIONS, WEEK, rounded
from tests.battery.oracles import jumps_and_heston
from tests.battery.oracles.curves import Term
from tests.battery.oracles.greeks import FLOAT_STEP, MP_STEP, Differences
from tests.battery.oracles.one_asset import Lognormal, Normal, discount, forward_price
from tests.battery.oracles.underlying import mp

# The inputs in which each Greek is a derivative.
INPUTS = {
    "delta": ["spot"],
    "gamma": ["spot", "spot"],
    "vega": ["vol"],
    "theta": ["time"],
    "rho": ["rate"],
    "vanna": ["spot", "vol"],
    "volga": ["vol", "vol"],
    "charm": ["spot", "time"],
    "cross_gamma": ["spot", "other"],
    "correlation_risk": ["correlation"],
}
FIRST_ORDER = ("delta", "gamma", "vega", "theta", "rho")


def greeks_case(product, model, differences, options="", pair=(), second_order=True, names=None):
    """Judges each Greek whose inputs the oracle can move. `pair` is the asset, and the other."""
    greeks = [
        name
        for name, inputs in INPUTS.items()
        if set(inputs) <= set(differences.steps) and (second_order or name in FIRST_ORDER)
    ]

    def figure(risk, name):
        value, error = np.asarray(getattr(risk, name)), np.asarray(risk.errors[name])
        entry = tuple(pair[: value.ndim])
        return Figure(name, float(value[entry]), float(error[entry]), risk.error_kinds[name])

    return Case(
        f"qf.greeks({product}, {model}, second_order={second_order}{options})",
        lambda: [differences(*INPUTS[name]) for name in greeks],
        names=names or {},
        figures=lambda risk, _: [figure(risk, name) for name in greeks],
    )


def scales_of(spot, vol, width, maturity):
    """`width` is the deviation as a share of the price. A drift crosses it in a short time."""
    return {
        "spot": abs(spot) * min(width, 0.5),
        "vol": vol / 2,
        "rate": min(width, 0.5) / maturity,
        "time": min(maturity / 2, 10 * width),
    }


def european(law, payoff, spot, vol, rate, dividend, maturity):
    """The `Differences` of `payoff(law)`, discounted. A future has a `dividend` of `None`."""
    start = {"spot": spot, "vol": vol, "rate": rate, "time": -maturity}

    def value(**moves):
        s, v, r, t = (mp.mpf(x) + moves.get(name, 0) for name, x in start.items())
        return payoff(law.at(s, v, r, r if dividend is None else dividend, -t)) * discount(r, -t)

    width = vol * math.sqrt(maturity) / (abs(spot) if law is Normal else 1)
    return Differences(value, scales_of(spot, vol, width, maturity), MP_STEP)


def draw_extreme_european(draws):
    """The inputs of Black-Scholes, and a strike: near the forward in deviations, or anywhere."""
    spot = draws.choice(draws.uniform(50, 160), draws.log_uniform(0.5, 5000))
    vol, maturity = draws.log_uniform(1e-5, 1), draws.maturity(8 * HOUR, 10)
    inputs = spot, vol, *draws.carry(), maturity
    level = Lognormal.at(*inputs).level(draws.choice(draws.score(), draws.uniform(-10, 10)))
    return inputs, rounded(spot * draws.log_uniform(0.1, 10) if draws.chance(0.2) else level, 12)


@family(size=1500, quick=10)
def greeks_of_vanillas(draws):
    inputs, strike = draw_extreme_european(draws)
    payoff, legs = draws.affine_payoff(lambda: strike, OPTIONS)
    product, model = f"qf.European({payoff}, {inputs[-1]})", f"qf.BlackScholes{inputs[:-1]}"
    return greeks_case(product, model, european(Lognormal, legs.value, *inputs))


def any_payoff(draws, strike):
    """Half are plain functions."""
    if draws.chance(0.5):
        return draws.plain_payoff(strike)
    return draws.affine_payoff(strike, EVERY_AFFINE)


@family(size=300, quick=3)
def greeks_of_any_payoff(draws):
    """Under Black-Scholes, Black and Bachelier. One in three has a square added, so is curved."""
    name, maturity = draws.choice("BlackScholes", "Black", "Bachelier"), draws.maturity(DAY, 10)
    spot, vol, (rate, dividend) = (
        draws.uniform(50, 160),
        draws.log_uniform(draws.choice(1e-4, 0.05), 0.8),
        draws.carry(),
    )
    law, vol = (Normal, rounded(40 * vol)) if name == "Bachelier" else (Lognormal, vol)
    carry = (rate,) if name == "Black" else (rate, dividend)
    asset = law.at(spot, vol, rate, carry[-1], maturity)
    curved = draws.chance(1 / 3)
    draw = draws.plain_payoff if curved else lambda strike: any_payoff(draws, strike)
    payoff, legs = draw(lambda: rounded(asset.level(draws.score()), 10))

    def paid(at):
        square = at.moment(2).value if law is Lognormal else at.forward**2 + at.std**2
        return legs.value(at) + curved * square / 128

    return greeks_case(
        f"qf.European({payoff}{' + s * s / 128' * curved}, {maturity})",
        f"qf.{name}{(spot, vol, *carry)}",
        european(law, paid, spot, vol, rate, None if name == "Black" else dividend, maturity),
    )


def _curve(draws, maturity, low, high, power):
    """One to four pillars, between which the forward is from `low` to `high`."""
    times = sorted({rounded(maturity * x, 3) for x in draws.uniforms(0.05, 1.5, 4)})
    times = times[draws.integer(0, len(times) - 1) :]
    totals = np.cumsum(
        np.power(draws.uniforms(low, high, len(times)), power) * np.diff([0, *times])
    )
    return Term(times, [rounded(x) for x in (totals / times) ** (1 / power)], power)


def _still_to_come(term, shift, passed, maturity):
    """A shifted curve's integral from `passed`, which is before its first pillar, in `mp`."""
    times = [0, *map(mp.mpf, term.times)]
    levels = [(x + mp.mpf(shift)) ** term.power for x in (term.values[0], *term.values)]
    total = levels[-1] * maturity
    for k in reversed(range(1, len(times))):
        if times[k - 1] < maturity <= times[k]:
            share = (maturity - times[k - 1]) / (times[k] - times[k - 1])
            total = (1 - share) * levels[k - 1] * times[k - 1] + share * levels[k] * times[k]
    return total - levels[0] * passed


@family(size=100, quick=1)
def greeks_on_curves(draws):
    maturity, start, level = (
        draws.maturity(WEEK, 10),
        draws.uniform(50, 160),
        draws.uniform(0.1, 0.5),
    )
    vols = _curve(draws, maturity, level / 2, 1.5 * level, power=2)
    rates, yields = (_curve(draws, maturity, -0.01, 0.08, power=1) for _ in "rq")
    width = level * math.sqrt(maturity)
    payoff, legs = any_payoff(draws, draws.strikes(start, width))

    def value(spot=0, vol=0, rate=0, time=0):
        variance, interest, dividends = (
            _still_to_come(term, shift, time, maturity)
            for term, shift in ((vols, vol), (rates, rate), (yields, 0))
        )
        forward = (mp.mpf(start) + spot) * mp.exp(interest - dividends)
        return legs.value(Lognormal(forward, mp.sqrt(variance))) * mp.exp(-interest)

    return greeks_case(
        f"qf.European({payoff}, {maturity})",
        f"qf.BlackScholes({start}, {vols.code}, {rates.code}, {yields.code})",
        Differences(value, scales_of(start, level, width, maturity), MP_STEP),
    )


@family(size=30, quick=1)
def greeks_of_a_plugins_model(draws):
    """Merton and Heston, which are bumped. Heston has no `vol`."""
    maturity, start, carry = draws.maturity(WEEK, 5), draws.uniform(50, 160), draws.carry()
    variances = draws.log_uniform(0.01, 0.3), draws.log_uniform(0.01, 0.2)
    heston = variances[0], draws.log_uniform(0.3, 6), variances[1], draws.uniform(0.1, 0.8)
    name, (first, *others) = draws.choice(
        ("Merton", draws.merton()), ("Heston", (*heston, draws.uniform(-0.9, 0.3)))
    )

    def law(spot=0, vol=0, rate=0, time=0):
        forward = float(forward_price(start + spot, carry[0] + rate, carry[1], maturity - time))
        return getattr(jumps_and_heston, name)(forward, maturity - time, first + vol, *others)

    def value(**moves):
        left = maturity - moves.get("time", 0)
        return legs.value(law(**moves)) * discount(carry[0] + moves.get("rate", 0), left)

    payoff, legs = any_payoff(draws, draws.strikes(law().forward, law().std))
    width = first * math.sqrt(maturity) if name == "Merton" else law().std / 4
    scales = scales_of(start, first, width, maturity)
    if name == "Heston":
        del scales["vol"]
    model = f"fourier.{name}(*{(start, first, *others)}, rate={carry[0]}, dividend={carry[1]})"
    return greeks_case(
        f"qf.European({payoff}, {maturity})", model, Differences(value, scales, FLOAT_STEP)
    )
