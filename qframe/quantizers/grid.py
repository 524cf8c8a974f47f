"""A quantization grid."""

import functools
import os
import reprlib
from collections.abc import Callable
from pathlib import Path
from typing import SupportsFloat, cast, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import replaced, unchecked
from qframe.core.types import Array, Floats, Numbers
from qframe.distributions.base import Univariate, UnivariateLike, as_univariate
from qframe.distributions.vector import LawLike, Multivariate, as_distribution
from qframe.quantizers.grid_file import GridFile, read_grid, write_grid
from qframe.quantizers.vector_cells import Measures, measure
from qframe.quantizers.voronoi import Cells, half_cell_errors, voronoi_cells

# Published files round their weights to a few digits, so they sum to 1 only within this.
_SUM_TOLERANCE = 1e-4
# Published weights are also simulated. A total difference beyond this means another law.
_WEIGHT_TOLERANCE = 2e-2
# The weights of vectors may differ by this many of their errors more: both sets are sampled.
_NOISE_FACTOR = 4
# Given points of vectors are measured on this many draws a point, and on no fewer than this in all.
_DRAWS_A_POINT, _LEAST_DRAWS = 10_000, 2**20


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


def _as_law(law: LawLike) -> Univariate | Multivariate:
    law = as_distribution(law)
    return law if isinstance(law, Multivariate) else as_univariate(cast(UnivariateLike, law))


def _optional_law(law: LawLike | None) -> Univariate | Multivariate | None:
    return None if law is None else _as_law(law)


@final
@attrs.frozen(eq=False)
class Grid:
    """Points with their probabilities. The arrays are read-only copies of those given.

    A quantizer makes one with `Grid.from_points`, which works out all but the points. Two grids
    are equal if all their numbers are; `law`, `local_distances` and the errors are not compared.

    Attributes:
        points: Increasing, of shape `(N,)`. A grid of vectors has shape `(N, d)`.
        weights: The probability of each point's cell.
        distortion: `E|X - X̂|²`, or `None` if that is not known.
        residual: The largest distance of a point from its cell's mean, in cell widths. It is
            `None` for a grid loaded without a law. For vectors it includes the sampling error of
            the means, and a width is the side of the cube that has the cell's mean squared error.
        local_distortions: Each cell's part of `distortion`.
        law: The law that the grid quantizes.
        local_distances: Each cell's part of `E|X - X̂|`, from a file or from draws, for `save`.
        weight_errors: For vectors, the half-width of each weight's 95% interval; 0 if it is exact.
            It is `None` for scalars, which need no draws, and for a grid loaded without a law.
        distortion_error: Likewise for `distortion`.
    """

    points: Array = attrs.field(converter=_copied)
    weights: Array = attrs.field(converter=_copied)
    distortion: float | None = attrs.field(default=None, converter=_optional_float, kw_only=True)
    residual: float | None = attrs.field(default=None, converter=_optional_float, kw_only=True)
    local_distortions: Array | None = attrs.field(
        default=None, converter=_optional_copy, kw_only=True, repr=False
    )
    law: Univariate | Multivariate | None = attrs.field(
        default=None, converter=_optional_law, kw_only=True, repr=False
    )
    local_distances: Array | None = attrs.field(
        default=None, converter=_optional_copy, kw_only=True, repr=False
    )
    weight_errors: Array | None = attrs.field(
        default=None, converter=_optional_copy, kw_only=True, repr=False
    )
    distortion_error: float | None = attrs.field(
        default=None, converter=_optional_float, kw_only=True, repr=False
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
        low, high = self.law.support if isinstance(self.law, Univariate) else (-np.inf, np.inf)
        return np.concatenate([[low], self.points[:-1] + np.diff(self.points) / 2, [high]])

    @classmethod
    def from_points(cls, law: LawLike, points: Numbers) -> "Grid":
        """The grid of `law` on these points, optimal or not: increasing numbers, or rows.

        The cells of vectors are measured on a million draws or more, which are always the same.
        """
        known, copy = _as_law(law), _copied(points)
        _check_points(copy)
        if copy.shape[1:] != ((known.dimension,) if isinstance(known, Multivariate) else ()):
            raise InputError(
                f"Grid: points has shape {copy.shape}, but {type(known).__name__} has dimension "
                f"{known.dimension}."
            )
        if isinstance(known, Univariate):
            return from_cells(known, copy, voronoi_cells(known, copy))
        count = max(_DRAWS_A_POINT * len(copy), _LEAST_DRAWS)
        return from_measures(known, copy, measure(known, copy, count, np.random.default_rng(0)))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the published text format, and return the path. A folder gets `N_d_nopti` in it.

        A row has a weight, the coordinates, and the means of `|X - X̂|²` and `|X - X̂|` given the
        cell. The last row has zeros and their weighted totals. A grid that knows only the first
        error gets only that column, and one that knows neither gets zeros.
        """
        points, distances = self.points.reshape(len(self), -1), self.local_distances
        if isinstance(self.law, Univariate) and self.points.ndim == 1:
            distances = half_cell_errors(self.law, self.points)
        path = Path(path)
        if path.is_dir():
            path /= f"{len(self)}_{points.shape[1]}_nopti"
        write_grid(path, GridFile(points, self.weights, self.local_distortions, distances))
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str], law: LawLike | None = None) -> "Grid":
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
        known = _optional_law(law)
        if known is None or (isinstance(known, Univariate) and not scalar):
            return stored
        grid = cls.from_points(
            known, stored.points if isinstance(known, Univariate) else file.points[order]
        )
        noise = 0.0 if grid.weight_errors is None else grid.weight_errors.sum()
        if (
            not np.abs(grid.weights - stored.weights).sum()
            < _WEIGHT_TOLERANCE + _NOISE_FACTOR * noise
        ):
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
    arrays = _read_only(points), _read_only(weights)
    return unchecked(Grid, *arrays, distortion, residual, local, law, None, None, None)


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


def from_measures(law: Multivariate, points: Array, measures: Measures) -> Grid:
    """The grid of vectors on `points`, whose cells have been measured."""
    total = measures.local_distortions.sum()
    return Grid(points, distortion=total, law=law, **attrs.asdict(measures, recurse=False))


def rotated(grid: Grid, law: Multivariate, shift: Array, scale: float, axes: Array) -> Grid:
    """The grid of `law`, which is that of `shift + scale * axes @ X`, with orthonormal columns."""
    powers = {"distortion": 2, "distortion_error": 2, "local_distortions": 2, "local_distances": 1}
    errors = {
        name: error * scale**power
        for name, power in powers.items()
        if (error := getattr(grid, name)) is not None
    }
    return attrs.evolve(grid, points=shift + scale * grid.points @ axes.T, law=law, **errors)
