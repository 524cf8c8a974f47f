"""The study of one grid of vectors: its Voronoi cells, weights and local distortions."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from qframe import theory
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError
from qframe.core.types import Array
from qframe.quantizers.grid import Grid
from qframe.studies import drawing
from qframe.studies.columns import Columns, from_rows
from qframe.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The view goes this share of the points' range beyond them, and further for a small grid.
_MARGIN = 0.08
# Four points this many views away close the outer cells, out of sight.
_FAR = 10
# The axes keep one scale, under which cells look as they are, unless their ranges differ by more.
_MOST_STRETCH = 5


def study_of_vectors(grid: Grid, title: str) -> Study:
    size, limit, notes = len(grid), None, []
    if grid.law is None:
        notes.append("The grid has no law, so no errors and no limit. Load it with law=.")
    else:
        try:
            limit = theory.zador_distortion(grid.law, size)
        except (InputError, ConvergenceError) as error:
            notes.append(f"The limit is not known. {error}")
    if grid.points.shape[1] > 2:
        notes.append("The plot shows the first two coordinates, in which the cells overlap.")
    known = {"weight_error": grid.weight_errors, "distortion": grid.local_distortions}
    table: Columns = {f"x{k}": column for k, column in enumerate(grid.points.T, 1)}
    table["weight"] = grid.weights
    table |= {name: np.full(size, np.nan) if x is None else x for name, x in known.items()}
    totals = {"size": size, "distortion": grid.distortion, "error": grid.distortion_error}
    return Study(
        title=title,
        table=table,
        summary=from_rows([totals | {"distortion_limit": limit, "residual": grid.residual}]),
        reference=None,
        notes=tuple(notes),
        draw=functools.partial(_draw, grid),
    )


def voronoi_polygons(points: Array, low: Array, high: Array) -> list[Array]:
    """The cell of each point in the plane, true within the box from `low` to `high`."""
    from scipy.spatial import Voronoi

    centre, scale = (low + high) / 2, (high - low).max()
    corners = _FAR * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    diagram = Voronoi(np.vstack([(points - centre) / scale, corners]))
    regions = (diagram.regions[region] for region in diagram.point_region[: len(points)])
    return [centre + scale * diagram.vertices[region] for region in regions]


def _draw(grid: Grid, figure: "Figure", study: Study) -> None:
    figure.set_size_inches(11, 6)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    _draw_cells(figure, left, grid)
    if grid.local_distortions is None or not grid.distortion:
        right.text(0.5, 0.5, "no distortions to show", ha="center", transform=right.transAxes)
    else:
        shares = len(grid) * grid.local_distortions / grid.distortion
        style = drawing.style(0, linestyle="none", markersize=3)
        (dots,) = right.plot(len(grid) * grid.weights, shares, **style)
        line = right.axhline(1, color=drawing.style(1)["color"], linewidth=1.2, zorder=1)
        right.set_ylim(0, 1.1 * shares.max())
        drawing.legend(figure, [(dots, "a cell"), (line, "limit for a large N")], 2)
    drawing.label_axes(right, "$N$ × weight", "$N$ × share of the distortion")


def _draw_cells(figure: "Figure", axes: "Axes", grid: Grid) -> None:
    from matplotlib.collections import Collection, PolyCollection

    size, dimension = grid.points.shape
    points = np.column_stack([grid.points, np.zeros(size)])[:, :2]
    spread = np.ptp(points, axis=0)
    spread = np.where(spread > 0, spread, spread.max() or 1.0)
    margin = (_MARGIN + 1 / size) * spread
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    dot_area = float(np.clip(1500 / size, 1, 16))
    coloured: Collection
    if dimension <= 2:
        polygons = voronoi_polygons(points, low, high)
        coloured = PolyCollection(polygons, cmap="Blues", edgecolors="#777777", linewidths=0.5)
        coloured.set_array(grid.weights)
        axes.add_collection(coloured)
        axes.scatter(points[:, 0], points[:, 1], dot_area, drawing.style(1)["color"], linewidths=0)
    else:
        x, y = points.T
        coloured = axes.scatter(
            x, y, 3 * dot_area, grid.weights, cmap="Blues", edgecolors="#777777"
        )
    coloured.set_clim(0, grid.weights.max())
    figure.colorbar(coloured, ax=axes, label="weight", shrink=0.8)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="$x_1$", ylabel="$x_2$")
    if spread.max() <= _MOST_STRETCH * spread.min():
        axes.set_aspect("equal")
