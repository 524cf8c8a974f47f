"""Times rivals in one run, and prints their ratio against its target."""

import time

from qframe.distributions.tabulate import TABLES
from qframe.estimators.quasi_monte_carlo import SOBOL_DRAWS, SOBOL_ENGINES
from qframe.quantizers.cached import GRIDS


def best(function, repeats=3, cold=True):
    """The shortest time of a few calls, with qframe's caches emptied first, and the result."""
    times = []
    for _ in range(repeats):
        if cold:
            for cache in GRIDS, TABLES, SOBOL_DRAWS, SOBOL_ENGINES:
                cache.clear()
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def _shown(seconds):
    unit, name = next((u, n) for u, n in ((1, "s"), (1e-3, "ms"), (0, "µs")) if seconds >= u)
    return f"{seconds / (unit or 1e-6):.3g} {name}"


def report(work, ours, theirs, *, faster=None, at_most=None, note=""):
    """Print one row. The target is to be `faster` times as fast, or `at_most` times as slow."""
    if at_most is None:
        ratio, target = theirs / ours, faster
        text, met = f"{ratio:.3g}× faster", faster is None or ratio >= faster
    else:
        ratio, target = ours / theirs, at_most
        text, met = f"{ratio:.3g}× as long", ratio <= at_most
    verdict = "" if target is None else f"target {target:g}: {'met' if met else 'MISSED'}"
    print(
        f"{work:<62} {_shown(ours):>9} {_shown(theirs):>9}  {text:<16} {verdict} {note}", flush=True
    )
