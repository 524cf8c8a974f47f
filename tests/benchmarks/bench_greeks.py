"""All the default Greeks with their errors, as a multiple of the same trade's price."""

import functools

import numpy as np

import qframe as qf
from tests.benchmarks.timing import best, report
from tests.references import paper_basket

RNG = np.random.default_rng(16)


def worst_of(assets, correlation):
    spots, vols = RNG.uniform(90, 110, assets), RNG.uniform(0.15, 0.4, assets)
    return qf.WorstOf(qf.Put(90), 1), qf.BlackScholes(spots, vols, 0.03, correlation=correlation)


def estimated(assets):
    """A correlation matrix from a year of returns that share one factor."""
    return np.corrcoef(RNG.standard_normal((assets, 250)) + RNG.standard_normal(250))


def market(count):
    return qf.BlackScholes(*RNG.uniform([80, 0.1, 0.01], [120, 0.5, 0.08], (count, 3)).T)


def trades():
    """The name, the trade, its tolerance and the target of each row."""
    for assets in 10, 20, 30:
        yield f"A basket of {assets} assets", paper_basket(assets), 1e-3, 5
    for assets in 5, 10:
        yield f"A worst-of on {assets}, one correlation", worst_of(assets, 0.5), 1e-3, 5
        yield f"A worst-of on {assets}, a matrix", worst_of(assets, estimated(assets)), 1e-3, 5
    asian = qf.Asian(qf.Call(100), 1, np.arange(1, 53) / 52)
    yield "An Asian of 52 fixings", (asian, qf.BlackScholes(100, 0.25, 0.03)), 1e-3, 5
    calls = qf.European(qf.Call(RNG.uniform(70, 130, 100_000)), RNG.uniform(0.1, 3, 100_000))
    yield "100,000 Europeans", (calls, market(100_000)), None, 5
    puts = qf.Put(RNG.uniform(80, 120, 1000))
    yield "1,000 Americans", (qf.American(puts, 1), market(1000)), 1e-4, 6
    yield "1,000 Bermudans", (qf.Bermudan(puts, 1, np.arange(1, 13) / 12), market(1000)), 1e-4, 6


if __name__ == "__main__":
    for work, trade, tol, target in trades():
        price = best(functools.partial(qf.price, *trade, tol=tol), repeats=5)[0]
        seconds, risk = best(functools.partial(qf.greeks, *trade, tol=tol), repeats=5)
        shares = (
            f"{name} {np.max(risk.errors[name]) / np.abs(getattr(risk, name)).max():.0e}"
            for name in ("delta", "gamma", "vega")
        )
        report(work, seconds, price, at_most=target, note=f"(relative errors: {', '.join(shares)})")
