"""The law of an expiry after the market has moved, if each strike keeps its implied vol.

Calls are then worth `Black(F, K, s(K))` with a new forward `F` and new deviations `s = vol √T`.
The density is their second derivative in the strike (Breeden and Litzenberger, 1978):

    φ(d₂) / (K s) * (1 + 2 d₁ K s' + d₁ d₂ (K s')² + K² s s'')

Read backwards, the same formula gives `s''` from the fitted density.
"""

import functools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np
from scipy.special import ndtr

import qframe as qf

# The moved law is cut off where each kernel is this many deviations away.
_REACH = 12.0
# Newton's method for implied deviations: its most steps, and the relative step at which it ends.
_NEWTON_STEPS, _SETTLED = 60, 1e-9
# The density is searched for negative values at this many points.
_PROBES = 2000
_NO_LAW = (
    "Smile: after this move at fixed implied vols, the density is negative in places, so it cannot "
    "be sampled or quantized, and has no quantiles. Leave the method out, or move less."
)


def _phi(x: qf.Array) -> qf.Array:
    return np.asarray(np.exp(-x * x / 2) / np.sqrt(2 * np.pi))


@attrs.frozen(eq=False)
class Kernels:
    """A mixture of log-normal laws, by the weight, the mean and the log deviation of each."""

    weights: qf.Array
    means: qf.Array
    sigmas: qf.Array

    @property
    def forward(self) -> float:
        return float(self.weights @ self.means)

    @functools.cached_property
    def law(self) -> qf.Mixture:
        mus = np.log(self.means) - self.sigmas**2 / 2
        return qf.Mixture(map(qf.LogNormal, mus, self.sigmas), self.weights)

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        reach = self.sigmas * (_REACH + self.sigmas / 2)
        return float(np.min(self.means / np.exp(reach))), float(np.max(self.means * np.exp(reach)))

    def pdf(self, x: qf.Array) -> qf.Array:
        d2 = np.log(self.means / x[..., None]) / self.sigmas - self.sigmas / 2
        return np.asarray(_phi(d2) @ (self.weights / self.sigmas) / x)

    def smile(self, strike: qf.Array) -> tuple[qf.Array, qf.Array, qf.Array]:
        """The implied deviation `s` at each strike `K`, then `K s'` and `K² s''`."""
        sign = np.where(strike < self.forward, -1.0, 1.0)
        d2 = np.log(self.means / strike[:, None]) / self.sigmas - self.sigmas / 2
        tail = ndtr(sign[:, None] * d2) @ self.weights
        asset = ndtr(sign[:, None] * (d2 + self.sigmas)) @ (self.weights * self.means)
        moneyness = np.log(self.forward / strike)
        s = _implied_deviation(sign * (asset / strike - tail), moneyness, sign)
        d2 = moneyness / s - s / 2
        slope = sign * (ndtr(sign * d2) - tail) / _phi(d2)
        ratio = self.pdf(strike) * strike * s / _phi(d2)
        return s, slope, (ratio - 1 - (d2 + s) * slope * (2 + d2 * slope)) / s


def _implied_deviation(price: qf.Array, moneyness: qf.Array, sign: qf.Array) -> qf.Array:
    """Newton's method on the logarithm of a price out of the money, in units of its strike."""
    scaled = price * np.exp(-moneyness / 2)
    s = np.maximum(np.abs(moneyness) / np.sqrt(-2 * np.log(scaled)), np.sqrt(2 * np.pi) * scaled)
    for _ in range(_NEWTON_STEPS):
        d2 = moneyness / s - s / 2
        black = sign * (np.exp(moneyness) * ndtr(sign * (d2 + s)) - ndtr(sign * d2))
        step = np.log(price / black) * black / _phi(d2)
        s = np.maximum(s + step, s / 2)
        if np.all(np.abs(step) <= _SETTLED * s):
            return np.asarray(s)
    raise qf.QFrameError("Smile: the implied vols of the fitted law could not be found.")


