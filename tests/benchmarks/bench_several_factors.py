"""American puts under Heston, and a Bermudan on two assets, against QuantLib's finite differences.

Both sides are held to a true error of 1e-3. QuantLib gets the scheme and the mesh that are the
quickest of those that reach it, which takes knowing the answer.
"""

import itertools
import time

import numpy as np
import QuantLib as ql
from qframe_fourier import Heston

import qframe as qf
from tests.benchmarks.quantlib import TODAY, Market
from tests.benchmarks.timing import best, report

TOL, SPOT, RATE = 1e-3, 100.0, 0.05
STRIKES = np.linspace(80, 118, 20)
# v0, kappa, theta, the vol of vol, and rho.
HESTON = 0.04, 2.0, 0.05, 0.5, -0.7
# The call on the best of two of Andersen and Broadie (2004), at three spots, on dates of whole days.
SPOTS, VOL, DIVIDEND, DAYS = (100.0, 90.0, 110.0), 0.2, 0.1, 120 * np.arange(1, 10)
SCHEMES = "Hundsdorfer", "ModifiedCraigSneyd"


def ladder(tol=TOL):
    model = Heston(SPOT, *HESTON, rate=RATE)
    return qf.price(qf.American(qf.Put(STRIKES), 1.0), model, tol=tol).value


def their_ladder(scheme, mesh, caching=False):
    """The prices in turn, from the middle of the ladder outwards."""
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
        for rate in (RATE, 0.0)
    )
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(SPOT), *HESTON))
    engine = ql.FdHestonVanillaEngine(model, *mesh, 0, getattr(ql.FdmSchemeDesc, scheme)())
    if caching:
        engine.enableMultipleStrikesCaching(STRIKES.tolist())
    exercise = ql.AmericanExercise(TODAY, TODAY + 365)
    for k in np.argsort(np.abs(STRIKES - 110)):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, STRIKES[k]), exercise)
        option.setPricingEngine(engine)
        yield k, option.NPV()


def best_of_two(tol=TOL):
    product = qf.Bermudan(qf.Call(100), DAYS[-1] / 365, DAYS / 365, on="best_of")
    models = (qf.BlackScholes([spot] * 2, VOL, RATE, DIVIDEND, 0.0) for spot in SPOTS)
    return np.array([qf.price(product, model, tol=tol).value for model in models])


def their_best_of_two(scheme, mesh):
    market, (steps, points) = Market(2), mesh
    scheme = getattr(ql.FdmSchemeDesc, scheme)()
    engine = ql.Fd2dBlackScholesVanillaEngine(
        *market.processes, 0.0, points, points, steps, 0, scheme
    )
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.BermudanExercise([TODAY + int(day) for day in DAYS]))
    option.setPricingEngine(engine)
    for asset in market.assets:
        asset.dividend.setValue(DIVIDEND)
    for k, spot in enumerate(SPOTS):
        market.move([spot] * 2, [VOL] * 2, RATE)
        yield k, option.NPV()


def cheapest(peer, truth, meshes):
    """The time of the first of `meshes` on which a scheme has every price within `TOL`."""
    for mesh, scheme in itertools.product(meshes, SCHEMES):
        start, worst = time.perf_counter(), 0.0
        for k, value in peer(scheme, mesh):
            if (worst := max(worst, abs(value - truth[k]))) > TOL:
                break
        else:
            return time.perf_counter() - start, f"QuantLib by {worst:.0e}, {scheme} on {mesh}"
    raise RuntimeError("No mesh is accurate enough.")


def compare(work, ours, peer, meshes):
    truth = ours(TOL / 20)
    (seconds, prices), (theirs, note) = best(ours), cheapest(peer, truth, meshes)
    report(
        work, seconds, theirs, faster=3, note=f"(off by {abs(prices - truth).max():.0e}; {note})"
    )


def sizes(least, count):
    return [round(least * 2 ** (k / 2)) for k in range(count)]


if __name__ == "__main__":
    planes = sorted(itertools.product(sizes(18, 8), sizes(50, 9)), key=lambda m: m[0] * m[1] ** 2)
    compare("Three Bermudans on the best of two assets", best_of_two, their_best_of_two, planes)
    boxes = sorted(itertools.product(sizes(100, 9), sizes(70, 7), sizes(18, 5)), key=np.prod)
    compare("20 American puts under Heston", ladder, their_ladder, boxes)
