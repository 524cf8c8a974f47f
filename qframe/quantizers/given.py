"""How a grid that the caller gives, made or loaded, serves the law of a problem."""

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.gaussian import MultivariateNormal
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Multivariate, drivers_of, marginals_of
from qframe.quantizers.cached import GRIDS
from qframe.quantizers.grid import Grid
from qframe.quantizers.vector_cells import batches, cell_sums

# A grid without a law passes for a standard normal's if its first two moments are within this of
# those that this many draws give. Their own error is under 0.005.
_MOMENT_TOLERANCE, _CHECK_DRAWS = 0.02, 2**18
_TRIAL_DRAWS = 64


def standard_normal(dimension: int) -> Multivariate:
    return MultivariateNormal(np.zeros(dimension), np.eye(dimension))


def rows_of(grid: Grid) -> Array:
    """The points, of shape `(N, d)` even if they are scalars."""
    return grid.points.reshape(len(grid), -1)


def normal_draws(owner: object, grid: Grid, law: Distribution) -> Array | None:
    """The grid as normal draws of `law`, of shape `(N, m)`; `None` if it is the law's own grid.

    A standard normal's grid serves any law that takes no more draws than it has coordinates.
    """
    if grid.law == law:
        return None
    known = grid.law or GRIDS.get(("recognised", grid), lambda: _recognised(grid)).law
    if not is_standard_normal(known):
        raise refusal(
            owner,
            "the grid is neither a standard normal's nor that of this problem's law. Load a "
            "law's own grid with law=. For a price, that law is product.expectation(model).law.",
        )
    rows, drivers = rows_of(grid), len(drivers_of(law))
    if rows.shape[1] < drivers:
        raise refusal(
            owner,
            f"the grid has dimension {rows.shape[1]}, but the law takes {drivers} normal draws.",
        )
    return rows[:, :drivers]


def points_under(owner: object, grid: Grid, law: Distribution) -> Array:
    """The points at which a payoff of `law` is evaluated."""
    if (z := normal_draws(owner, grid, law)) is None:
        return grid.points
    return law.from_normal(z if isinstance(law, Multivariate) else z[:, 0])


def are_independent(law: Multivariate) -> bool:
    """Whether the coordinates are the law's own independent drivers, unchanged."""
    drivers = drivers_of(law)
    if list(drivers) != list(marginals_of(law)):
        return False
    rng = np.random.default_rng(0)
    draws = np.column_stack([driver.sample(_TRIAL_DRAWS, rng) for driver in drivers])
    return np.array_equal(law.transform(draws), draws)


def is_standard_normal(law: Distribution | None) -> bool:
    if not isinstance(law, Multivariate):
        return law == STANDARD_NORMAL
    if (form := law.gaussian_form) is None:
        return are_independent(law) and all(each == STANDARD_NORMAL for each in law.marginals)
    return not (form.log or form.mean.any()) and np.array_equal(form.cov, np.eye(law.dimension))


def spanned_dimension(grid: Grid) -> int:
    """The `d` of the order `N**(-2/d)`. A singular law has fewer dimensions than coordinates."""
    law, coordinates = grid.law, rows_of(grid).shape[1]
    if not isinstance(law, Multivariate) or law.atoms is not None:
        return int(coordinates)
    if (form := law.gaussian_form) is not None:
        return max(1, int(np.linalg.matrix_rank(form.cov)))
    return min(law.dimension, len(law.drivers))


def _recognised(grid: Grid) -> Grid:
    """`grid`, with the standard normal as its law if it is a stationary grid of that; else none.

    For such a grid, `E[(1, Z) (1, Ẑ)ᵀ] = Σ p_i (1, x_i) (1, x_i)ᵀ`.
    """
    rows = rows_of(grid)
    law, extended = standard_normal(rows.shape[1]), np.column_stack([np.ones(len(grid)), rows])
    sums = cell_sums(rows, batches(law, _CHECK_DRAWS, np.random.default_rng(0)))
    gaps = (sums[:, 0] - grid.weights)[:, None] * extended
    gaps[:, 1:] += sums[:, 3:]
    fits = np.abs(gaps.T @ extended).max() < _MOMENT_TOLERANCE
    return attrs.evolve(grid, law=law if fits else None)
