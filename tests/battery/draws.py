"""Random inputs over the ranges that desks meet, rounded so that they print short and exact."""

import math

import attrs
import numpy as np

from tests.battery.oracles.one_asset import Lognormal, Normal, discount
from tests.battery.oracles.underlying import Legs

HOUR, DAY, WEEK, MONTH = 1 / 8760, 1 / 365, 1 / 52, 1 / 12
OPTIONS = ("Call", "Put", "Call", "Put", "DigitalCall", "DigitalPut")
EVERY_AFFINE = (*OPTIONS, "Straddle", "AssetCall", "AssetPut", "CallSpread", "Butterfly", "note")


def rounded(x, digits=6):
    return float(f"{float(x):.{digits}g}")


@attrs.frozen
class Market:
    """A model as code, with its rate, and an oracle for what the payoff is applied to."""

    code: str
    rate: float
    maturity: float
    underlying: object

    def discounted(self, truth):
        return truth * discount(self.rate, self.maturity)

    def truth(self, legs):
        """The `truth` of a case that pays `legs` at maturity."""
        return lambda: self.discounted(legs.value(self.underlying))


class Draws:
    """The random inputs of one case."""

    def __init__(self, key):
        self.rng = np.random.default_rng(key)

    def uniform(self, low, high):
        return rounded(self.rng.uniform(low, high), 4)

    def uniforms(self, low, high, count):
        return [self.uniform(low, high) for _ in range(count)]

    def log_uniform(self, low, high):
        return rounded(math.exp(self.rng.uniform(math.log(low), math.log(high))), 4)

    def integer(self, low, high):
        """Both ends are included."""
        return int(self.rng.integers(low, high + 1))

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def seed(self):
        """The argument that seeds a sample, so that the cases' errors are independent."""
        return f", seed={self.integer(0, 10**6)}"

    def maturity(self, shortest, longest):
        """Half are even in the logarithm, which gives many expiring trades; half favour years."""
        return self.log_uniform(self.choice(shortest, max(shortest, longest / 20)), longest)

    def carry(self):
        """A rate and a dividend yield."""
        return self.uniform(-0.01, 0.08), self.choice(0.0, self.uniform(0, 0.05))

    def score(self):
        """How many deviations a strike is from the centre. One in five is far."""
        return self.uniform(-5, 5) if self.chance(0.2) else self.uniform(-2, 2)

    def strikes(self, centre, std, log=True):
        """A function that draws strikes round `centre`, whose deviation, or its log's, is `std`."""
        if log:
            return lambda: rounded(centre * math.exp(std * self.score()), 7)
        return lambda: rounded(centre + std * self.score(), 7)

    def black_scholes(self, maturity, highest_vol=0.8, spot=None):
        spot = spot or self.uniform(50, 160)
        vol, (rate, dividend) = self.log_uniform(0.05, highest_vol), self.carry()
        code = f"qf.BlackScholes({spot}, {vol}, {rate}, {dividend})"
        return Market(code, rate, maturity, Lognormal.at(spot, vol, rate, dividend, maturity))

    def bachelier(self, maturity):
        """A price, a spread that may be negative, or an interest rate."""
        spot, vol = self.choice(
            (self.uniform(50, 160), self.uniform(5, 40)),
            (self.uniform(-10, 10), self.uniform(1, 15)),
            (self.uniform(-0.01, 0.06), self.uniform(0.002, 0.015)),
        )
        rate, dividend = self.carry()
        code = f"qf.Bachelier({spot}, {vol}, {rate}, {dividend})"
        return Market(code, rate, maturity, Normal.at(spot, vol, rate, dividend, maturity))

    def merton(self):
        """The vol, the intensity, and the mean and vol of the log jump."""
        jumps = self.log_uniform(0.05, 5), self.uniform(-0.3, 0.1), self.uniform(0.02, 0.3)
        return self.uniform(0.05, 0.5), *jumps

    def variance_gamma(self):
        """The vol, `nu` and `theta`."""
        return self.uniform(0.08, 0.45), self.log_uniform(0.05, 0.8), self.uniform(-0.4, 0.1)

    def fixings(self, count, spot):
        """Even times, and past prices. Half are seasoned: some are past, and the next is closer."""
        gap, seasoned = self.log_uniform(DAY, min(1, 5 / count)), self.chance(0.5)
        first = gap * self.uniform(0.05, 1) if seasoned else gap
        past = self.uniforms(0.85 * spot, 1.15 * spot, self.integer(1, 11)) if seasoned else []
        return [rounded(first + k * gap) for k in range(count)], past

    def affine_payoff(self, strike, kinds=OPTIONS):
        """A built-in piecewise affine payoff, as code and as `Legs`. `strike()` draws a strike."""
        kind, k, other = self.choice(*kinds), strike(), strike()
        low, high = (min(k, other), max(k, other)) if k != other else (k, k + 1)
        middle, cash = (low + high) / 2, self.choice(1.0, 10.0)
        code, legs = {
            "Call": (f"Call({k})", Legs(calls=[(1, k)])),
            "Put": (f"Put({k})", Legs(puts=[(1, k)])),
            "Straddle": (f"Straddle({k})", Legs(calls=[(1, k)], puts=[(1, k)])),
            "DigitalCall": (f"DigitalCall({k}, {cash})", Legs(digitals=[(cash, k)])),
            "DigitalPut": (f"DigitalPut({k}, {cash})", Legs(cash, digitals=[(-cash, k)])),
            "AssetCall": (f"AssetCall({k})", Legs(calls=[(1, k)], digitals=[(k, k)])),
            "AssetPut": (f"AssetPut({k})", Legs(k, puts=[(-1, k)], digitals=[(-k, k)])),
            "CallSpread": (f"CallSpread({low}, {high})", Legs(calls=[(1, low), (-1, high)])),
            "Butterfly": (
                f"Butterfly({low}, {high})",
                Legs(
                    calls=[(1, low), (-2, middle), (1, high)],
                    # The middle strike is rounded, so the calls alone pay this above it.
                    digitals=[(math.fsum([low, high, -2 * middle]), middle)],
                ),
            ),
            "note": (
                f"Call({high}) * 0.6 - qf.Put({low}) - 20 * qf.DigitalPut({low}) + 100",
                Legs(80, calls=[(0.6, high)], puts=[(-1, low)], digitals=[(20, low)]),
            ),
        }[kind]
        return f"qf.{code}", legs

    def plain_payoff(self, strike):
        """A plain function with one to four kinks and jumps, as code and as `Legs`."""
        legs, terms = Legs(calls=[], puts=[], digitals=[]), []
        most = "max" if self.chance(0.1) else "np.maximum"  # `max` takes one point at a time.
        for _ in range(self.integer(1, 4)):
            k, size = strike(), self.choice(-1, 1) * self.log_uniform(0.1, 3)
            held, term = self.choice(
                (legs.calls, f"{most}(s - {k}, 0)"),
                (legs.puts, f"{most}({k} - s, 0)"),
                (legs.digitals, f"(s > {k})"),
            )
            held.append((size, k))
            terms.append(f"{size} * {term}")
        return f"lambda s: {' + '.join(terms)}", legs

    def correlation(self, dimension):
        """A matrix with no structure, whose smallest eigenvalue is above 0.01."""
        roots = self.rng.normal(size=(dimension, dimension)) + self.choice(0.0, 1.5)
        roots /= np.linalg.norm(roots, axis=1, keepdims=True)
        return np.round(0.985 * roots @ roots.T + 0.015 * np.eye(dimension), 3).tolist()

    def spots(self, dimension):
        """Level, as when a trade is struck, or up to 60% apart, as when it is seasoned."""
        reach = self.choice(1.0, 1.1, 1.6, 1.6) ** 0.5
        return [self.log_uniform(100 / reach, 100 * reach) for _ in range(dimension)]
