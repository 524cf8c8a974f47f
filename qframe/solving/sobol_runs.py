"""The default's runs of Sobol points: how many they take, and what the interval allows for."""

import functools
from collections.abc import Callable
from typing import TypeAlias, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import Estimate, ScalarEstimate
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate
from qframe.estimators.automatic import stretching_helps, tuned_sampler
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo, run_sobol, set_means
from qframe.estimators.sampler import Sampler
from qframe.estimators.statistics import samples_to_see
from qframe.estimators.stretch import heavy_tail_factors, leading_axis_factors, stretched
from qframe.numerics.figure import Figure
from qframe.payoffs.base import INTEGRAL_COST, Payoff
from qframe.solving.request import Request
from qframe.solving.tails import TailScan, scan_tails

# Values a nearby problem on the points that gave an estimate, so that their difference is precise.
Repeat: TypeAlias = Callable[[Payoff, Distribution], Figure]
Solution: TypeAlias = tuple[Estimate, Repeat]

# Without a tol, a result within this many times the aim is returned, with its own error figure.
AIM_SLACK = 1000
# The samples of a run: at first, at most, and at most when no tol was asked for.
FIRST_SAMPLES, MAX_SAMPLES, MAX_SAMPLES_WITHOUT_TOL = 2**12, 2**27, 2**23
# A short run is abandoned once it is seen to need more than this many, about 0.1 s of baskets.
SHORT_RUN_SAMPLES = 2**17
# Samples times dimensions times `evaluation_cost` stay below this, which is about a minute's work.
MAX_WORK = 2**32
# The samples of a payoff whose every value is an integral.
MAX_INTEGRALS = 2**14
# Greeks difference the prices of at least this many common points.
REPEATED_SAMPLES = 2**14
# The `smoothness` of a payoff that is only Lipschitz. At or below it there may be kinks or jumps.
KINKED = 1


@final
@attrs.frozen(eq=False)
class SobolRuns:
    """The ways to sample one trade to `tol`, which is the request's or else the default aim."""

    payoff: Payoff
    law: Multivariate
    request: Request
    tol: float
    tails: TailScan

    def tuned_run(self) -> Solution:
        """Stretch the draws for a heavy tail, or rotate them and add controls, if that helps."""
        factors, probes = self._heavy_tail_stretch
        if factors is not None:
            return self._stretched_run(factors, probes)
        sampler, spent = tuned_sampler(self.payoff, self.law, self.tol)
        spent += probes
        return self._solution(self._run(sampler, self.tails), sampler, self.tails, spent)

    def shared_run(self) -> Solution | None:
        """Sample one entry of a function's value on the points of all; `None` if they fail."""
        limit = self.request.shared_samples
        needed = max(self._samples_to_reach(self.tails), samples_to_see(self.payoff.resolution))
        if 2 * needed > limit:  # Sets are rounded to powers of two.
            return None
        factors, probes = self._heavy_tail_stretch
        if factors is not None:
            return None
        sampler = Sampler(self.payoff, self.law)
        estimate = self._run(sampler, self.tails, limit=limit)
        solution = self._solution(estimate, sampler, self.tails, probes)
        return solution if solution[0].converged else None

    def short_run(self) -> Solution | None:
        """Sample the payoff on its own axes; `None` if that would take long."""
        if self._samples_to_reach(self.tails) > SHORT_RUN_SAMPLES:
            return None
        sampler = Sampler(self.payoff, self.law)
        estimate = self._run(sampler, self.tails, SHORT_RUN_SAMPLES)
        return self._solution(estimate, sampler, self.tails) if estimate.converged else None

    def long_run(self) -> Solution:
        """Stretch the draws if the error comes from the tails; else tune them to any kinks."""
        factors = leading_axis_factors(self.law)
        helps, spent = stretching_helps(self.payoff, self.law, factors)
        if helps:
            return self._stretched_run(factors, spent)
        if self._has_kinks:
            return self.tuned_run()
        sampler = Sampler(self.payoff, self.law)
        return self._solution(self._run(sampler, self.tails), sampler, self.tails, spent)

    def _stretched_run(self, factors: Array, spent: int) -> Solution:
        payoff, draws = stretched(self.payoff, self.law, factors)
        sampler, tails = Sampler(payoff, draws), scan_tails(payoff, draws)
        return self._solution(self._run(sampler, tails), sampler, tails, spent, factors)

    @functools.cached_property
    def _heavy_tail_stretch(self) -> tuple[Array | None, int]:
        """The factors, if there is a heavy tail and a trial favours them, and the evaluations."""
        factors, probes = heavy_tail_factors(self.payoff, self.law)
        if factors.max() == 1:
            return None, probes
        factors = np.maximum(factors, leading_axis_factors(self.law))
        try:
            helps, spent = stretching_helps(self.payoff, self.law, factors)
        except InputError:  # The payoff is not finite somewhere that only stretched draws reach.
            return None, probes
        return factors if helps else None, probes + spent

    @property
    def _has_kinks(self) -> bool:
        return self.payoff.regularity.smoothness <= KINKED

    @property
    def _max_samples(self) -> int:
        if self.payoff.evaluation_cost >= INTEGRAL_COST:
            return MAX_INTEGRALS
        affordable = int(MAX_WORK / (self.payoff.evaluation_cost * len(self.law.drivers)))
        return min(MAX_SAMPLES_WITHOUT_TOL if self.request.tol is None else MAX_SAMPLES, affordable)

    def _samples_to_reach(self, tails: TailScan) -> int:
        """The fewest samples that leave at most half the tolerance in the tails that they miss."""
        samples = FIRST_SAMPLES
        while samples < self._max_samples and tails.missed_by(samples) > self.tol / 2:
            samples *= 2
        return samples

    def _run(
        self, sampler: Sampler, tails: TailScan, budget: int | None = None, limit: int = MAX_SAMPLES
    ) -> ScalarEstimate:
        least = self._samples_to_reach(tails)
        if self._has_kinks:  # Even if it is verified, it cannot declare where they are.
            least = max(least, samples_to_see(self.payoff.resolution))
        method = QuasiMonteCarlo(
            tol=self.tol,
            seed=self.request.seed or 0,
            executor=self.request.executor,
            max_samples=min(self._max_samples // sampler.strata, limit),
        )
        return run_sobol(method, sampler, least, budget)

    def _solution(
        self,
        estimate: ScalarEstimate,
        sampler: Sampler,
        tails: TailScan,
        spent: int = 0,
        stretch: Array | None = None,
    ) -> Solution:
        """Allow for the tails that the run missed, and count the evaluations `spent` before it."""
        assert estimate.error is not None
        samples = estimate.samples or 0
        error = max(estimate.error, tails.missed_by(samples))
        final = attrs.evolve(
            estimate,
            error=error,
            converged=error <= (AIM_SLACK if self.request.tol is None else 1) * self.tol,
            evaluations=spent + estimate.evaluations + tails.evaluations,
        )
        repeated, seed = max(samples, REPEATED_SAMPLES), self.request.seed or 0

        def repeat(payoff: Payoff, law: Distribution) -> Figure:
            payoff, law = (payoff, law) if stretch is None else stretched(payoff, law, stretch)
            nearby = Sampler(payoff, law, rotation=sampler.rotation, strata=sampler.strata)
            return Figure.of_replicates(set_means(nearby, repeated, seed))

        return final, repeat
