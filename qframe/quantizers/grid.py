"""A quantization grid, and its text format."""

import functools
import os
import re
import reprlib
from collections.abc import Callable
from pathlib import Path
from typing import SupportsFloat, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import replaced, unchecked
from qframe.core.files import replacing
from qframe.core.types import Array, Floats, Numbers
from qframe.distributions.base import Univariate, UnivariateLike, as_univariate
from qframe.quantizers.voronoi import Cells, half_cell_errors, voronoi_cells

# Published files round their weights to a few digits, so they sum to 1 only within this.
_SUM_TOLERANCE = 1e-4
# Published weights are also simulated. A total difference beyond this means another law.
_WEIGHT_TOLERANCE = 2e-2


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _copied(values: Numbers) -> Array:
    try:
        return _read_only(np.array(values, float))
    except (TypeError, ValueError):
        raise InputError(f"Grid: expected numbers, got {reprlib.repr(values)}.") from None


def _optional_copy(values: Numbers | None) -> Array | None:
    return None if values is None else _copied(values)


def _optional_float(value: SupportsFloat | None) -> float | None:
    return None if value is None else float(value)


def _optional_law(law: UnivariateLike | None) -> Univariate | None:
    return None if law is None else as_univariate(law)


@final
@attrs.frozen(eq=False)
class Grid:
    """Points with their probabilities. The arrays are read-only copies of those given.

    A quantizer makes one with `Grid.from_points`, which works out all but the points. Two grids
    are equal if all their numbers are; `law` is not compared.

    Attributes:
        points: Increasing, of shape `(N,)`. A loaded grid of vectors has shape `(N, d)`.
        weights: The probability of each point's cell.
        distortion: `E|X - X̂|²`. It and the next two are `None` for a grid loaded without a law.
        residual: The largest distance of a point from its cell's mean, in cell widths.
        local_distortions: Each cell's part of `distortion`.
        law: The law that the grid quantizes.
    """

    points: Array = attrs.field(converter=_copied)
    weights: Array = attrs.field(converter=_copied)
    distortion: float | None = attrs.field(default=None, converter=_optional_float, kw_only=True)
    residual: float | None = attrs.field(default=None, converter=_optional_float, kw_only=True)
    local_distortions: Array | None = attrs.field(
        default=None, converter=_optional_copy, kw_only=True, repr=False
    )
    law: Univariate | None = attrs.field(
        default=None, converter=_optional_law, kw_only=True, repr=False
    )

    def __attrs_post_init__(self) -> None:
        _check(self.points, self.weights)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return all(map(_same_numbers, _numbers(self), _numbers(other)))

    def __hash__(self) -> int:
        return hash((self.points + 0.0).tobytes())  # Adding 0 turns -0.0 into 0.0, its equal.

    def __reduce__(self) -> tuple[Callable[[], "Grid"], tuple[()]]:
        # Unpickled arrays are writable, so they go through the constructor.
        return functools.partial(Grid, **attrs.asdict(self, recurse=False)), ()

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
    def from_points(cls, law: UnivariateLike, points: Numbers) -> "Grid":
        """The grid of `law` on these increasing points, optimal or not."""
        law, copy = as_univariate(law), _copied(points)
        _check_points(copy)
        return from_cells(law, copy, voronoi_cells(law, copy))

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
    def load(cls, path: str | os.PathLike[str], law: UnivariateLike | None = None) -> "Grid":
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
        if not np.abs(grid.weights - stored.weights).sum() < _WEIGHT_TOLERANCE:
            raise InputError(f"{path}: its weights are not those of its points under {law}.")
        return grid


def _numbers(grid: Grid) -> tuple[Floats | None, ...]:
    return grid.points, grid.weights, grid.distortion, grid.residual, grid.local_distortions


def _same_numbers(first: Floats | None, second: Floats | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)


def _check(points: Array, weights: Array) -> None:
    if weights.ndim != 1 or points.shape[:1] != weights.shape:
        raise InputError(f"Grid: points has shape {points.shape}, weights {weights.shape}.")
    _check_points(points)
    if not (abs(weights.sum() - 1) < _SUM_TOLERANCE and weights.min() >= 0):
        raise InputError(f"Grid: weights must be probabilities, but sum to {weights.sum():g}.")


def _check_points(points: Array) -> None:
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


def computed_grid(
    law: Univariate,
    points: Array,
    weights: Array,
    distortion: float | None,
    residual: float | None,
    local_distortions: Array | None,
) -> Grid:
    """A `Grid` that takes over its arrays without a copy. Nobody may write to them afterwards."""
    _check(points, weights)
    local = None if local_distortions is None else _read_only(local_distortions)
    return unchecked(
        Grid, _read_only(points), _read_only(weights), distortion, residual, local, law
    )


def from_cells(law: Univariate, points: Array, cells: Cells) -> Grid:
    """The grid on `points`, whose Voronoi `cells` are known. It takes over their arrays."""
    local = cells.distortions()
    residual = float(np.max(np.abs(cells.offset) / cells.width))
    return computed_grid(law, points, cells.mass, float(local.sum()), residual, local)


def mapped(grid: Grid, law: Univariate, shift: float, scale: float) -> Grid:
    """The grid of `law`, which is `shift + scale` times the law of `grid`."""
    if (shift, scale) == (0, 1):
        return grid if grid.law is law else replaced(grid, law=law)
    direction, local = slice(None, None, 1 if scale > 0 else -1), grid.local_distortions
    return computed_grid(
        law,
        (shift + scale * grid.points)[direction],
        grid.weights[direction],
        distortion=None if grid.distortion is None else float(grid.distortion * scale**2),
        residual=grid.residual,
        local_distortions=None if local is None else local[direction] * scale**2,
    )
