"""Brownian motion between two barriers, by the method of images.

Distances are in deviations of the step, so it has variance 1 and lasts for the time 1.
"""

import math

import numpy as np
from scipy.special import erfcx

from qframe.core.types import Array

# An image that is this far away weighs exp(-2 * 4.3**2), or 1e-16.
_FARTHEST_IMAGE = 4.3
# A path stays in a corridor this narrow with probability exp(-π² / (2 * 0.25**2)), or 1e-34.
_NARROWEST = 0.25


def _images(corridor: Array) -> range:
    count = math.ceil(_FARTHEST_IMAGE / max(corridor.min(), _NARROWEST))
    return range(-count, count + 1)


def survival(start: Array, end: Array, corridor: Array) -> Array:
    """The chance that a Brownian bridge stays strictly between 0 and `corridor`."""
    inside = (start > 0) & (start < corridor) & (end > 0) & (end < corridor)
    start, end = np.clip(start, 0, corridor), np.clip(end, 0, corridor)
    chance = np.ones(inside.shape)
    for n in _images(corridor):
        shift = n * corridor
        terms = [(-1.0, (start + shift) * (end + shift))]
        for sign, exponent in terms + [(1.0, shift * (shift + end - start))] * (n != 0):
            if exponent.min() < _FARTHEST_IMAGE**2:
                chance += sign * np.exp(-2 * np.minimum(exponent, 2 * _FARTHEST_IMAGE**2))
    return np.asarray(chance * (inside & (corridor > _NARROWEST)))


def hit_values(start: Array, corridor: Array, drift: Array, rate: Array) -> Array:
    """The value of 1 paid when the motion first leaves the corridor in the step: down, and up.

    For one barrier at the distance `d`, a drift `μ` towards it and `γ² = μ² + 2 rate`, that is
    `exp((μ - γ) d) Φ(γ - d) + exp((μ + γ) d) Φ(-γ - d)`. A negative rate may make `γ` imaginary.
    """
    # A narrow corridor is left so soon that a shorter step does as well, with fewer images.
    shrink = np.minimum(corridor / _NARROWEST, 1.0)
    start, corridor = np.clip(start, 0, corridor) / shrink, corridor / shrink
    drift, rate = drift * shrink, rate * shrink**2
    gamma = np.emath.sqrt(drift * drift + 2 * rate)
    values = np.zeros((2, *np.broadcast_shapes(start.shape, gamma.shape)))
    for value, distance, towards in (
        (values[0], start, -drift),
        (values[1], corridor - start, drift),
    ):
        for n in _images(corridor):
            image = np.abs(distance + 2 * n * corridor)
            term = _passage(distance, image, towards, gamma, rate)
            value += term if n >= 0 else -term
    return values


def _passage(distance: Array, image: Array, drift: Array, gamma: Array, rate: Array) -> Array:
    """One image's term: the sum over both signs of `exp(μ d ∓ γ image) Φ(±γ - image)`.

    Under a tiny vol these exponents are huge and nearly cancel. So each tail of `Φ` is written with
    `erfcx`, which takes its exponent out, and `μ - γ` as `-2 rate / (μ + γ)`.
    """
    further = image - distance
    density = np.exp(-((drift - distance) ** 2 + further * (image + distance)) / 2 - rate) / 2
    passed = gamma.real > image  # Then Φ(γ - image) is 1 less a tail.
    sign = np.where(passed, -1.0, 1.0)
    tails = erfcx((image + gamma) / math.sqrt(2)) + sign * erfcx(
        sign * (image - gamma) / math.sqrt(2)
    )
    total = np.abs(drift) + gamma.real
    lag = np.where(drift > 0, 2 * rate / np.where(passed, total, 1.0), total)
    whole = np.exp(np.where(passed, -drift * further - lag * image, -np.inf))
    return np.asarray(whole + density * tails.real)
