"""The derivatives of a payoff of a sum of log-normals, given all but the main direction `Z`.

Write the sum as `S = shift + Σ F_k u_k`, where `F_k` is a forward, and `u_k` grows as
`exp(s_k Z)`. Primes are derivatives in `Z`, and `κ = S'' / S'`. At the `Z` where `S` meets a break,

    gamma[i, j] gains φ(Z) u_i u_j (kink / S' + jump (Z + κ - s_i - s_j) / S'²),

so the whole matrix is a few outer products. For a curved payoff `f` the draw `Z` is sampled too,
and integration by parts along it takes the derivatives off `f`:

    delta[i] = E f(S) u_i (Z + κ - s_i) / S'
    gamma[i, j] = E f(S) u_i u_j ((Z + κ - s_i - s_j) (Z + 2κ - s_i - s_j) - 1 - κ') / S'².
"""

from typing import final

import attrs
import numpy as np

from qframe.conditioning.factors import onto, remaining_loadings
from qframe.conditioning.main_direction import MainDirectionSplit
from qframe.core.fields import unchecked
from qframe.core.types import Array
from qframe.distributions.cell_moments import normal_density, normal_masses
from qframe.distributions.lognormal_sum import LogNormalSum
from qframe.integrators.exact_derivatives import Pieces
from qframe.numerics.threads import product
from qframe.payoffs.base import Payoff
from qframe.payoffs.differential import Differential, ForwardGreeks
from qframe.payoffs.evaluation import evaluate

# A break that the sum meets further out than this has no density in floats.
_FAR = 38.0


@final
@attrs.frozen(eq=False)
class SumDifferential(Differential):
    """The formulas above, with `u = weights * exp(slopes Z + loadings @ z - variance / 2)`.

    Attributes:
        pieces: Those of the payoff; `None` if it is curved.
        medians: The `u` at draws of 0.
    """

    payoff: Payoff
    pieces: Pieces | None
    shift: float
    forwards: Array
    medians: Array
    slopes: Array
    loadings: Array

    @classmethod
    def of(
        cls, payoff: Payoff, weights: Array, shift: float, forwards: Array, cov: Array
    ) -> "SumDifferential | None":
        """`None` where the main direction holds too little of the sum's variance to smooth it."""
        split = MainDirectionSplit.of(cov, weights * forwards)
        if split.keeps_breaks:
            return None
        slopes = split.slopes * (weights != 0)
        loadings = remaining_loadings(cov, split.slopes, np.abs(split.forwards))
        medians = weights * np.exp(-(slopes**2 + (loadings**2).sum(axis=-1)) / 2)
        pieces = Pieces.of(payoff, 1) if payoff.regularity.piecewise_affine else None
        return cls(payoff, pieces, shift, forwards, medians, slopes, loadings)

    @property
    def draws(self) -> int:
        return len(self.loadings.T) + (self.pieces is None)

    @property
    def smooth(self) -> bool:
        return self.pieces is not None

    def aligned_with(self, other: Differential) -> Differential:
        if not isinstance(other, type(self)):
            return self
        return attrs.evolve(self, loadings=onto(self.loadings, other.loadings))

    def summed(self, z: Array, weights: Array) -> ForwardGreeks:
        """Arrays have a row for each asset, and a column for each point."""
        rest = z[:, self.pieces is None :]
        units = self.medians[:, None] * np.exp(product(self.loadings, rest.T))
        if self.pieces is None:
            return self._by_parts(units, z[:, 0], weights)
        return self._by_pieces(self.pieces, units, weights)

    def _by_pieces(self, pieces: Pieces, units: Array, weights: Array) -> ForwardGreeks:
        s, forwards = self.slopes[:, None], self.forwards
        law = unchecked(LogNormalSum, units.T * forwards, self.slopes, self.shift)
        roots = law.to_normal(pieces.breaks).clip(-_FAR, _FAR)

        masses, means = normal_masses(roots), units * np.exp(s * s / 2)
        # Each piece's share of the mean of each `u`.
        shares = normal_masses(roots[:, None] - s) * means
        delta = (pieces.slopes[:, None] * shares).sum(axis=0) @ weights
        cash = _intercepts(self.payoff, pieces) + pieces.slopes * self.shift
        value = (cash * masses).sum(axis=0) @ weights + forwards @ delta

        gamma = np.zeros((len(s), len(s)))
        jumps = np.zeros(len(roots)) if pieces.jumps is None else pieces.jumps[:, 0]
        for root, kink, jump in zip(roots, pieces.kinks[:, 0], jumps, strict=True):
            u = units * np.exp(s * root)
            rise = (forwards * self.slopes) @ u
            density = weights * np.where(np.abs(root) < _FAR, normal_density(root), 0.0) / rise
            if not jump:
                gamma += _outer(u, kink * density)
                continue
            bend, crossing = (forwards * self.slopes**2) @ u / rise, jump * density / rise
            delta += u @ (jump * density)
            gamma += _outer(u, kink * density + crossing * (root + bend))
            gamma -= (s + s.T) * _outer(u, crossing)
        return ForwardGreeks(value, delta, gamma)

    def _by_parts(self, units: Array, main: Array, weights: Array) -> ForwardGreeks:
        s = self.slopes[:, None]
        u = units * np.exp(s * main)
        total, rise, second, third = (self.forwards * s.T ** np.arange(4)[:, None]) @ u
        values = evaluate(self.payoff, self.shift + total)
        # The factors of `f` have a mean of 0 along `Z`, so its value at `Z = 0` is a control.
        paid = weights * (values - evaluate(self.payoff, self.shift + self.forwards @ units)) / rise
        bend = second / rise
        once, twice = main + bend, main + 2 * bend

        delta = u @ (paid * once) - self.slopes * (u @ paid)
        paid, both = paid / rise, s + s.T
        gamma = _outer(u, paid * (once * twice - 1 - third / rise + bend * bend))
        gamma += both * (both * _outer(u, paid) - _outer(u, paid * (once + twice)))
        return ForwardGreeks(weights @ values, delta, gamma)


def _outer(u: Array, weights: Array) -> Array:
    """The weighted sum of the outer products of the columns of `u`."""
    return np.asarray((u * weights) @ u.T)


def _intercepts(payoff: Payoff, pieces: Pieces) -> Array:
    """The value at 0 of the line that the payoff follows on each piece."""
    breaks, slopes, jumps, _ = pieces
    x = breaks[:1] - np.abs(breaks[:1]) - 1 if len(breaks) else np.zeros((1, 1))
    steps = (0.0 if jumps is None else jumps) - pieces.kinks * breaks
    return np.cumsum(np.concatenate([evaluate(payoff, x) - slopes[:1] * x, steps]), axis=0)
