"""The quantization tree on several assets, as in Bally and Pagès (*Bernoulli*, 2003).

The grid of each date is the image of one optimal grid of the standard normal vector. The weight
from a cell to one of the next date is the share of the paths through the first that go on to the
second, counted on Sobol points.
"""

import math

import numpy as np
from scipy import special

from qframe.core.types import Array
from qframe.engines.induction import Induction
from qframe.engines.rule import values_of
from qframe.engines.several_assets.joint_path import JointPath
from qframe.quantizers.grid import Grid

# The paths for each point of the grid, and in all at least. Their noise is then well below the
# grid's own error.
PATHS_A_POINT, _LEAST_PATHS = 256, 2**16


def on_vector_grid(discrete: Induction, path: JointPath, points: Array) -> float:
    """Today's value of an induction that is written `on_dates`.

    Args:
        points: In rows, a grid of the standard normal vector of the path's dimension.
    """
    from scipy import spatial, stats  # They would double the time that a command takes to start.

    rule, size, cells = discrete.rule, len(points), spatial.KDTree(points)
    assert rule is not None
    power = math.ceil(math.log2(max(PATHS_A_POINT * size, _LEAST_PATHS)))
    sobol = stats.qmc.Sobol(2 * path.dimension, seed=0).random_base2(power)
    starts, steps = np.hsplit(special.ndtri(sobol + 2.0**-31), 2)
    starts[:size] = points  # So no cell is empty.
    start_cells = cells.query(starts)[1]
    visits = np.bincount(start_cells)

    roots = [_root(covariance) for covariance in path.covariances]
    values = np.zeros((discrete.regimes, size))
    for date in reversed(range(len(roots))):
        if date + 1 < len(roots):
            move = _root(path.covariances[date + 1] - path.covariances[date])
            ends = (starts @ roots[date] + steps @ move) @ np.linalg.pinv(roots[date + 1])
            reached = values[:, cells.query(ends)[1]]
            if roots[date].any():
                values = np.array([np.bincount(start_cells, row) for row in reached]) / visits
            else:  # The prices are still certain, so all the cells are one.
                values = reached.mean(axis=1, keepdims=True) + np.zeros(size)
            values *= path.discounts[date + 1] / path.discounts[date]
        coordinates = path.means[date] + points @ roots[date] @ path.loadings.T
        prices = np.exp(coordinates) if path.log else coordinates
        values = values_of(rule, date, prices if date else np.tile(path.spots, (size, 1)), values)
    return float(values[0, 0])


def forgotten_variance(path: JointPath, grid: Grid) -> float:
    """The noise that the cells add to a path, as a share of its variance at maturity.

    On each date before the last, the tree forgets where in its cell a path lies, which is the
    `grid`'s distortion. A holder who may exercise profits from that noise.
    """
    variances = np.trace(path.covariances[:-1], axis1=1, axis2=2) / path.dimension
    return float(variances.sum() * (grid.distortion or 0.0) / path.dimension)


def _root(covariance: Array) -> Array:
    """The symmetric square root."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 0.0)) @ directions.T)
