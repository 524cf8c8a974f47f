"""The text format of the published grids, whose files are named `N_d_nopti`.

Each of N rows has a weight, d coordinates, and the means of `|X - X̂|²` and of `|X - X̂|` given the
cell. A last row has zeros, and the weighted total of each error. Some files lack the second error.
Release 1 of qframe wrote each cell's part of an error instead, so that its totals are plain sums.
"""

import re
from pathlib import Path

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.files import replacing
from qframe.core.types import Array

# Published weights and errors are simulated and rounded, so they give their totals within this.
_TOTAL_TOLERANCE = 1e-2


@attrs.frozen(eq=False)
class GridFile:
    """What a file holds.

    Attributes:
        points: Of shape `(N, d)`.
        local_distortions: Each cell's part of `E|X - X̂|²`, or `None` if that is not known.
        local_distances: Likewise for `E|X - X̂|`.
    """

    points: Array
    weights: Array
    local_distortions: Array | None
    local_distances: Array | None


def write_grid(path: Path, grid: GridFile) -> None:
    """Without distances there is one error column. Without any errors there are two of zeros."""
    size, dimension = grid.points.shape
    if grid.local_distortions is None:
        parts = np.zeros((2, size))
    else:
        known = (grid.local_distortions, grid.local_distances)
        parts = np.array([part for part in known if part is not None])
    means = np.divide(parts, grid.weights, out=np.zeros_like(parts), where=grid.weights > 0)
    rows = np.column_stack([grid.weights, grid.points, *means])
    totals = np.concatenate([np.zeros(1 + dimension), parts.sum(axis=1)])
    with replacing(path) as draft:
        np.savetxt(draft, np.vstack([rows, totals]), fmt="%.17g")


def read_grid(path: Path) -> GridFile:
    table = _read_numbers(path)
    rows, totals = table[:-1], table[-1]
    end = table.shape[1] - _count_error_columns(table)
    weights, points = rows[:, 0], rows[:, 1:end]
    named = re.fullmatch(r"(\d+)_(\d+)_nopti", path.name)
    if named and points.shape != tuple(map(int, named.groups())):
        raise InputError(
            f"{path}: holds {len(points)} points of dimension {points.shape[1]} before its "
            "row of totals, which is not what its name says."
        )
    if 0 < totals[0] < 1 and totals[1:end].any():
        raise InputError(f"{path}: ends with a point, not with a row of totals. It is cut short.")
    distortions, *distances = (
        _cell_parts(weights, rows[:, column], totals[column]) for column in range(end, len(totals))
    )
    return GridFile(points, weights, distortions, distances[0] if distances else None)


def _count_error_columns(table: Array) -> int:
    """The last column but one is a coordinate if it has figures, and yet a total of 0."""
    if table.shape[1] == 3:
        return 1
    column, total = table[:-1, -2], table[-1, -2]
    return 1 if total == 0 and (column.any() or table[-1, -1] != 0) else 2


def _cell_parts(weights: Array, errors: Array, total: float) -> Array | None:
    """Each cell's part of `total`, by the meaning of `errors` that adds up to it, if one does."""
    if not (0 < total < np.inf and np.isfinite(errors).all() and errors.min() >= 0):
        return None
    parts = min(weights * errors, errors, key=lambda parts: abs(parts.sum() - total))
    return parts if abs(parts.sum() - total) <= _TOTAL_TOLERANCE * total else None


def _read_numbers(path: Path) -> Array:
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        lines = text.replace("\N{MINUS SIGN}", "-").replace("\x1a", "").splitlines()
        table = np.loadtxt(lines, ndmin=2) if text.strip() else np.empty((0, 0))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path}: is not a grid, which is a table of numbers: {error}") from None
    if table.shape[0] < 2 or table.shape[1] < 3:
        raise InputError(
            f"{path}: a grid has a row a point (weight, coordinates, one or two errors) and a row "
            f"of totals, but this has {table.shape[0]} rows of {table.shape[1]} numbers."
        )
    return table
