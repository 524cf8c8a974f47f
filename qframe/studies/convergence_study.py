"""The study of convergence: a method's error against the size of its grids."""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from qframe.core.errors import InputError, QFrameWarning
from qframe.core.estimate import ScalarEstimate
from qframe.core.types import Whole
from qframe.distributions.vector import LawLike, drivers_of
from qframe.engines.induction import Engine
from qframe.engines.tree import QuantizationTree
from qframe.integrators.base import Integrator
from qframe.integrators.cubature import Cubature, RichardsonRomberg
from qframe.models.base import Model
from qframe.payoffs.base import PayoffLike
from qframe.products.base import Product
from qframe.quantizers.base import Progress
from qframe.solving.request import Request
from qframe.studies import drawing
from qframe.studies.columns import by_method, from_rows
from qframe.studies.orders import SLACK, Line, fitted_line, proved_order
from qframe.studies.problem import (
    RELATIVE_ROUNDING,
    Problem,
    checked_methods,
    checked_number,
    checked_sizes,
    describe,
)
from qframe.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

Maker: TypeAlias = Callable[[int], Integrator | Engine]

_METHODS: Mapping[str, Maker] = {
    "cubature": Cubature,
    "richardson_romberg": RichardsonRomberg,
}
_ENGINES: Mapping[str, Maker] = {"quantization_tree": QuantizationTree}
_EXAMPLE = '{"cubature": Cubature}'
# The default range of sizes, by the number of axes. No product grid passes a million points.
_RANGES = {1: (10, 1000), 2: (6, 150), 3: (4, 40), 4: (3, 18), 5: (3, 11)}
# A tree costs `size**2` a date, so it gets fewer and smaller sizes.
_TREE_RANGE, _TREE_SIZES = (20, 300), 120
# Before rounding to whole numbers, which merges the small ones.
_SIZES_IN_A_RANGE = 400
# The reference aims this far below the smallest error to be measured, or else below rounding.
_REFERENCE_MARGIN, _ROUNDING_MARGIN = 1000, 10
# An error under this many times the reference's own says nothing of the method.
_NOISE_FACTOR = 3


def convergence(
    subject: Product | PayoffLike,
    under: Model | LawLike,
    /,
    *,
    methods: Mapping[str, Maker] | None = None,
    sizes: Iterable[Whole] | None = None,
    reference: float | None = None,
    title: str | None = None,
    progress: Progress | None = None,
) -> Study:
    """Each method's error against `N`, with the fitted order beside the proved one.

    Args:
        subject: A payoff or a plain function; or a product.
        under: Its law; or its model.
        methods: By label, what makes an integrator or an engine from `N`. By default `Cubature`
            and `RichardsonRomberg`; for a backward induction, `QuantizationTree`.
        sizes: The values of `N`, the points on each axis. By default about 300 from 10 to 1000,
            and smaller ones in several dimensions; for an induction, about 110 from 20 to 300.
        reference: The true value. By default it is computed, by the default method.
        title: By default the names of the two classes.
        progress: Is called with the fraction that is done.

    Returns:
        A row a method and size, with `value`, `error` (the value less the reference) and
        `scaled_error`. That is `N**order * |error|`, for the proved order or else the fitted one.
    """
    problem, given = Problem(subject, under), checked_number("convergence", "reference", reference)
    usual = _METHODS if problem.induction is None else _ENGINES
    makers = checked_methods("convergence", usual if methods is None else methods, _EXAMPLE)
    chosen = default_sizes(problem) if sizes is None else checked_sizes("convergence", sizes)
    series = {label: (problem, maker) for label, maker in makers.items()}
    return compare(series, chosen, given, title or f"Convergence: {problem.name}", progress)


def geometric_sizes(low: int, high: int, count: int = _SIZES_IN_A_RANGE) -> list[int]:
    """Sizes in about equal ratios, dense enough to sample the peaks of an oscillating error."""
    return sorted(set(np.geomspace(low, high, count).round().astype(int).tolist()))


def default_sizes(problem: Problem) -> list[int]:
    if problem.induction is not None:
        return geometric_sizes(*_TREE_RANGE, _TREE_SIZES)
    expectation = problem.expectation(None)
    if (axes := len(drivers_of(expectation.law))) not in _RANGES:
        raise InputError(
            f"convergence: this problem has {axes} axes, too many for product grids. "
            "Use the study of estimators, or give sizes."
        )
    return geometric_sizes(*_RANGES[axes])


