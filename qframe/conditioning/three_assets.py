"""The density of the least of three normals, with any correlations.

It is the sum over `i` of the density of `Y_i` at `y`, times the probability that the other two
exceed `y` given `Y_i = y`. That is a bivariate normal probability, which has a closed form.
"""

import attrs
import numpy as np

from qframe.conditioning.density import OnLevel
from qframe.conditioning.minimum import Minimum
from qframe.core.types import TINY, Array
from qframe.distributions.cell_moments import normal_density
from qframe.numerics.orthant import bivariate_cdf
from qframe.payoffs.base import Payoff

# Row `i` lists the other two assets.
_OTHERS = np.array([[1, 2], [0, 2], [0, 1]])
_OWN = np.arange(3)[:, None]
# A conditional variance, or a difference of slopes, below this share of its scale is rounding.
_SINGULAR = 1e-13


@attrs.frozen(eq=False)
class ThreeAssets(OnLevel):
    """Given `Y_i = mean_i + u`, each gap `Y_j - Y_i` is normal, with the mean `gap + slope * u`.

    Arrays have a row for each `i`, and a column for each other asset `j`.
    """

    verified = True
    gaps: Array
    slopes: Array
    stds: Array
    correlations: Array

    @classmethod
    def of(cls, minimum: Minimum) -> "ThreeAssets":
        cov, variances = minimum.cov, minimum.cov.diagonal()
        betas = cov[_OWN, _OTHERS] / variances[:, None]
        rest = variances[_OTHERS] - betas * cov[_OWN, _OTHERS]
        stds = np.sqrt(np.where(rest > _SINGULAR * variances[_OTHERS], rest, 0.0))
        covariances = cov[_OTHERS[:, 0], _OTHERS[:, 1]] - betas.prod(axis=1) * variances
        correlations = np.clip(covariances / (stds.prod(axis=1) + TINY), -1.0, 1.0)
        # Of two assets that always tie, the first counts as the least.
        gaps = minimum.mean[_OTHERS] - minimum.mean[:, None] + TINY * np.sign(_OTHERS - _OWN)
        slopes = np.where(np.abs(betas - 1) > _SINGULAR, betas - 1, 0.0)
        return cls(minimum, gaps, slopes, stds, correlations)

    def applied_to(self, minimum: Minimum) -> Payoff:
        return self.of(minimum)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def density(self, levels: Array) -> tuple[Array, Array]:
        u, std = levels - self.minimum.mean[:, None], self.minimum.std[:, None]
        scores = (self.gaps[..., None] + self.slopes[..., None] * u[:, None]) / self.stds[..., None]
        others_above = bivariate_cdf(scores[:, 0], scores[:, 1], self.correlations[:, None])
        own = normal_density(u / std) / std
        return (own * others_above).sum(axis=0), own.sum(axis=0)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def features(self) -> tuple[Array, Array]:
        """Each asset's own law; where a gap changes sign; and where the other two change places."""
        # Nearly collinear, the two gaps' scores give a kink where they are equal or opposite.
        signs = np.column_stack([np.ones(3), -np.sign(self.correlations)])
        to_scores = signs / self.stds
        gaps = np.column_stack([self.gaps, (self.gaps * to_scores).sum(axis=1)])
        slopes = np.column_stack([self.slopes, (self.slopes * to_scores).sum(axis=1)])
        stds = np.column_stack([self.stds, np.sqrt(2 - 2 * np.abs(self.correlations))])
        centres, widths = self.minimum.mean[:, None] - gaps / slopes, stds / np.abs(slopes)
        finite = np.isfinite(centres + widths)
        own = self.minimum
        return np.append(own.mean, centres[finite]), np.append(own.std, widths[finite])
