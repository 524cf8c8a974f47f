"""`PathDependent`, whose functions are black boxes to qframe, and known to the oracles."""

import itertools
import math

import attrs

from tests.battery.case import family, price
from tests.battery.draws import MONTH, WEEK, rounded
from tests.battery.oracles.jumps_and_heston import Merton, VarianceGamma
from tests.battery.oracles.one_asset import Lognormal, Normal, discount
from tests.battery.oracles.paths import expected_maximum
from tests.battery.oracles.sums import geometric_average
from tests.battery.oracles.underlying import Legs, Truth

RETURNS = "s[:, 1:] / s[:, :-1]"


@attrs.frozen
class Returns:
    """A model as code. `over(years)` is the law of the ratio of two prices that far apart."""

    code: str
    spot: float
    rate: float
    over: object


def _returns(draws):
    spot, (rate, dividend), vol = draws.uniform(70, 140), draws.carry(), draws.uniform(0.08, 0.5)
    name, parameters, law = draws.choice(
        ("qf.BlackScholes", (vol,), lambda mean, t, vol: Lognormal(mean, vol * math.sqrt(t))),
        ("qf.BlackScholes", (vol,), lambda mean, t, vol: Lognormal(mean, vol * math.sqrt(t))),
        ("fourier.Merton", draws.merton(), Merton),
        ("fourier.VarianceGamma", draws.variance_gamma(), VarianceGamma),
    )
    code = f"{name}({spot}, *{parameters}, rate={rate}, dividend={dividend})"
    return Returns(code, spot, rate, lambda t: law(math.exp((rate - dividend) * t), t, *parameters))


def _case(draws, function, times, model, rate, undiscounted, past=()):
    product = f"qf.PathDependent(lambda s: {function}, {times[-1]}, {times}, {past})"
    tol = draws.choice(5e-2, 2e-2)
    return price(
        product, model, lambda: undiscounted() * discount(rate, times[-1]), tol, draws.seed()
    )


@family(size=100, quick=1)
def forward_starts(draws):
    model, start = _returns(draws), draws.maturity(WEEK, 2)
    end = rounded(start + draws.maturity(WEEK, 2))
    growth = model.over(end - start)
    strike = draws.strikes(1.0, float(growth.std))()

    def truth():
        return growth.call(strike) * (model.spot * model.over(start).forward)

    function = f"np.maximum(s[:, 1] - {strike} * s[:, 0], 0)"
    return _case(draws, function, [start, end], model.code, model.rate, truth)


@family(size=100, quick=1)
def cliquets(draws):
    """Each return has a floor, and may have a cap or pay a coupon. The dates may be uneven."""
    model, gap = _returns(draws), draws.choice(WEEK, MONTH, 0.25)
    gaps = [gap * draws.choice(1, 1, 1, 0.9, 1.1) for _ in range(draws.integer(2, 12))]
    times = [0.0, *map(rounded, itertools.accumulate(gaps))]
    floor, cap = draws.uniform(0.95, 1), draws.uniform(1.01, 1.1)
    each, legs = draws.choice(
        (f"np.maximum({RETURNS} - {floor}, 0)", Legs(calls=[(1, floor)])),
        (f"(np.clip({RETURNS}, {floor}, {cap}) - 1)", Legs(floor - 1, [(1, floor), (-1, cap)])),
        (f"0.02 * ({RETURNS} > {floor})", Legs(digitals=[(0.02, floor)])),
    )

    def truth():
        values = (legs.value(model.over(end - start)) for start, end in itertools.pairwise(times))
        return sum(values, Truth(0)) * 100

    return _case(draws, f"100 * {each}.sum(axis=1)", times, model.code, model.rate, truth)


@family(size=100, quick=1)
def lookbacks_on_dates(draws):
    model, count = _returns(draws), draws.choice(draws.integer(2, 12), 12, 26)
    gap = draws.integer(1, 256 // count) / 128  # The dates are exactly even.

    def truth():
        highest = expected_maximum(lambda k: model.over(k * gap), count)
        return (highest - model.over(count * gap).mean()) * model.spot

    times = [k * gap for k in range(count + 1)]
    return _case(draws, "s.max(axis=1) - s[:, -1]", times, model.code, model.rate, truth)


@family(size=100, quick=1)
def geometric_averages_of_paths(draws):
    spot, vol, (rate, dividend) = draws.uniform(70, 140), draws.uniform(0.08, 0.6), draws.carry()
    times, past = draws.fixings(draws.choice(draws.integer(2, 6), 12, 52), spot)
    average = geometric_average(spot, vol, rate, dividend, times, past)
    payoff, legs = draws.affine_payoff(draws.strikes(float(average.forward), float(average.std)))
    function = f"{payoff}(np.exp(np.log(s).mean(axis=1)))"
    model = f"qf.BlackScholes({spot}, {vol}, {rate}, {dividend})"
    return _case(draws, function, times, model, rate, lambda: legs.value(average), past)


@family(size=50, quick=1)
def bachelier_ratchets(draws):
    """Each period pays the rise of the price, if any."""
    spot, vol, rate = draws.uniform(-10, 100), draws.uniform(1, 20), draws.uniform(-0.01, 0.08)
    times = [0.0, *draws.fixings(draws.integer(2, 24), 1)[0]]

    def truth():
        rises = (
            Normal(spot * (math.exp(rate * t) - math.exp(rate * s)), vol * math.sqrt(t - s))
            for s, t in itertools.pairwise(times)
        )
        return sum((rise.call(0) for rise in rises), Truth(0))

    function = "np.maximum(np.diff(s), 0).sum(axis=1)"
    return _case(draws, function, times, f"qf.Bachelier({spot}, {vol}, {rate})", rate, truth)
