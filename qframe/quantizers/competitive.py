"""Optimal grids of vectors, by competitive learning."""

import itertools
from collections.abc import Callable, Iterator
from typing import Annotated, final

import attrs
import numpy as np

from qframe.core.estimate import ConvergenceError
from qframe.core.fields import refusal
from qframe.core.types import Array, Seed, Spec, Whole, whole
from qframe.distributions.vector import LawLike, Multivariate, as_distribution, marginals_of
from qframe.quantizers.base import Progress, Quantizer, scalar, through_principal_axes
from qframe.quantizers.grid import Grid, from_measures
from qframe.quantizers.newton import Newton
from qframe.quantizers.vector_cells import (
    Batch,
    batches,
    cell_sums,
    mean_offsets,
    measure,
    nearest,
    power_of_two,
    squared_norms,
    weighted_draws,
)

MAX_SIZE, MAX_DIMENSION = 5000, 50
_DRAWS = Spec("a whole number from 200 to 10,000,000", 200, 10**7, integer=True)
# Of the draws, these shares go to the descent, to each of Lloyd's steps, and to the measurement.
_DESCENT_SHARE, _LLOYD_SHARE, _LLOYD_STEPS, _MEASURE_SHARE = 0.7, 0.05, 2, 0.2
# A smaller grid gets the draws of one of this size. Its local minima differ most, so it spends them
# on several starts.
_SMALL_SIZE, _MAX_STARTS = 128, 8
# What follows was chosen on normals in 2 to 10 dimensions. A step sees about the full number of
# draws a point, or down to the least if a descent would otherwise have under this many steps.
_LEAST_BATCH, _FULL_BATCH, _FULL_STEPS = 6, 24, 200
# With fewer draws in all, a step would spend its time in Python.
_LEAST_COUNT = 1024
# A step keeps this share of the step before. A cell's weight is a moving average that gives this
# share to the newest batch.
_MOMENTUM, _NEWEST_SHARE = 0.7, 0.1
# A point that wins no draw in this many steps is moved to where the distortion is, unless this
# share of the descent is over.
_IDLE_STEPS, _LAST_MOVE = 8, 0.8
# On a sample, Lloyd's steps end exactly, when no row changes its cell.
_MAX_EXACT_STEPS = 10_000


@final
@attrs.frozen(eq=False, kw_only=True)
class CompetitiveLearning(Quantizer):
    """Minimises the distortion of a vector's grid by stochastic gradient descent.

    This is competitive learning vector quantization (Pagès and Printems, 2003), in batches of Sobol
    draws, with momentum. Each point moves towards the mean of the draws that are nearest to it, by
    a step that falls to 0. The early noise shakes the grid out of poor local minima. Lloyd's steps
    then make it stationary, and fresh draws measure it. The optimum that it finds is a local one.

    It takes up to 5,000 points in up to 50 dimensions. A scalar law is left to `Newton`.

    Attributes:
        draws: The draws for each point of the grid. Time is in proportion to it. For a normal,
            2,000 gives a distortion about 1% above the default's.
        seed: Any whole number from 0.
    """

    draws: Annotated[int, _DRAWS] = attrs.field(default=40_000, converter=whole)
    seed: Seed = attrs.field(default=0, converter=whole)

    def quantize(self, law: LawLike, size: Whole) -> Grid:
        law = as_distribution(law)
        if isinstance(law, Multivariate):
            return self.quantize_vector(law, size)
        return Newton().quantize(scalar(law), size)

    def quantize_vector(
        self, law: Multivariate, size: Whole, progress: Progress | None = None
    ) -> Grid:
        def build(standard: Multivariate, size: int) -> Grid:
            return self._build(standard, size, progress or (lambda fraction: None))

        return through_principal_axes(law, size, build)

    def _build(self, law: Multivariate, size: int, progress: Progress) -> Grid:
        if size > MAX_SIZE or law.dimension > MAX_DIMENSION:
            raise refusal(
                self,
                f"a grid of vectors has at most {MAX_SIZE:,} points in {MAX_DIMENSION} dimensions, "
                f"but this asks for {size:,} in {law.dimension}. For an expectation, use "
                "QuasiMonteCarlo, or Cubature on a product grid.",
            )
        if law.dimension == 1:
            return _as_column(Newton().quantize(marginals_of(law)[0], size), law)
        rng, total = np.random.default_rng(self.seed), self.draws * max(size, _SMALL_SIZE)
        if law.atoms is not None and len(law.atoms[1]) <= size:
            points = law.atoms[0]
        else:
            points = _best_descent(law, size, total, rng, progress)
            if law.atoms is not None:
                points = _exact_lloyd(points, law.atoms)
            for step in range(_LLOYD_STEPS if law.atoms is None else 0):
                draws = batches(law, power_of_two(_LLOYD_SHARE * total), rng)
                points = points + mean_offsets(cell_sums(points, draws))
                progress(_DESCENT_SHARE + (step + 1) * _LLOYD_SHARE)
        points = points[np.lexsort(points.T[::-1])]
        grid = from_measures(law, points, measure(law, points, int(_MEASURE_SHARE * total), rng))
        progress(1.0)
        return grid


