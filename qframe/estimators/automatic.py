"""Tunes Sobol points to a black-box payoff: turns them, and keeps the controls that help."""

from typing import final

import attrs
import numpy as np

from qframe.core.estimate import Estimate
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate
from qframe.estimators.base import Controls, Estimator
from qframe.estimators.controls import MainDirection, linear_controls
from qframe.estimators.direction import gradients, principal_axes
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo, run_sobol
from qframe.estimators.sampler import Sampler
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors


def _tail_growth(payoff: Payoff, law: Multivariate, direction: Array) -> Controls | None:
    """The payoff's linear growth at both ends of `direction`, which Sobol points resolve worst."""
    slopes = []
    for x in law.from_normal(np.outer([-4.0, 4.0], direction)):
        steps = 1e-6 * np.abs(x) + 1e-12
        values = evaluate_with_errors(payoff, np.vstack([x + np.diag(steps), x]), vector=True)[0]
        slopes.append(np.nan_to_num((values[:-1] - values[-1]) / steps, posinf=0.0, neginf=0.0))
    found = linear_controls(law, np.array(slopes))
    return found and attrs.evolve(found, evaluations=2 * law.dimension + 2)


def tuned_sampler(payoff: Payoff, law: Multivariate) -> tuple[Sampler, int]:
    """The better sampler in a short trial, and the evaluations that the choice cost.

    The trial has its own seed, so it biases nothing, and the choice is the same for every seed.
    """
    rows, spent = gradients(payoff, law)
    axes = principal_axes(rows)
    along = MainDirection(direction=axes[0]).controls(payoff, law)
    growth = _tail_growth(payoff, law, axes[0])
    samplers = [
        Sampler(payoff, law),
        Sampler(payoff, law, (growth, along) if growth else (along,), axes),
    ]
    trial = QuasiMonteCarlo(2**13, sets=16, seed=2**40 + 1)
    plain, turned = (run_sobol(trial, sampler) for sampler in samplers)
    # The gain from turning grows with the sets, so it gets the benefit of the doubt.
    return samplers[
        bool(0.7 * turned.error < plain.error)
    ], spent + plain.evaluations + turned.evaluations


@final
@attrs.frozen(eq=False)
class FixedSobol(Estimator):
    """Repeats the points of an earlier run, so that differences of prices are free of noise."""

    samples: int
    rotation: Array | None

    def estimate(self, payoff: Payoff, law: Distribution) -> Estimate:
        sampler = Sampler(payoff, law, rotation=self.rotation)
        return run_sobol(QuasiMonteCarlo(self.samples, seed=self.seed), sampler)
