"""The paper's two formulas: the cubature on an optimal grid, and its extrapolation."""

import warnings
from collections.abc import Sequence
from typing import Annotated, TypeAlias, cast, final

import attrs
import numpy as np
from numpy.typing import NDArray

from qframe.core.errors import QFrameWarning
from qframe.core.estimate import Estimate
from qframe.core.fields import checked, refusal
from qframe.core.types import EPS, Array, Count, Spec, Whole, optional_whole
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.vector import LawLike, Multivariate, drivers_of
from qframe.integrators.base import Integrator, one_trade, scalar_law
from qframe.integrators.product_grid import check_points, product_sum, share_budget
from qframe.integrators.scan import scanned
from qframe.payoffs.base import Payoff, PayoffLike, label
from qframe.payoffs.evaluation import evaluate
from qframe.quantizers.base import SIZE, Quantizer
from qframe.quantizers.cached import cached_grid
from qframe.quantizers.given import is_standard_normal, points_under, rows_of, spanned_dimension
from qframe.quantizers.grid import Grid
from qframe.quantizers.newton import Newton

# A grid is stationary if each point is this near its cell's mean, relative to the cell.
_STATIONARY_RESIDUAL = 1e-6
# The relative errors allowed to a grid's weights and to its distortion.
_WEIGHT_PRECISION = 1e-11
_DISTORTION_PRECISION = 1e-6
# The paper's ratio between the two sizes of an extrapolation.
_RATIO = 1.2

_Sizes: TypeAlias = Whole | Sequence[Whole] | NDArray[np.integer] | Grid | Sequence[Grid] | None


def _sizes_like(size: _Sizes) -> _Sizes:
    """Tells a type checker what `size` takes. It is converted once its owner can be named."""
    return size


