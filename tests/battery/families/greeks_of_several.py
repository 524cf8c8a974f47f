"""Greeks of payoffs of several assets or several fixings, judged as in `greeks.py`."""

import math

import attrs
import numpy as np

import qframe as qf
from tests.battery.case import family
from tests.battery.draws import WEEK, rounded
from tests.battery.families.greeks import any_payoff, greeks_case, scales_of
from tests.battery.oracles.extremes import ExtremeOfFew, ExtremeOnFactors, factor_correlation
from tests.battery.oracles.greeks import FLOAT_STEP, Differences
from tests.battery.oracles.one_asset import Lognormal, discount
from tests.battery.oracles.sums import ArithmeticAverage, CommonFactor, FewTerms
from tests.battery.oracles.underlying import ROUNDING, Legs, Truth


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

    def case(self, product, paid, tols, fixed=(), names=None, dear=False):
        """`paid` maps what `moved` gives to the mean payoff. It cannot move the inputs in `fixed`.

        The second order is left out if prices are `dear`, and mostly if there are many assets.
        """

        def value(**moves):
            left = self.maturity - moves.get("time", 0)
            return paid(*self.moved(**moves)) * discount(self.carry[0] + moves.get("rate", 0), left)

        room = np.linalg.eigvalsh(self.correlation)[0]
        width = self.vols.min() * math.sqrt(self.maturity * room)
        scales = scales_of(self.spots.min(), self.vols.min() * room**0.5, width, self.maturity)
        scales |= {"other": scales["spot"], "correlation": room}
        scales = {name: scale for name, scale in scales.items() if name not in fixed}
        inputs = self.spots.tolist(), self.vols.tolist(), *self.carry, self.correlation.tolist()
        return greeks_case(
            product,
            f"qf.BlackScholes{inputs}",
            Differences(value, scales, FLOAT_STEP),
            f", tol={self.draws.choice(*tols)}{self.draws.seed()}",
            self.pair,
            second_order=not dear and self.draws.chance((3 / len(self.vols)) ** 2),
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
    strike, curved = draws.strikes(mean, std / mean if log else std, log), draws.chance(0.25)
    payoff, legs = draws.plain_payoff(strike) if curved else draws.affine_payoff(strike)
    payoff += " + s * s / 128" * curved
    product = f"qf.Basket({payoff}, {assets.maturity}, {weights.tolist()})"

    def paid(forwards, stds, correlation):
        terms, cov = weights * forwards, np.outer(stds, stds) * correlation
        square = curved * float(terms @ np.exp(cov) @ terms) / 128
        return legs.value(law(terms, cov)) + Truth(square, 10 * ROUNDING * square)

    return assets.case(product, paid, tols, fixed, dear=curved)


def _few_assets(draws, count, longest):
    rho = draws.uniform(-0.3, 0.9)
    correlation = draws.choice(draws.correlation(count), np.where(np.eye(count), 1, rho))
    return Assets(draws, draws.uniforms(0.1, 0.6, count), correlation, longest)


@family(size=50, quick=1)
def greeks_of_2_or_3_in_a_basket(draws):
    return _basket(draws, _few_assets(draws, draws.integer(2, 3), 5), FewTerms, (1e-2, 1e-4))


@family(size=100, quick=1)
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
    payoff, legs = any_payoff(draws, draws.strikes(centre, 0.7 * stds.mean()))
    product = f"qf.{name}({payoff}, {assets.maturity})"
    return assets.case(product, lambda *moved: legs.value(law(sign, *moved)), (1e-2, 1e-3), fixed)


@family(size=40, quick=1)
def greeks_of_the_worst_of_2_or_3(draws):
    return _extreme(draws, _few_assets(draws, draws.integer(2, 3), 5), ExtremeOfFew)


@family(size=25, quick=1)
def greeks_of_the_worst_of_4_to_10(draws):
    """On one factor, or on two, which are sampled."""
    count, reach = draws.integer(4, 10), draws.choice(0.0, 0.5, 0.5)
    loadings = np.c_[draws.uniforms(0.2, 0.75, count), draws.uniforms(-reach, reach, count)]
    assets = Assets(draws, draws.uniforms(0.15, 0.45, count), factor_correlation(loadings), 3)

    def law(sign, forwards, stds, _):
        return ExtremeOnFactors(sign, forwards, stds, loadings[:, : 1 + bool(reach)])

    return _extreme(draws, assets, law, fixed=("correlation",))


@family(size=100, quick=1)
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
    scales = scales_of(start, sigma, width, times[-1]) | {"time": times[0] / 2}
    return greeks_case(
        f"qf.Asian({payoff}, {times[-1]}, {times}, {past})",
        f"qf.BlackScholes{(start, sigma, *carry)}",
        Differences(value, scales, FLOAT_STEP),
        f", tol={draws.choice(1e-2, 1e-3)}{draws.seed()}",
    )


@family(size=15, quick=1)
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
    names = {"OnVector": OnVector}
    return assets.case(product, lambda *moved: legs.value(law(*moved)), (3e-2, 1e-2), names=names)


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
