"""The asymptotic theory of optimal grids, as functions.

With `φ` the density, an L^p-optimal grid has the point density `φ**(1/(1+p)) / ∫φ**(1/(1+p))`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError
from qframe.core.fields import checked
from qframe.core.types import UNBOUNDED, Array, Real, Spec
from qframe.distributions.base import Univariate, as_univariate
from qframe.distributions.mixture import density
from qframe.integrators.adaptive import Adaptive
from qframe.payoffs.base import Payoff, as_payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors
from qframe.quantizers.grid import Grid

__all__ = ["expansion_constant", "point_density", "quantization_error", "zador_constant"]

_POWER = Spec("1 or more", low=1.0)


def _against_root(law: Univariate, power: float, function: Callable[[Array], Array]) -> float:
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


def _root_mass(law: Any, power: float) -> tuple[Univariate, float]:
    """The law, and `∫ φ**(1/(1+power))`."""
    law, power = as_univariate(law), checked("theory", "power", power, _POWER)
    standard, _, scale = law.standard_form
    if law.atoms is not None or scale == 0:
        raise InputError(f"The asymptotic theory needs a density, and {law} has none.")
    return law, _against_root(standard, power, np.ones_like) * abs(scale) ** (power / (1 + power))


def zador_constant(law: Any, power: float = 2.0) -> float:
    """The limit of `N**p E|X - X̂|**p`, which is `(∫φ**(1/(1+p)))**(1+p) / (2**p (1+p))`."""
    return float(_root_mass(law, power)[1] ** (1 + power) / (2**power * (1 + power)))


def point_density(law: Any, x: ArrayLike, power: float = 2.0) -> Real:
    """The limit density of the points at `x`. `N p_i` tends to the pdf over it."""
    law, total = _root_mass(law, power)
    points = checked("point_density", "x", x, UNBOUNDED)
    return (density(law, points) ** (1 / (1 + power)) / total)[()]


@attrs.frozen(eq=False)
class _Distance(Payoff):
    grid: Grid
    order_: float

    def __call__(self, x: Array) -> Array:
        nearest = self.grid.points[np.searchsorted(self.grid.edges[1:-1], x)]
        return np.asarray(np.abs(x - nearest) ** self.order_)

    @property
    def breaks(self) -> Sequence[Real]:
        return (*self.grid.points, *self.grid.edges[1:-1])


def quantization_error(grid: Grid, s: float = 2.0) -> float:
    """The L^s error `(E|X - X̂|**s)**(1/s)`. On quadratic grids it is O(1/N) for `s < 3`."""
    s = checked("quantization_error", "s", s, _POWER)
    if grid.law is None:
        raise InputError("quantization_error: the grid has no law. Load it with law=.")
    method = Adaptive(max_evaluations=500_000 + 2000 * len(grid))
    return float(method.integrate(_Distance(grid, s), grid.law).value ** (1 / s))


def expansion_constant(
    payoff: Payoff | Callable[[Any], Any],
    law: Any,
    second_derivative: Callable[[Any], Any] | None = None,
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
        step = 2e-3 * (last - first + np.abs(x - middle) / 8)
        centre = np.clip(x, low + 2.5 * step, high - 2.5 * step)
        values = evaluate(payoff, centre + step * np.arange(-2.0, 3.0)[:, None])
        return np.asarray(np.array([-1, 16, -30, 16, -1]) @ values / (12 * step**2))

    return total**2 / 24 * _against_root(law, 2.0, curvature)
