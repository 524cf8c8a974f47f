"""The control variate that a grid of vectors gives."""

import functools
import reprlib
from typing import final

import attrs
import numpy as np

from qframe.core.cache import Cache
from qframe.core.fields import checked, refusal
from qframe.core.types import Array, Positive, Whole, optional_array_like
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Independent, Multivariate, drivers_of, marginals_of
from qframe.estimators.base import Controls, ControlVariate
from qframe.payoffs.base import PayoffLike, as_payoff
from qframe.payoffs.evaluation import evaluate
from qframe.quantizers.base import SIZE
from qframe.quantizers.cached import cached_vector_grid
from qframe.quantizers.competitive import CompetitiveLearning
from qframe.quantizers.given import normal_draws, points_under, rows_of, standard_normal
from qframe.quantizers.grid import Grid
from qframe.quantizers.vector_cells import half_width, nearest, sums_by_set

# The grid's weights are not used, so a rough one does as well as the best.
_ROUGH = CompetitiveLearning(draws=2000)
# The cells are measured on the first of these counts of draws, or on later ones to meet `tol`.
_DRAW_COUNTS = (2**20, 2**22, 2**24)
# The mean's error is this many 95% half-widths, which is 99.9%: every run shares that one mean.
_HALF_WIDTHS = 2
# A slope is fitted to this many neighbours a dimension. It is 0 along a direction in which they
# spread by less than this share of their widest.
_NEIGHBOURS, _LEAST_SPREAD = 3, 1e-2
_MEASURED: Cache[Array] = Cache(32 * 2**20, lambda sums: sums.nbytes)


def _grid_or_size(size: Grid | Whole) -> Grid | Whole:
    """Tells a type checker that NumPy's integers are taken too."""
    return size


@final
@attrs.frozen(eq=False)
class NearestPoint(ControlVariate):
    """The payoff at the nearest point of a grid, plus its slope there times the way from it.

    The slopes are fitted to the values at neighbouring points, so the control costs one evaluation
    a point, and none at the samples. It suits a costly payoff of a few dimensions.

    Its mean is a sum over the cells, whose weights are sampled. They are measured afresh, on
    independent sets of Sobol points whose spread gives the error that the estimate counts as
    `bias`. So a loaded grid's weights need no trust.

    Attributes:
        size: A `Grid`, of the standard normal or of the law itself; or the size of one to make.
        tol: The bias to aim for, with up to 2²⁴ draws.
    """

    size: Grid | int = attrs.field(default=200, converter=_grid_or_size)
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not isinstance(self.size, Grid):
            if not np.isscalar(self.size):
                raise refusal(self, f"size is a number or a Grid, got {reprlib.repr(self.size)}.")
            object.__setattr__(self, "size", checked("NearestPoint", "size", self.size, SIZE))

    def controls(self, payoff: PayoffLike, law: Distribution) -> Controls:
        normals, grid = standard_normal(len(drivers_of(law))), self.size
        if not isinstance(grid, Grid):
            grid = cached_vector_grid(normals, grid, _ROUGH)
        vector = isinstance(law, Multivariate)
        values = evaluate(as_payoff(payoff), points_under(self, grid, law), vector)

        # The cells are those of the normal draws, or of the law's own points.
        z, own = normal_draws(self, grid, law), law
        if not isinstance(own, Multivariate):
            own = Independent(marginals_of(law))
        space, centres = (own, rows_of(grid)) if z is None else (normals, z)
        slopes = _fitted_slopes(centres, values)
        for count in _DRAW_COUNTS:
            sets = _measured(space, centres, count)
            means = sets[..., 0] @ values + np.einsum("sij,ij->s", sets[..., 3:], slopes)
            error = _HALF_WIDTHS * float(half_width(means))
            if self.tol is None or error <= self.tol:
                break
        function = functools.partial(_on_cells, centres, values, slopes, z is None)
        return Controls(function, means.mean(), error, evaluations=len(values))


def _measured(law: Multivariate, centres: Array, count: int) -> Array:
    def measure() -> Array:
        return sums_by_set(law, centres, count, np.random.default_rng(0))

    return _MEASURED.get((law, centres, count), measure)


def _fitted_slopes(centres: Array, values: Array) -> Array:
    """At each centre, the slope of the least-squares plane through it and near its neighbours."""
    from scipy.spatial import KDTree  # Keeps `import qframe` light.

    count = min(1 + _NEIGHBOURS * centres.shape[1], len(centres))
    near = np.reshape(KDTree(centres).query(centres, count)[1], (len(centres), count))
    inverses = np.linalg.pinv(centres[near] - centres[:, None], _LEAST_SPREAD)
    return np.asarray(np.einsum("ijk,ik->ij", inverses, values[near] - values[:, None]))


def _on_cells(centres: Array, values: Array, slopes: Array, own: bool, x: Array, z: Array) -> Array:
    draws = x.reshape(len(x), -1) if own else z
    cells = nearest(centres, draws, precise=True)
    return np.asarray(values[cells] + np.einsum("ij,ij->i", slopes[cells], draws - centres[cells]))
