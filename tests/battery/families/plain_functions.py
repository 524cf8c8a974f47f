"""Functions of one price that declare nothing, or something false."""

import attrs
from scipy.special import ndtr, ndtri

from tests.battery.case import family, price
from tests.battery.draws import DAY, WEEK, rounded
from tests.battery.oracles.underlying import Legs, Truth, mp

# The least probability of a feature that is sure to be seen, and a little for rounding its ends.
RAREST = 1.001e-4


def _european(market, payoff, expectation, tol, **fields):
    product = f"qf.European({payoff}, {market.maturity})"
    return price(product, market.code, lambda: market.discounted(expectation()), tol, **fields)


def _narrow_range(draws, asset):
    """A term that pays in a range of probability 1e-4 to 3%, as code and as `Legs`.

    The range is anywhere in the law, the tails included. One in five is a tent, with no jump.
    """
    probability = draws.log_uniform(RAREST, draws.choice(1e-3, 0.03))
    start = ndtr(draws.choice(draws.rng.normal(), draws.rng.uniform(-4, 4))) * (1 - probability)
    low, high = (rounded(asset.level(ndtri(p)), 12) for p in (start, start + probability))
    height = draws.choice(1, 10, 100, -10)
    if draws.chance(0.8):
        code = f"{height} * (({low} < s) & (s < {high}))"
        return code, Legs(digitals=[(height, low), (-height, high)])
    middle, slope = (mp.mpf(low) + high) / 2, rounded(2 * height / (high - low))
    code = f"{slope} * np.maximum(np.minimum(s - {low}, {high} - s), 0)"
    return code, Legs(calls=[(slope, low), (-2 * slope, middle), (slope, high)])


def _curve(draws, asset):
    """A curved term, as code, and its expectation."""
    strike = rounded(asset.level(draws.score()))
    return draws.choice(
        ("100 * np.log(s / 100)", (asset.mean_log() - mp.log(100)) * 100),
        ("10 * np.sqrt(s)", asset.moment(0.5) * 10),
        ("s**2 / 128", asset.moment(2) * (1 / 128)),
        ("1000 / s", asset.moment(-1) * 1000),
        (f"np.maximum(s - {strike}, 0) + np.sqrt(s)", asset.call(strike) + asset.moment(0.5)),
    )


@family(size=2000, quick=40)
def kinks_and_jumps(draws):
    maturity, normal = draws.maturity(DAY, 20), draws.chance(0.25)
    market = draws.bachelier(maturity) if normal else draws.black_scholes(maturity, 0.5)
    asset = market.underlying
    payoff, legs = draws.plain_payoff(lambda: rounded(asset.level(draws.score()), 7))
    curve, mean = ("0", Truth(0)) if normal or draws.chance(0.6) else _curve(draws, asset)
    tol = draws.choice(None, 1e-4, 1e-6, 1e-6)
    return _european(market, f"{payoff} + {curve}", lambda: legs.value(asset) + mean, tol)


@family(size=1200, quick=30)
def range_on_flat(draws):
    market = draws.black_scholes(draws.maturity(WEEK, 20), 0.5)
    asset = market.underlying
    term, legs = _narrow_range(draws, asset)
    base, mean = draws.choice(("0", 0), ("0", 0), ("100", 100), ("s", asset.mean()))
    return _european(market, f"lambda s: {base} + {term}", lambda: legs.value(asset) + mean, 1e-6)


@family(size=1200, quick=30)
def range_on_curve(draws):
    market = draws.black_scholes(draws.maturity(WEEK, 20), 0.5)
    asset = market.underlying
    (term, legs), (curve, mean) = _narrow_range(draws, asset), _curve(draws, asset)
    return _european(market, f"lambda s: {curve} + {term}", lambda: legs.value(asset) + mean, 1e-6)


@family(size=300, quick=6)
def staircases(draws):
    """From 5 to 1,000 steps below the 99.99% quantile. Half go on for ever."""
    market = draws.black_scholes(draws.maturity(WEEK, 10), 0.25)
    asset, count = market.underlying, int(draws.log_uniform(5, 1000))
    start = rounded(asset.level(draws.uniform(-3, 1)))
    width = rounded((asset.level(3.72) - start) / count, 3)
    stairs, cap = f"np.floor(np.maximum(s - {start}, 0) / {width})", draws.choice(None, count)
    payoff = f"lambda s: np.minimum({stairs}, {cap})" if cap else f"lambda s: {stairs}"
    tol = draws.choice(1e-3, 1e-4, 1e-6 if count < 100 else 1e-4)
    return _european(market, payoff, lambda: asset.steps(start + width, width, cap), tol)


def declared(base, function, breaks):
    """A user's subclass of `base` that pays `function`, and says that these are all its breaks."""

    @attrs.frozen(eq=False)
    class Declared(base):
        def __call__(self, x):
            return function(x)

        @property
        def breaks(self):
            return breaks

    return Declared()


@family(size=600, quick=20)
def false_declarations(draws):
    """A call with a range, a kink or a jump that it does not declare. Refused or right will do."""
    market = draws.black_scholes(draws.maturity(WEEK, 20), 0.5)
    asset = market.underlying
    strike, hidden = (rounded(asset.level(draws.uniform(-3.5, 3.5))) for _ in range(2))
    term, legs = draws.choice(
        _narrow_range(draws, asset),
        _narrow_range(draws, asset),
        (f"-np.maximum(s - {hidden}, 0)", Legs(calls=[(-1, hidden)])),
        (f"(s > {hidden})", Legs(digitals=[(1, hidden)])),
    )
    base = draws.choice(*["PiecewiseAffinePayoff"] * 2, "SmoothPayoff", "ConvexPayoff")
    return _european(
        market,
        f"declared(qf.{base}, lambda s: np.maximum(s - {strike}, 0) + {term}, ({strike},))",
        lambda: asset.call(strike) + legs.value(asset),
        1e-6,
        names={"declared": declared},
        may_refuse=True,
    )
