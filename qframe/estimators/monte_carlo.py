"""Monte Carlo on independent samples."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, final

import attrs
import numpy as np

from qframe.core.estimate import Estimate, ScalarEstimate, require_convergence
from qframe.core.types import EPS, Array
from qframe.distributions.vector import LawLike, Multivariate
from qframe.estimators.mean_check import check_means
from qframe.estimators.sampler import VALUE_ROUNDING, Sampler
from qframe.estimators.sampling import Sampling, interval_excess, stopping_tolerance
from qframe.estimators.statistics import STOPPING_MARGIN, cross_fitted, half_width, rule_of_three
from qframe.integrators.base import one_trade
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import PayoffLike
from qframe.payoffs.evaluation import evaluate

_DEFAULT_SAMPLES = 100_000
# The first samples are kept in memory, in folds, to fit the controls' coefficients.
_PILOT_SAMPLES, _FOLDS = 2**14, 8
# Enough work for a task to outweigh the cost of sending it to a worker.
_BLOCKS_PER_TASK = 16
# The relative rounding of the mean.
_ROUNDING = 8 * EPS

# A run to a tolerance draws a little more than its variance calls for, so as to stop next time,
# and grows by a limited factor, since an early variance is rough.
_OVERSHOOT, _MAX_GROWTH = 1.1, 64
# Growing by _OVERSHOOT each time, it passes any max_samples within this many rounds.
_MAX_ROUNDS = 200
# From this many samples on, it gives up if even its limit would leave a 95% half-width of more
# than this many times the tolerance.
_GIVE_UP_SAMPLES, _GIVE_UP_FACTOR = 2**20, 2


@final
@attrs.frozen(eq=False)
class MonteCarlo(Sampling):
    """The mean over independent samples, in constant memory.

    Control coefficients are cross-fitted on the first samples, so they add no bias. A seed gives
    the same bits for any number of workers.

    Attributes:
        samples: How many to draw. With neither this nor `tol`, 100,000.
        controls: Control variates, used together.
        tol: Without `samples`, draw until the true error is within it with 99% confidence,
            and a region as rare as the payoff's `resolution` would have shown.
        max_samples: The limit of such a run.
        seed: Any whole number from 0.
        workers: Threads; by default one a core. The payoff is called from all of them.
        executor: Runs the blocks instead of threads, for instance on a cluster.
    """

    def estimate(self, payoff: PayoffLike, law: LawLike) -> Estimate:
        sampler = Sampler.build(*one_trade(self, payoff, law), self.controls, self.tol)
        tol = stopping_tolerance(self)
        if tol is None:
            wanted = self.samples or _DEFAULT_SAMPLES
        else:
            wanted = min(max(_PILOT_SAMPLES, sampler.least_samples), self.max_samples)

        pilot, sums = _run_pilot(sampler, self.seed, min(wanted, _PILOT_SAMPLES))
        work = functools.partial(_run_task, sampler, self.seed, pilot)
        task_size, next_stream = _BLOCKS_PER_TASK * sampler.rows, 1
        for _ in range(_MAX_ROUNDS):
            # Draw up to `wanted` samples.
            starts = range(int(sums[0]), wanted, task_size)
            tasks = enumerate((min(task_size, wanted - start) for start in starts), next_stream)
            sums = sum(ordered_map(work, tasks, self.workers, self.executor), sums)
            next_stream += len(starts)
            estimate = _summary(sampler, pilot, sums, self)

            # Stop, or choose the next total. The interval falls as 1 / √samples.
            if tol is None or wanted >= self.max_samples:
                break
            excess = interval_excess(estimate, tol)
            excess_at_limit = excess * math.sqrt(wanted / self.max_samples)
            out_of_reach = excess_at_limit > _GIVE_UP_FACTOR * STOPPING_MARGIN
            if excess <= 1 or (wanted >= _GIVE_UP_SAMPLES and out_of_reach):
                break
            growth = min(_OVERSHOOT * excess * excess, _MAX_GROWTH)
            wanted = min(math.ceil(wanted * growth), self.max_samples)
        return require_convergence(
            estimate, self.tol, "Ask for a larger tol, or use the default method."
        )


class _Pilot(NamedTuple):
    """What the first samples fix for the rest of a run.

    Attributes:
        beta: The controls' coefficients. A residual is `payoff - beta @ controls`.
        residual_mean: With `payoff_mean`, the centres about which powers are summed.
        unit: The payoff's range. Powers are taken in this unit, so that they cannot overflow.
        check_evaluations: Those spent on checking the controls' means.
    """

    samples: int
    beta: Array
    residual_mean: float
    payoff_mean: float
    unit: float
    check_evaluations: int

    def power_sums(self, residuals: Array, payoffs: Array) -> Array:
        """The sums of the residuals' powers 0 to 4, then of the payoffs' powers 1 and 2."""
        r = (residuals - self.residual_mean) / self.unit
        f = (payoffs - self.payoff_mean) / self.unit
        square = r * r
        higher = (square * r).sum(), (square * square).sum()
        return np.array([len(r), r.sum(), square.sum(), *higher, f.sum(), (f * f).sum()])


def _run_pilot(sampler: Sampler, seed: int, samples: int) -> tuple[_Pilot, Array]:
    """Draw the first samples and fit the controls to them. Also return their power sums."""
    columns = np.concatenate(list(_blocks(sampler, seed, 0, samples)), axis=1)
    folds, beta = cross_fitted(np.array_split(columns, min(_FOLDS, samples), axis=1))
    check_evaluations = check_means(sampler, columns[1:], beta, samples)
    residuals, payoffs = np.concatenate(folds), columns[0]
    unit = float(np.ptp(payoffs)) or 1.0
    pilot = _Pilot(samples, beta, residuals.mean(), payoffs.mean(), unit, check_evaluations)
    return pilot, pilot.power_sums(residuals, payoffs)


def _run_task(sampler: Sampler, seed: int, pilot: _Pilot, task: tuple[int, int]) -> Array:
    """The power sums of a task, which is the number of a random stream and a count of samples."""
    sums = []
    for columns in _blocks(sampler, seed, *task):
        residuals = columns[0] - pilot.beta @ columns[1:] if len(pilot.beta) else columns[0]
        sums.append(pilot.power_sums(residuals, columns[0]))
    return np.asarray(np.sum(sums, axis=0))


def _blocks(sampler: Sampler, seed: int, stream: int, samples: int) -> Iterator[Array]:
    """Yield `Sampler.columns` block by block. A stream is the same whichever worker draws it."""
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream,))))
    law, drivers, rows = sampler.law, sampler.drivers, sampler.rows
    for start in range(0, samples, rows):
        size = min(rows, samples - start)
        if sampler.controls:
            yield sampler.columns(rng.standard_normal((size, drivers)))
        else:  # Without controls no normal draws are needed, and the law may have a faster way.
            x = law.sample(size, rng)
            yield evaluate(sampler.payoff, x, isinstance(law, Multivariate))[None]


def _summary(sampler: Sampler, pilot: _Pilot, sums: Array, method: MonteCarlo) -> ScalarEstimate:
    """The estimate from the `power_sums` of all the samples so far."""
    n, unit = int(sums[0]), pilot.unit
    m1, m2, m3, m4, payoff_m1, payoff_m2 = sums[1:] / n
    variance, payoff_variance = max(m2 - m1**2, 0.0), max(payoff_m2 - payoff_m1**2, 0.0)
    variance_rounding = VALUE_ROUNDING**2 * payoff_variance
    value = float(pilot.residual_mean + unit * m1)

    if unit * math.sqrt(payoff_variance) <= _ROUNDING * abs(value):
        # The payoff was constant, but may hide a rare event.
        width = rule_of_three(n) * sampler.rare_event_size(value)
    elif variance < variance_rounding:
        # The controls matched it, but may part from it on a rare event.
        width = rule_of_three(n) * sampler.mismatch(pilot.beta, value) + VALUE_ROUNDING * unit
    else:
        third = m3 - 3 * m1 * m2 + 2 * m1**3
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        # Folds share the samples behind their coefficients, which adds to the variance.
        inflation = 1 + 2 * np.count_nonzero(pilot.beta) * pilot.samples / n**2
        standard_error = unit * math.sqrt(inflation * variance / (n - 1))
        skew, kurtosis = third / variance**1.5 / math.sqrt(n), fourth / variance**2 / n
        width = half_width(standard_error, skew, kurtosis, n - 1)

    if stopping_tolerance(method) is not None:
        width += sampler.unseen(n)

    bias = float(np.abs(pilot.beta) @ sampler.errors)
    error = width + bias + _ROUNDING * abs(value)
    reduction = payoff_variance / max(variance, variance_rounding) if payoff_variance else 1.0
    return Estimate(
        value=value,
        error=error,
        error_kind="confidence",
        evaluations=sampler.cost(n) + pilot.check_evaluations,
        method="monte_carlo",
        converged=method.tol is None or bool(error <= method.tol),
        samples=n,
        bias=bias,
        variance_reduction=float(reduction),
    ).scalar()
