"""Implied vols of Europeans and of Americans, against QuantLib in a loop."""

import numpy as np
import QuantLib as ql

import qframe as qf
from tests.benchmarks.quantlib import TODAY, Market
from tests.benchmarks.timing import best, report

rng = np.random.default_rng(14)


def europeans(count=100_000, accuracy=1e-10):
    """Calls from a week to five years, up to three deviations either side of the forward."""
    vols, rates, scores = rng.uniform([0.05, -0.01, -3], [0.8, 0.08, 3], (count, 3)).T
    maturities = np.exp(rng.uniform(np.log(1 / 52), np.log(5), count))
    roots, discounts = np.sqrt(maturities), np.exp(-rates * maturities)
    forwards = 100 / discounts
    strikes = forwards * np.exp(scores * vols * roots)
    rows = zip(strikes, forwards, vols * roots, discounts, strict=True)
    prices = np.array([ql.blackFormula(ql.Option.Call, *row) for row in rows])
    columns = [x.tolist() for x in (strikes, forwards, prices, discounts, accuracy * roots)]

    def ours():
        calls = qf.European(qf.Call(strikes), maturities)
        return qf.implied(calls, qf.BlackScholes(100, 0.2, rates), prices)

    def theirs():
        invert, call, no_guess = ql.blackFormulaImpliedStdDev, ql.Option.Call, ql.nullDouble()
        deviations = [
            invert(call, strike, forward, price, discount, 0.0, no_guess, tol)
            for strike, forward, price, discount, tol in zip(*columns, strict=True)
        ]
        return np.array(deviations) / roots

    (seconds, found), (rival, their_vols) = best(ours, repeats=9), best(theirs)
    misses = np.abs(found.value - vols)
    assert misses.max() <= accuracy
    note = f"(largest errors {misses.max():.0e} and {np.abs(their_vols - vols).max():.0e})"
    work = "100,000 European vols to 1e-10 / blackFormulaImpliedStdDev"
    report(work, seconds, rival, faster=2, note=note)


def americans(count=1000, tol=1e-4):
    """One-year puts. Those worth only their payoff imply no one vol, and are drawn again."""
    market, exercise = Market(1), ql.AmericanExercise(TODAY, TODAY + 365)
    schemes = ql.QdFpAmericanEngine.highPrecisionScheme(), ql.QdFpAmericanEngine.accurateScheme()
    precise, accurate = (ql.QdFpAmericanEngine(market.processes[0], s) for s in schemes)

    def pricer(engine, strike, rate):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
        option.setPricingEngine(engine)
        market.rate.setValue(rate)

        def price(vol):
            market.assets[0].vol.setValue(vol)
            return option.NPV()

        return price

    rows = []
    while len(rows) < count:
        strike, vol, rate = rng.uniform([80, 0.1, 0.01], [120, 0.5, 0.08]).tolist()
        if (price := pricer(precise, strike, rate)(vol)) > strike - 100 + 1e-3:
            rows.append((strike, vol, rate, price))
    strikes, vols, rates, prices = np.array(rows).T

    def ours():
        puts = qf.American(qf.Put(strikes), 1.0)
        return qf.implied(puts, qf.BlackScholes(100, 0.2, rates), prices, tol=tol)

    def root(strike, rate, quote):
        """Brent's method, from the European vol as ours starts."""
        discount, price = np.exp(-rate), pricer(accurate, strike, rate)
        start = ql.blackFormulaImpliedStdDev(ql.Option.Put, strike, 100 / discount, quote, discount)
        return ql.Brent().solve(lambda vol: price(vol) - quote, tol, start, 0.02)

    seconds, found = best(ours, repeats=9)
    rival, their_vols = best(lambda: [root(k, rate, price) for k, _, rate, price in rows])
    miss, their_miss = np.abs(found.value - vols).max(), np.abs(their_vols - vols).max()
    assert miss <= tol
    note = f"(largest errors {miss:.0e} and {their_miss:.0e})"
    report("1,000 American vols to 1e-4 / Brent on QdFp", seconds, rival, faster=2, note=note)


if __name__ == "__main__":
    europeans()
    americans()
