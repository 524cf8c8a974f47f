"""Refuses a control variate whose stated mean is wrong, since it would bias the result unseen.

A sample far from the stated mean proves nothing alone: under a heavy tail, most of a mean comes
from draws that the sample never makes. So a suspect control gets a second look, by importance
sampling from a mixture of normal laws shifted to where the control is large, with the weights of
the whole mixture (Owen and Zhou, "Safe and effective importance sampling", JASA 95, 2000).
The search for those places is a heuristic.
"""

import math

import attrs
import numpy as np
from scipy.special import logsumexp, softmax

from qframe.core.errors import InputError
from qframe.core.types import EPS, Array
from qframe.estimators.base import Controls
from qframe.estimators.sampler import Sampler, control_values, points
from qframe.estimators.statistics import half_width, skew_and_kurtosis

# A sample contradicts a mean that is this many 95% half-widths away: 10 standard errors or more.
_HALF_WIDTHS = 5
# The relative rounding allowed to a mean.
_ROUNDING = 64 * EPS
# Heuristic: a sample may miss a tail in which it expects this many points, and so be off by up to
# _TAIL_SAFETY times that tail's part of the mean.
_MISSED_POINTS = 8
_TAIL_SAFETY = 2

# Directions of growth are read at up to _MAX_PILOTS normal draws, stretched so that one term of a
# sum dominates at each. Each gradient takes m² numbers, and all together at most _PILOT_BUDGET.
_MIN_PILOTS, _MAX_PILOTS, _PILOT_BUDGET = 4, 512, 2**23
_PILOT_WIDENING = 4.0
_GRADIENT_STEP = 1e-4
_EXTREME_PILOTS = 8
# The shifts tried along each direction, out to where the normal density underflows. Unit normal
# laws this far apart overlap well.
_SHIFTS = np.arange(1.5, 37.0, 1.5)
# The mixture has this many equal components. A quarter are not shifted, which bounds the weights.
_COMPONENTS, _UNSHIFTED = 1024, 256
_DRAWS_PER_COMPONENT = 16


def check_means(sampler: Sampler, deviations: Array, beta: Array, samples: int) -> int:
    """Raise `InputError` if a control that is in use does not have its stated mean.

    Args:
        sampler: What drew the sample.
        deviations: One row a control, less its stated mean. A column may average several draws.
        beta: The controls' coefficients. One with 0 does no harm, and is not checked.
        samples: The number of draws behind `deviations`.

    Returns:
        The evaluations of the payoff that the check cost, which is 0 unless a mean was suspect.
    """
    columns = [(group, k) for group in sampler.controls for k in range(len(group.means))]
    evaluations = 0
    for row in np.flatnonzero(beta):
        group, column = columns[row]
        allowed = group.errors[column] + _ROUNDING * abs(group.means[column])
        if not _contradicts_zero_mean(deviations[row], allowed):
            continue
        control = _Control(sampler, group, column)
        central = control(np.zeros((1, sampler.drivers)))[0]
        changes, weights = _importance_sample(control, central)
        second_look = central + changes * weights - group.means[column]
        evaluations += control.points_evaluated * group.evaluations_per_sample

        # The second look sees the tails, but Sobol points may be far more precise in the bulk. So
        # the mean stands only if the second look accepts it, and the tails explain the first gap.
        tail = _tail_contribution(changes, weights, _MISSED_POINTS / samples)
        if _contradicts_zero_mean(second_look, allowed):
            raise _wrong_mean(int(row), second_look)
        if abs(deviations[row].mean()) > allowed + _TAIL_SAFETY * tail:
            raise _wrong_mean(int(row), deviations[row])
    return evaluations


def _standard_error(terms: Array) -> float:
    return float(terms.std()) / math.sqrt(len(terms))


def _contradicts_zero_mean(terms: Array, allowed: float) -> bool:
    """Whether the mean of `terms` is further than `allowed` from 0, beyond any chance."""
    excess, error = abs(float(terms.mean())) - allowed, _standard_error(terms)
    if excess <= _HALF_WIDTHS * error:  # The usual case, which needs no higher moments.
        return False
    return excess > _HALF_WIDTHS * half_width(error, *skew_and_kurtosis(terms), len(terms) - 1)


