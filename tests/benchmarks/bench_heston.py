"""1,000 strikes under one Heston model, caches cold, against QuantLib's AnalyticHestonEngine."""

import time

import numpy as np
import QuantLib as ql
from qframe_fourier import Heston
from qframe_fourier.laws import shared_table
from qframe_fourier.lewis import rule_of

import qframe as qf

TARGET, TOL, REPEATS = 3.0, 1e-6, 15
SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
STRIKES = np.linspace(50, 150, 1000)
# Days to maturity, then v0, kappa, theta, vol_of_vol and rho.
CASES = {
    "equity, 1 year": (365, (0.04, 1.5, 0.04, 0.5, -0.7)),
    "Lewis, 1 year": (365, (0.04, 4.0, 0.25, 1.0, -0.5)),
    "equity, 3 months": (91, (0.04, 1.5, 0.04, 0.5, -0.7)),
    "Andersen, 10 years": (3650, (0.04, 0.5, 0.04, 1.0, -0.9)),
}


def ours(days, parameters):
    shared_table.cache_clear()
    rule_of.cache_clear()
    model = Heston(SPOT, *parameters, rate=RATE, dividend=DIVIDEND)
    return qf.price(qf.European(qf.Call(STRIKES), days / 365), model, tol=TOL).value


def peer(days, parameters, *accuracy):
    """A function that prices the strikes. The engine and the options are built outside it."""
    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (RATE, DIVIDEND)
    )
    process = ql.HestonProcess(rate, dividend, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *parameters)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), *accuracy)
    exercise = ql.EuropeanExercise(today + days)
    options = [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), exercise) for k in STRIKES
    ]

    def price():
        for option in options:
            option.setPricingEngine(engine)  # Also discards the cached price.
        return np.array([option.NPV() for option in options])

    return price


def best_times(*runs):
    """The least time of each run. They take turns, so that a busy machine slows all alike."""
    times = np.empty((REPEATS, len(runs)))
    for repeat, k in np.ndindex(times.shape):
        start = time.perf_counter()
        runs[k]()
        times[repeat, k] = time.perf_counter() - start
    return times.min(axis=0)


def compare(name, case):
    """Print a case. Return whether it meets the target against the cheapest sufficient order."""
    truth = peer(*case, 1e-13, 1_000_000)()

    def miss(prices):
        return np.abs(prices - truth).max()

    orders = (16, 24, 32, 48, 64, 96, 144)
    order = next((n for n in orders if miss(peer(*case, n)()) <= TOL), orders[-1])
    own, default, tuned = best_times(lambda: ours(*case), peer(*case), peer(*case, order))
    error = miss(ours(*case))
    print(
        f"{name:19} qframe {1e3 * own:5.1f} ms (off by {error:.0e})  "
        f"QuantLib {1e3 * default:5.1f} ms (off by {miss(peer(*case)()):.0e})  "
        f"ratio {default / own:4.1f}; at its cheapest order within tol ({order}) {tuned / own:4.1f}"
    )
    return tuned / own >= TARGET and error <= TOL


if __name__ == "__main__":
    met = [compare(name, case) for name, case in CASES.items()]
    print(f"Target of {TARGET:g} times the cheapest order: met in {sum(met)} of {len(met)} cases.")
