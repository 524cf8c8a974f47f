"""The density of the minimum, where one factor explains all the correlations.

That holds for a single correlation of 0 or more. Given the factor `z` the scores are independent,
so with `a_j = (mean_j + loading_j z - y) / own_std_j`

    P(min Y > y | z) = prod_j Φ(a_j),   density = that times the sum of the hazard rates.

The trapezoidal rule integrates the factor out to rounding. One dimension is left, for any payoff.
At correlations near 1 the integrand is narrow, and the nodes follow it from level to level.
"""

import math

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.conditioning.density import OnLevel
from qframe.conditioning.minimum import Minimum
from qframe.core.types import Array
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.correlation import split_covariance
from qframe.payoffs.base import Payoff

# Correlations within this of those of a factor are those of the factor, to rounding.
_SAME = 1e-14
# The factor's range, in deviations: the mass beyond is 1e-33, which far strikes need.
_REACH = 12.0
# On a Gaussian bump of deviation d, the trapezoidal rule of step h is off by exp(-2 (π d / h)²).
# This ratio of h to d makes that 1e-15.
_STEP = 0.75
# A trade that needs more nodes than this at each level is left to the general formulas.
_MAX_NODES = 1500
# Bounds the memory of one pass, in entries of an array over assets, nodes and levels.
_ENTRIES_A_PASS = 2**16


def factor_correlations(correlation: Array) -> Array | None:
    """The `β` with `correlation[i, j] = β_i β_j` off the diagonal; `None` if there is none."""
    pairs = correlation - np.diag(correlation.diagonal())
    a, b = np.unravel_index(np.abs(pairs).argmax(), pairs.shape)
    if not pairs[a, b]:
        return np.zeros(len(pairs))
    # Spearman's relation: β_a² = ρ_ab ρ_ac / ρ_bc, for a third asset that loads on the factor.
    c = np.abs(pairs[a] * pairs[b]).argmax()
    square = (
        pairs[a, b] * pairs[a, c] / pairs[b, c] if pairs[a, c] * pairs[b, c] else abs(pairs[a, b])
    )
    if not square > 0:
        return None
    betas: Array = pairs[a] / math.sqrt(square)
    betas[a] = math.sqrt(square)
    fitted = np.outer(betas, betas) - np.diag(betas**2)
    return betas if np.abs(fitted - pairs).max() <= _SAME and np.abs(betas).max() < 1 else None


@attrs.frozen(eq=False)
class OneFactor(OnLevel):
    """The density above.

    Attributes:
        betas: Each score's correlation with the factor.
        nodes: Evenly spaced values of the factor.
        moving: The nodes count from where the last of the `a_j` rises to `-_REACH`. They cover
            the range in which the least `a_j` is within `_REACH` of 0.
    """

    verified = True
    betas: Array
    nodes: Array
    moving: bool

    @classmethod
    def of(cls, minimum: Minimum) -> "OneFactor | None":
        """`None` if the trade does not suit the method."""
        std, correlation = split_covariance(minimum.cov)
        if (betas := factor_correlations(correlation)) is None:
            return None
        # The narrowest that the integrand can be in the factor.
        bump = 1 / math.sqrt(1 + np.sum(betas**2 / (1 - betas**2)))
        # A payoff that grows with the price draws its mean from further out.
        reach = _REACH + 2 * minimum.log * std.max()
        count = 2 * math.ceil(reach / (_STEP * bump)) + 1
        if count <= _MAX_NODES:
            return cls(minimum, betas, np.linspace(-reach, reach, count), moving=False)
        if not np.all(betas > 0):
            return None
        width = 2 * _REACH * np.max(np.sqrt(1 - betas**2) / betas)
        if (count := math.ceil(width / (_STEP * bump)) + 1) > _MAX_NODES:
            return None
        return cls(minimum, betas, np.linspace(0.0, width, count), moving=True)

    def applied_to(self, minimum: Minimum) -> Payoff:
        """A correlation that has moved off the factor's counts to first order, as a Greek needs."""
        return OneFactor(minimum, self.betas, self.nodes, self.moving)

    @np.errstate(divide="ignore", invalid="ignore")
    def features(self) -> tuple[Array, Array]:
        """Each asset's own law and, at correlations near 1, where the two least change places."""
        mean, std = self.minimum.mean, self.minimum.std
        if not self.moving:
            return mean, std
        loadings, own_std = self.betas * std, np.sqrt(1 - self.betas**2) * std
        i, j = np.triu_indices(len(mean), 1)
        z = (mean[j] - mean[i]) / (loadings[i] - loadings[j])
        levels, noise = mean[i] + loadings[i] * z, np.hypot(own_std[i], own_std[j])
        widths = noise * np.maximum(loadings[i], loadings[j]) / np.abs(loadings[i] - loadings[j])
        least = (mean[:, None] + loadings[:, None] * z).min(axis=0)
        seen = (np.abs(z) < _REACH) & (levels - least < _REACH * noise)
        return np.append(mean, levels[seen]), np.append(std, widths[seen])

    def density(self, levels: Array) -> tuple[Array, Array]:
        passes = math.ceil(len(levels) * len(self.betas) * len(self.nodes) / _ENTRIES_A_PASS)
        density = np.concatenate([self._density(y) for y in np.array_split(levels, passes or 1)])
        # The rounding of a level counts in units of an asset's own deviation.
        magnified = 1 / math.sqrt(1 - self.betas.max() ** 2) if self.moving else 1.0
        return density, magnified * np.abs(density)

    def _density(self, levels: Array) -> Array:
        """Arrays run over assets, nodes and levels."""
        std = self.minimum.std
        loadings, own_std = self.betas * std, np.sqrt(1 - self.betas**2) * std
        z = self.nodes[:, None]
        if self.moving:
            lowest = levels - (self.minimum.mean + _REACH * own_std)[:, None]
            z = z + (lowest / loadings[:, None]).max(axis=0)
        means = self.minimum.mean[:, None, None] + loadings[:, None, None] * z
        own_std = own_std[:, None, None]
        a = (means - levels) / own_std
        survivals = ndtr(a)
        hazards = normal_density(a) / (own_std * survivals + 1e-300)
        rate = hazards.sum(axis=0)

        # By Plackett's identity, a change of covariance adds half of hazards' change hazards to the
        # survival function, in proportion. The density takes minus the derivative of that.
        change = self.minimum.cov - np.outer(loadings, loadings)
        change -= np.diag(change.diagonal())
        if np.abs(change).max() > 4 * _SAME * std.max() ** 2:
            hazard_slopes = hazards * (hazards + a / own_std)
            moved = np.tensordot(change, hazards, 1)
            rate = rate + (moved * (rate * hazards / 2 - hazard_slopes)).sum(axis=0)

        weights = normal_density(z) * (self.nodes[1] - self.nodes[0])
        return np.asarray((weights * survivals.prod(axis=0) * rate).sum(axis=0))
