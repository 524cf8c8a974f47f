"""Time and peak memory at the usual size and at ten times it, each in a fresh process."""

import resource
import subprocess
import sys
import time

import numpy as np

import qframe as qf
from tests.references import black_box, paper_basket


def basket(assets, compute=qf.price):
    model = qf.BlackScholes(100, np.linspace(0.15, 0.45, assets), 0.02, correlation=0.5)
    return compute(qf.Basket(qf.Call(100), 1, np.full(assets, 1 / assets)), model, tol=1e-3)


def asian(fixings):
    product = qf.Asian(qf.Call(100), 1, np.arange(1, fixings + 1) / fixings)
    return qf.price(product, qf.BlackScholes(100, 0.3, 0.02), tol=1e-3)


def bermudan(dates, method=None):
    product = qf.Bermudan(qf.Put(100), 1, np.arange(1, dates + 1) / dates)
    accuracy = {"tol": 1e-4} if method is None else {"method": method}
    return qf.price(product, qf.BlackScholes(100, 0.3, 0.05), **accuracy)


def american_book(trades):
    low, high = [80, 0.1, 0.1, 0.01], [120, 2.0, 0.5, 0.08]
    strike, maturity, vol, rate = np.random.default_rng(0).uniform(low, high, (trades, 4)).T
    columns = {"strike": strike, "maturity": maturity, "vol": vol, "rate": rate}
    words = {"product": ["american"] * trades, "payoff": ["put"] * trades}
    return qf.price_book({**words, **columns, "spot": np.full(trades, 100.0)}, tol=1e-4)


def vector_grid(size):
    return qf.quantize(qf.MultivariateNormal(np.zeros(5), np.eye(5)), size)


JOBS = {
    "grid points": (lambda n: qf.quantize(qf.LogNormal(0, 0.5), n), 10**6),
    "samples at 10 assets": (
        lambda n: qf.expect(*black_box(*paper_basket(10)), method=qf.MonteCarlo(n)),
        10**7,
    ),
    "assets in a basket": (basket, 50),
    "fixings of an Asian": (asian, 100),
    "dates of a tree": (lambda n: bermudan(n, qf.QuantizationTree(200)), 50),
    "dates of the default": (bermudan, 250),
    "Americans in a book": (american_book, 5000),
    "assets in Greeks": (lambda n: basket(n, qf.greeks), 10),
    "points in 5 dimensions": (vector_grid, 100),
}
MOST_SECONDS = {("points in 5 dimensions", 100): 60}

if __name__ == "__main__" and sys.argv[1:]:
    basket(8)  # Loads the Sobol tables.
    start = time.perf_counter()
    JOBS[sys.argv[1]][0](int(sys.argv[2]))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    limit = MOST_SECONDS.get((sys.argv[1], int(sys.argv[2])))
    verdict = f"  target {limit} s: {'met' if seconds < limit else 'MISSED'}" if limit else ""
    print(f"{int(sys.argv[2]):>12,} {sys.argv[1]:<22} {seconds:7.3f} s {peak:6.0f} MB{verdict}")
elif __name__ == "__main__":
    for name, (_, size) in JOBS.items():
        for n in size, 10 * size:
            subprocess.run([sys.executable, "-m", __spec__.name, name, str(n)], check=True)
