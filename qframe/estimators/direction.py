"""Finds the directions of the normal draws along which a black-box payoff varies most.

They are the principal components of its gradients, known as its active subspace. The choice is a
heuristic: a poor direction costs variance, and never adds bias.
"""

import numpy as np

from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import drivers_of
from qframe.estimators.sampler import values_at
from qframe.payoffs.base import Payoff

# The pilot sample has enough draws for a regression on m drivers, within these limits.
_DRAWS_PER_DRIVER, _MIN_DRAWS, _MAX_DRAWS = 8, 1024, 4096
# Far out of the money, the draws are stretched by each factor in turn until _MIN_PAYING pay.
_WIDENINGS = (1.0, 2.0, 4.0)
_MIN_PAYING = 16
# A gradient costs m evaluations. As many are taken as the budget buys, within these limits.
_GRADIENT_BUDGET, _MIN_GRADIENTS, _MAX_GRADIENTS = 4096, 8, 128
_DIFFERENCE_STEP = 1e-6
# The regression for a step is repeated on draws within about _EDGE_WIDTH deviations of its edge.
_REGRESSION_ROUNDS = 3
_EDGE_WIDTH = 0.3


def gradients(payoff: Payoff, law: Distribution) -> tuple[Array, int]:
    """Rows that sample the payoff's gradient in the draws, and the evaluations that they cost.

    A payoff made of steps has none, and gets one row: the slope of a regression.
    """
    m, rng, evaluations = len(drivers_of(law)), np.random.default_rng(0), 0

    # Find draws at which the payoff leaves its most common level.
    draws = min(max(_DRAWS_PER_DRIVER * m, _MIN_DRAWS), _MAX_DRAWS)
    for widening in _WIDENINGS:
        z = widening * rng.standard_normal((draws, m))
        values = values_at(payoff, law, z)
        evaluations += draws
        paying = np.flatnonzero(values != np.median(values))
        if len(paying) >= _MIN_PAYING:
            break
    else:
        return np.ones((1, m)), evaluations

    # Take forward differences at some of them.
    chosen = paying[: min(max(_GRADIENT_BUDGET // m, _MIN_GRADIENTS), _MAX_GRADIENTS)]
    steps = _DIFFERENCE_STEP * np.eye(m)
    changes = np.array([values_at(payoff, law, z[k] + steps) - values[k] for k in chosen])
    evaluations += len(chosen) * m
    if np.count_nonzero(changes.any(axis=1)) > len(chosen) / 2:
        return changes / _DIFFERENCE_STEP, evaluations

    normal, regression_evaluations = _normal_to_step(payoff, law, z, values, rng)
    return normal[None], evaluations + regression_evaluations


def _normal_to_step(
    payoff: Payoff, law: Distribution, z: Array, values: Array, rng: np.random.Generator
) -> tuple[Array, int]:
    """The direction across the edge of a step, starting from its `values` at the draws `z`."""
    direction, evaluations = z.T @ (values - values.mean()), 0
    for _ in range(_REGRESSION_ROUNDS):
        # Along the direction, the edge is where the cumulative sum of centred values peaks.
        direction /= np.linalg.norm(direction) or 1.0
        position = z @ direction
        order = np.argsort(position)
        cumulative = np.cumsum(values[order] - values.mean())
        edge = position[order[np.argmax(np.abs(cumulative))]]

        # Draw again, squeezed towards that edge, and regress the values on the draws.
        z = rng.standard_normal(z.shape)
        position = z @ direction
        z += np.outer(edge + (_EDGE_WIDTH * position - position), direction)
        values = values_at(payoff, law, z)
        evaluations += len(z)
        if not np.ptp(values):
            break
        direction = np.linalg.lstsq(z - z.mean(axis=0), values - values.mean(), rcond=None)[0]
    return direction, evaluations


def main_direction(rows: Array) -> Array:
    """The unit vector that the gradients `rows` share most."""
    return np.asarray(np.linalg.svd(_tempered(rows), full_matrices=False).Vh[0])


def principal_axes(rows: Array) -> Array:
    """An orthonormal basis, as rows in order of their share of the gradients `rows`."""
    return np.asarray(np.linalg.svd(_tempered(rows)).Vh)


def _tempered(rows: Array) -> Array:
    """Each row at the root of its length, so that one steep point in a tail does not decide."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.sqrt(np.where(lengths > 0, lengths, 1.0)))
