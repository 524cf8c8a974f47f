"""The distortion `E|X - X̂|**p` of a set of points, with its gradient and its Hessian."""

from typing import NamedTuple

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.mixture import density
from qframe.quantizers.voronoi import Cells, cells_around, voronoi_cells

# About the cube root of the rounding error, which suits a central difference.
_RELATIVE_STEP = 1e-5
# Keeps an empty cell from dividing by 0.
_LEAST_CURVATURE = 1e-300
# Heuristic: a moment is infinite if its integrand at the law's reach is above this share of that
# at one deviation.
_MAX_TRUNCATED_SHARE = 1e-9


class Objective(NamedTuple):
    """The distortion at some points. Its derivatives are divided by the power `p`.

    Attributes:
        offset: How far each point is from the best one for its cell. The gradient is
            `-curvature * offset`.
        curvature: The diagonal of the Hessian if the edges stood still.
        coupling: What each moving edge takes off the Hessian's four entries around it.
        curvature_slope: How fast each moving edge adds to the curvature of the cell that it widens.
    """

    value: float
    offset: Array
    curvature: Array
    coupling: Array
    curvature_slope: Array
    cells: Cells


def quadratic_distortion(law: Univariate, points: Array) -> Objective:
    """For `p` = 2, where the best point of a cell is its mean, and the curvature is its mass."""
    half = (points[1:] - points[:-1]) / 2
    cells = cells_around(law, points, half, half)
    value, coupling = float(cells.distortions().sum()), half * cells.density / 2
    return Objective(value, cells.offset, cells.mass, coupling, cells.density, cells)


def lp_distortion(law: Univariate, points: Array, power: float) -> Objective:
    """For any `p >= 1`. The curvature is a central difference of the gradient."""
    half = np.diff(points) / 2
    cells, edges = voronoi_cells(law, points), points[:-1] + half
    value, slope = _lp_moments(law, edges, points, power)
    width = np.where(np.isfinite(cells.width), cells.width, 1.0)
    step = _RELATIVE_STEP * np.minimum(width, 1 + np.abs(points))
    ahead, behind = (_lp_moments(law, edges, points + s, power)[1] for s in (step, -step))
    curvature = np.maximum((ahead - behind) / (2 * step), _LEAST_CURVATURE)
    coupling = half ** (power - 1) * density(law, edges) / 2
    cells = attrs.evolve(cells, width=width)
    return Objective(float(value.sum()), -slope / curvature, curvature, coupling, 0 * half, cells)


# The tanh-sinh rule on [0, 1], which does not mind the root of |x - point| at an end.
# Its weights are below rounding after 80 steps each way.
_SPACING = 0.04
_STEPS = _SPACING * np.arange(-80, 81)[:, None]
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = _SPACING * np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1]


@np.errstate(all="ignore")
def _lp_moments(law: Univariate, edges: Array, points: Array, power: float) -> Array:
    """On each cell, `E|X - point|**power` and its derivative in the point over `power`."""
    if law.atoms is not None:
        raise InputError(f"Newton: a law with atoms needs power=2, got power={power}.")
    if law.components is not None:
        return np.asarray(sum(w * _lp_moments(p, edges, points, power) for w, p in law.components))
    # Integrate over normal scores, from each point out to either edge of its cell.
    reach = law.reach
    z = np.concatenate([[-reach], np.clip(law.to_normal(edges), -reach, reach), [reach]])
    centre = np.clip(law.to_normal(points), z[:-1], z[1:])
    moments = np.zeros((2, len(points)))
    for sign, far in ((1, z[:-1]), (-1, z[1:])):
        nodes = centre + (far - centre) * _NODES
        distance = np.abs(law.from_normal(nodes) - points)
        terms = _WEIGHTS * np.abs(far - centre) * normal_density(nodes) * distance ** (power - 1)
        moments += np.nansum(terms * distance, axis=0), sign * np.nansum(terms, axis=0)
    near, far = np.abs(law.from_normal(np.array([[-1, 1], [-reach, reach]])) - law.quantile(0.5))
    if not normal_density(reach) * far.max() ** power < _MAX_TRUNCATED_SHARE * near.max() ** power:
        raise InputError(f"Newton: {law} has no finite moment of order power={power}.")
    return moments