@attrs.frozen(eq=False)
class _Move:
    """To another `forward`, with each deviation `s` turned into `stretch * s + shift`."""

    fitted: Kernels
    forward: float
    stretch: float
    shift: float

    def density(self, x: qf.Array) -> qf.Array:
        """It is negative where the moved vols allow a butterfly arbitrage."""
        (low, high), values = self.fitted.ends, np.zeros(np.shape(x))
        strike = x[inside := (x >= low) & (x <= high)]
        s, slope, bend = (self.stretch * each for each in self.fitted.smile(strike))
        if np.any((s := s + self.shift) <= 0):
            raise qf.InputError("Smile: this shift would make some implied vols negative.")
        d2 = np.log(self.forward / strike) / s - s / 2
        ratio = 1 + (d2 + s) * slope * (2 + d2 * slope) + s * bend
        values[inside] = _phi(d2) / (strike * s) * ratio
        return values


@final
@attrs.frozen(eq=False)
class _Cushioned(qf.Univariate):
    """The moved density plus `share` of a broad `cushion`, which makes it positive, rescaled."""

    move: _Move
    cushion: Kernels
    share: float

    def pdf(self, x: qf.Array) -> qf.Array:
        x = np.asarray(x, float)
        total = self.move.density(x) + self.share * self.cushion.pdf(x)
        return np.asarray(np.maximum(total, 0.0) / (1 + self.share))

    @property
    def support(self) -> tuple[qf.Real, qf.Real]:
        return 0.0, np.inf

    def peak_hints(self) -> list[float]:
        return [self.move.forward]


@final
@attrs.frozen(eq=False)
class _Signed(qf.Univariate):
    """A density that is negative in places, as the difference of two laws.

    An expectation is linear in the density, so the default integrates each and subtracts. It has
    no quantiles, and so no draws and no grid.
    """

    positive: _Cushioned

    def pdf(self, x: qf.Array) -> qf.Array:
        return self.positive.move.density(np.asarray(x, float))

    @property
    def support(self) -> tuple[qf.Real, qf.Real]:
        return 0.0, np.inf

    @property
    def components(self) -> Sequence[tuple[float, qf.Univariate]]:
        share, cushion = self.positive.share, self.positive.cushion.law.components
        return [(1 + share, self.positive), *((-share * w, law) for w, law in cushion)]

    def from_normal(self, z: qf.Array) -> qf.Array:
        raise qf.InputError(_NO_LAW)

    def to_normal(self, x: qf.Array) -> qf.Array:
        raise qf.InputError(_NO_LAW)

    def sample(self, size: int, rng: np.random.Generator) -> qf.Array:
        raise qf.InputError(_NO_LAW)


@functools.lru_cache(maxsize=512)
def moved_law(fitted: Kernels, forward: float, stretch: float, shift: float) -> qf.Univariate:
    """The law with this `forward`, whose implied deviations are `stretch * s + shift`."""
    move, unit = _Move(fitted, forward, stretch, shift), fitted.sigmas.min()
    # The probes are densest near the money, as the kernels are.
    low, high = np.arcsinh(np.log(np.array(fitted.ends) / fitted.forward) / unit)
    probes = fitted.forward * np.exp(unit * np.sinh(np.linspace(low, high, _PROBES)[1:-1]))
    # The cushion has a kernel for each doubling of the implied deviations, and one wider than all.
    s = fitted.smile(probes)[0] * stretch + max(shift, 0.0)
    sigmas = np.geomspace(s.min(), 1.2 * s.max(), 2 + int(np.log2(s.max() / s.min())))
    cushion = Kernels(np.full(len(sigmas), 1 / len(sigmas)), np.full(len(sigmas), forward), sigmas)
    deepest = float(np.max(-move.density(probes) / cushion.pdf(probes)))
    law = _Cushioned(move, cushion, 2 * max(deepest, 0.0))
    return _Signed(law) if law.share else law
