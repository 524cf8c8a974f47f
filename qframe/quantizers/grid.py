"""A quantization grid, and its text format."""

import os
import re
from pathlib import Path
from typing import Any, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.files import replacing
from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.quantizers.voronoi import Cells, half_cell_errors, voronoi_cells


def _frozen(values: Any) -> Array:
    array = np.asarray(values, float).view()
    array.flags.writeable = False
    return array


@final
@attrs.frozen(eq=False)
class Grid:
    """Points with their probabilities. The arrays are read-only.

    A quantizer makes one with `Grid.from_points`, which works out all but the points.

    Attributes:
        points: Increasing, of shape `(N,)`. A loaded grid of vectors has shape `(N, d)`.
        weights: The probability of each point's cell.
        distortion: `E|X - X̂|²`. It and the next two are `None` for a grid loaded without a law.
        residual: The largest distance of a point from its cell's mean, in cell widths.
        local_distortions: Each cell's part of `distortion`.
        law: The law that the grid quantizes.
    """

    points: Array = attrs.field(converter=_frozen)
    weights: Array = attrs.field(converter=_frozen)
    distortion: Real = attrs.field(default=None, kw_only=True)
    residual: Real = attrs.field(default=None, kw_only=True)
    local_distortions: Real = attrs.field(
        default=None, converter=attrs.converters.optional(_frozen), kw_only=True, repr=False
    )
    law: Univariate | None = attrs.field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        points, weights = self.points, self.weights
        if weights.ndim != 1 or points.shape[:1] != weights.shape:
            raise InputError(f"Grid: points has shape {points.shape}, weights {weights.shape}.")
        _check(points)
        # Published files round their weights to a few digits.
        if not (abs(weights.sum() - 1) < 1e-4 and weights.min() >= 0):
            raise InputError(f"Grid: weights must be probabilities, but sum to {weights.sum():g}.")

    def __len__(self) -> int:
        return len(self.points)

    @property
    def edges(self) -> Array:
        """The `N + 1` edges of the cells: the ends of the support, and the midpoints."""
        if self.points.ndim > 1:
            raise InputError("Grid: only a grid of scalars has edges.")
        low, high = (-np.inf, np.inf) if self.law is None else self.law.support
        return np.concatenate([[low], self.points[:-1] + np.diff(self.points) / 2, [high]])

    @classmethod
    def from_points(cls, law: Univariate, points: Any) -> "Grid":
        """The grid of `law` on these increasing points, optimal or not."""
        points = np.array(points, float)
        _check(points)
        return from_cells(law, points, voronoi_cells(law, points))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the published text format, and return the path. A folder gets `N_d_nopti` in it.

        A row has a weight, the coordinates, and the cell's parts of `E|X - X̂|²` and `E|X - X̂|`.
        The last row has zeros and those two totals. Without a law the errors are written as 0.
        """
        points = self.points.reshape(len(self), -1)
        table = np.zeros((len(self) + 1, points.shape[1] + 3))
        table[:-1, 0], table[:-1, 1:-2] = self.weights, points
        if self.law is not None and self.local_distortions is not None:
            table[:-1, -2] = self.local_distortions
            table[:-1, -1] = half_cell_errors(self.law, self.points)
            table[-1, -2:] = table[:, -2:].sum(axis=0)
        path = Path(path)
        if path.is_dir():
            path /= f"{len(self)}_{points.shape[1]}_nopti"
        with replacing(path) as draft:
            np.savetxt(draft, table, fmt="%.17g")
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str], law: Univariate | None = None) -> "Grid":
        """Read the published text format, trusting only its weights and coordinates.

        With `law`, the rest is computed from it, and a grid of another law is refused.
        """
        table = _read(Path(path))
        weights, points = table[:-1, 0], table[:-1, 1:-2]
        named = re.fullmatch(r"(\d+)_(\d+)_nopti", Path(path).name)
        if named and points.shape != tuple(map(int, named.groups())):
            raise InputError(
                f"{path}: holds {len(points)} points of dimension {points.shape[1]} before its "
                "row of totals, which is not what its name says."
            )
        try:
            if points.shape[1] > 1:
                return cls(points, weights)
            order = np.argsort(points[:, 0])
            stored = cls(points[order, 0], weights[order])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if law is None:
            return stored
        grid = cls.from_points(law, stored.points)
        if not np.abs(grid.weights - stored.weights).sum() < 2e-2:
            raise InputError(f"{path}: its weights are not those of its points under {law}.")
        return grid


def _check(points: Array) -> None:
    if not (points.size and np.isfinite(points).all()):
        raise InputError("Grid: points must be one or more finite numbers.")
    if points.ndim == 1 and not np.all(points[1:] > points[:-1]):
        raise InputError(
            "Grid: points must increase. If they were computed, the law may be too narrow for "
            "its distance from 0 to hold this many distinct floats."
        )


def _read(path: Path) -> Array:
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        lines = text.replace("\N{MINUS SIGN}", "-").replace("\x1a", "").splitlines()
        table = np.loadtxt(lines, ndmin=2) if text.strip() else np.empty((0, 0))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path}: is not a grid, which is a table of numbers: {error}") from None
    if table.shape[0] < 2 or table.shape[1] < 4:
        raise InputError(
            f"{path}: a grid has a row a point (weight, coordinates, two errors) and a row of "
            f"totals, but this has {table.shape[0]} rows of {table.shape[1]} numbers."
        )
    return table


def from_cells(law: Univariate, points: Array, cells: Cells) -> Grid:
    local = cells.distortions()
    return Grid(
        points,
        cells.mass,
        distortion=float(local.sum()),
        residual=float(np.max(np.abs(cells.offset) / cells.width)),
        local_distortions=local,
        law=law,
    )


def mapped(grid: Grid, law: Univariate, shift: float, scale: float) -> Grid:
    """The grid of `law`, which is `shift + scale` times the law of `grid`."""
    if (shift, scale) == (0, 1):
        return grid if grid.law is law else attrs.evolve(grid, law=law)
    way, known = slice(None, None, 1 if scale > 0 else -1), grid.local_distortions is not None
    return Grid(
        (shift + scale * grid.points)[way],
        grid.weights[way],
        distortion=None if grid.distortion is None else grid.distortion * scale**2,
        residual=grid.residual,
        local_distortions=grid.local_distortions[way] * scale**2 if known else None,
        law=law,
    )
