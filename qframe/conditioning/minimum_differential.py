"""The derivatives of a payoff `h` of the least of some normal scores `Y`, with means `m`.

Both formulas give the gradient and the Hessian in `m`, which `_InScores` turns to the forwards.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.conditioning.density import has_density
from qframe.conditioning.minimum import Minimum
from qframe.conditioning.one_factor import OneFactor
from qframe.conditioning.overtaking import Overtaking
from qframe.core.types import Array
from qframe.distributions.base import BlackForm
from qframe.distributions.cell_moments import normal_density
from qframe.integrators.exact import affine_value
from qframe.integrators.exact_derivatives import Pieces, affine_slopes
from qframe.numerics.orthant import Draws, truncated
from qframe.payoffs.differential import Differential, ForwardGreeks

# Heuristic: a common move below this share of the widest asset's leaves the Hessian to rare points.
_LEAST_COMMON = 0.02
# Two scores are the same if the mean square of their gap is below this share of their variance.
_TIE = 1e-14
# The factor's nodes beyond this many deviations, less what a growing payoff needs, weigh nothing.
_FACTOR_REACH = 8.0
# Bounds the memory of one pass, in entries of an array over assets, nodes and levels.
_ENTRIES_A_PASS = 2**15


def minimum_differential(minimum: Minimum, weights: Array) -> Differential | None:
    """That of the trade whose assets have these `weights`; `None` if no formula suits it."""
    if has_density(minimum) and (factor := OneFactor.of(minimum)) and not factor.moving:
        return _OnOneFactor(minimum, weights, factor)
    overtaking = Overtaking.of(minimum)
    assets, least = len(weights), _LEAST_COMMON * minimum.std.max()
    if _always_tie(minimum):
        return None
    for rival in overtaking.rivals.values():
        if rival.common < least or rival.orthant.factor.shape[1] < assets - 1:
            return None
    if minimum.std[overtaking.leader] < least:
        return None
    affine = minimum.payoff.regularity.piecewise_affine
    return _ByRivals(minimum, weights, overtaking, Pieces.of(minimum.payoff, 2) if affine else None)


def _always_tie(minimum: Minimum) -> bool:
    """Whether two scores are one variable. The value then has a kink in the mean of either."""
    variances = minimum.cov.diagonal()
    gaps = variances[:, None] + variances - 2 * minimum.cov
    gaps += np.subtract.outer(minimum.mean, minimum.mean) ** 2
    return bool(np.triu(gaps <= _TIE * variances, 1).any())


@attrs.frozen(eq=False)
class _InScores(Differential):
    minimum: Minimum
    weights: Array

    @abstractmethod
    def _in_scores(self, z: Array, weights: Array) -> tuple[float, Array, Array]:
        """The value, the gradient and the Hessian."""

    def summed(self, z: Array, weights: Array) -> ForwardGreeks:
        minimum = self.minimum
        value, gradient, hessian = self._in_scores(z, weights)
        gradient, slopes = minimum.sign * gradient, self.weights
        if minimum.log:  # A score's mean is `sign * log(weight * forward)`, plus a constant.
            slopes = slopes / np.exp(minimum.sign * minimum.mean + minimum.std**2 / 2)
            hessian = hessian - np.diag(gradient)
        return ForwardGreeks(value, slopes * gradient, np.outer(slopes, slopes) * hessian)


@final
@attrs.frozen(eq=False)
class _OnOneFactor(_InScores):
    """Differentiates the density of `OneFactor`, and takes the same draw for the level `y`.

    With `G = Π Φ(a_k)` and the hazard rates `η_k`, the derivative of `G` in `m_i` is `G η_i`. The
    second is `G η_i η_j`, or `-G η_i a_i / own_std_i` if `i = j`. The density is `-∂G / ∂y`.
    """

    factor: OneFactor

    draws = 1
    smooth = True

    @property
    def breaks(self) -> Sequence[float]:
        return [float(point) for point in self.factor.breaks]

    def _in_scores(self, z: Array, weights: Array) -> tuple[float, Array, Array]:
        minimum, width = self.minimum, self.minimum.std.max()
        levels = minimum.mean.min() + width * z[:, 0]
        paid = weights * width / normal_density(z[:, 0]) * minimum.paid(levels)
        nodes, used = self.factor.nodes, np.flatnonzero(paid)
        nodes = nodes[np.abs(nodes) <= _FACTOR_REACH + 2 * minimum.log * width]
        passes = math.ceil(len(used) * len(nodes) * len(self.weights) / _ENTRIES_A_PASS)
        parts = [self._pass(nodes, levels[k], paid[k]) for k in np.array_split(used, passes or 1)]
        value, gradient, hessian = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return value, gradient, hessian

    def _pass(self, nodes: Array, levels: Array, paid: Array) -> tuple[float, Array, Array]:
        """Arrays have a row for each asset, and a column for each pair of a node and a level."""
        betas, std = self.factor.betas[:, None], self.minimum.std[:, None]
        own_std = np.sqrt(1 - betas**2) * std
        means = self.minimum.mean[:, None] + betas * std * nodes
        a = (means[..., None] - levels).reshape(len(means), -1) / own_std
        survivals = ndtr(a)
        hazards = normal_density(a) / (own_std * survivals + 1e-300)
        rate, a = hazards.sum(axis=0), a / own_std
        weights = np.outer(normal_density(nodes) * (nodes[1] - nodes[0]), paid).ravel()
        weights *= survivals.prod(axis=0)

        hazard_slopes = hazards * (hazards + a)
        first = rate * hazards - hazard_slopes
        half = ((first - hazard_slopes) * weights) @ hazards.T / 2
        hessian = half + half.T
        np.fill_diagonal(hessian, -(a * first + hazards / own_std**2) @ weights)
        return rate @ weights, first @ weights, hessian


@final
@attrs.frozen(eq=False)
class _ByRivals(_InScores):
    """Differentiates `Overtaking`, in the orthants where each rival is the least.

    The gradient's entry `i` is `E[h'(Y_i); Y_i is the least]`. Its derivative in another `m_j`
    moves one face of that orthant, and comes from a sweep back through Genz's draws. Row `i` of the
    Hessian adds up to `E[h''(Y_i); Y_i is the least]`, which gives its diagonal. The leader's
    figures are those of its own law, less the parts where a rival is the least.
    """

    overtaking: Overtaking
    pieces: Pieces | None

    @property
    def draws(self) -> int:
        return self.overtaking.dimension

    @property
    def smooth(self) -> bool:
        return self.overtaking.regularity.smoothness == math.inf

    def aligned_with(self, other: Differential) -> Differential:
        if not isinstance(other, type(self)):
            return self
        return attrs.evolve(self, overtaking=other.overtaking.applied_to(self.minimum))

    def _in_scores(self, z: Array, weights: Array) -> tuple[float, Array, Array]:
        leader, assets, draws = self.overtaking.leader, len(self.weights), Draws.of(z.T)
        # For each asset, the means of h, h' and h'' where it is the least.
        own, faces = np.zeros((assets, 3)), np.zeros((assets, assets))
        alone = self._smoothed(self.minimum.mean[[[leader]]], self.minimum.std[leader], draws)
        own[leader] = (alone[:, 0] * weights).sum(axis=-1)

        for k, rival in self.overtaking.rivals.items():
            weight, e, *_ = inside = rival.orthant.draw(draws)
            weight *= weights * np.exp(-rival.tilt @ e - rival.tilt @ rival.tilt / 2)
            scores = rival.means[:, None] + rival.loadings @ e
            paid = weight * self._smoothed(scores, rival.common, draws)
            as_rival, as_leader = np.where(weight > 0, paid, 0.0).swapaxes(0, 1)
            own[k] = as_rival.sum(axis=-1)
            own[leader] -= as_leader.sum(axis=-1)
            slopes = np.outer(rival.loadings[0], as_rival[2]) - np.outer(rival.tilt, as_rival[1])
            faces[k, np.arange(assets) != k] = rival.orthant.mean_gradient(
                draws, inside, as_rival[1], slopes
            )

        faces[leader] = faces[:, leader]
        hessian = (faces + faces.T) / 2
        return own[:, 0].sum(), own[:, 1], hessian + np.diag(own[:, 2] - hessian.sum(axis=1))

    def _smoothed(self, scores: Array, std: float, draws: Draws) -> Array:
        """`E h(score + std Z)` and its first two derivatives, for each of a matrix of scores."""
        minimum = self.minimum
        if self.pieces is None:
            return self._sampled(scores, std, draws.row(-1))
        forwards = minimum.price(scores) * (math.exp(std**2 / 2) if minimum.log else 1.0)
        delta, gamma = affine_slopes(self.pieces, BlackForm(forwards, std, minimum.log))
        if minimum.log:
            delta, gamma = forwards * delta, forwards * (forwards * gamma + delta)
        value = affine_value(minimum.payoff, minimum.price_law(scores, std), 2)
        return np.array([value, minimum.sign * delta, gamma])

    def _sampled(self, scores: Array, std: float, last: Draws) -> Array:
        """An unbiased sample of `_smoothed`, by likelihood ratios between each two breaks."""
        centre, sums = self.minimum.paid(scores), np.zeros((3, len(scores), len(last.z)))
        for low, high in itertools.pairwise([-np.inf, *self.overtaking.strata, np.inf]):
            mass, z = truncated(last, (low - scores) / std, (high - scores) / std)
            paid = np.where(mass > 0, mass * (self.minimum.paid(scores + std * z) - centre), 0.0)
            sums += paid, paid * z / std, paid * (z * z - 1) / std**2
        sums[0] += centre
        return sums