def _as_column(grid: Grid, law: Multivariate) -> Grid:
    errors = np.zeros(len(grid))
    return attrs.evolve(
        grid, points=grid.points[:, None], law=law, weight_errors=errors, distortion_error=0.0
    )


def _best_descent(
    law: Multivariate, size: int, total: int, rng: np.random.Generator, progress: Progress
) -> Array:
    """The points of the best of a few descents, compared on common draws."""
    wanted = _DESCENT_SHARE * total / _FULL_STEPS / size
    count = power_of_two(size * min(max(wanted, _LEAST_BATCH), _FULL_BATCH))
    count = max(count, _LEAST_COUNT)
    steps = round(_DESCENT_SHARE * total / count)
    starts = max(1, min(_SMALL_SIZE // size, _MAX_STARTS, steps // _FULL_STEPS))
    steps //= starts
    done, results = itertools.count(1), []

    def tick() -> None:
        progress(_DESCENT_SHARE * next(done) / (starts * steps))

    for _ in range(starts):
        draws = weighted_draws(law, count, rng)
        first = _spread_points(*(law.atoms or next(draws)), size, rng)
        results.append(_descend(first, draws, steps, rng, tick))
    if starts == 1:
        return results[0]
    seed, count = rng.integers(2**63), power_of_two(_LLOYD_SHARE * total / starts)

    def distortion(points: Array) -> float:
        draws = [law.atoms] if law.atoms else batches(law, count, np.random.default_rng(seed))
        return float(cell_sums(points, draws)[:, 1].sum())

    return min(results, key=distortion)


def _spread_points(x: Array, weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Up to `size` distinct rows of `x`, by k-means++ (Arthur and Vassilvitskii, 2007).

    Each is drawn in proportion to its part of the distortion so far, which gives Zador's density.
    """
    columns, chosen = np.ascontiguousarray(x.T), list[int]()
    squares, chances = np.full(len(x), np.inf), weights.cumsum()
    while len(chosen) < size and chances[-1] > 0:
        chosen.append(int(np.searchsorted(chances, (1 - rng.random()) * chances[-1])))
        squares = np.minimum(squares, squared_norms((columns - x[chosen[-1], :, None]).T))
        chances = (weights * squares).cumsum()
    return np.asarray(x[chosen])


def _descend(
    points: Array,
    draws: Iterator[Batch],
    steps: int,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> Array:
    """Descend along `E[(X - p) 1{X in the cell of p}] / P(cell of p)`, which is Lloyd's step."""
    size = len(points)
    velocity, usual_mass, idle = np.zeros_like(points), np.zeros(size), np.zeros(size, int)
    for step, (x, weights) in zip(range(steps), draws, strict=False):
        cells = nearest(points, x)
        offsets = x.T - points.T.take(cells, axis=1)
        mass = np.bincount(cells, weights, size)
        pull = np.array([np.bincount(cells, weights * row, size) for row in offsets]).T
        usual_mass += max(_NEWEST_SHARE, 1 / (step + 1)) * (mass - usual_mass)
        # Dividing by the batch's own mass would bias the step. It only caps it, at twice Lloyd's.
        divisor = np.maximum(usual_mass, mass / 2)
        velocity = _MOMENTUM * velocity + pull / np.where(divisor > 0, divisor, 1.0)[:, None]
        points = points + (1 - step / steps) * velocity
        idle = np.where(mass > 0, 0, idle + 1)
        if step < _LAST_MOVE * steps and (lost := np.flatnonzero(idle >= _IDLE_STEPS)).size:
            places = _spread_points(x, weights * squared_norms(offsets.T), len(lost), rng)
            lost = lost[: len(places)]
            points[lost], velocity[lost], usual_mass[lost], idle[lost] = places, 0, 0, 0
        tick()
    return points


def _exact_lloyd(points: Array, atoms: Batch) -> Array:
    """Lloyd's steps on all the atoms, until each point is the mean of a cell that is not empty."""
    (x, weights), size, before = atoms, len(points), None
    for _ in range(_MAX_EXACT_STEPS):
        cells = nearest(points, x, precise=True)
        mass = np.bincount(cells, weights, size)
        if not mass.all():
            points[mass.argmin()] = x[(weights * squared_norms(x - points[cells])).argmax()]
            continue
        if before is not None and np.array_equal(cells, before):
            return points
        points = np.array([np.bincount(cells, weights * row, size) / mass for row in x.T]).T
        before = cells
    raise ConvergenceError(
        f"CompetitiveLearning: the cells still changed after {_MAX_EXACT_STEPS:,} of Lloyd's steps."
    )
