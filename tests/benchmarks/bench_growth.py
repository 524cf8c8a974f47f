"""Time and peak memory at the usual size and at ten times it, each in a fresh process."""

import resource
import subprocess
import sys
import time

import numpy as np

import qframe as qf
from tests.references import black_box, paper_basket


def basket(assets):
    model = qf.BlackScholes(100, np.linspace(0.15, 0.45, assets), 0.02, correlation=0.5)
    return qf.price(qf.Basket(qf.Call(100), 1, np.full(assets, 1 / assets)), model, tol=1e-3)


def asian(fixings):
    product = qf.Asian(qf.Call(100), 1, np.arange(1, fixings + 1) / fixings)
    return qf.price(product, qf.BlackScholes(100, 0.3, 0.02), tol=1e-3)


JOBS = {
    "grid points": (lambda n: qf.quantize(qf.LogNormal(0, 0.5), n), 10**6),
    "samples at 10 assets": (
        lambda n: qf.expect(*black_box(*paper_basket(10)), method=qf.MonteCarlo(n)),
        10**7,
    ),
    "assets in a basket": (basket, 50),
    "fixings of an Asian": (asian, 100),
}

if __name__ == "__main__" and sys.argv[1:]:
    basket(8)  # Loads the Sobol tables.
    start = time.perf_counter()
    JOBS[sys.argv[1]][0](int(sys.argv[2]))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(f"{int(sys.argv[2]):>12,} {sys.argv[1]:<22} {seconds:7.3f} s {peak:6.0f} MB")
elif __name__ == "__main__":
    for name, (_, size) in JOBS.items():
        for n in size, 10 * size:
            subprocess.run([sys.executable, "-m", __spec__.name, name, str(n)], check=True)
