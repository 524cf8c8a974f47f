"""A quantization grid."""

import functools
import os
import reprlib
from collections.abc import Callable
from pathlib import Path
from typing import SupportsFloat, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import replaced, unchecked
from qframe.core.types import Array, Floats, Numbers
from qframe.distributions.base import Univariate, UnivariateLike, as_univariate
from qframe.quantizers.grid_file import GridFile, read_grid, write_grid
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
    are equal if all their numbers are; `law` and `local_distances` are not compared.

    Attributes:
        points: Increasing, of shape `(N,)`. A loaded grid of vectors has shape `(N, d)`.
        weights: The probability of each point's cell.
        distortion: `E|X - X̂|²`, or `None` if that is not known.
        residual: The largest distance of a point from its cell's mean, in cell widths. It is
            `None` for a grid loaded without a law.
        local_distortions: Each cell's part of `distortion`.
        law: The law that the grid quantizes.
        local_distances: Each cell's part of `E|X - X̂|`, where a file gave it, for `save`.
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
    local_distances: Array | None = attrs.field(
        default=None, converter=_optional_copy, kw_only=True, repr=False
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

        A row has a weight, the coordinates, and the means of `|X - X̂|²` and `|X - X̂|` given the
        cell. The last row has zeros and their weighted totals. A grid that knows only the first
        error gets only that column, and one that knows neither gets zeros.
        """
        points, distances = self.points.reshape(len(self), -1), self.local_distances
        if self.law is not None and self.points.ndim == 1:
            distances = half_cell_errors(self.law, self.points)
        path = Path(path)
        if path.is_dir():
            path /= f"{len(self)}_{points.shape[1]}_nopti"
        write_grid(path, GridFile(points, self.weights, self.local_distortions, distances))
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str], law: UnivariateLike | None = None) -> "Grid":
        """Read the published text format, with one error column or two.

        The file's errors are kept if they add up to its totals. With `law`, all but the points is
        computed from that instead, and a grid of another law is refused.
        """
        file = read_grid(Path(path))
        scalar = file.points.shape[1] == 1
        order = np.argsort(file.points[:, 0]) if scalar else np.arange(len(file.points))
        distortions, distances = file.local_distortions, file.local_distances
        try:
            stored = cls(
                file.points[order, 0] if scalar else file.points,
                file.weights[order],
                distortion=None if distortions is None else distortions.sum(),
                local_distortions=None if distortions is None else distortions[order],
                local_distances=None if distances is None else distances[order],
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if law is None or not scalar:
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
        Grid, _read_only(points), _read_only(weights), distortion, residual, local, law, None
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
