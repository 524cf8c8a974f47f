"""The polynomial that interpolates a payoff on a product of Gauss-Hermite rules."""

import functools
from typing import final

import attrs
import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from qframe.core.types import EPS, Array
from qframe.distributions.vector import Multivariate
from qframe.integrators.gauss_grid import gauss_hermite
from qframe.integrators.product_grid import product_points
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# Coefficients below this share of the payoff's root mean square are rounding.
_ROUNDING = 256 * EPS
# Heuristic: the terms that a series leaves out add up to at most this many times its last ones.
_SAFETY = 10


@final
@attrs.frozen(eq=False)
class HermiteSeries:
    """`Σ coefficients[j, k, ...] h_j(z₁) h_k(z₂) ...`, in orthonormal Hermite polynomials.

    Attributes:
        error: A heuristic bound on its distance from a smooth payoff, near `z = 0`.
    """

    coefficients: Array
    error: float

    def __call__(self, z: Array) -> Array:
        # With the axes in two groups, most of the work is one product of matrices.
        bases = [_basis(*pair) for pair in zip(z.T, self.coefficients.shape, strict=True)]
        left, right = (
            functools.reduce(_row_products, group, np.ones((len(z), 1)))
            for group in (bases[: len(bases) // 2], bases[len(bases) // 2 :])
        )
        return np.asarray(((left @ self.coefficients.reshape(left.shape[1], -1)) * right).sum(1))

    def error_at(self, z: Array) -> Array:
        """The bound at each row of `z`, by Cramér's inequality `|h_k(z)| <= exp(z² / 4)`."""
        return np.asarray(self.error * np.exp((z * z).sum(axis=1) / 4))


@np.errstate(all="ignore")
def interpolate(payoff: Payoff, law: Multivariate, size: int) -> HermiteSeries:
    """Interpolate one trade's payoff, as a function of the draws, at `size` nodes an axis."""
    axes, (nodes, weights) = len(law.drivers), gauss_hermite(size)
    z, grid_weights = next(product_points([(nodes, weights)] * axes, size**axes))
    values, errors = evaluate_with_errors(payoff, law.from_normal(z), vector=True)
    values = np.where(np.isfinite(values), values, 0.0)  # Outer nodes have next to no weight.
    noise = _ROUNDING * np.sqrt(grid_weights @ values**2)
    noise += 0.0 if errors is None else np.nansum(grid_weights * errors)

    # The rule is exact for products of two polynomials, so it gives the coefficients, axis by axis.
    coefficients = values.reshape((size,) * axes).T  # The grid's first axis runs fastest.
    for _ in range(axes):
        coefficients = np.tensordot(coefficients, weights[:, None] * _basis(nodes, size), (0, 0))

    # On each axis, read the last two degrees, one even and one odd, and drop those that are noise.
    last_terms, kept = 0.0, []
    for axis in range(axes):
        norms = np.linalg.norm(np.moveaxis(coefficients, axis, 0).reshape(size, -1), axis=1)
        last_terms += norms[-2:].sum() + noise
        kept.append(slice(np.flatnonzero(norms > noise).max(initial=0) + 1))
    return HermiteSeries(coefficients[tuple(kept)].copy(), float(_SAFETY * last_terms))


def _basis(z: Array, degrees: int) -> Array:
    """`h_0` to `h_(degrees - 1)`, one column each."""
    return np.asarray(hermevander(z, degrees - 1) / np.sqrt(factorial(np.arange(degrees))))


def _row_products(first: Array, second: Array) -> Array:
    """Each column of `first` times each column of `second`."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