def _wrong_mean(row: int, terms: Array) -> InputError:
    return InputError(
        f"Control number {row + 1} averages {terms.mean():+.4g} from its stated mean, with a "
        f"standard error of {_standard_error(terms):.2g}. Check that mean, and what the control is "
        "a function of."
    )


@attrs.define
class _Control:
    """One control as a function of normal draws. Where it overflows, it counts as 0."""

    sampler: Sampler
    group: Controls
    column: int
    points_evaluated: int = 0

    @np.errstate(all="ignore")
    def __call__(self, z: Array) -> Array:
        self.points_evaluated += len(z)
        blocks = np.array_split(z, math.ceil(len(z) / self.sampler.rows))
        law = self.sampler.law
        values = np.concatenate(
            [control_values(self.group, points(law, b), b)[self.column].copy() for b in blocks]
        )
        return np.where(np.isfinite(values), values, 0.0)


def _importance_sample(control: _Control, central: float) -> tuple[Array, Array]:
    """Values of `control - central`, and weights. Their product averages to its expectation."""
    rng = np.random.default_rng(0)

    # Shift to points c on the rays, chosen in proportion to the root of the integrand's size
    # there. The root leaves a share to the lesser peaks.
    rays = _growth_directions(control, rng)
    sizes = np.abs([control(shift * rays) - central for shift in _SHIFTS])
    log_integrand = np.log(np.maximum(sizes, np.finfo(float).tiny)) - _SHIFTS[:, None] ** 2 / 2
    counts = rng.multinomial(_COMPONENTS - _UNSHIFTED, softmax(log_integrand.ravel() / 2))
    shift, ray = np.unravel_index(np.flatnonzero(counts), sizes.shape)
    centres = np.vstack([0 * rays[0], _SHIFTS[shift, None] * rays[ray]])
    counts = np.append(_UNSHIFTED, counts[counts > 0])

    # The weight is φ(z) / Σ share φ(z - c) = 1 / Σ share exp(z·c - |c|² / 2).
    offsets = np.log(counts / _COMPONENTS) - (centres * centres).sum(axis=1) / 2
    means = np.repeat(centres, counts, axis=0)
    values, weights = [], []
    for _ in range(_DRAWS_PER_COMPONENT):
        z = means + rng.standard_normal(means.shape)
        values.append(control(z) - central)
        weights.append(np.exp(-logsumexp(z @ centres.T + offsets, axis=1)))
    return np.concatenate(values), np.concatenate(weights)


def _growth_directions(control: _Control, rng: np.random.Generator) -> Array:
    """Unit rows along which the control may grow, each with its opposite.

    They are its gradients at wide draws. No gradient shows a step, so they include the draws at
    which it is flat, the few at which it is largest, and the centre of mass of its size.
    """
    m = control.sampler.drivers
    count = min(max(_PILOT_BUDGET // m**2, _MIN_PILOTS), _MAX_PILOTS)
    pilots = _PILOT_WIDENING * rng.standard_normal((count, m))
    rows = np.array([control(z + _GRADIENT_STEP * np.eye(m)) for z in pilots])
    values = control(pilots)
    rows -= values[:, None]
    rows = np.where(rows.any(axis=1, keepdims=True), rows, pilots)
    sizes = np.abs(values - np.median(values)) + np.finfo(float).tiny
    largest = pilots[np.argsort(sizes)[-_EXTREME_PILOTS:]]
    rows = np.vstack([rows, largest, sizes / sizes.max() @ pilots])
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    # Many pilots find the same direction. Rounding merges them, so that each gets a like share.
    rows = np.unique(np.round(np.vstack([rows, -rows]), 2), axis=0)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _tail_contribution(values: Array, weights: Array, probability: float) -> float:
    """`E[|value|; tail]`, for the tail of the largest `|values|` that has this probability."""
    largest_first = np.argsort(-np.abs(values))
    cumulative = np.minimum(np.cumsum(weights[largest_first]) / len(values), probability)
    return float(np.abs(values[largest_first]) @ np.diff(cumulative, prepend=0.0))
