"""Baskets, against QuantLib and QMCPy."""

import warnings

import numpy as np
import qmcpy
import QuantLib as ql

import qframe as qf
from tests.benchmarks.quantlib import Market, choi, equicorrelation
from tests.benchmarks.released import timed
from tests.benchmarks.timing import best, report
from tests.references import black_box, paper_basket

ALL = [qf.FrozenCoordinates(200), qf.MainDirection(), qf.Coordinates()]


def _market(model):
    market = Market(len(model.vol))
    market.move([100] * len(model.vol), model.vol.tolist(), model.rate)
    return market


def _qmcpy(product, model, tol):
    law, discount = model.law(1.0), model.discount(1.0)
    normal = qmcpy.Gaussian(qmcpy.DigitalNetB2(law.dimension, seed=7), law.mu, law.cov, "PCA")
    integrand = qmcpy.CustomFun(
        normal, lambda x: discount * np.maximum(np.exp(x) @ product.weights - 120, 0)
    )
    with warnings.catch_warnings(action="ignore"):
        return float(np.ravel(qmcpy.CubQMCNetG(integrand, abs_tol=tol).integrate()[0])[0])


def papers_baskets():
    for assets in 10, 30:
        product, model = paper_basket(assets)
        truth = qf.price(product, model, tol=2e-5, seed=99).value
        ours, found = best(lambda p=product, m=model: qf.price(p, m, tol=1e-3), 9)
        assert abs(found.value - truth) <= 1e-3
        for resolution in range(2, 30) if assets == 10 else ():
            trade = 120, 365, product.weights.tolist(), equicorrelation(10, 0.5), choi(resolution)
            theirs, value = best(lambda m=model, t=trade: _market(m).basket(*t), 1)
            if abs(value - truth) <= 1e-3:
                note = f"(errors {abs(found.value - truth):.0e} and {abs(value - truth):.0e})"
                report(
                    f"10 assets to 1e-3 / ChoiBasketEngine, lambda {resolution}",
                    ours,
                    theirs,
                    faster=5,
                    note=note,
                )
                break
        theirs, value = best(lambda p=product, m=model: _qmcpy(p, m, 1e-3), 2)
        report(f"{assets} assets to 1e-3 / QMCPy", ours, theirs, faster=50)
        ours, found = best(lambda p=product, m=model: qf.expect(*black_box(p, m), tol=1e-3))
        assert abs(found.value - truth) <= 1e-3
        report(f"{assets} assets to 1e-3, as a black box / QMCPy", ours, theirs, faster=6)


def many_baskets(assets, count=1000):
    rng = np.random.default_rng(assets)
    spot, vol = rng.uniform(80, 120, (count, assets)), rng.uniform(0.1, 0.5, (count, assets))
    weights, strike = rng.dirichlet([5] * assets, count), rng.uniform(80, 120, count)
    rho, days = rng.uniform(0.1, 0.8, count), rng.integers(90, 730, count)

    def our_prices(tol):
        model = qf.BlackScholes(spot, vol, 0.02, correlation=rho[:, None, None])
        return qf.price(qf.Basket(qf.Call(strike), days / 365, weights), model, tol=tol).value

    matrices = [equicorrelation(assets, r) for r in rho]
    rows = list(
        zip(*(x.tolist() for x in (spot, vol, strike, days, weights)), matrices, strict=True)
    )

    def their_prices(resolution):
        market, engine, prices = Market(assets), choi(resolution), []
        for spots, vols, *trade in rows:
            market.move(spots, vols, 0.02)
            prices.append(market.basket(*trade, engine))
        return prices

    truth, (ours, found) = our_prices(1e-6), best(lambda: our_prices(1e-4))
    assert np.abs(found - truth).max() <= 1e-4
    for resolution in 4, 6, 8, 10, 12, 14, 17, 20, 25, 30, 40, 60:
        theirs, values = best(lambda r=resolution: their_prices(r), 1)
        if np.abs(values - truth).max() <= 1e-4:
            break
    note = (
        f"(largest errors {np.abs(found - truth).max():.0e} and {np.abs(values - truth).max():.0e})"
    )
    report(
        f"{count:,} baskets of {assets} to 1e-4 / ChoiBasketEngine, lambda {resolution}",
        ours,
        theirs,
        faster=2,
        note=note,
    )


_ASIANS = """
rng = np.random.default_rng(12)
spot, strike, vol, years = rng.uniform([80, 80, 0.1, 0.25], [120, 120, 0.5, 2], (2000, 4)).T
product = qf.Asian(qf.Call(strike), years, years[:, None] * np.arange(1, 13) / 12)
model = qf.BlackScholes(spot, vol, 0.02)
"""
_BASKETS = """
rng = np.random.default_rng(5)
spot, vol = rng.uniform(80, 120, (1000, 5)), rng.uniform(0.1, 0.5, (1000, 5))
weights, strike = rng.dirichlet([5] * 5, 1000), rng.uniform(80, 120, 1000)
rho, days = rng.uniform(0.1, 0.8, 1000), rng.integers(90, 730, 1000)
product = qf.Basket(qf.Call(strike), days / 365, weights)
model = qf.BlackScholes(spot, vol, 0.02, correlation=rho[:, None, None])
"""


def against_the_release(work, setup, tol, faster, repeats):
    prices = f"qf.price(product, model, tol={tol}).value"
    (ours, found), (theirs, values) = timed(setup, prices), timed(setup, prices, "b9ea43f", repeats)
    gap = np.abs(np.subtract(found, values)).max()
    assert gap <= 2 * tol
    report(f"{work} / b9ea43f", ours, theirs, faster=faster, note=f"(largest gap {gap:.0e})")


def sampling():
    product, model = paper_basket(10)
    problem, paths = black_box(product, model), 10**6

    def engine(processes, matrix):
        array = ql.StochasticProcessArray(processes, matrix)
        return ql.MCEuropeanBasketEngine(
            array, "pseudorandom", timeSteps=1, requiredSamples=paths, seed=1
        )

    trade = 120, 365, product.weights.tolist(), equicorrelation(10, 0.5), engine
    theirs = best(lambda: _market(model).basket(*trade), 1)[0]
    one, two = (
        best(lambda n=n: qf.expect(*problem, method=qf.MonteCarlo(4 * paths, workers=n)), 5)[0] / 4
        for n in (1, 2)
    )
    report("1,000,000 crude paths, one thread / MCEuropeanBasketEngine", one, theirs, faster=10)
    report("The same, two threads / one thread", two, one, faster=1.6)

    def cost(controls):
        seconds, found = best(
            lambda: qf.expect(*problem, method=qf.MonteCarlo(4 * paths, controls, workers=1))
        )
        return seconds * found.error**2

    crude, controlled = cost([]), min(cost(ALL), cost(ALL[1:]))
    report(
        "Time to equal variance, best controls / crude", one * controlled / crude, one, faster=15
    )


if __name__ == "__main__":
    papers_baskets()
    many_baskets(3)
    many_baskets(5)
    against_the_release("1,000 baskets of 5 to 1e-4", _BASKETS, 1e-4, faster=3, repeats=3)
    against_the_release("2,000 Asians of 12 fixings to 1e-3", _ASIANS, 1e-3, faster=10, repeats=1)
    sampling()
