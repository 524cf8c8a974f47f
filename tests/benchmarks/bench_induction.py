"""Puts of distinct strike, vol and rate that are priced by induction, against QuantLib."""

import functools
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
EX_DAYS, DIVIDEND = np.array([45, 136, 227, 318]), 1.0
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


def each(count, engine, option_on, side=ql.Option.Put):
    for strike, vol, rate in zip(STRIKES[:count], VOLS, RATES, strict=False):
        MARKET.move([SPOT], [vol], rate)
        option = option_on(ql.PlainVanillaPayoff(side, strike))
        option.setPricingEngine(engine)
        yield option.NPV()


def finite_differences(steps, points, count=SAMPLE):
    engine = ql.FdBlackScholesVanillaEngine(MARKET.processes[0], steps, points)
    exercise = ql.BermudanExercise([TODAY + int(day) for day in MONTHS])
    return np.array(list(each(count, engine, lambda payoff: ql.VanillaOption(payoff, exercise))))


def with_dividends(payoff, tol):
    model = qf.BlackScholes(
        SPOT, VOLS, RATES, dividend_times=EX_DAYS / 365, dividend_amounts=[DIVIDEND] * 4
    )
    return qf.price(qf.American(payoff(STRIKES), 1.0), model, tol=tol).value


def finite_differences_with_dividends(side, steps, points, count=SAMPLE):
    dividends = ql.DividendVector([TODAY + int(day) for day in EX_DAYS], [DIVIDEND] * 4)
    engine = ql.FdBlackScholesVanillaEngine(MARKET.processes[0], dividends, steps, points)
    exercise = ql.AmericanExercise(TODAY, TODAY + 365)
    return np.array(list(each(count, engine, lambda x: ql.VanillaOption(x, exercise), side)))


def cheapest_mesh(peer, truth, tol):
    """The fewest nodes at which each of the first trades is within `tol`, and its largest error."""
    sizes = [round(50 * 2 ** (k / 2)) for k in range(14)]
    for steps, points in sorted(itertools.product(sizes, sizes), key=np.prod):
        # The first trades alone rule most meshes out.
        for count in 1, 4, len(truth):
            if (miss := np.abs(peer(steps, points, count) - truth[:count]).max()) > tol:
                break
        else:
            return (steps, points), miss
    raise RuntimeError("No mesh is accurate enough.")


def compare_bermudans():
    truth = bermudans(tol=1e-8)
    mesh, miss = cheapest_mesh(finite_differences, truth[:SAMPLE], TOL)
    theirs = best(lambda: finite_differences(*mesh))[0] / SAMPLE
    for work, which, faster in ("1,000 Bermudans of 12 dates", slice(None), 80), ("One", 0, 1):
        ours, prices = best(functools.partial(bermudans, which), repeats=20)
        off = np.abs(prices - truth[which]).max()
        note = f"(off by {off:.0e}; QuantLib by {miss:.0e} on {mesh})"
        report(work, ours, theirs * np.size(prices), faster=faster, note=note)


def compare_dividends():
    for payoff, side in (qf.Put, ql.Option.Put), (qf.Call, ql.Option.Call):
        truth = with_dividends(payoff, 2e-4)
        peer = functools.partial(finite_differences_with_dividends, side)
        mesh, miss = cheapest_mesh(peer, truth[:SAMPLE], 1e-3)
        ours, prices = best(functools.partial(with_dividends, payoff, 1e-3))
        theirs = best(functools.partial(peer, *mesh))[0] * TRADES / SAMPLE
        note = f"(off by {np.abs(prices - truth).max():.0e}; QuantLib by {miss:.0e} on {mesh})"
        work = f"1,000 American {payoff.__name__.lower()}s with four cash dividends, to 1e-3"
        report(work, ours, theirs, faster=3, note=note)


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
    compare_dividends()
