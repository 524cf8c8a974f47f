"""The polynomial that interpolates a payoff on a product of Gauss-Hermite rules."""

import functools
from typing import final

import attrs
import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from qframe.core.types import Array
from qframe.distributions.vector import Multivariate
from qframe.integrators.gauss_grid import gauss_hermite
from qframe.integrators.product_grid import product_points
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# Degrees below this share of the payoff's root mean square are dropped, to save time.
_NEGLIGIBLE = 1e-10
# Heuristic: the terms that a series leaves out add up to at most this many times its last ones.
_SAFETY = 10
# A smooth payoff's terms fall below this share of their size over the second half of the degrees.
# Terms that do not come from a node in a narrow region, and excuse no distance from the series.
_DECAY = 0.1


@final
@attrs.frozen(eq=False)
class HermiteSeries:
    """`Σ coefficients[j, k, ...] h_j(z₁) h_k(z₂) ...`, in orthonormal Hermite polynomials.

    Attributes:
        error: A heuristic bound on its distance from a smooth payoff, in units of `envelope`.
    """

    coefficients: Array
    error: float

    def __call__(self, z: Array) -> Array:
        # Sum over two axes in one product of matrices, which is most of the work; then the rest.
        bases = [_basis(*pair) for pair in zip(z.T, self.coefficients.shape, strict=True)]
        first_two = functools.reduce(_row_products, bases[:2])
        sums = first_two @ self.coefficients.reshape(first_two.shape[1], -1)
        for basis in bases[2:]:
            sums = basis[:, None] @ sums.reshape(*basis.shape, -1)
        return np.asarray(sums.ravel())


def envelope(z: Array) -> Array:
    """A bound on every term's polynomial at each row of `z`, by Cramér's inequality."""
    return np.asarray(np.exp((z * z).sum(axis=1) / 4))


@np.errstate(all="ignore")
def interpolate(payoff: Payoff, law: Multivariate, size: int) -> HermiteSeries:
    """Interpolate one trade's payoff, as a function of the draws, at `size` nodes an axis."""
    axes, (nodes, weights) = len(law.drivers), gauss_hermite(size)
    z, grid_weights = next(product_points([(nodes, weights)] * axes, size**axes))
    values, errors = evaluate_with_errors(payoff, law.from_normal(z), vector=True)
    values = np.where(np.isfinite(values), values, 0.0)  # Outer nodes have next to no weight.
    noise = _NEGLIGIBLE * np.sqrt(grid_weights @ values**2)
    noise += 0.0 if errors is None else np.nansum(grid_weights * errors)

    # The rule is exact for products of two polynomials, so it gives the coefficients, axis by axis.
    coefficients = values.reshape((size,) * axes).T  # The grid's first axis runs fastest.
    for _ in range(axes):
        coefficients = np.tensordot(coefficients, weights[:, None] * _basis(nodes, size), (0, 0))

    # On each axis, read the last two degrees, one even and one odd, and drop those that are noise.
    last_terms, kept = 0.0, []
    for axis in range(axes):
        norms = np.linalg.norm(np.moveaxis(coefficients, axis, 0).reshape(size, -1), axis=1)
        last, halfway = norms[-2:].sum(), norms[size // 2 - 2 : size // 2].sum()
        last_terms += float(noise + (last if last < _DECAY * halfway else 0.0))
        kept.append(slice(np.flatnonzero(norms > noise).max(initial=0) + 1))
    return HermiteSeries(coefficients[tuple(kept)].copy(), float(_SAFETY * last_terms))


def _basis(z: Array, degrees: int) -> Array:
    """`h_0` to `h_(degrees - 1)`, one column each."""
    return np.asarray(hermevander(z, degrees - 1) / np.sqrt(factorial(np.arange(degrees))))


def _row_products(first: Array, second: Array) -> Array:
    """Each column of `first` times each column of `second`."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
