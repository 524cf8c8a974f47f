"""Greeks of both orders, for products of one date or of an average.

An oracle's price is written as a function of moves: in `spot`, `vol` and `rate`, in the `time` that
has passed, and with several assets in an `other` spot and in the `correlation` of that pair.
"""

import math

import attrs
import numpy as np

import qframe as qf
from tests.battery.case import Case, Figure, family
from tests.battery.draws import DAY, EVERY_AFFINE, HOUR, OPTIONS, WEEK, rounded
from tests.battery.oracles import jumps_and_heston
from tests.battery.oracles.curves import Term
from tests.battery.oracles.extremes import ExtremeOfFew, ExtremeOnFactors, factor_correlation
from tests.battery.oracles.greeks import FLOAT_STEP, MP_STEP, Differences
from tests.battery.oracles.one_asset import Lognormal, Normal, discount, forward_price
from tests.battery.oracles.sums import ArithmeticAverage, CommonFactor, FewTerms
from tests.battery.oracles.underlying import ROUNDING, Legs, Truth, mp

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


def _case(product, model, differences, options="", pair=(), second_order=True, names=None):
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


def _scales(spot, vol, width, maturity):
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
    return Differences(value, _scales(spot, vol, width, maturity), MP_STEP)


def draw_extreme_european(draws):
    """The inputs of Black-Scholes, and a strike: near the forward in deviations, or anywhere."""
    spot = draws.choice(draws.uniform(50, 160), draws.log_uniform(0.5, 5000))
    vol, maturity = draws.log_uniform(1e-5, 1), draws.maturity(8 * HOUR, 10)
    inputs = spot, vol, *draws.carry(), maturity
    level = Lognormal.at(*inputs).level(draws.choice(draws.score(), draws.uniform(-10, 10)))
    return inputs, rounded(spot * draws.log_uniform(0.1, 10) if draws.chance(0.2) else level, 12)


@family(size=2000, quick=10)
def greeks_of_vanillas(draws):
    inputs, strike = draw_extreme_european(draws)
    payoff, legs = draws.affine_payoff(lambda: strike, OPTIONS)
    product, model = f"qf.European({payoff}, {inputs[-1]})", f"qf.BlackScholes{inputs[:-1]}"
    return _case(product, model, european(Lognormal, legs.value, *inputs))


def _any_payoff(draws, strike):
    """Half are plain functions."""
    if draws.chance(0.5):
        return draws.plain_payoff(strike)
    return draws.affine_payoff(strike, EVERY_AFFINE)


