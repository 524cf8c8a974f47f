"""Bermudans and discrete barriers, on puts of distinct strike, vol and rate, against QuantLib."""

import itertools

import numpy as np
import QuantLib as ql

import qframe as qf
from tests.benchmarks.quantlib import TODAY, Market
from tests.benchmarks.timing import best, report

TOL, TRADES, SPOT, BARRIER = 1e-4, 1000, 100.0, 70.0
# QuantLib prices this many of the trades, and its time is scaled up.
SAMPLE, SIMULATED = 20, 2
MONTHS, WEEKS = 30 * np.arange(1, 13), 7 * np.arange(1, 53)
RNG = np.random.default_rng(13)
STRIKES, VOLS, RATES = (RNG.uniform(*r, TRADES) for r in ((80, 120), (0.1, 0.5), (0.01, 0.08)))
MARKET = Market(1)


def bermudans(which=slice(None), tol=TOL):
    product = qf.Bermudan(qf.Put(STRIKES[which]), MONTHS[-1] / 365, MONTHS / 365)
    return qf.price(product, qf.BlackScholes(SPOT, VOLS[which], RATES[which]), tol=tol).value


def barriers():
    dates = WEEKS / 365
    product = qf.Barrier(qf.Put(STRIKES), dates[-1], lower_barrier=BARRIER, observations=dates)
    return qf.price(product, qf.BlackScholes(SPOT, VOLS, RATES), tol=TOL).value


def each(count, engine, option_on):
    for strike, vol, rate in zip(STRIKES[:count], VOLS, RATES, strict=False):
        MARKET.move([SPOT], [vol], rate)
        option = option_on(ql.PlainVanillaPayoff(ql.Option.Put, strike))
        option.setPricingEngine(engine)
        yield option.NPV()


def finite_differences(steps, points, count=SAMPLE):
    engine = ql.FdBlackScholesVanillaEngine(MARKET.processes[0], steps, points)
    exercise = ql.BermudanExercise([TODAY + int(day) for day in MONTHS])
    return np.array(list(each(count, engine, lambda payoff: ql.VanillaOption(payoff, exercise))))


def cheapest_mesh(truth):
    """The fewest nodes at which each of the first trades is within `TOL`, and its largest error."""
    sizes = [round(100 * 2 ** (k / 2)) for k in range(10)]
    for steps, points in sorted(itertools.product(sizes, sizes), key=np.prod):
        # The first trade alone rules most meshes out.
        if abs(finite_differences(steps, points, 1)[0] - truth[0]) <= TOL:
            miss = np.abs(finite_differences(steps, points, len(truth)) - truth).max()
            if miss <= TOL:
                return steps, points, miss
    raise RuntimeError("No mesh is accurate enough.")


def compare_bermudans():
    truth = bermudans(tol=1e-8)
    for work, count, faster in ("1,000 Bermudans of 12 dates", SAMPLE, 80), ("One Bermudan", 1, 1):
        *mesh, miss = cheapest_mesh(truth[:count])
        which = slice(None) if count > 1 else 0
        ours, prices = best(lambda which=which: bermudans(which), repeats=10)
        theirs, _ = best(lambda mesh=mesh, count=count: finite_differences(*mesh, count))
        off = np.abs(prices - truth[which]).max()
        note = f"(off by {off:.0e}; QuantLib by {miss:.0e} on {mesh[0]} x {mesh[1]})"
        report(work, ours, theirs / count * np.size(prices), faster=faster, note=note)


def compare_barriers():
    engine = ql.MCBarrierEngine(
        MARKET.processes[0], "pseudorandom", timeSteps=len(WEEKS), requiredTolerance=1e-2,
        isBiased=True, seed=1,
    )  # fmt: skip
    exercise = ql.EuropeanExercise(TODAY + int(WEEKS[-1]))

    def option_on(payoff):
        return ql.BarrierOption(ql.Barrier.DownOut, BARRIER, 0.0, payoff, exercise)

    ours, prices = best(barriers)
    theirs, simulated = best(lambda: list(each(SIMULATED, engine, option_on)), repeats=1)
    note = f"(prices differ by {np.abs(prices[:SIMULATED] - simulated).max():.0e})"
    report("1,000 weekly barriers", ours, theirs * TRADES / SIMULATED, faster=1000, note=note)


if __name__ == "__main__":
    compare_bermudans()
    compare_barriers()
