"""American puts under Heston, and a Bermudan on two assets, against QuantLib's finite differences.

Both sides are held to a true error of 1e-3, which takes knowing the answer: QuantLib gets the
cheapest scheme and mesh that reach it, and qframe the loosest tolerance. QuantLib's Python package
has no multiple-strikes caching, so it prices each put apart.
"""

import itertools
import time

import numpy as np
import QuantLib as ql
from qframe_fourier import Heston

import qframe as qf
from tests.benchmarks.quantlib import TODAY, Market
from tests.benchmarks.timing import report

TOL, SPOT, RATE = 1e-3, 100.0, 0.05
STRIKES = np.linspace(80, 118, 20)
# v0, kappa, theta, the vol of vol, and rho. The Feller condition holds, which suits QuantLib.
HESTON = 0.04, 2.0, 0.04, 0.3, -0.7
# The call on the best of two of Andersen and Broadie (2004), at three spots, on whole days.
SPOTS, VOL, DIVIDEND, DAYS = (100.0, 90.0, 110.0), 0.2, 0.1, 120 * np.arange(1, 10)
SCHEMES = "Hundsdorfer", "ModifiedCraigSneyd"


def ladder(tol):
    model = Heston(SPOT, *HESTON, rate=RATE)
    return qf.price(qf.American(qf.Put(STRIKES), 1.0), model, tol=tol).value


def finest_ladder():
    """The truth: as far as the engine goes, which is a stated error of about TOL / 2."""
    try:
        return ladder(TOL / 100)
    except qf.ConvergenceError as error:
        finest = error.estimate
    assert finest.error.max() < TOL
    return finest.value


def their_ladder(scheme, mesh):
    """Every fourth price in turn, the hardest first. Its time is scaled up."""
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
        for rate in (RATE, 0.0)
    )
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(SPOT), *HESTON))
    engine = ql.FdHestonVanillaEngine(model, *mesh, 0, getattr(ql.FdmSchemeDesc, scheme)())
    exercise = ql.AmericanExercise(TODAY, TODAY + 365)
    for k in range(len(STRIKES) - 3, 0, -4):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, STRIKES[k]), exercise)
        option.setPricingEngine(engine)
        yield k, option.NPV()


def best_of_two(tol):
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


def seconds_within_tol(prices, truth):
    """The time for all of `truth` and the largest error, or `None` once one of `prices` misses."""
    start, misses = time.process_time(), []
    for k, value in prices:
        misses.append(abs(value - truth[k]))
        if misses[-1] > TOL:
            return None
    return (time.process_time() - start) * len(truth) / len(misses), max(misses)


def compare(work, ours, truth, peer, meshes):
    """`meshes` are in order of cost. If none is enough, the last one's time is a lower bound."""
    for tol in 8 * TOL, 4 * TOL, 2 * TOL, TOL:
        start, off = time.process_time(), abs(ours(tol) - truth).max()
        seconds, note = time.process_time() - start, f"off by {off:.0e} at tol {tol:g}"
        if off <= TOL:
            break
    for mesh, scheme in itertools.product(meshes, SCHEMES):
        if found := seconds_within_tol(peer(scheme, mesh), truth):
            note = f"({note}; QuantLib by {found[1]:.0e}, with {scheme} on {mesh})"
            return report(work, seconds, found[0], faster=3, note=note)
    start, (k, value) = time.process_time(), next(peer(SCHEMES[0], meshes[-1]))
    theirs = (time.process_time() - start) * len(truth)
    note = f"({note}; QuantLib still by {abs(value - truth[k]):.0e} on {meshes[-1]})"
    return report(work, seconds, theirs, faster=3, note=note)


def meshes_up_to(nodes, cost, *axes):
    """Each axis doubles from its least size, in so many sizes."""
    sizes = ([least * 2**k for k in range(count)] for least, count in axes)
    return sorted((mesh for mesh in itertools.product(*sizes) if cost(mesh) <= nodes), key=cost)


if __name__ == "__main__":
    truth = best_of_two(TOL / 10)
    planes = meshes_up_to(3e7, lambda mesh: mesh[0] * mesh[1] ** 2, (18, 5), (70, 4))
    compare(
        "Three Bermudans on the best of two assets", best_of_two, truth, their_best_of_two, planes
    )
    boxes = meshes_up_to(1.6e7, np.prod, (400, 4), (100, 3), (25, 3))
    compare("20 American puts under Heston", ladder, finest_ladder(), their_ladder, boxes)
