"""Quasi-Monte Carlo on independently scrambled Sobol sets."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, final

import attrs
import numpy as np

from qframe.core.cache import Cache
from qframe.core.estimate import Estimate, ScalarEstimate, require_convergence
from qframe.core.fields import refusal, replaced
from qframe.core.types import EPS, Array, Spec, whole
from qframe.distributions.vector import LawLike
from qframe.estimators.mean_check import check_means
from qframe.estimators.sampler import VALUE_ROUNDING, Sampler
from qframe.estimators.sampling import Sampling, interval_excess, stopping_tolerance
from qframe.estimators.statistics import cross_fitted, half_width, rule_of_three, skew_and_kurtosis
from qframe.integrators.base import one_trade
from qframe.numerics.normal_quantiles import normal_quantiles
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import PayoffLike, is_smooth

if TYPE_CHECKING:
    from scipy.stats.qmc import Sobol

_DEFAULT_SAMPLES = 2**16
# The default number of independent sets.
SETS = 8
# Sobol points are multiples of 2**-_BITS, so a set has at most 2**_BITS of them.
_BITS = 30
# Each set is summed in this many parts. A part is itself a net, so coefficients fitted to the
# parts' means aim at the error of Sobol points; those fitted to single points can add to it.
_PARTS = 32
# With fewer numbers than this in a set, threads cost more than they save.
_THREADED_VALUES = 2**13
# The rounding of the mean, relative to the mean of |payoff|.
_ROUNDING = 16 * EPS
# Controls are dropped if they multiply the variance between the sets by more than this. A smaller
# rise may be chance, with so few sets.
_MAX_VARIANCE_RISE = 2

# A run to a tolerance starts with sets of this size, and enlarges them by at most this factor.
_FIRST_SIZE = 512
_MAX_GROWTH = 16
# Heuristic: stopping at the first narrow interval favours one that is narrow by luck, so it is
# widened by this factor. test_an_interval_still_holds_after_stopping_at_a_tolerance checks it.
_STOPPING_WIDENING = 1.2
# From sets of this size on, a run gives up if it would miss by this factor even at its limit and
# at the best rate of scrambled nets, size**-1.5 (Owen, Annals of Statistics 25, 1997).
_GIVE_UP_SIZE, _GIVE_UP_FACTOR, _BEST_RATE = 2**17, 4, 1.5

# Scrambling a set and taking normal quantiles is half the work of a short run, and trades of one
# dimension and seed all draw the same points. So stretches of up to this many numbers are kept.
_MAX_KEPT_DRAWS = 2**18
SOBOL_DRAWS: Cache[Array] = Cache(2**25, lambda draws: draws.nbytes)
SOBOL_ENGINES: "Cache[Sobol]" = Cache(2**23, lambda engine: 8 * _BITS * int(engine.d))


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
            confidence, and a region as rare as the payoff's `resolution` would have shown.
        max_samples: The limit of such a run.
        seed: Any whole number from 0.
        workers: Threads; by default one a core. The payoff is called from all of them.
        executor: Runs the sets instead of threads, for instance on a cluster.
    """

    sets: Annotated[int, Spec("a whole number, 2 or more", 2, integer=True)] = attrs.field(
        default=SETS, converter=whole, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.samples is not None and not 1 <= self.samples // self.sets < 2 ** (_BITS + 1):
            raise refusal(
                self,
                f"samples must be from 1 to 2**{_BITS} times sets={self.sets}, got {self.samples}.",
            )

    def estimate(self, payoff: PayoffLike, law: LawLike) -> Estimate:
        sampler = Sampler.build(*one_trade(self, payoff, law), self.controls, self.tol)
        return require_convergence(run_sobol(self, sampler), self.tol)


def run_sobol(
    method: QuasiMonteCarlo, sampler: Sampler, least: int = 0, budget: int | None = None
) -> ScalarEstimate:
    """Run `method` on `sampler`. A missed tolerance is flagged, not raised.

    A run to a tolerance starts from `least` samples, and extends the same sets until it stops.
    It is abandoned as soon as it is seen to need more samples than `budget`.
    """
    tol, max_size = stopping_tolerance(method), _set_size(method.max_samples, method.sets)
    if tol is None:
        size = _set_size(method.samples or _DEFAULT_SAMPLES, method.sets)
    else:
        least_size = math.ceil(max(least, sampler.least_samples) / method.sets)
        size = min(max(_FIRST_SIZE, 1 << (least_size - 1).bit_length()), max_size)
    sums = np.zeros((method.sets, 1 + len(sampler.errors), 0))  # By set, column and part.
    drawn = check_evaluations = 0

    for _ in range(_BITS + 1):  # The size at least doubles each time.
        # Extend each set to `size` points, after merging its earlier parts into longer ones.
        part = max(size // _PARTS, 1)
        if drawn:
            sums = sums.reshape(*sums.shape[:2], drawn // part, -1).sum(axis=-1)
        work = functools.partial(_set_sums, sampler, method.seed, drawn, size, part)
        workers = method.workers if size * sampler.drivers > _THREADED_VALUES else 1
        new_sums = list(ordered_map(work, range(method.sets), workers, method.executor))
        sums, drawn = np.concatenate([sums, new_sums], axis=-1), size

        # Fit the controls, and form the interval.
        part_means = sums / part
        residuals, beta = cross_fitted(list(part_means))
        if beta.any():
            deviations = np.concatenate(part_means[:, 1:], axis=1)
            check_evaluations += check_means(sampler, deviations, beta, method.sets * size)
        estimate = _summary(method, sampler, part_means[:, 0], np.array(residuals), beta, size)

        # Stop, or choose the next size.
        if tol is None:
            break
        excess = interval_excess(estimate, tol)
        if excess <= 1:
            estimate = _widened(estimate, _STOPPING_WIDENING)
            break
        out_of_reach = excess > _GIVE_UP_FACTOR * (max_size / size) ** _BEST_RATE
        if size >= max_size or (size >= _GIVE_UP_SIZE and out_of_reach):
            break
        # The error seldom falls faster than 1 / size, so it needs `excess` times the points.
        if budget is not None and excess * method.sets * size > budget:
            estimate = replaced(estimate, converged=False)
            break
        size = min(size * 2 ** math.ceil(math.log2(min(excess, _MAX_GROWTH))), max_size)
    return replaced(estimate, evaluations=estimate.evaluations + check_evaluations)


def _set_size(samples: int, sets: int) -> int:
    """The points of each set: the largest power of two that fits in `samples`, and at least 1."""
    exponent = max(samples // sets, 1).bit_length() - 1
    return 1 << min(exponent, _BITS)


def _widened(estimate: ScalarEstimate, factor: float) -> ScalarEstimate:
    """`estimate` with the statistical part of its error multiplied by `factor`."""
    assert estimate.error is not None
    bias = estimate.bias or 0.0
    return replaced(estimate, error=factor * (estimate.error - bias) + bias)


def _summary(
    method: QuasiMonteCarlo,
    sampler: Sampler,
    plain: Array,
    residuals: Array,
    beta: Array,
    size: int,
) -> ScalarEstimate:
    """The estimate from sets of `size` points.

    `plain` holds the payoff's mean on each set and part, and `residuals` the same after taking off
    the controls with the coefficients `beta`.
    """
    sets, samples, plain_means = method.sets, method.sets * size, plain.mean(axis=1)
    if beta.any() and residuals.mean(axis=1).var() > _MAX_VARIANCE_RISE * plain_means.var():
        residuals, beta = plain, 0 * beta
    set_means = residuals.mean(axis=1)
    value, deviation = float(set_means.mean()), float(set_means.std(ddof=1))
    rounding = _ROUNDING * float(np.abs(plain).mean())

    # A payoff that looks constant may hide a rare event. Long parts that agree are believed, unless
    # they are all 0.
    all_zero = np.ptp(plain) == 0 and value == 0
    if all_zero or (np.ptp(plain) <= rounding and size <= _FIRST_SIZE):
        width = rule_of_three(samples) * sampler.step_height()
    else:
        width = half_width(deviation / math.sqrt(sets), *skew_and_kurtosis(residuals), sets - 1)
        # Under a step function, sets tie although each is off by up to a point's weight.
        ties = np.count_nonzero(np.diff(np.sort(plain_means)) <= rounding)
        if ties > 1 and not (sampler.payoff.verified and is_smooth(sampler.payoff)):
            width = max(width, rule_of_three(samples) * sampler.step_height())
    # Controls that matched the payoff on every part may still part from it on a rare event.
    if beta.any() and np.ptp(residuals) <= VALUE_ROUNDING * np.abs(plain).mean():
        width += rule_of_three(samples) * sampler.mismatch(beta, value)

    if stopping_tolerance(method) is not None:
        width += sampler.unseen(samples)

    bias = float(np.abs(beta) @ sampler.errors)
    error = width + bias + rounding
    reduction = plain_means.var(ddof=1) / max(deviation, rounding) ** 2 if beta.any() else 1
    return Estimate(
        value=value,
        error=error,
        error_kind="confidence",
        evaluations=sampler.cost(samples),
        method="quasi_monte_carlo",
        converged=method.tol is None or bool(error <= method.tol),
        samples=samples,
        bias=bias,
        variance_reduction=float(reduction),
    ).scalar()


def sobol_blocks(
    dimension: int, seed: int, index: int, start: int, stop: int, rows: int
) -> Iterator[Array]:
    """Points `start` to `stop` of the scrambled set `index`, as normal draws, `rows` at a time."""
    stretch = dimension, seed, index, start, stop
    if not 0 < dimension * (stop - start) <= _MAX_KEPT_DRAWS:
        yield from _new_blocks(*stretch, rows)
        return
    draws = SOBOL_DRAWS.get(stretch, lambda: next(_new_blocks(*stretch, stop - start)))
    for first in range(0, len(draws), rows):
        yield draws[first : first + rows].copy()  # A payoff may write into its argument.


def _new_blocks(
    dimension: int, seed: int, index: int, start: int, stop: int, rows: int
) -> Iterator[Array]:
    from scipy.stats import qmc  # Keeps `import qframe` light.

    def scrambled() -> qmc.Sobol:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        return qmc.Sobol(dimension, bits=_BITS, rng=rng)

    kept = SOBOL_ENGINES.get((dimension, seed, index), scrambled)
    # Its generators are slow to copy, and have done their work once the set is scrambled.
    shared = {id(x): x for x in vars(kept).values() if isinstance(x, np.random.Generator)}
    engine = copy.deepcopy(kept, shared)
    if start:
        engine.fast_forward(start)
    for first in range(start, stop, rows):
        # A coordinate may be 0, which has no normal quantile: move it to the middle of its cell.
        uniforms = engine.random(min(rows, stop - first))
        uniforms += 2.0 ** -(_BITS + 1)
        yield normal_quantiles(uniforms)


def set_means(sampler: Sampler, samples: int, seed: int) -> Array:
    """The payoff's mean on each of the `SETS` sets that hold these `samples`."""
    size = _set_size(samples, SETS)
    work = functools.partial(_set_sums, sampler, seed, 0, size, size)
    workers = None if size * sampler.drivers > _THREADED_VALUES else 1
    return np.array([sums[0, 0] / size for sums in ordered_map(work, range(SETS), workers)])


def _set_sums(sampler: Sampler, seed: int, start: int, stop: int, part: int, index: int) -> Array:
    """For points `start` to `stop` of set `index`: each column's sum over each `part` points."""
    rows, sums = sampler.rows, np.zeros((1 + len(sampler.errors), (stop - start) // part))
    blocks = sobol_blocks(sampler.drivers, seed, index, start, stop, rows)
    for first, z in zip(range(start, stop, rows), blocks, strict=True):
        run_starts = np.arange(first, first + len(z), min(part, rows))
        run_sums = np.add.reduceat(sampler.columns(z), run_starts - first, axis=1)
        np.add.at(sums.T, (run_starts - start) // part, run_sums.T)
    return sums
