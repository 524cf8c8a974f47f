"""The study of estimators: their errors over independent runs."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from scipy.special import stdtrit

from qframe.core.errors import InputError
from qframe.core.estimate import ScalarEstimate
from qframe.core.fields import checked
from qframe.core.types import Array, Spec, Whole
from qframe.distributions.base import Distribution
from qframe.distributions.vector import LawLike, marginals_of
from qframe.estimators.base import Controls, ControlVariate, Estimator
from qframe.estimators.controls import Coordinates, FrozenCoordinates, MainDirection
from qframe.estimators.monte_carlo import MonteCarlo
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo
from qframe.estimators.sampling import Sampling
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, Payoff, PayoffLike
from qframe.products.base import Product
from qframe.quantizers.base import Progress
from qframe.solving.request import Request
from qframe.solving.solve import solve
from qframe.studies import drawing
from qframe.studies.columns import by_method, from_rows
from qframe.studies.problem import (
    Problem,
    checked_methods,
    checked_number,
    checked_runs,
    checked_sizes,
    describe,
)
from qframe.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

Candidate: TypeAlias = Estimator | Callable[[int], Estimator]

CRUDE = "crude"
_EXAMPLE = '{"sobol": QuasiMonteCarlo(8192)}'
# `QuasiMonteCarlo` needs a point for each of its independent scramblings.
_FEWEST_SOBOL_SAMPLES = 8
_SEED = Spec("a whole number, 0 or more", low=0, integer=True)


def estimators(
    subject: Product | PayoffLike,
    under: Model | LawLike,
    /,
    *,
    methods: Mapping[str, Candidate] | None = None,
    sizes: Iterable[Whole] = (20, 200),
    samples: int = 10_000,
    runs: Whole = 128,
    seed: Whole = 0,
    reference: float | None = None,
    title: str | None = None,
    progress: Progress | None = None,
) -> Study:
    """Each estimator's bias, interval, mean squared error, variance reduction and time.

    The first row is always `crude`: Monte Carlo on the payoff itself, with no conditioning. The
    arguments that are not listed are those of `convergence`.

    Args:
        methods: By label, an estimator, or what makes one from a grid's size. Each is applied as
            `price` or `expect` would apply it. By default, the built-in controls and Sobol points.
        sizes: The sizes to make them from.
        samples: For `crude` and the default methods.
        runs: How many independent runs each row has.
        seed: Run `k` of every row has the seed `seed * runs + k`.

    Returns:
        A row a method and size. `bias` is `mean` less the reference, and `interval` the half-width
        of its 95% interval. `variance_reduction` is against `crude`, at equal samples. `coverage`
        is the share of runs whose own error figure held the reference. `seconds` is the median
        time of a run, after `setup_seconds` spent once on its controls.
    """
    problem, given = Problem(subject, under), checked_number("estimators", "reference", reference)
    runs = checked_runs("estimators", runs)
    first = checked("estimators", "seed", seed, _SEED) * runs
    crude, plain = MonteCarlo(samples), problem.unconditioned()
    chosen = _defaults(samples, plain.law) if methods is None else methods
    plan = [
        (label, size, method, problem.expectation(method))
        for label, size, method in _expand_sizes(chosen, checked_sizes("estimators", sizes))
    ]
    plan.insert(0, (CRUDE, None, crude, plain))
    done = 0

    def tick() -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done / (runs * len(plan)))

    results = [
        _run(method, expectation, range(first, first + runs), tick)
        for *_, method, expectation in plan
    ]
    deviation = min(float(each.values.std(ddof=1)) for each in results)
    reference_value = problem.reference(
        given, max(deviation / math.sqrt(runs) / 2, problem.rounding())
    )
    rows: list[dict[str, Any]] = [
        {"method": label, "size": size} | _statistics(each, results[0], reference_value)
        for (label, size, *_), each in zip(plan, results, strict=True)
    ]
    notes = [describe(reference_value), f"Each row has {runs} runs, on the same seeds."]
    notes += [
        f"{label}: the reference's error is a large part of the errors shown. Give a better one."
        for label in dict.fromkeys(
            row["method"]
            for row in rows
            if math.sqrt(row["mse"]) < 2 * (reference_value.error or 0.0)
        )
    ]
    table = from_rows(rows)
    details = "mean", "samples", "setup_seconds"
    return Study(
        title=str(title or f"Estimators: {problem.name}"),
        table=table,
        summary={name: column for name, column in table.items() if name not in details},
        reference=reference_value,
        notes=tuple(notes),
        draw=_draw,
    )


def _defaults(samples: int, law: Distribution) -> dict[str, Candidate]:
    sobol: dict[str, Candidate] = {
        "quasi_monte_carlo": QuasiMonteCarlo(max(samples, _FEWEST_SOBOL_SAMPLES))
    }
    if not all(np.isfinite(marginal.moments[1]) for marginal in marginals_of(law)):
        return sobol
    if law.dimension == 1:  # With nothing to freeze, the controls would be the payoff itself.
        return {"coordinates": MonteCarlo(samples, [Coordinates()]), **sobol}
    return {
        "frozen_drivers": lambda n: MonteCarlo(samples, [FrozenCoordinates(n, drivers=True)]),
        "frozen_coordinates": lambda n: MonteCarlo(samples, [FrozenCoordinates(n)]),
        "main_direction": lambda n: MonteCarlo(samples, [MainDirection(n)]),
        **sobol,
    }


def _expand_sizes(
    methods: Mapping[str, Candidate], sizes: list[int]
) -> Iterator[tuple[str, int | None, Estimator]]:
    for label, candidate in checked_methods("estimators", methods, _EXAMPLE).items():
        if label == CRUDE:
            raise InputError(f"estimators: the label {CRUDE!r} is taken, by the study's first row.")
        by_size: dict[int | None, object] = {None: candidate}
        # A class would take the grid's size for its number of samples.
        if callable(candidate) and not isinstance(candidate, type | Estimator):
            by_size = {size: candidate(size) for size in sizes}
        for size, method in by_size.items():
            if not isinstance(method, Estimator):
                raise InputError(
                    f"estimators: {label!r} must be an estimator, as in {_EXAMPLE}, or a function "
                    f"that makes one from a grid's size, got {method!r}."
                )
            yield label, size, method


@attrs.frozen(eq=False)
class _PrecomputedControls(ControlVariate):
    """Controls that were worked out once, for all the runs."""

    precomputed: Controls

    def controls(self, payoff: Payoff, law: Distribution) -> Controls:
        return self.precomputed


class _RunResults(NamedTuple):
    values: Array
    errors: Array
    samples: float
    seconds: float
    setup_seconds: float


def _run(
    method: Estimator, expectation: Expectation, seeds: range, tick: Callable[[], None]
) -> _RunResults:
    start = time.perf_counter()
    # With a tol, the estimator has a say in how its controls are made.
    if isinstance(method, Sampling) and method.tol is None:
        ready = [
            _PrecomputedControls(variate.controls(expectation.payoff, expectation.law))
            for variate in method.controls
        ]
        method = attrs.evolve(method, controls=ready)
    setup, figures = time.perf_counter() - start, []
    for seed in seeds:
        start = time.perf_counter()
        estimate = solve(expectation, Request(method=method, seed=seed)).scalar()
        samples = estimate.samples or estimate.evaluations
        figures.append((estimate.value, estimate.error, samples, time.perf_counter() - start))
        tick()
    values, errors, counts, seconds = np.array(figures, float).T
    return _RunResults(values, errors, float(counts.mean()), float(np.median(seconds)), setup)


def _statistics(
    runs: _RunResults, crude: _RunResults, reference_value: ScalarEstimate
) -> dict[str, Any]:
    errors, count = runs.values - reference_value.value, len(runs.values)
    variance, plain = runs.values.var(ddof=1), crude.values.var(ddof=1)
    cost = variance * runs.samples
    return {
        "samples": round(runs.samples),
        "mean": runs.values.mean(),
        "bias": errors.mean(),
        "interval": stdtrit(count - 1, 0.975) * math.sqrt(variance / count),
        "mse": np.mean(errors**2),
        "variance_reduction": plain * crude.samples / cost if cost and plain else None,
        "coverage": None if np.isnan(runs.errors).any() else np.mean(np.abs(errors) <= runs.errors),
        "seconds": runs.seconds,
        "setup_seconds": runs.setup_seconds,
    }


def _draw(figure: "Figure", study: Study) -> None:
    left, right = figure.subplots(1, 2)
    sizes, groups = study.table["size"].astype(float), list(by_method(study.table))
    sizes = sizes[~np.isnan(sizes)]
    entries: list[tuple[Artist, str]] = []
    for k, (label, rows) in enumerate(groups):
        style, x = drawing.style(k, markersize=5, linewidth=1.2), rows["size"]
        if not len(sizes):
            x = np.array([k + 1])
        elif np.isnan(x[0]):  # It uses no grid, so it is level across the sizes.
            x, style = np.unique(sizes)[[0, -1]], style | {"linestyle": "--"}
        bias, interval, mse = (
            np.broadcast_to(rows[name], x.shape) for name in ("bias", "interval", "mse")
        )
        # Side by side, so that the intervals do not hide each other.
        apart = 1.015 ** (k - (len(groups) - 1) / 2) if len(sizes) else 1
        left.errorbar(x * apart, bias, interval, capsize=2, **style)
        entries.append((right.plot(x, mse, **style)[0], label))
    left.axhline(0, color=drawing.GUIDE, linewidth=0.8, zorder=1)
    if study.table["mse"].any():
        right.set_yscale("log")
    for axes, name in (left, "bias, with its 95% interval"), (right, "mean squared error"):
        if len(sizes):
            drawing.size_axis(axes, sizes.min(), sizes.max())
        else:
            axes.set(xticks=[], xlim=(0.5, len(groups) + 0.5))
        drawing.label_axes(axes, "grid size $N$" if len(sizes) else "estimator", name)
    drawing.legend(figure, entries, 3 if len(entries) > 4 else len(entries))
