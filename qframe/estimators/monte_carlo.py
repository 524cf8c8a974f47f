"""Monte Carlo on independent samples."""

import functools
import math
from typing import final

import attrs
import numpy as np

from qframe.core.estimate import Estimate, require_convergence
from qframe.core.types import EPS, Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate
from qframe.estimators.sampler import Sampler
from qframe.estimators.sampling import Sampling
from qframe.estimators.statistics import MARGIN, cross_fitted, half_width
from qframe.integrators.base import one_trade
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate

_FIRST = 2**14
_BLOCKS_A_TASK = 16


@final
@attrs.frozen(eq=False)
class MonteCarlo(Sampling):
    """The mean over independent samples, in constant memory.

    Control coefficients are cross-fitted on the first samples, so they add no bias. A seed gives
    the same bits for any number of workers.

    Attributes:
        samples: How many to draw. With neither this nor `tol`, 100,000.
        controls: Control variates, used together.
        tol: Without `samples`, draw until the true error is within it with 99% confidence.
        max_samples: The limit of such a run.
        seed: Any whole number from 0.
        workers: Threads; by default one a core. The payoff is called from all of them.
        executor: Runs the blocks instead of threads, for instance on a cluster.
    """

    def estimate(self, payoff: Payoff, law: Distribution) -> Estimate:
        sampler = Sampler.build(*one_trade(self, payoff, law), self.controls, self.tol)
        wanted = _FIRST if self._open_ended else self.samples or 100_000
        first = min(wanted, self.max_samples if self._open_ended else wanted, _FIRST)
        columns = np.concatenate(list(_blocks(sampler, self.seed, 0, first)), axis=1)
        folds, beta = cross_fitted(np.array_split(columns, min(8, first), axis=1), sampler.doubts)
        residuals = np.concatenate(folds)
        # Sums of powers are taken about the first mean, and in units that keep them in range.
        frame = np.array([residuals.mean(), columns[0].mean(), np.ptp(columns[0]) or 1.0])
        sums, task = _power_sums(residuals, columns[0], frame), 1
        work = functools.partial(_task, sampler, self.seed, beta, frame)
        size = _BLOCKS_A_TASK * sampler.rows
        while True:
            starts = range(int(sums[0]), wanted, size)
            tasks = ((task + k, min(size, wanted - start)) for k, start in enumerate(starts))
            sums = sum(ordered_map(work, tasks, self.workers, self.executor), sums)
            task += len(starts)
            estimate = self._summary(sampler, sums, frame, beta, first)
            if not self._open_ended:
                break
            room = self.tol - estimate.bias
            growth = (MARGIN * (estimate.error - estimate.bias) / room) ** 2 if room > 0 else np.inf
            hopeless = wanted >= 2**20 and growth * wanted > 4 * MARGIN**2 * self.max_samples
            if growth <= 1 or wanted >= self.max_samples or hopeless:
                break
            wanted = min(math.ceil(wanted * min(1.1 * growth, 64)), self.max_samples)
        return require_convergence(
            estimate, self.tol, "Ask for a larger tol, or use the default method."
        )

    def _summary(
        self, sampler: Sampler, sums: Array, frame: Array, beta: Array, fitted: int
    ) -> Estimate:
        n, unit = int(sums[0]), float(frame[2])
        m1, m2, m3, m4, plain1, plain2 = sums[1:] / n
        variance, plain = max(m2 - m1**2, 0.0), max(plain2 - plain1**2, 0.0)
        value = float(frame[0] + unit * m1)
        if unit * math.sqrt(plain) <= 8 * EPS * abs(value):
            # The rule of three: what n samples all missed has a chance below 3 / n.
            width = 3 / n * sampler.unseen(value)
        elif variance < 1e-24 * plain:
            width = 3 / n * _mismatch(sampler, beta, value) + 1e-12 * unit
        else:
            third = m3 - 3 * m1 * m2 + 2 * m1**3
            fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
            # Folds share the samples behind their coefficients, which adds to the variance.
            shared = 1 + 2 * np.count_nonzero(beta) * fitted / n**2
            error = unit * math.sqrt(shared * variance / (n - 1))
            skew, peak = third / variance**1.5 / math.sqrt(n), fourth / variance**2 / n
            width = half_width(error, skew, peak, n - 1)
        bias = float(np.abs(beta) @ sampler.errors)
        error = width + bias + 8 * EPS * abs(value)
        reduction = float(plain / max(variance, 1e-24 * plain)) if plain else 1.0
        return Estimate(
            value, error, "confidence", sampler.cost(n), "monte_carlo",
            self.tol is None or bool(error <= self.tol), samples=n, bias=bias,
            variance_reduction=reduction,
        )  # fmt: skip


def _mismatch(sampler: Sampler, beta: Array, value: float) -> float:
    """For controls that matched the payoff on all the sample: how far off they are elsewhere."""
    z = 2 * np.random.default_rng(0).standard_normal((4096, sampler.drivers))
    columns = sampler.columns(z)
    gaps = np.abs(columns[0] - beta @ columns[1:] - value)
    gaps = gaps[gaps > 1e-9 * (np.abs(columns[0]) + np.abs(columns[0]).mean())]
    return float(gaps.mean()) if len(gaps) else 0.0


def _blocks(sampler: Sampler, seed: int, task: int, count: int) -> "map[Array]":
    """The columns of a task's samples. Each task has its own stream, whoever runs it."""
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(task,))))
    law, drivers, rows = sampler.law, sampler.drivers, sampler.rows

    def block(start: int) -> Array:
        size = min(rows, count - start)
        if sampler.controls:
            return sampler.columns(rng.standard_normal((size, drivers)))
        return evaluate(sampler.payoff, law.sample(size, rng), isinstance(law, Multivariate))[None]

    return map(block, range(0, count, rows))


def _power_sums(residuals: Array, plain: Array, frame: Array) -> Array:
    r, f = (residuals - frame[0]) / frame[2], (plain - frame[1]) / frame[2]
    square = r * r
    higher = (square * r).sum(), (square * square).sum()
    return np.array([len(r), r.sum(), square.sum(), *higher, f.sum(), (f * f).sum()])


def _task(sampler: Sampler, seed: int, beta: Array, frame: Array, task: tuple[int, int]) -> Array:
    sums = [
        _power_sums(columns[0] - beta @ columns[1:] if len(beta) else columns[0], columns[0], frame)
        for columns in _blocks(sampler, seed, *task)
    ]
    return np.asarray(np.sum(sums, axis=0))
