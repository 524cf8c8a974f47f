"""Quasi-Monte Carlo on independently scrambled Sobol sets."""

import functools
import math
from typing import Annotated, final

import attrs
import numpy as np
from scipy.special import ndtri

from qframe.core.estimate import Estimate, require_convergence
from qframe.core.fields import refusal
from qframe.core.types import EPS, Array, Spec
from qframe.distributions.base import Distribution
from qframe.estimators.sampler import Sampler
from qframe.estimators.sampling import Sampling
from qframe.estimators.statistics import MARGIN, cross_fitted, half_width, shape_of
from qframe.integrators.base import one_trade
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import Payoff

# Each set is summed in this many parts. A part is itself a net, so coefficients fitted to the
# parts' means aim at the error of Sobol points; those fitted to single points can add to it.
_PARTS = 32
_FIRST = 512
_BITS = 30
_STOPPING = 1.2


@final
@attrs.frozen(eq=False)
class QuasiMonteCarlo(Sampling):
    """The mean over `sets` independently scrambled Sobol sets, whose spread gives the interval.

    Controls are used only if they help. A seed gives the same bits for any number of workers.

    Attributes:
        samples: The total, rounded down so that each set has a power of two. With neither this
            nor `tol`, 65,536.
        controls: Control variates, used together.
        sets: More give a steadier interval, and fewer a smaller error.
        tol: Without `samples`, enlarge the sets until the true error is within it with 99%
            confidence.
        max_samples: The limit of such a run.
        seed: Any whole number from 0.
        workers: Threads; by default one a core. The payoff is called from all of them.
        executor: Runs the sets instead of threads, for instance on a cluster.
    """

    sets: Annotated[int, Spec("a whole number, 2 or more", 2, integer=True)] = attrs.field(
        default=8, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.samples is not None and not 1 <= self.samples // self.sets < 2 ** (_BITS + 1):
            raise refusal(
                self,
                f"samples must be from 1 to 2**{_BITS} times sets={self.sets}, got {self.samples}.",
            )

    def estimate(self, payoff: Payoff, law: Distribution) -> Estimate:
        sampler = Sampler.build(*one_trade(self, payoff, law), self.controls, self.tol)
        return require_convergence(run_sobol(self, sampler), self.tol)


def run_sobol(method: QuasiMonteCarlo, sampler: Sampler, least: int = 0) -> Estimate:
    def per_set(total: int) -> int:
        return min(1 << max(total // method.sets, 1).bit_length() - 1, 2**_BITS)

    limit = per_set(method.max_samples)
    size = (
        min(max(_FIRST, per_set(least)), limit)
        if method._open_ended
        else per_set(method.samples or 2**16)
    )
    sums, done = np.zeros((method.sets, 1 + len(sampler.errors), 0)), 0
    while True:
        part = max(size // _PARTS, 1)
        if done:
            sums = sums.reshape(*sums.shape[:2], done // part, -1).sum(axis=-1)
        work = functools.partial(_set_sums, sampler, method.seed, done, size, part)
        # On small sets, threads cost more than they save.
        workers = method.workers if size * sampler.drivers > 2**13 else 1
        new = list(ordered_map(work, range(method.sets), workers, method.executor))
        sums, done = np.concatenate([sums, new], axis=-1), size
        estimate = _summary(method, sampler, sums / part, size)
        if not method._open_ended:
            return estimate
        room = method.tol - estimate.bias
        growth = MARGIN * (estimate.error - estimate.bias) / room if room > 0 else np.inf
        hopeless = size >= 2**17 and growth > 4 * (limit / size) ** 1.5
        if growth <= 1:
            # Stopping at the first narrow interval favours one that is narrow by luck.
            width = _STOPPING * (estimate.error - estimate.bias)
            return attrs.evolve(estimate, error=width + estimate.bias)
        if size >= limit or hopeless:
            return estimate
        # The error falls as 1 / size at best, so this seldom overshoots.
        size = min(size << min(math.ceil(math.log2(min(growth, 16))), 4), limit)


def _summary(method: QuasiMonteCarlo, sampler: Sampler, parts: Array, size: int) -> Estimate:
    """`parts` holds the mean of each set, column and part."""
    plain, n = parts[:, 0], method.sets * size
    folds, beta = cross_fitted(list(parts), sampler.doubts)
    residuals = np.array(folds)
    if beta.any() and residuals.mean(axis=1).var() > 2 * plain.mean(axis=1).var():
        residuals, beta = plain, 0 * beta
    means = residuals.mean(axis=1)
    value, spread = float(means.mean()), float(means.std(ddof=1))
    rounding = 16 * EPS * float(np.abs(plain).mean())
    if (np.ptp(plain) <= rounding and size <= _PARTS * 2**4) or np.ptp(plain) == 0 == value:
        # The rule of three: what n samples all missed has a chance below 3 / n.
        width = 3 / n * _step_size(sampler)
    else:
        width = half_width(spread / math.sqrt(method.sets), *shape_of(residuals), method.sets - 1)
        # Under a step function, sets tie although each is off by up to a point's weight.
        ties = int(np.sum(np.diff(np.sort(plain.mean(axis=1))) <= rounding))
        if ties > 1:
            width = max(width, 3 / n * _step_size(sampler))
    bias = float(np.abs(beta) @ sampler.errors)
    error = width + bias + rounding
    reduction = plain.mean(axis=1).var(ddof=1) / max(spread, rounding) ** 2 if beta.any() else 1
    return Estimate(
        value, error, "confidence", sampler.cost(n), "quasi_monte_carlo",
        method.tol is None or bool(error <= method.tol), samples=n, bias=bias,
        variance_reduction=float(reduction),
    )  # fmt: skip


def _step_size(sampler: Sampler) -> float:
    """How far apart the values of a payoff are, where its sets show too little to tell."""
    z = np.random.default_rng(0).standard_normal((1024, sampler.drivers))
    values = attrs.evolve(sampler, controls=(), vouched=()).columns(z)[0]
    spread = float(np.ptp(values))
    return spread if spread > 1e-12 * abs(values[0]) else sampler.unseen(float(values[0]))


def _set_sums(sampler: Sampler, seed: int, start: int, stop: int, part: int, which: int) -> Array:
    """The sum of each column over each run of `part` points of one set."""
    from scipy.stats import qmc

    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(which,)))
    engine = qmc.Sobol(sampler.drivers, bits=_BITS, rng=rng)
    if start:
        engine.fast_forward(start)
    rows, sums = sampler.rows, np.zeros((1 + len(sampler.errors), (stop - start) // part))
    for at in range(start, stop, rows):
        # The points are multiples of 2**-BITS, and may be 0: move them to the middle of their cell.
        z = engine.random(min(rows, stop - at))
        z += 2.0 ** -(_BITS + 1)
        columns = sampler.columns(ndtri(z, out=z))
        cuts = np.arange(at, at + len(z), min(part, rows, _FIRST))
        np.add.at(sums.T, (cuts - start) // part, np.add.reduceat(columns, cuts - at, axis=1).T)
    return sums
