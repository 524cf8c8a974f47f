"""A book of distinct Europeans, compounds and spreads, and one warm price, against QuantLib."""

import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.quantlib import Market, choi

TRADES = 99_999
_IMPORT = "from time import perf_counter as now; t = now(); import {}; print(now() - t)"


def quantlib_prices(rows):
    market, engine = Market(2), choi(20)
    for row in rows:
        spots, vols = (
            [float(x) for x in str(row[name]).split("|")]
            if isinstance(row[name], str)
            else row[name]
            for name in ("spot", "vol")
        )
        market.move(spots, vols, float(row["rate"]))
        strike, days = float(row["strike"]), round(365 * float(row["maturity"]))
        if row["product"] == "european":
            yield market.european(strike, days)
        elif row["product"] == "compound":
            later = round(365 * float(row["underlying_maturity"]))
            yield market.compound(strike, days, float(row["underlying_strike"]), later)
        else:
            rho = float(row["correlation"])
            yield market.basket(strike, days, [1, -1], [[1, rho], [rho, 1]], engine)


def quantlib_csv(source, target):
    with open(source, newline="") as book, open(target, "w", newline="") as output:
        rows, writer = list(csv.DictReader(book)), csv.writer(output)
        writer.writerow(["id", "price"])
        writer.writerows(zip((row["id"] for row in rows), quantlib_prices(rows), strict=True))


def book():
    import numpy as np

    rng, kind = np.random.default_rng(0), np.arange(TRADES) % 3

    def draw(low, high):
        return rng.uniform(low, high, TRADES)

    def per_asset(low, high):
        return [
            [a, b] if k == 2 else [a]
            for k, a, b in zip(
                kind, draw(low, high).tolist(), draw(low, high).tolist(), strict=True
            )
        ]

    days = rng.integers(30, 730, TRADES)
    return {
        "id": np.arange(TRADES),
        "product": np.array(["european", "compound", "spread"])[kind],
        "payoff": np.full(TRADES, "call"),
        "strike": np.where(kind == 0, draw(80, 120), draw(2, 12)),
        "maturity": days / 365,
        "spot": per_asset(80, 120),
        "vol": per_asset(0.1, 0.5),
        "rate": draw(0, 0.05),
        "correlation": np.where(kind == 2, draw(-0.8, 0.9), np.nan),
        "underlying_payoff": np.where(kind == 1, "call", ""),
        "underlying_strike": np.where(kind == 1, draw(80, 120), np.nan),
        "underlying_maturity": np.where(
            kind == 1, (days + rng.integers(60, 730, TRADES)) / 365, np.nan
        ),
    }


def _cell(value):
    return "|".join(map(str, value)) if isinstance(value, list) else "" if value != value else value


def _with_bytecode(folder):
    """An installed package has its bytecode, so each side's first run may write it for the next."""
    return os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}


def main():
    import numpy as np

    import qframe as qf
    from tests.benchmarks.timing import best, report

    columns = book()
    lists = [c if isinstance(c, list) else c.tolist() for c in columns.values()]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
    ours, priced = best(lambda: qf.price_book(columns, tol=1e-6))
    theirs, peer = best(lambda: list(quantlib_prices(rows)), 1)
    truth = np.array(qf.price_book(columns, tol=1e-10)["price"])
    errors = [np.abs(np.array(prices) - truth).max() for prices in (priced["price"], peer)]
    assert errors[0] <= 1e-6
    note = f"(largest errors {errors[0]:.0e} and {errors[1]:.0e})"
    report(f"{TRADES:,} trades in memory / QuantLib", ours, theirs, faster=20, note=note)

    with tempfile.TemporaryDirectory() as folder:
        source, target = str(Path(folder, "book.csv")), str(Path(folder, "prices.csv"))
        with open(source, "w", newline="") as file:
            csv.writer(file).writerows([list(columns), *(map(_cell, row.values()) for row in rows)])
        env = _with_bytecode(folder)
        ours, theirs = (
            best(
                lambda command=command: subprocess.run(
                    [sys.executable, "-m", *command], check=True, env=env
                ),
                2,
            )[0]
            for command in (
                ["qframe", "price", source, "--tol", "1e-6", "--output", target],
                [__spec__.name, source, target],
            )
        )
    report("The same, CSV to CSV as a process / QuantLib and csv", ours, theirs, faster=8)

    market = Market(1)

    def our_european():
        for strike in range(50, 1050):
            qf.price(qf.European(qf.Call(strike / 5), 1.0), qf.BlackScholes(100.0, 0.2, 0.03))

    def their_european():
        for strike in range(50, 1050):
            market.move([100 + strike / 1e3], [0.2], 0.03)
            market.european(strike / 5, 365)

    ours, theirs = (best(f, 9, cold=False)[0] / 1000 for f in (our_european, their_european))
    report("One warm European / QuantLib", ours, theirs, at_most=1.5)

    with tempfile.TemporaryDirectory() as folder:
        env = _with_bytecode(folder)
        ours, theirs = (
            min(float(subprocess.check_output(command, env=env)) for _ in range(9))
            for modules in ("qframe", "scipy.special, scipy.linalg")
            for command in [[sys.executable, "-c", _IMPORT.format(modules)]]
        )
    report("import qframe / import scipy.special, scipy.linalg", ours, theirs, at_most=1.3)


if __name__ == "__main__":
    quantlib_csv(*sys.argv[1:]) if sys.argv[1:] else main()
