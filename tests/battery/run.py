"""Runs the battery: seeded cases against values that qframe did not make.

Exits with 1 if a case is refused, a deterministic figure is outside its tolerance, fewer than 99.9%
are within their stated error, or the 95% intervals cover less than 94%.
"""

import argparse
import functools
import math
import os
import sys
import time
from fnmatch import fnmatch

from rich.console import Console
from rich.progress import track

from tests.battery.case import find_families
from tests.battery.judge import TIME_LIMIT, Outcome, Tally, run_case
from tests.battery.workers import Lost, Pool

# The manual's table comes from this seed. Mend faults on others, so that nothing is tuned on it.
PUBLISHED_SEED = 577215
# One interval in twenty should miss, so only those that miss by this many half-widths are listed.
FAR_MISS = 2
# Compiled code and threads ignore the time limit. Their worker is stopped this many seconds later.
GRACE = 10.0
COLUMNS = (
    "Family", "Cases", "Refused", "Outside `tol`", "Outside stated error", "95% intervals cover",
    "Stated / true error", "CPU seconds",
)  # fmt: skip

families = functools.cache(find_families)


def _run(case, seed, limit):
    name, index = case
    return run_case(families()[name], seed, index, limit)


def start_pool(seed, limit, workers):
    return Pool(functools.partial(_run, seed=seed, limit=limit), workers, limit + GRACE)


def run_all(pool, cases, seed):
    """The outcome of each `(family's name, index)`, in any order. `seed` is the pool's."""
    for (name, index), outcome in pool.run(cases):
        if isinstance(outcome, Lost):
            code = families()[name].case(seed, index).code
            outcome = Outcome(name, index, code, [], outcome.cause, 0.0)
        yield outcome


def table(tallies):
    """In Markdown, padded so that it reads well in a terminal too."""
    rows = [COLUMNS]
    for name, tally in tallies.items():
        outside = tally.outside_tol, tally.outside_error
        covered = tally.sampled and 1 - tally.uncovered / tally.sampled
        rows.append([
            name,
            f"{tally.cases:,}",
            f"{tally.refused:,}",
            *(f"{count:,}" if tally.deterministic else "" for count in outside),
            f"{covered:.1%} of {tally.sampled:,}" if tally.sampled else "",
            "" if tally.ratio is None else f"{tally.ratio:,.{int(tally.ratio < 10)}f}",
            f"{tally.seconds:.1f}",
        ])  # fmt: skip
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    padded = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _by_group(outcomes):
    groups = {}
    for outcome in outcomes:
        groups.setdefault(families()[outcome.family].group, []).append(outcome)
    return {name: Tally(groups[name]) for name in sorted(groups)}


def _fault(verdict, far_miss):
    if verdict.outside_tol:
        return "outside tol"
    if verdict.outside(verdict.figure.error * (far_miss if verdict.sampled else 1)):
        return "outside its interval" if verdict.sampled else "outside its error"
    return "oracle too coarse" if verdict.weak_oracle else None


def describe(outcome, seed, far_miss=FAR_MISS, always=False):
    """What is wrong with a case, its inputs, and how to rerun it; empty if nothing is."""
    lines = [f"refused: {outcome.refusal}"] if outcome.refusal else []
    for verdict in outcome.verdicts:
        if (fault := _fault(verdict, far_miss)) or always:
            figure = verdict.figure
            lines.append(
                f"{fault or 'holds'}: {figure.name} {figure.value!r} ± {figure.error:.2g} "
                f"({figure.kind}); true {verdict.truth!r} ± {verdict.oracle_error:.1g}; "
                f"off by {verdict.true_error:.2g}"
            )
    if not lines and not always:
        return ""
    rerun = f'make battery ARGS="{outcome.family} --seed {seed} --case {outcome.index}"'
    lines = [*(lines or ["rightly refused"]), f"`{outcome.code}`", f"`{rerun}`"]
    return f"- {outcome.family} {outcome.index}, " + "\n  ".join(lines)


def _arguments(argv):
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"Families: {', '.join(families())}"
    )
    add = parser.add_argument
    add("families", nargs="*", default=["*"], help="names, or patterns such as 'rainbow*'")
    add("--share", type=float, default=1.0, help="the part of each family to run; it may exceed 1")
    add("--seed", type=int, default=PUBLISHED_SEED, help="the default is kept for the manual")
    add("--case", type=int, help="run the case of this index alone, and show it")
    add("--workers", type=int, default=min(os.cpu_count() or 1, 4))
    add("--limit", type=float, default=TIME_LIMIT, help="seconds after which a case is refused")
    add("--misses", action="store_true", help="list every interval that misses, however narrowly")
    add("--grouped", action="store_true", help="a row for each file of families, as in the manual")
    options = parser.parse_args(argv)
    for pattern in options.families:
        if not any(fnmatch(name, pattern) for name in families()):
            parser.error(f"no family matches {pattern!r}. Choose from: {', '.join(families())}.")
    if not all(0 < x < math.inf for x in (options.share, options.workers, options.limit)):
        parser.error("--share, --workers and --limit must be positive.")
    if min(options.seed, options.case or 0) < 0:
        parser.error("--seed and --case must not be negative.")
    return options


def main(argv=None):
    options, start = _arguments(argv), time.perf_counter()
    names = [name for name in families() if any(fnmatch(name, p) for p in options.families)]
    alone = options.case is not None
    cases = [
        (name, index)
        for name in names
        for index in (
            [options.case] if alone else range(math.ceil(options.share * families()[name].size))
        )
    ]
    bar = {"console": Console(stderr=True), "transient": True, "disable": not sys.stderr.isatty()}
    with start_pool(options.seed, options.limit, options.workers) as pool:
        outcomes = list(track(run_all(pool, cases, options.seed), "Cases", len(cases), **bar))
    outcomes.sort(key=lambda outcome: (outcome.family, outcome.index))

    tallies = {name: Tally([o for o in outcomes if o.family == name]) for name in names}
    total = Tally(outcomes)
    rows = _by_group(outcomes) if options.grouped else tallies
    print(table(rows | {"**Total**": total}), end="\n\n")
    for outcome in outcomes:
        if text := describe(outcome, options.seed, 1 if options.misses else FAR_MISS, alone):
            print(text)
    print(f"\nSeed {options.seed}; {time.perf_counter() - start:.0f} s.")

    # A large total must not hide one bad family.
    missed = {name: tally.missed_targets(outright=False) for name, tally in tallies.items()}
    missed["all"] = total.missed_targets()
    for name, targets in missed.items():
        if targets:
            print(f"Missed in {name}: {'; '.join(targets)}.")
    return int(any(missed.values()))


if __name__ == "__main__":
    sys.exit(main())
