"""American puts under Heston, and a Bermudan on two assets, against QuantLib's finite differences.

Both sides are held to a true error of 1e-3, which takes knowing the answer: QuantLib gets the
cheapest scheme and mesh that reach it, and qframe the loosest tolerance. The puts' true prices are
QuantLib's own, extrapolated from fine meshes.

`FdHestonVanillaEngine` prices each put apart, since QuantLib's Python package lacks its
multiple-strikes caching, which would save up to 19 solutions of the 20. So the last row is against
the most that we could get from QuantLib: its solver on a mesh made for this ladder, extrapolated.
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
SCHEMES = "CraigSneyd", "ModifiedCraigSneyd", "Hundsdorfer"
# A Heston mesh is the steps in time, and the points in the price and in the variance. Refined along
# each apart, the engine is too low at a strike of 112 by 1 / steps + 58 / prices**2 + 3.2 /
# variances**2. This has about the least product that keeps every strike within TOL.
BALANCED_MESH = 2000, 500, 110
# The strikes at which the engine is furthest off on such meshes, by their places in STRIKES.
HARDEST = 16, 15, 14, 17, 19
# Extrapolated from this mesh, the prices are good to about TOL / 10.
FINE_MESH = 1600, 800, 200


def ladder(tol):
    model = Heston(SPOT, *HESTON, rate=RATE)
    return qf.price(qf.American(qf.Put(STRIKES), 1.0), model, tol=tol).value


def their_heston():
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
        for rate in (RATE, 0.0)
    )
    return ql.HestonProcess(*curves, ql.makeQuoteHandle(SPOT), *HESTON)


def their_ladder(scheme, mesh):
    """Only the hardest strikes. All cost the same, so the time is scaled up."""
    model = ql.HestonModel(their_heston())
    engine = ql.FdHestonVanillaEngine(model, *mesh, 0, getattr(ql.FdmSchemeDesc, scheme)())
    exercise = ql.AmericanExercise(TODAY, TODAY + 365)
    for k in HARDEST:
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, STRIKES[k]), exercise)
        option.setPricingEngine(engine)
        yield k, option.NPV()


def their_one_solution(scheme, steps, prices, variances):
    """A strike `K` has `K / SPOT` times the value of the put at the money, at `SPOT**2 / K`."""
    x = np.log(SPOT)
    # Nodes crowd between the strike and the exercise boundary, and just below today's variance.
    mesher = ql.FdmMesherComposite(
        ql.Concentrating1dMesher(x - 2, x + 2, prices + 1, (x - 0.1, 0.03)),
        ql.Concentrating1dMesher(0.0, 1.0, variances + 1, (0.03, 0.02)),
    )
    paid = ql.FdmLogInnerValue(ql.PlainVanillaPayoff(ql.Option.Put, SPOT), mesher, 0)
    exercise = ql.FdmStepConditionComposite.vanillaComposite(
        [], ql.AmericanExercise(TODAY, TODAY + 365), mesher, paid, TODAY, ql.Actual365Fixed()
    )
    problem = ql.FdmSolverDesc(mesher, ql.FdmBoundaryConditionSet(), exercise, paid, 1.0, steps, 0)
    solver = ql.FdmHestonSolver(their_heston(), problem, getattr(ql.FdmSchemeDesc, scheme)())
    return np.array([k / SPOT * solver.valueAt(SPOT**2 / k, HESTON[0]) for k in STRIKES])


def their_extrapolation(scheme, mesh):
    """Richardson extrapolation: the error is of order 1 in time, and of order 2 in space."""
    steps, prices, variances = mesh
    fine = their_one_solution(scheme, *mesh)
    in_time = fine - their_one_solution(scheme, steps // 2, prices, variances)
    in_space = fine - their_one_solution(scheme, steps, prices // 2, variances // 2)
    yield from enumerate(fine + in_time + in_space / 3)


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


def compare(work, ours, truth, peer, meshes, faster=3):
    """`meshes` are in order of cost."""
    for tol in 8 * TOL, 4 * TOL, 2 * TOL, TOL:
        start, off = time.process_time(), abs(ours(tol) - truth).max()
        seconds, note = time.process_time() - start, f"off by {off:.0e} at tol {tol:g}"
        if off <= TOL:
            break
    assert off <= TOL, f"{work}: qframe is {note}"
    for mesh, scheme in itertools.product(meshes, SCHEMES):
        if found := seconds_within_tol(peer(scheme, mesh), truth):
            note = f"({note}; QuantLib by {found[1]:.1e}, with {scheme} on {mesh})"
            return report(work, seconds, found[0], faster=faster, note=note)
    raise AssertionError(f"{work}: QuantLib misses on every mesh")


def scaled(mesh, scales):
    """Heston meshes whose errors along the three axes keep their proportions."""
    return [
        tuple(2 * round(n * s**p / 2) for n, p in zip(mesh, (2, 1, 1), strict=True)) for s in scales
    ]


if __name__ == "__main__":
    truth = best_of_two(TOL / 10)
    sizes = itertools.product([18, 36, 72, 144, 288], [70, 140, 280, 560])
    planes = sorted(sizes, key=lambda mesh: mesh[0] * mesh[1] ** 2)
    compare(
        "Three Bermudans on the best of two assets", best_of_two, truth, their_best_of_two, planes
    )
    truth = np.array([value for _, value in their_extrapolation("ModifiedCraigSneyd", FINE_MESH)])
    meshes = scaled(BALANCED_MESH, [0.95, 1.0, 1.05, 1.1])
    compare("20 American puts under Heston", ladder, truth, their_ladder, meshes)
    meshes = scaled((200, 200, 50), 1.1 ** np.arange(8))
    work = "The same, against QuantLib's solver, tuned and extrapolated"
    compare(work, ladder, truth, their_extrapolation, meshes, faster=None)