@attrs.frozen(eq=False)
class _OnGrids(Integrator):
    """The fields and the sums that the two formulas share."""

    size: Grid | Sequence[Grid] | int | Sequence[int] | None = attrs.field(
        default=None, converter=_sizes_like
    )
    budget: Count | None = attrs.field(default=None, converter=optional_whole, kw_only=True)
    quantizer: Quantizer = attrs.field(factory=Newton, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        name = type(self).__name__
        if not isinstance(self.quantizer, Quantizer):
            raise refusal(self, f"quantizer must be a Quantizer, got {self.quantizer!r}.")
        if (self.size is None) == (self.budget is None):
            raise refusal(self, "give either size, the points on each axis, or a total budget.")
        if self.budget is not None:
            check_points(name, [self.budget])
        elif self.grids:
            object.__setattr__(self, "size", self.grids)
        elif isinstance(self.size, list | tuple | range | np.ndarray):
            sizes = tuple(checked(name, "size", n, SIZE) for n in self.size)
            object.__setattr__(self, "size", sizes)
        else:
            object.__setattr__(self, "size", checked(name, "size", self.size, SIZE))

    @property
    def grids(self) -> tuple[Grid, ...]:
        """The grids that were given in place of a size, from the smallest; or none."""
        given = self.size if isinstance(self.size, list | tuple) else [self.size]
        grids = [each for each in given if isinstance(each, Grid)]
        return tuple(sorted(grids, key=len)) if len(grids) == len(given) else ()

    def has_grid_for(self, law: Distribution) -> bool:
        return any(grid.law == law for grid in self.grids)

    def _sum_on(self, grid: Grid, payoff: Payoff, law: Distribution) -> float:
        values = evaluate(payoff, points_under(self, grid, law), isinstance(law, Multivariate))
        # A published grid's weights are rounded.
        return float(grid.weights @ values / grid.weights.sum())

    def _sizes(self, payoff: Payoff, law: Distribution) -> tuple[list[int], int]:
        """The size of each axis, and the evaluations spent on choosing them."""
        axes = len(drivers_of(law))
        if self.budget is not None and isinstance(law, Multivariate):
            return share_budget(payoff, law, self.budget, self.quantizer)
        sizes = np.ravel(cast(Sequence[int], self.size or self.budget or 0)).tolist()
        if len(sizes) not in (1, axes):
            raise refusal(
                self,
                f"size has {len(sizes)} values but the law has {axes} axes. A payoff that "
                "conditions itself, as a basket's does, leaves fewer axes than there are assets.",
            )
        return sizes * (axes // len(sizes)), 0

    def _sum(self, payoff: Payoff, law: Distribution, sizes: list[int]) -> tuple[float, int]:
        """The cubature with these sizes, and its number of points."""
        check_points(type(self).__name__, sizes)
        if isinstance(law, Multivariate):
            return product_sum(payoff, law, sizes, self.quantizer)
        grid = cached_grid(scalar_law(self, law), sizes[0], self.quantizer)
        return float(grid.weights @ evaluate(payoff, grid.points)), len(grid)


@final
@attrs.frozen(eq=False)
class Cubature(_OnGrids):
    """The weighted sum `sum p_i f(x_i)` over an optimal grid, or over a product of them.

    The error is of order `size**-payoff.order`. It is `unknown`, unless the law is a scalar's
    and the payoff's `regularity` has a constant, as a call's does: then the paper's a-priori bound
    is reported. On a grid of `N` vectors in `d` dimensions, the order is `N**(-2/d)` at best.

    Attributes:
        size: The points on each axis: one number, or one an axis. Or else a `Grid`, made or
            loaded: the law's own, or a standard normal's, which serves any law as its draws.
        budget: Instead of `size`, a total number of points to share out by importance.
        quantizer: What builds the grids.
    """

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if len(self.grids) > 1:
            raise refusal(self, f"it takes one grid, got {len(self.grids)}.")

    def integrate(self, payoff: PayoffLike, law: LawLike) -> Estimate:
        payoff, law = one_trade(self, payoff, law)
        for grid in self.grids:
            if isinstance(law, Univariate) and grid.law == law:
                return self._on_scalars(grid, payoff, law)
            return Estimate(self._sum_on(grid, payoff, law), None, "unknown", len(grid), "cubature")
        sizes, evaluations = self._sizes(payoff, law)
        if isinstance(law, Univariate):
            return self._on_scalars(cached_grid(law, sizes[0], self.quantizer), payoff, law)
        value, points = self._sum(payoff, law, sizes)
        return Estimate(value, None, "unknown", evaluations + points, "cubature")

    def _on_scalars(self, grid: Grid, payoff: Payoff, law: Univariate) -> Estimate:
        values = evaluate(payoff, grid.points)
        value = float(grid.weights @ values)
        if (bounds := _a_priori_bounds(payoff, law, grid, values)) is None:
            return Estimate(value, None, "unknown", len(grid), "cubature")
        scanned(payoff, law)  # Refuses a false declaration.
        lower, upper = value - bounds[0], value + bounds[1]
        error = max(bounds)
        return Estimate(value, error, "bound", len(grid), "cubature", lower=lower, upper=upper)


def _a_priori_bounds(
    payoff: Payoff, law: Univariate, given: Grid, values: Array
) -> tuple[float, float] | None:
    """How far below and above the cubature the truth can be; `None` without a declared constant.

    With `D = E|X - X̂|²` the grid's distortion, the error is at most `L √D` for a Lipschitz
    constant `L`. On a stationary grid the first-order term of Taylor's formula cancels, which gives
    `C D**(p / 2) / p` for a derivative constant `C` and `p = 1 + α`. There Jensen's inequality also
    puts the cubature of a convex payoff below the truth, and that of a concave one above.
    """
    declared, bounds = payoff.regularity, []
    if declared.lipschitz is None and declared.derivative_constant is None:
        return None
    # Measured afresh, since the quantizer's own residual may be that of another norm.
    grid = Grid.from_points(law, given.points)
    assert grid.distortion is not None
    assert grid.residual is not None
    stationary = grid.residual < _STATIONARY_RESIDUAL
    if declared.lipschitz is not None:
        bounds.append(float(declared.lipschitz) * grid.distortion**0.5)
    if declared.derivative_constant is not None and stationary:
        power = min(declared.smoothness, 2.0)
        bounds.append(float(declared.derivative_constant) / power * grid.distortion ** (power / 2))
    if not bounds:
        return None

    # The theorems take exact weights and centroids. Allow for how far the grid is from those.
    change_per_cell = np.abs(np.gradient(values)) if len(values) > 1 else 0.0
    off_centre = 4 * (grid.residual + EPS) * change_per_cell
    slack = float(grid.weights @ (_WEIGHT_PRECISION * np.abs(values) + off_centre))
    slack += abs(float((given.weights - grid.weights) @ values))
    bound = float(min(bounds)) * (1 + _DISTORTION_PRECISION) + slack
    below = slack if declared.convex and stationary else bound
    above = slack if declared.concave and stationary else bound
    return below, above


@final
@attrs.frozen(eq=False)
class RichardsonRomberg(_OnGrids):
    """`(M² I_M - N² I_N) / (M² - N²)`, from cubatures of sizes `N` and `M = ratio * N`.

    It cancels the term in `1 / N²`, and reaches nearly order 3 if the payoff has a Lipschitz second
    derivative. At a kink it can do worse than `Cubature`, so it warns if a break is declared. The
    gap between two grids is no error estimate: the error is `unknown`.

    On grids of vectors in `d` dimensions, the powers are `2 / d`. That expansion is a conjecture,
    and near sizes magnify the grids' own noise: take one grid several times as large as the other.

    Attributes:
        size: `N`: one number, or one an axis. Or else two `Grid`s of one law, as in `Cubature`.
        ratio: `M / N`. `M` is rounded, and is at least `N + 1`. Two `Grid`s have their own.
        budget: Instead of `size`, a total for the smaller grid, shared out by importance.
        quantizer: What builds the grids.
    """

    ratio: Annotated[float, Spec("more than 1", low=1 + EPS)] = _RATIO

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        shapes = [rows_of(grid).shape for grid in self.grids]
        if shapes and not (
            len(shapes) == 2 and shapes[0][0] < shapes[1][0] and shapes[0][1] == shapes[1][1]
        ):
            raise refusal(
                self,
                "it takes two grids of one dimension and of different sizes, as in "
                f"RichardsonRomberg([small, large]), got shapes {shapes}.",
            )
        if shapes and self.ratio != _RATIO:
            raise refusal(
                self,
                f"ratio is {self.ratio:g}, but the two grids set the sizes, {shapes[0][0]} and "
                f"{shapes[1][0]}. Leave ratio out.",
            )

    def integrate(self, payoff: PayoffLike, law: LawLike) -> Estimate:
        payoff, law = one_trade(self, payoff, law)
        if np.isfinite(np.array(payoff.breaks)).any():
            warnings.warn(
                f"RichardsonRomberg assumes a smooth payoff, but {label(payoff)} has a break, "
                "where it can do worse than Cubature. The default method splits cells there.",
                QFrameWarning,
                stacklevel=2,
            )
        if self.grids:
            return self._on_given_grids(payoff, law)
        sizes, evaluations = self._sizes(payoff, law)
        larger = [max(round(self.ratio * n), n + 1) for n in sizes]
        check_points(type(self).__name__, larger)
        ratios = [m / n for m, n in zip(larger, sizes, strict=True)]
        # One extrapolation cancels all the axes' terms only if rounding left them one ratio.
        refinements = [(larger, ratios[0])]
        if len(set(ratios)) > 1:
            refinements = [
                ([*sizes[:k], larger[k], *sizes[k + 1 :]], r) for k, r in enumerate(ratios)
            ]
        coarse, points = self._sum(payoff, law, sizes)
        value, evaluations = coarse, evaluations + points
        for finer, ratio in refinements:
            fine, points = self._sum(payoff, law, finer)
            value, evaluations = (
                value + (fine - coarse) * ratio**2 / (ratio**2 - 1),
                evaluations + points,
            )
        return Estimate(value, None, "unknown", evaluations, "richardson_romberg")

    def _on_given_grids(self, payoff: Payoff, law: Distribution) -> Estimate:
        small, large = self.grids
        coarse, fine = (self._sum_on(grid, payoff, law) for grid in self.grids)
        if (small.law == law) != (large.law == law) and not is_standard_normal(law):
            raise refusal(self, "one grid is the law's own, and the other a standard normal's.")
        gain = (len(large) / len(small)) ** (2 / spanned_dimension(large))
        value = fine + (fine - coarse) / (gain - 1)
        return Estimate(value, None, "unknown", len(small) + len(large), "richardson_romberg")
