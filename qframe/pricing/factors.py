"""Splits a normal vector into one direction to integrate out, and the loadings of the rest."""

from collections.abc import Sequence

import attrs
import numpy as np

from qframe.core.fields import unchecked
from qframe.core.types import EPS, Array, Matrix
from qframe.distributions.base import Distribution
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Independent
from qframe.numerics.threads import product
from qframe.payoffs.base import Payoff
from qframe.pricing.conditional import Conditional


def apply(matrix: Array, vector: Array) -> Array:
    return np.asarray((matrix @ vector[..., None])[..., 0])


def exposure(correlation: Array, mix: Array) -> Array:
    """Each variable's correlation with the combination `mix` of them; 0 if that is constant."""
    along = apply(correlation, mix)
    variance = (mix * along).sum(axis=-1, keepdims=True)
    varies = variance > 1e-13 * (mix * mix).sum(axis=-1, keepdims=True)
    return np.where(varies, along / np.sqrt(np.where(varies, variance, 1.0)), 0.0)


def exposure_like(correlation: Array, wanted: Array) -> Array:
    """The `exposure` that is in proportion to `wanted`, or the nearest if there is none."""
    inverse = np.asarray(np.linalg.pinv(correlation, rcond=1e-12, hermitian=True), float)
    return exposure(correlation, apply(inverse, wanted))


def loadings_of(cov: Array, slopes: Array, importance: Array) -> Array:
    """A factor of what `slopes` leave of `cov`, with `d - 1` columns in order of importance."""
    top = importance.max(axis=-1, keepdims=True)
    weight = np.maximum(importance / np.where(top > 0, top, 1.0), 1e-3)[..., None]
    rest = cov - slopes[..., :, None] * slopes[..., None, :]
    pairs = weight * np.swapaxes(weight, -1, -2)
    values, vectors = np.linalg.eigh(rest * pairs)
    # An eigenvalue that is only rounding must go, since a square root would blow it up.
    noise = 16 * EPS * np.trace(cov * pairs, axis1=-2, axis2=-1)[..., None]
    roots = np.sqrt(np.where(values > noise, values, 0.0))
    return np.asarray((vectors * roots[..., None, :] / weight)[..., :0:-1])


def standard_law(dimension: int) -> Distribution:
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
        if loadings.shape[-1] == 1:
            ready = loadings[..., 0].reshape(
                (1,) * (z.ndim + 2 - loadings.ndim) + loadings.shape[:-1]
            )
            return np.asarray(np.moveaxis(ready, -1, 0) * z)
        if loadings.ndim == 2:
            flat = product(loadings, z.reshape(-1, z.shape[-1]).T)
            return np.asarray(flat.reshape(len(flat), *z.shape[:-1]))
        return np.asarray(np.matmul(z[:, 0], np.ascontiguousarray(loadings.transpose(1, 2, 0))))

    @property
    def _factored(self) -> bool:
        return True

    def tail_lines(self, limit: int) -> Sequence[Payoff]:
        """Each is the line along which one asset moves most."""
        rows = np.moveaxis(self.loadings, -2, 0)
        rows = rows[:: -(-len(rows) // limit)]
        units = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)
        return [self.replaced(loadings=self.loadings @ unit[..., None]) for unit in units]

    def aligned_with(self, other: Payoff) -> Payoff:
        # Axes of equal importance can swap at the least change of a model, which would undo the
        # common samples of a Greek.
        if not isinstance(other, OnFactors):
            return self
        left, _, right = np.linalg.svd(self.loadings.T @ other.loadings)
        return self.replaced(loadings=self.loadings @ (left @ right))


def assets_first(vector: Array, like: Array) -> Array:
    """Move the last axis of `vector` to the front, to broadcast against `OnFactors.moves`."""
    return np.moveaxis(vector.reshape((1,) * (like.ndim - vector.ndim) + vector.shape), -1, 0)
