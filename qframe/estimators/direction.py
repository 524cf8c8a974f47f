"""Finds the directions of the normal draws along which a black-box payoff varies most."""

import numpy as np

from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import drivers_of
from qframe.estimators.sampler import values_at
from qframe.payoffs.base import Payoff


def gradients(payoff: Payoff, law: Distribution) -> tuple[Array, int]:
    """Rows that sample the payoff's gradient in the draws, and the evaluations that they cost.

    A payoff made of steps has none, and gets the slope of a regression instead.
    """
    m, rng, spent = len(drivers_of(law)), np.random.default_rng(0), 0
    count = int(np.clip(4096 // m, 8, 128))
    for widening in (1.0, 2.0, 4.0):
        z = widening * rng.standard_normal((max(1024, 8 * m) if m < 512 else 4096, m))
        values, spent = values_at(payoff, law, z), spent + len(z)
        # Far out of the money, only the points that pay say anything.
        moving = np.flatnonzero(values != np.median(values))
        if len(moving) >= 16:
            break
    else:
        return np.ones((1, m)), spent
    chosen = moving[:count]
    step = 1e-6 * np.eye(m)
    rows = np.array([(values_at(payoff, law, z[k] + step) - values[k]) * 1e6 for k in chosen])
    spent += len(chosen) * m
    if np.count_nonzero(rows.any(axis=1)) > len(chosen) / 2:
        return rows, spent
    # Each round of regression near the step's edge sharpens the direction.
    direction = z.T @ (values - values.mean())
    for _ in range(3):
        direction /= np.linalg.norm(direction) or 1.0
        along = z @ direction
        order = np.argsort(along)
        fit = np.cumsum(values[order] - values.mean())
        edge = along[order[np.argmax(np.abs(fit))]]
        z = rng.standard_normal(z.shape)
        z += np.outer(edge + (0.3 * (along := z @ direction) - along), direction)
        values, spent = values_at(payoff, law, z), spent + len(z)
        if not np.ptp(values):
            break
        centred = z - z.mean(axis=0)
        direction = np.linalg.lstsq(centred, values - values.mean(), rcond=None)[0]
    return direction[None], spent


def main_direction(rows: Array) -> Array:
    """The unit vector that the gradients share most."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    # Tempered, so that one steep point in a tail does not decide.
    return np.asarray(np.linalg.svd(rows / np.sqrt(sizes + 1e-300), full_matrices=False)[2][0])


def principal_axes(rows: Array) -> Array:
    """Orthonormal rows, in order of importance."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(np.linalg.svd(rows / np.sqrt(sizes + 1e-300))[2])