def compare(
    series: Mapping[str, tuple[Problem, Maker]],
    sizes: list[int],
    given: float | None,
    title: str,
    progress: Progress | None = None,
    proved_orders: Mapping[str, float | None] | None = None,
) -> Study:
    """The study of `series`, whose problems are all ways to write the same value.

    `proved_orders` are needed where a size is not the points on each axis.
    """
    results: dict[str, list[ScalarEstimate]] = {label: [] for label in series}
    proved: dict[str, float | None] = dict.fromkeys(series)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QFrameWarning)
        for label, (problem, maker) in series.items():
            solved = problem.solver()
            for size in sizes:
                method = _make_method(label, maker, size)
                results[label].append(solved(Request(method=method)).scalar())
                if progress:
                    progress(sum(map(len, results.values())) / (len(series) * len(sizes)))
            if proved_orders is not None:
                proved[label] = proved_orders[label]
            elif isinstance(method, Integrator):
                name = results[label][0].method
                proved[label] = proved_order(problem.expectation(None), method, name, sizes[-1])

    problem = next(iter(series.values()))[0]
    rounding = problem.rounding()
    # The change over the last sixth of the sizes stands for the smallest error to be measured.
    last_steps = [abs(run[-1].value - run[len(run) * 5 // 6 - 1].value) for run in results.values()]
    reference = problem.reference(
        given, max(min(last_steps) / _REFERENCE_MARGIN, rounding / _ROUNDING_MARGIN)
    )
    noise_floor = (
        _NOISE_FACTOR * (reference.error or 0.0)
        + rounding
        + RELATIVE_ROUNDING * abs(reference.value)
    )
    notes = [describe(reference), *dict.fromkeys(str(each.message) for each in caught)]
    rows, summary, lines = [], [], {}
    for label, estimates in results.items():
        errors = np.array([each.value - reference.value for each in estimates])
        lines[label] = line = fitted_line(sizes, errors, noise_floor)
        fitted = line.order if line else None
        orders = {"fitted_order": fitted, "proved_order": proved[label]}
        scaled = np.abs(errors) * np.array(sizes, float) ** (proved[label] or fitted or 0.0)
        rows += [
            {"method": label, "size": n, "evaluations": each.evaluations, "value": each.value}
            | {"error": error, "scaled_error": product if proved[label] or line else None, **orders}
            for n, each, error, product in zip(sizes, estimates, errors, scaled, strict=True)
        ]
        measurable = scaled[np.abs(errors) > noise_floor]
        summary.append(
            {"method": label, **orders, "fitted_on": f"{line.first} to {line.last}" if line else ""}
            | {"largest_scaled_error": measurable.max() if line else None, "last_error": errors[-1]}
        )
        notes += _notes_on_fit(
            label, fitted, proved[label], abs(errors[-1]) <= noise_floor, noise_floor
        )
    return Study(
        title=str(title),
        table=from_rows(rows),
        summary=from_rows(summary),
        reference=reference,
        notes=tuple(notes),
        draw=functools.partial(_draw, lines, noise_floor),
    )


def _make_method(label: str, maker: Maker, size: int) -> Integrator | Engine:
    method = maker(size) if callable(maker) else None
    if not isinstance(method, Integrator | Engine):
        raise InputError(
            f"convergence: {label!r} must make an integrator from a size, as in {_EXAMPLE}, or an "
            f"engine, got {maker!r}. A sampling method belongs in the study of estimators."
        )
    return method


def _notes_on_fit(
    label: str, fitted: float | None, proved: float | None, below_noise: bool, noise_floor: float
) -> Iterator[str]:
    if below_noise and noise_floor:
        yield f"{label}: errors under {noise_floor:.1g} may be rounding or the reference's own."
    if fitted is None:
        yield f"{label}: no order is fitted: that takes measurable errors at 3 sizes, well apart."
    elif proved is not None and fitted < proved - SLACK:
        yield (
            f"{label}: the fitted order {fitted:.2f} falls short of the proved {proved:.3g}. The "
            "sizes may be too small or too few, the reference off, the payoff rougher than it "
            "declares, or its derivatives too steep at an end of the law for the theorem."
        )


def _draw(
    lines: Mapping[str, Line | None], noise_floor: float, figure: "Figure", study: Study
) -> None:
    left, right = figure.subplots(1, 2)
    entries: list[tuple[Artist, str]] = []
    peaks, powers, below_noise = [], set(), False
    for k, (label, rows) in enumerate(by_method(study.table)):
        sizes, errors, proved = rows["size"], np.abs(rows["error"]), rows["proved_order"][0]
        style = drawing.style(k, markersize=2.5 if len(sizes) > 50 else 4, linestyle="none")
        measurable, fit, below_noise = (
            errors > noise_floor,
            "no order fitted",
            below_noise or errors[-1] <= noise_floor,
        )
        (dots,) = left.plot(sizes[errors > 0], errors[errors > 0], **style)
        right.plot(sizes[measurable], rows["scaled_error"][measurable], **style)
        if line := lines[label]:
            ends, fit = np.array([line.first, line.last], float), f"fitted order {line.order:.2f}"
            height = line.constant / ends**line.order
            (guide,) = left.plot(ends, height, color=drawing.GUIDE, linewidth=1, zorder=3)
            peaks.append(rows["scaled_error"][measurable].max())
            powers.add(f"{line.order:.2f}" if np.isnan(proved) else f"{proved:.3g}")
        proof = "none proved" if np.isnan(proved) else f"proved {proved:.3g}"
        entries.append((dots, f"{label}: {fit}, {proof}"))
    if peaks:
        entries.append((guide, "fit to the envelope"))
    else:
        right.text(0.5, 0.5, "no order to show", ha="center", transform=right.transAxes)
    if below_noise and noise_floor:
        limit = left.axhline(noise_floor, color=drawing.GUIDE, linestyle=":")
        entries.append((limit, "rounding and the reference's error"))
    if noise_floor or study.table["error"].any():
        left.set_yscale("log")
    if peaks and max(peaks) > 30 * min(peaks):
        right.set_yscale("log")
    else:
        right.set_ylim(bottom=0, top=1.1 * max(peaks) if peaks else None)
    power = powers.pop() if len(powers) == 1 else r"\mathrm{order}"
    for axes, name in (left, "|error|"), (right, f"$N^{{{power}}}$ × |error|"):
        drawing.size_axis(axes, study.table["size"].min(), study.table["size"].max())
        drawing.label_axes(axes, "size $N$", name)
    drawing.legend(figure, entries, 2)
