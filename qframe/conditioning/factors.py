"""Writes a normal vector as `slopes * Z + loadings @ z`, where `Z` is to be integrated out."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from qframe.conditioning.conditional import Conditional
from qframe.core.fields import replaced, unchecked
from qframe.core.types import EPS, TINY, Array, Matrix
from qframe.distributions.base import Distribution
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Independent
from qframe.numerics.threads import product
from qframe.payoffs.base import Payoff

# A variance or an eigenvalue below this share of its scale is rounding.
_SINGULAR = 1e-12
# No asset counts for less than this share of the largest, which keeps the weighting invertible.
_LEAST_IMPORTANCE = 1e-3


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, for stacks of both."""
    return np.asarray((matrix @ vector[..., None])[..., 0])


def correlations_with(correlation: Array, mix: Array) -> Array:
    """Each variable's correlation with the combination `mix` of them; 0 if that is constant."""
    covariances = matvec(correlation, mix)
    variance = (mix * covariances).sum(axis=-1, keepdims=True)
    varies = variance > _SINGULAR / 10 * (mix * mix).sum(axis=-1, keepdims=True)
    return np.where(varies, covariances / np.sqrt(np.where(varies, variance, 1.0)), 0.0)


def correlations_like(correlation: Array, wanted: Array) -> Array:
    """The `correlations_with` some combination that come nearest to a multiple of `wanted`."""
    inverse = np.asarray(np.linalg.pinv(correlation, rcond=_SINGULAR, hermitian=True), float)
    return correlations_with(correlation, matvec(inverse, wanted))


def remaining_loadings(cov: Array, slopes: Array, importance: Array) -> Array:
    """The `d - 1` principal components of `cov - slopes slopes'`, the largest first.

    Each variable is weighted by its `importance` in choosing them.
    """
    largest = importance.max(axis=-1, keepdims=True)
    weight = np.maximum(importance / np.where(largest > 0, largest, 1.0), _LEAST_IMPORTANCE)
    pairs = weight[..., :, None] * weight[..., None, :]
    values, vectors = np.linalg.eigh((cov - slopes[..., :, None] * slopes[..., None, :]) * pairs)
    # An eigenvalue that is only rounding must go, since a square root would blow it up.
    noise = 16 * EPS * np.trace(cov * pairs, axis1=-2, axis2=-1)[..., None]
    roots = np.sqrt(np.where(values > noise, values, 0.0))
    components = vectors * roots[..., None, :] / weight[..., None]
    # `eigh` puts the smallest first. That one is 0, since `Z` has taken up a dimension.
    return np.asarray(np.flip(components[..., 1:], axis=-1))


def onto(loadings: Array, target: Array) -> Array:
    """`loadings` on rotated draws, as near as can be to `target`: the Procrustes problem.

    Principal components of equal size can swap at the least change of a model, which would undo the
    common random numbers of a Greek.
    """
    left, _, right = np.linalg.svd(loadings.T @ target)
    return np.asarray(loadings @ (left @ right))


def standard_law(dimension: int) -> Distribution:
    """The law of independent standard normal draws; of a scalar, if there is one."""
    if dimension == 1:
        return STANDARD_NORMAL
    return unchecked(Independent, (STANDARD_NORMAL,) * dimension)


@attrs.frozen(eq=False)
class OnFactors(Conditional):
    """A conditional payoff that sees the draws through `loadings`, of shape `(d, d - 1)`."""

    loadings: Matrix

    def moves(self, z: Array) -> Array:
        """`loadings @ z`, with the assets on the first axis, where NumPy sums them fastest."""
        loadings = self.loadings
        if loadings.shape[-1] == 1:  # Scalar draws, of shape (n,) or (n, trades).
            return np.asarray(assets_first(loadings[..., 0], z[None]) * z)
        if loadings.ndim == 2:  # One trade.
            flat = product(loadings, z.reshape(-1, z.shape[-1]).T)
            return np.asarray(flat.reshape(len(flat), *z.shape[:-1]))
        # A batch, on draws of shape (n, 1, d - 1) that its trades share.
        shared = z[:, 0]
        by_asset = np.ascontiguousarray(np.moveaxis(loadings, 0, -1))  # (d, d - 1, trades)
        return np.asarray(shared @ by_asset)

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        """Each is the line along which one asset moves most."""
        by_asset = np.moveaxis(self.loadings, -2, 0)
        stride = math.ceil(len(by_asset) / limit)  # With too many assets, take them evenly.
        rows = by_asset[::stride]
        directions = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + TINY)
        return [replaced(self, loadings=self.loadings @ unit[..., None]) for unit in directions]

    def aligned_with(self, other: Payoff) -> Payoff:
        if not isinstance(other, type(self)) or self.loadings.shape[-1] == 1:
            return self
        return replaced(self, loadings=onto(self.loadings, other.loadings))


def assets_first(vector: Array, moves: Array) -> Array:
    """Move the last axis of `vector` to the front, to broadcast against `OnFactors.moves`."""
    padded = vector.reshape((1,) * (moves.ndim - vector.ndim) + vector.shape)
    return np.moveaxis(padded, -1, 0)
