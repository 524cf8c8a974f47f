"""The study of one grid: its cells, weights and local distortions against their limits."""

import functools
import os
import reprlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qframe import theory
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError
from qframe.core.types import Array
from qframe.distributions.base import Univariate
from qframe.distributions.mixture import density
from qframe.quantizers.grid import Grid
from qframe.registry.names import snake_case
from qframe.studies import drawing
from qframe.studies.columns import Columns, from_rows, thinned
from qframe.studies.orders import has_density, stationary
from qframe.studies.study import PICTURES, Study, suffix_of
from qframe.studies.vector_grid_study import study_of_vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most points, and the most shaded cells, that a plot can show apart.
_DOTS = 400
_CELLS = 120
# The x axis is logarithmic if the last point is this many times the median one, or if the ninth
# decile is this many times the first.
_LONG_TAIL, _WIDE_DECILES = 30, 100


def grid(grid: Grid, /, *, title: str | None = None) -> Study:
    """A grid's cells, weights and local distortions, beside their limits for a large size `N`.

    `N p_i` tends to the density over the point density. Each cell's part of the distortion tends
    to the same share: `N**3` times it tends to Zador's constant. Neither holds in the outer cells.

    Returns:
        A row a cell: `point`, `lower`, `upper`, `weight`, `weight_limit`, `distortion` and
        `distortion_limit`. The limits are NaN, and a note says why, for a law that has none.
        For vectors, `x1`, `x2`, ..., `weight`, `weight_error` and `distortion`; the plot has
        their Voronoi cells, if they lie in the plane.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"The study takes a Grid, as quantize() gives, got {reprlib.repr(grid)}.")
    size, law, notes = len(grid), _scalar_law(grid), []
    owner = f" for {snake_case(type(grid.law).__name__)}" if grid.law is not None else ""
    title = str(title or f"A grid of {size:,} point{'s' * (size > 1)}{owner}")
    if grid.points.ndim > 1:
        return study_of_vectors(grid, title)
    blank = np.full(size, np.nan)
    limits, zador = blank, np.nan
    if law is None:
        notes.append("The grid has no law, so no distortions and no limits. Load it with law=.")
    elif not has_density(law):
        notes.append("The law has no density, so the limits do not apply.")
    else:
        try:
            zador, spacing = theory.zador_constant(law), theory.point_density(law, grid.points)
            limits = density(law, grid.points) / np.where(spacing > 0, spacing, 1.0) / size
        except ConvergenceError as error:
            notes.append(f"The limits are not known. {error}")
        if not stationary(grid):
            notes.append("The limits are those of quadratic optimal grids, and this is not one.")
    local = blank if grid.local_distortions is None else grid.local_distortions
    table: Columns = {"point": grid.points, "lower": grid.edges[:-1], "upper": grid.edges[1:]}
    table |= {"weight": grid.weights, "weight_limit": limits}
    table |= {"distortion": local, "distortion_limit": np.full(size, zador / size**3)}
    totals = {"size": size, "distortion": grid.distortion, "distortion_limit": zador / size**2}
    return Study(
        title=title,
        table=table,
        summary=from_rows([totals | {"residual": grid.residual}]),
        reference=None,
        notes=tuple(notes),
        draw=functools.partial(_draw, grid),
    )


_study = grid


def plot_grid(grid: Grid, path: str | os.PathLike[str]) -> Path:
    """Draw the study of `grid` to a .png, .svg or .pdf file, and return its path."""
    suffix_of(Path(path), PICTURES)
    return _study(grid).save(path)


def _scalar_law(grid: Grid) -> Univariate | None:
    return grid.law if isinstance(grid.law, Univariate) else None


def _draw(grid: Grid, figure: "Figure", study: Study) -> None:
    size, table = len(grid), thinned(study.table, _DOTS)
    x = table["point"]
    log = bool(x[0] > 0 and (x[-1] > _LONG_TAIL * np.median(x) or _mass_near_zero(grid)))
    figure.set_size_inches(9, 7.5)
    top, middle, bottom = figure.subplots(3, 1, sharex=True)
    if (law := _scalar_law(grid)) is not None and has_density(law):
        _draw_cells(top, grid, law, _span(grid, law, log), log)
    else:
        top.vlines(x, 0, table["weight"], color=drawing.style(0)["color"])
        drawing.label_axes(top, "", "probability")
    style = drawing.style(0, linestyle="none", markersize=4 if size <= _CELLS else 2)
    panels = (
        (middle, "weight", size, "$N$ × weight"),
        (bottom, "distortion", size**3, "$N^3$ × local distortion"),
    )
    for axes, name, factor, label in panels:
        (dots,) = axes.plot(x, float(factor) * table[name], **style)
        limit = float(factor) * table[f"{name}_limit"]
        (line,) = axes.plot(x, limit, color=drawing.style(1)["color"], linewidth=1.2, zorder=1)
        drawing.label_axes(axes, "$x$" if axes is bottom else "", label)
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    if log:
        top.set_xscale("log")
    entries = [(dots, "this grid" if size <= _DOTS else f"{_DOTS} of this grid's points")]
    entries += [(line, "limit for a large N")] * bool(np.isfinite(limit).any())
    drawing.legend(figure, entries, 2)


def _mass_near_zero(grid: Grid) -> bool:
    """Whether a tenth of the mass lies so near 0 that a linear axis would show only a spike."""
    low, high = grid.points[np.searchsorted(grid.weights.cumsum(), [0.1, 0.9])]
    return bool(high > _WIDE_DECILES * low)


def _span(grid: Grid, law: Univariate, log: bool) -> Array:
    """Where to draw the density: over the points, and over nearly all the mass."""
    low, high = np.asarray(law.quantile(np.array([0.001, 0.999])))
    low, high = min(low, grid.points[0]), max(high, grid.points[-1])
    low = max(low, grid.points[0] / 100) if log else low
    even = (np.geomspace if log else np.linspace)(low, high, 800)
    bulk = np.asarray(law.quantile(np.linspace(0.002, 0.998, 400)))
    return np.union1d(even, bulk[bulk > low])


def _draw_cells(axes: "Axes", grid: Grid, law: Univariate, x: Array, log: bool) -> None:
    # On a logarithmic axis, it is the density of log x whose areas are probabilities.
    height = density(law, x) * (x if log else 1.0)
    name = "density of log $x$" if log else "density"
    axes.plot(x, height, color=drawing.GUIDE, linewidth=1.2)
    if len(grid) <= _CELLS:
        edges = np.clip(grid.edges, x[0], x[-1])
        for low, high in zip(edges[:-1:2], edges[1::2], strict=False):
            axes.axvspan(low, high, color="#56B4E9", alpha=0.25, linewidth=0)
        style = drawing.style(0, linestyle="none", markersize=4, clip_on=False)
        axes.plot(grid.points, 0 * grid.points, **style)
        name += ",\ncells and points"
    drawing.label_axes(axes, "", name)
    axes.grid(False, axis="x")
    axes.set_ylim(bottom=0)
