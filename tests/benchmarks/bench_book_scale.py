"""Time and memory of `qframe price` at two sizes, and what a book adds to the numerics.

It exits with 1 if a target is missed.
"""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import qframe as qf

# A child's peak memory starts from its parent's, so a small process stands in between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak if sys.platform == "darwin" else 1024 * peak)
"""


def europeans(count, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "id": [f"trade-{seed}-{row}" for row in range(count)],
        "payoff": rng.choice(["call", "put", "digital_call"], count).tolist(),
        "strike": rng.uniform(70, 130, count),
        "maturity": rng.uniform(0.1, 3, count),
        "spot": rng.uniform(80, 120, count),
        "vol": rng.uniform(0.1, 0.6, count),
        "rate": rng.uniform(0, 0.06, count),
        "quantity": rng.integers(-500, 500, count),
        "desk": rng.choice(["equity", "energy", "fx"], count).tolist(),
    }


def write_book(path, count):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        for seed in range(count // 10**5):
            columns = europeans(10**5, seed)
            writer.writerows([list(columns)] * (seed == 0))
            writer.writerows(zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True))


def whole_process(folder, count):
    book, prices = folder / f"{count}.csv", folder / "prices.csv"
    write_book(book, count)
    command = [sys.executable, "-m", "qframe", "price", str(book), "--output", str(prices)]
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, *command], check=True, capture_output=True, text=True
    )
    seconds, megabytes = time.perf_counter() - start, int(done.stdout) / 1e6
    print(f"{count:>9,} trades, CSV to CSV: {seconds:5.1f} s, {megabytes:4.0f} MB")
    return seconds, megabytes


def fastest(function):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_memory(count=10**5):
    book = europeans(count) | {"payoff": ["call"] * count}
    product = qf.European(qf.Call(book["strike"]), book["maturity"])
    model = qf.BlackScholes(book["spot"], book["vol"], book["rate"])
    bare, whole = fastest(lambda: qf.price(product, model)), fastest(lambda: qf.price_book(book))
    print(f"In memory, price_book adds {(whole - bare) / count * 1e6:.2f} µs a trade to price.")


def main():
    in_memory()
    with tempfile.TemporaryDirectory() as folder:
        small, _ = whole_process(Path(folder), 10**5)
        large, megabytes = whole_process(Path(folder), 10**6)
    print(f"Ten times the trades take {large / small:.1f} times as long (target: 12 or less).")
    print(f"A million trades need {megabytes:.0f} MB (target: under 500).")
    return int(large > 12 * small or megabytes >= 500)


if __name__ == "__main__":
    sys.exit(main())
