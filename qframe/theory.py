"""The asymptotic theory of optimal grids, as functions.

With `φ` the density, an L^p-optimal grid has the point density `φ**(1/(1+p)) / ∫φ**(1/(1+p))`.
In `d` dimensions the power is `d/(d+p)` (Zador's theorem; Graf and Luschgy, 2000, theorem 6.2).
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError
from qframe.core.fields import checked
from qframe.core.types import UNBOUNDED, Array, Numbers, Real, Spec, Whole
from qframe.distributions.base import Distribution, Univariate, UnivariateLike, as_univariate
from qframe.distributions.mixture import density
from qframe.distributions.vector import LawLike, Multivariate, as_distribution, marginals_of
from qframe.integrators.adaptive import Adaptive
from qframe.payoffs.base import Payoff, PayoffLike, as_payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors
from qframe.quantizers.base import SIZE, scalar
from qframe.quantizers.given import are_independent
from qframe.quantizers.grid import Grid

__all__ = [
    "expansion_constant",
    "point_density",
    "quantization_error",
    "zador_constant",
    "zador_distortion",
]

_POWER = Spec("1 or more", low=1.0)
# The integral of the distance to a grid may take the usual budget, and this much more a cell.
_BASE_EVALUATIONS, _EVALUATIONS_A_CELL = 500_000, 2000
# The five-point central difference for a second derivative, which is of order 4.
_STENCIL = np.arange(-2.0, 3.0)[:, None]
_STENCIL_WEIGHTS = np.array([-1, 16, -30, 16, -1])
_STENCIL_DIVISOR = 12
# Its step, in widths of the law: near the sixth root of the rounding error, as suits that order.
_RELATIVE_STEP = 2e-3
# Far out a payoff is large and so is its rounding. The width grows by this share of the distance.
_STEP_GROWTH = 1 / 8
# The stencil stays half a step inside the support.
_MARGIN_IN_STEPS = 2.5
# The mean squared error a coordinate of the best lattices with cells of volume 1, in 1 to 8
# dimensions (Conway and Sloane, "Sphere packings, lattices and groups", table 2.3).
_LATTICE_ERRORS = (
    1 / 12, 5 / (36 * 3**0.5), 0.078543, 0.076603, 0.075625, 0.074244, 0.073116, 0.071682,
)  # fmt: skip


def _integral_against_root(
    law: Univariate, power: float, function: Callable[[Array], Array]
) -> float:
    """`∫ function * φ**(1/(1+power))`."""

    def integrand(x: Array) -> Array:
        return np.asarray(function(x) * density(law, x) ** (-power / (1 + power)))

    try:
        return float(Adaptive().integrate(as_payoff(integrand), law).value)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The tail of {law} is too heavy: the integral against pdf**(1/{1 + power:g}) "
            "is infinite, or converges too slowly to compute."
        ) from error


def _check_one(law: Distribution) -> None:
    if batch_shape(law):
        raise InputError(f"The asymptotic theory takes one law, but {law} has arrays as fields.")


def _root_mass(law: UnivariateLike, power: float) -> tuple[Univariate, float]:
    """The law, and `∫ φ**(1/(1+power))`."""
    law = as_univariate(law)
    _check_one(law)
    standard, _, scale = law.standard_form
    if law.atoms is not None or scale == 0:
        raise InputError(f"The asymptotic theory needs a density, and {law} has none.")
    return law, _integral_against_root(standard, power, np.ones_like) * abs(scale) ** (
        power / (1 + power)
    )


def zador_constant(law: LawLike, power: float = 2.0) -> float:
    """The limit of `N**p E|X - X̂|**p`, which is `(∫φ**(1/(1+p)))**(1+p) / (2**p (1+p))`.

    For a vector, `p` is 2, and this is the limit of `N**(2/d) E|X - X̂|²`, which is
    `J_d (∫φ**(d/(d+2)))**((d+2)/d)`. `J_d` is known in one and two dimensions. Up to eight, the
    best known lattice gives it, and beyond that Zador's upper bound. The law is a normal, whose `d`
    is its rank, a log-normal, or has independent coordinates.
    """
    law, power = as_distribution(law), checked("theory", "power", power, _POWER)
    if not isinstance(law, Multivariate):
        return float(_root_mass(scalar(law), power)[1] ** (1 + power) / (2**power * (1 + power)))
    if power != 2:
        raise InputError(f"zador_constant: for a vector, power must be 2, got {power:g}.")
    return _vector_rate(law)[0]


def zador_distortion(law: LawLike, size: Whole) -> float:
    """`zador_constant(law) * size**(-2/d)`: the distortion that Zador's rate gives a large grid."""
    law, count = as_distribution(law), checked("zador_distortion", "size", size, SIZE)
    constant, d = _vector_rate(law) if isinstance(law, Multivariate) else (zador_constant(law), 1)
    return float(constant * count ** (-2 / d))