@family(size=600, quick=3)
def greeks_of_any_payoff(draws):
    """Under Black-Scholes, Black and Bachelier. One in three has a square added, so is curved."""
    name, maturity = draws.choice("BlackScholes", "Black", "Bachelier"), draws.maturity(DAY, 10)
    spot, vol, (rate, dividend) = (
        draws.uniform(50, 160),
        draws.log_uniform(0.02, 0.8),
        draws.carry(),
    )
    law, vol = (Normal, rounded(40 * vol)) if name == "Bachelier" else (Lognormal, vol)
    carry = (rate,) if name == "Black" else (rate, dividend)
    asset = law.at(spot, vol, rate, carry[-1], maturity)
    curved = draws.chance(1 / 3)
    draw = draws.plain_payoff if curved else lambda strike: _any_payoff(draws, strike)
    payoff, legs = draw(lambda: rounded(asset.level(draws.score()), 7))

    def paid(at):
        square = at.moment(2).value if law is Lognormal else at.forward**2 + at.std**2
        return legs.value(at) + curved * square / 128

    return _case(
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


@family(size=300, quick=1)
def greeks_on_curves(draws):
    maturity, start, level = (
        draws.maturity(WEEK, 10),
        draws.uniform(50, 160),
        draws.uniform(0.1, 0.5),
    )
    vols = _curve(draws, maturity, level / 2, 1.5 * level, power=2)
    rates, yields = (_curve(draws, maturity, -0.01, 0.08, power=1) for _ in "rq")
    width = level * math.sqrt(maturity)
    payoff, legs = _any_payoff(draws, draws.strikes(start, width))

    def value(spot=0, vol=0, rate=0, time=0):
        variance, interest, dividends = (
            _still_to_come(term, shift, time, maturity)
            for term, shift in ((vols, vol), (rates, rate), (yields, 0))
        )
        forward = (mp.mpf(start) + spot) * mp.exp(interest - dividends)
        return legs.value(Lognormal(forward, mp.sqrt(variance))) * mp.exp(-interest)

    return _case(
        f"qf.European({payoff}, {maturity})",
        f"qf.BlackScholes({start}, {vols.code}, {rates.code}, {yields.code})",
        Differences(value, _scales(start, level, width, maturity), MP_STEP),
    )


@family(size=160, quick=1)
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

    payoff, legs = _any_payoff(draws, draws.strikes(law().forward, law().std))
    width = first * math.sqrt(maturity) if name == "Merton" else law().std / 4
    scales = _scales(start, first, width, maturity)
    if name == "Heston":
        del scales["vol"]
    model = f"fourier.{name}(*{(start, first, *others)}, rate={carry[0]}, dividend={carry[1]})"
    return _case(
        f"qf.European({payoff}, {maturity})", model, Differences(value, scales, FLOAT_STEP)
    )


class Assets:
    """Several assets under Black-Scholes. The Greeks of one `pair` of them are judged."""

    def __init__(self, draws, vols, correlation, longest):
        self.draws, self.vols, self.correlation = draws, np.array(vols), np.array(correlation)
        self.spots, self.carry = np.array(draws.spots(len(vols))), draws.carry()
        self.maturity = draws.maturity(WEEK, longest)
        self.pair = [int(k) for k in draws.rng.permutation(len(vols))[:2]]

    def moved(self, spot=0, other=0, vol=0, rate=0, time=0, correlation=0):
        """The forwards, the deviations of their logarithms, and the correlations."""
        own, its = np.eye(len(self.vols))[self.pair]
        left = self.maturity - time
        growth = math.exp((self.carry[0] + rate - self.carry[1]) * left)
        return (
            (self.spots + spot * own + other * its) * growth,
            (self.vols + vol * own) * math.sqrt(left),
            self.correlation + correlation * (np.outer(own, its) + np.outer(its, own)),
        )

    def case(self, product, legs, law, tols, fixed=(), names=None):
        """`law` takes what `moved` gives. The oracle cannot move the inputs in `fixed`."""

        def value(**moves):
            left = self.maturity - moves.get("time", 0)
            paid = legs.value(law(*self.moved(**moves)))
            return paid * discount(self.carry[0] + moves.get("rate", 0), left)

        room = np.linalg.eigvalsh(self.correlation)[0]
        width = self.vols.min() * math.sqrt(self.maturity * room)
        scales = _scales(self.spots.min(), self.vols.min() * room**0.5, width, self.maturity)
        scales |= {"other": scales["spot"], "correlation": room}
        scales = {name: scale for name, scale in scales.items() if name not in fixed}
        inputs = self.spots.tolist(), self.vols.tolist(), *self.carry, self.correlation.tolist()
        return _case(
            product,
            f"qf.BlackScholes{inputs}",
            Differences(value, scales, FLOAT_STEP),
            f", tol={self.draws.choice(*tols)}{self.draws.seed()}",
            self.pair,
            # The second order of many assets is dear, and most of it would not be judged.
            second_order=len(self.vols) <= 3 or self.draws.chance(0.25),
            names=names,
        )


def _basket(draws, assets, law, tols, fixed=()):
    count = len(assets.vols)
    weights = np.round(np.array(draws.uniforms(0.3, 1.7, count)) / count, 3)
    weights[-1] *= draws.choice(1, 1, -1)
    forwards, stds, correlation = assets.moved()
    exposures = weights * forwards * stds
    std, mean = math.sqrt(exposures @ correlation @ exposures), weights @ forwards
    log = weights.min() > 0
    payoff, legs = draws.affine_payoff(draws.strikes(mean, std / mean if log else std, log))
    product = f"qf.Basket({payoff}, {assets.maturity}, {weights.tolist()})"

    def of_sum(forwards, stds, correlation):
        return law(weights * forwards, np.outer(stds, stds) * correlation)

    return assets.case(product, legs, of_sum, tols, fixed)


def _few_assets(draws, count, longest):
    rho = draws.uniform(-0.3, 0.9)
    correlation = draws.choice(draws.correlation(count), np.where(np.eye(count), 1, rho))
    return Assets(draws, draws.uniforms(0.1, 0.6, count), correlation, longest)


@family(size=200, quick=1)
def greeks_of_2_or_3_in_a_basket(draws):
    return _basket(draws, _few_assets(draws, draws.integer(2, 3), 5), FewTerms, (1e-2, 1e-4))


@family(size=200, quick=1)
def greeks_of_large_baskets(draws):
    """Each asset has the same market vol, and its own on top."""
    count, market = int(draws.log_uniform(4, 20.9)), draws.uniform(0.1, 0.3)
    vols = np.hypot(market, draws.uniforms(0.08, 0.3, count))

    def law(forwards, cov):
        return CommonFactor(forwards, np.sqrt(np.diag(cov) - cov[0, 1]), np.sqrt(cov[0, 1]))

    assets = Assets(draws, vols, factor_correlation(market / vols), 2)
    return _basket(draws, assets, law, (1e-2, 3e-3), fixed=("vol", "correlation"))


def _extreme(draws, assets, law, fixed=()):
    name, sign = draws.choice(("WorstOf", -1), ("WorstOf", -1), ("BestOf", 1))
    forwards, stds, _ = assets.moved()
    centre = sign * np.max(sign * forwards * np.exp(sign * stds / 2))
    payoff, legs = _any_payoff(draws, draws.strikes(centre, 0.7 * stds.mean()))
    product = f"qf.{name}({payoff}, {assets.maturity})"
    return assets.case(product, legs, lambda *moved: law(sign, *moved), (1e-2, 1e-3), fixed)


@family(size=200, quick=1)
def greeks_of_the_worst_of_2_or_3(draws):
    return _extreme(draws, _few_assets(draws, draws.integer(2, 3), 5), ExtremeOfFew)


@family(size=100, quick=1)
def greeks_of_the_worst_of_4_to_10(draws):
    """On one factor, or on two, which are sampled."""
    count, reach = draws.integer(4, 10), draws.choice(0.0, 0.5, 0.5)
    loadings = np.c_[draws.uniforms(0.2, 0.75, count), draws.uniforms(-reach, reach, count)]
    assets = Assets(draws, draws.uniforms(0.15, 0.45, count), factor_correlation(loadings), 3)

    def law(sign, forwards, stds, _):
        return ExtremeOnFactors(sign, forwards, stds, loadings[:, : 1 + bool(reach)])

    return _extreme(draws, assets, law, fixed=("correlation",))


@family(size=200, quick=1)
def greeks_of_asians(draws):
    start, sigma, carry = draws.uniform(70, 140), draws.uniform(0.08, 0.6), draws.carry()
    times, past = draws.fixings(int(draws.log_uniform(2, 52.9)), start)

    def law(spot=0, vol=0, rate=0, time=0):
        drift, left = carry[0] + rate - carry[1], [t - time for t in times]
        return ArithmeticAverage(start + spot, sigma + vol, drift, left, past)

    def value(**moves):
        left = times[-1] - moves.get("time", 0)
        return legs.value(law(**moves)) * discount(carry[0] + moves.get("rate", 0), left)

    width = sigma * math.sqrt(times[-1] / 3)
    strike = draws.strikes(float(law().mean().value), width * len(times) / len(times + past))
    payoff, legs = draws.affine_payoff(strike)
    scales = _scales(start, sigma, width, times[-1]) | {"time": times[0] / 2}
    return _case(
        f"qf.Asian({payoff}, {times[-1]}, {times}, {past})",
        f"qf.BlackScholes{(start, sigma, *carry)}",
        Differences(value, scales, FLOAT_STEP),
        f", tol={draws.choice(1e-2, 1e-3)}{draws.seed()}",
    )


@family(size=100, quick=1)
def greeks_of_functions_of_a_vector(draws):
    """An option on a geometric mean, which is log-normal, written as a plain function."""
    assets = _few_assets(draws, draws.integer(2, 4), 3)

    def law(forwards, stds, correlation):
        std = math.sqrt(stds @ correlation @ stds) / len(stds)
        return _RoundedLognormal(
            math.exp(np.mean(np.log(forwards) - stds**2 / 2) + std**2 / 2), std
        )

    strike = rounded(law(*assets.moved()).level(draws.uniform(-2, 2)))
    mean = "np.exp(np.log(x).mean(axis=1))"
    payoff, legs = draws.choice(
        (f"np.maximum({mean} - {strike}, 0)", Legs(calls=[(1, strike)])),
        (f"np.maximum({strike} - {mean}, 0)", Legs(puts=[(1, strike)])),
        (f"10.0 * ({mean} > {strike})", Legs(digitals=[(10, strike)])),
    )
    product = f"OnVector(lambda x: {payoff}, {assets.maturity})"
    return assets.case(product, legs, law, (3e-2, 1e-2), names={"OnVector": OnVector})


class _RoundedLognormal(Lognormal):
    """One whose forward and deviation were computed in floats."""

    def call(self, strike):
        return super().call(strike) + Truth(0, ROUNDING * self.forward)

    def above(self, strike):
        return super().above(strike) + Truth(0, ROUNDING / self.std)


@attrs.frozen(eq=False)
class OnVector(qf.Product):
    """Pays a function of all the prices at maturity."""

    def expectation(self, model):
        return qf.Expectation(self.payoff, model.law(self.maturity), model.discount(self.maturity))
