"""Fits a mixture of log-normal laws to the bid-ask intervals of one expiry.

Any such mixture is smooth and free of arbitrage. The kernels are fixed, so prices are linear in the
weights, and the fit is a convex problem with no starting point to choose.
"""

import functools

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

import qframe as qf
from qframe_market.chain import RESOLUTION, Expiry, Quotes
from qframe_market.sticky_strike import Kernels

_FEWEST_QUOTES = 5
# Kernel widths at the money, in deviations of the law. The first to meet every quote is taken.
_WIDTHS = (0.4, 0.28, 0.2, 0.14, 0.1, 0.07)
# Kernels widen beyond this many deviations from the money, where quotes say less.
_CORE = 3.0
# The weights, against the pull to a quote's middle, of leaving its interval and of roughness.
_SPREAD_PENALTY = 300.0
_ROUGHNESS_PENALTY = 3.0
# The penalty starts at this part of the half spread, since a soft limit is always passed a little.
_USABLE_SPREAD = 0.9
# Total mass and the forward are equalities, so they weigh this much more than any quote.
_CONSTRAINT_FACTOR = 1e2
# Kernels reach this multiple of the outermost bid's log-moneyness, and then this many deviations.
_REACH, _MARGIN = 1.5, 3.0
# The cap on the solver's steps, for each unknown.
_STEPS_PER_UNKNOWN = 50


def _black(quotes: Quotes, means: qf.Array, sigmas: qf.Array) -> qf.Array:
    """A row for each quote, with its price under each kernel."""
    sign, strike = quotes.sign[:, None], quotes.strike[:, None]
    d = np.log(means / strike) / sigmas + sigmas / 2
    return np.asarray(sign * (means * ndtr(sign * d) - strike * ndtr(sign * (d - sigmas))))


def _deviation(quotes: Quotes, forward: float) -> float:
    """About the deviation of the log price: the Black one that the nearest quotes imply."""
    live = quotes[
        (quotes.bid + quotes.ask) / 2 > np.maximum(quotes.sign * (forward - quotes.strike), 0)
    ]
    near = live[np.argsort(np.abs(np.log(live.strike / forward)) + 1e3 * (live.bid == 0))[:3]]
    sigmas = np.geomspace(1e-4, 5.0, 1000)
    prices = _black(near, np.full(len(sigmas), forward), sigmas)
    implied = np.argmin(np.abs(prices - (near.bid + near.ask)[:, None] / 2), axis=1)
    return float(np.median(sigmas[implied]))


def _kernels(quotes: Quotes, forward: float, width: float) -> tuple[qf.Array, qf.Array, qf.Array]:
    """Even steps on a stretched axis, and the mean and the log deviation of the kernel at each."""
    deviation = _deviation(quotes, forward)
    bid = np.log(quotes.strike[quotes.bid > 0] / forward) / deviation
    # Mass beyond the last strike that has a bid is what gives that bid its value.
    ends = np.array(
        [min(_REACH * bid.min(), -_CORE) - _MARGIN, max(_REACH * bid.max(), _CORE) + _MARGIN]
    )
    low, high = _CORE * np.arcsinh(ends / _CORE)
    axis = width * np.arange(np.floor(low / width), np.ceil(high / width) + 1)
    means = forward * np.exp(deviation * _CORE * np.sinh(axis / _CORE))
    return axis, means, width * deviation * np.cosh(axis / _CORE)


def _weights(
    quotes: Quotes, forward: float, axis: qf.Array, means: qf.Array, prices: qf.Array
) -> qf.Array:
    """Least squares in weights and slacks, none negative. A slack is free inside its interval."""
    count, size, step = len(quotes), len(axis), axis[1] - axis[0]
    half = np.maximum((quotes.ask - quotes.bid) / 2, RESOLUTION * forward / 2)
    scaled, middle = prices / half[:, None], (quotes.ask + quotes.bid) / 2 / half
    # A zero bid is only a ceiling.
    live = quotes.bid > 0
    floor, ceiling = np.where(live, middle - _USABLE_SPREAD, 0.0), middle + _USABLE_SPREAD
    # Curvature counts for more in the tails, where the density is small.
    curvature = np.diff(np.eye(size + 2)[:, 1:-1], 2, axis=0) * np.sqrt(np.cosh(axis))[:, None]
    constraint_weight = _CONSTRAINT_FACTOR * _SPREAD_PENALTY * middle.max()
    plain = np.vstack(
        [
            scaled[live],
            _ROUGHNESS_PENALTY * step**-2.5 * curvature,
            constraint_weight * np.ones(size),
            constraint_weight * means / forward,
        ]
    )
    eye, zero = np.eye(count), np.zeros((count, count))
    matrix = np.block(
        [
            [_SPREAD_PENALTY * scaled, -eye, zero],
            [_SPREAD_PENALTY * scaled, zero, eye],
            [plain, np.zeros((len(plain), 2 * count))],
        ]
    )
    target = np.r_[
        _SPREAD_PENALTY * floor,
        _SPREAD_PENALTY * ceiling,
        middle[live],
        np.zeros(size),
        constraint_weight,
        constraint_weight,
    ]
    norms = np.linalg.norm(matrix, axis=0)
    weights = (nnls(matrix / norms, target, maxiter=_STEPS_PER_UNKNOWN * len(norms))[0] / norms)[
        :size
    ]
    return np.asarray(weights / weights.sum())


@functools.lru_cache(maxsize=256)
def fitted(expiry: Expiry) -> tuple[Kernels, Quotes]:
    """The law, whose mean is the forward, and the quotes that it misses."""
    quotes, forward = expiry.quotes, expiry.forward
    if not forward > 0:
        raise qf.InputError(" ".join(expiry.notes))
    if (count := len(np.unique(quotes.strike[quotes.bid > 0]))) < _FEWEST_QUOTES:
        raise qf.InputError(
            f"{expiry.label}: a law needs sound quotes with a bid at {_FEWEST_QUOTES} strikes or "
            f"more, but there are {count}."
        )
    fits = []
    for width in _WIDTHS:
        axis, means, sigmas = _kernels(quotes, forward, width)
        weights = _weights(quotes, forward, axis, means, _black(quotes, means, sigmas))
        means = means * forward / (weights @ means)
        prices, room = _black(quotes, means, sigmas) @ weights, RESOLUTION * forward
        missed = quotes[(prices < quotes.bid - room) | (prices > quotes.ask + room)]
        kept = weights > 0
        fits.append((Kernels(weights[kept], means[kept], sigmas[kept]), missed))
        if not len(missed):
            break
    return min(fits, key=lambda fit: len(fit[1]))