def _vector_rate(law: Multivariate) -> tuple[float, int]:
    """Zador's constant, and the dimension that the law fills."""
    _check_one(law)
    d, form = law.dimension, law.gaussian_form
    rank = 0 if form is None else int(np.linalg.matrix_rank(form.cov))
    if form is not None and rank >= (d if form.log else 1):
        d, variances = rank, np.linalg.eigvalsh(form.cov)[-rank:]
        log_norm = (
            math.log(2 * math.pi) + (d + 2) / 2 * math.log1p(2 / d) + np.log(variances).mean()
        )
        if form.log:  # The Jacobian exp(Σ y) to the power 2 / (d + 2), under the widened normal.
            log_norm += 2 / d * (form.mean.sum() + form.cov.sum() / d)
    elif form is None and are_independent(law):
        masses = [_root_mass(marginal, 2 / d)[1] for marginal in marginals_of(law)]
        log_norm = (d + 2) / d * np.log(masses).sum()
    else:
        raise InputError(
            "Zador's constant is computed for a normal vector, a log-normal one of full rank, or "
            f"independent coordinates, and this {type(law).__name__} is none of those."
        )
    if d <= len(_LATTICE_ERRORS):
        cube = d * _LATTICE_ERRORS[d - 1]
    else:
        cube = math.gamma(1 + 2 / d) * math.exp(2 / d * math.lgamma(1 + d / 2)) / math.pi
    return cube * math.exp(log_norm), d


def point_density(law: UnivariateLike, x: Numbers, power: float = 2.0) -> Real:
    """The limit density of the points at `x`. `N p_i` tends to the pdf over it."""
    law, total = _root_mass(law, checked("theory", "power", power, _POWER))
    points = checked("point_density", "x", x, UNBOUNDED)
    return (density(law, points) ** (1 / (1 + power)) / total)[()]


@attrs.frozen(eq=False)
class _Distance(Payoff):
    grid: Grid
    exponent: float

    def __call__(self, x: Array) -> Array:
        nearest = self.grid.points[np.searchsorted(self.grid.edges[1:-1], x)]
        return np.asarray(np.abs(x - nearest) ** self.exponent)

    @property
    def breaks(self) -> Sequence[Real]:
        return (*self.grid.points, *self.grid.edges[1:-1])


def quantization_error(grid: Grid, s: float = 2.0) -> float:
    """The L^s error `(E|X - X̂|**s)**(1/s)`. On quadratic grids it is O(1/N) for `s < 3`."""
    s = checked("quantization_error", "s", s, _POWER)
    if grid.points.ndim > 1:
        raise InputError("quantization_error takes a grid of scalars. Use the grid's distortion.")
    if grid.law is None:
        raise InputError("quantization_error: the grid has no law. Load it with law=.")
    method = Adaptive(max_evaluations=_BASE_EVALUATIONS + _EVALUATIONS_A_CELL * len(grid))
    return float(method.integrate(_Distance(grid, s), grid.law).value ** (1 / s))


def expansion_constant(
    payoff: PayoffLike,
    law: UnivariateLike,
    second_derivative: PayoffLike | None = None,
) -> float:
    """The `c₂` in `E f(X) = E f(X̂) + c₂ / N² + ...`, for a payoff with a second derivative.

    It is half of Zador's constant times the mean of `f''` under the point density. Without
    `second_derivative`, differences of the payoff stand in for it, to about six digits.
    """
    payoff, (law, total) = as_payoff(payoff), _root_mass(law, 2.0)
    if len(payoff.breaks):
        raise InputError("expansion_constant: at a break, N² × error swings and has no limit.")
    (low, high), (first, middle, last) = law.support, law.from_normal(np.array([-1.0, 0.0, 1.0]))

    def curvature(x: Array) -> Array:
        if second_derivative is not None:
            return evaluate_with_errors(as_payoff(second_derivative), x)[0]
        step = _RELATIVE_STEP * (last - first + _STEP_GROWTH * np.abs(x - middle))
        centre = np.clip(x, low + _MARGIN_IN_STEPS * step, high - _MARGIN_IN_STEPS * step)
        values = evaluate(payoff, centre + step * _STENCIL)
        return np.asarray(_STENCIL_WEIGHTS @ values / (_STENCIL_DIVISOR * step**2))

    # Zador's constant is total**3 / 12, and the point density is φ**(1/3) / total.
    return total**2 / 24 * _integral_against_root(law, 2.0, curvature)
