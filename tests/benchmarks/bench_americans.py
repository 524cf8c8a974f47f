"""American puts of distinct strike, vol and rate, against QuantLib's `QdFpAmericanEngine`."""

import numpy as np
import QuantLib as ql

import qframe as qf
from tests.benchmarks.quantlib import TODAY, Market
from tests.benchmarks.timing import best, report

COUNT, TOL = 1000, 1e-4
rng = np.random.default_rng(13)
strikes, vols, rates = rng.uniform([80, 0.1, 0.01], [120, 0.5, 0.08], (COUNT, 3)).T
market = Market(1)


def ours(trades=slice(None)):
    put = qf.American(qf.Put(strikes[trades]), 1.0)
    return qf.price(put, qf.BlackScholes(100, vols[trades], rates[trades]), tol=TOL).value


def theirs(scheme):
    engine = ql.QdFpAmericanEngine(market.processes[0], scheme)
    exercise, values = ql.AmericanExercise(TODAY, TODAY + 365), []
    for strike, vol, rate in zip(strikes.tolist(), vols.tolist(), rates.tolist(), strict=True):
        market.move([100.0], [vol], rate)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
        option.setPricingEngine(engine)
        values.append(option.NPV())
    return np.array(values)


if __name__ == "__main__":
    precise = theirs(ql.QdFpAmericanEngine.highPrecisionScheme())
    rival, accurate = best(lambda: theirs(ql.QdFpAmericanEngine.accurateScheme()))
    seconds, values = best(ours, repeats=9)
    miss, their_miss = np.abs(values - precise).max(), np.abs(accurate - precise).max()
    assert miss <= TOL
    note = f"(largest errors {miss:.0e} and {their_miss:.0e})"
    report("1,000 American puts to 1e-4 / QdFp, accurate", seconds, rival, faster=2, note=note)

    seconds, values = best(lambda: [ours(trade) for trade in range(100)])
    assert np.abs(values - precise[:100]).max() <= TOL
    report("One American put to 1e-4 / the same", seconds / 100, rival / COUNT)
