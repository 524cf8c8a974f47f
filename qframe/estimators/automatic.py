"""Tunes Sobol points to a payoff by short trials: rotates them and adds controls, or stretches."""

import attrs
import numpy as np

from qframe.core.types import Array
from qframe.distributions.vector import Multivariate
from qframe.estimators.base import Controls
from qframe.estimators.controls import MainDirection, linear_controls
from qframe.estimators.direction import gradients, principal_axes
from qframe.estimators.quasi_monte_carlo import QuasiMonteCarlo, run_sobol
from qframe.estimators.sampler import Sampler
from qframe.estimators.stretch import stretched
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# The trial has a seed of its own, so it biases nothing, and its choice is the same for every seed.
_TRIAL = QuasiMonteCarlo(2**13, sets=16, seed=2**40 + 1)
# Heuristic: the gain from rotating grows with the sample, so its error in the trial is discounted.
_ROTATION_DISCOUNT = 0.7
# Likewise for stretching, which also reaches tails that the plain trial has not seen.
_STRETCH_DISCOUNT = 0.5
# The strata along the main axis. They are tried if the trial misses the tolerance by this factor.
_STRATA, _LONG_RUN = 8, 8
# A stratified sample costs `_STRATA` evaluations, so it must beat that many more Sobol points. On a
# kink in many dimensions, their error falls about as `points**-0.6`.
_STRATA_GAIN = _STRATA**0.6
# The payoff's growth is read this many deviations out, by forward differences with these steps.
_TAIL_DEVIATIONS = 4.0
_RELATIVE_STEP, _ABSOLUTE_STEP = 1e-6, 1e-12


def tuned_sampler(payoff: Payoff, law: Multivariate, tol: float) -> tuple[Sampler, int]:
    """The best of three samplers in short trials, and the evaluations that the choice cost.

    One is plain. The second rotates the draws, so that the first Sobol coordinates, which are the
    most even, run along the payoff's principal axes. Its control variates are the payoff along the
    first axis, and its linear growth at both ends of that axis. The third has `strata` on that axis
    in place of the first control.
    """
    rows, evaluations = gradients(payoff, law)
    axes = principal_axes(rows)
    along_axis = MainDirection(direction=axes[0]).controls(payoff, law)
    growth = (tails,) if (tails := _tail_growth_controls(payoff, law, axes[0])) else ()

    def trial_error(sampler: Sampler) -> float:
        nonlocal evaluations
        trial = run_sobol(_TRIAL, sampler)
        assert trial.error is not None
        evaluations += trial.evaluations
        return trial.error

    plain, rotated = Sampler(payoff, law), Sampler(payoff, law, (*growth, along_axis), axes)
    if not _ROTATION_DISCOUNT * (error := trial_error(rotated)) < trial_error(plain):
        return plain, evaluations
    if error > _LONG_RUN * tol and len(axes) > 1:
        stratified = Sampler(payoff, law, growth, axes, _STRATA)
        if _STRATA_GAIN * trial_error(stratified) < error:
            return stratified, evaluations
    return rotated, evaluations


def stretching_helps(payoff: Payoff, law: Multivariate, factors: Array) -> tuple[bool, int]:
    """Whether `stretched` draws do better in a short trial, and the evaluations that it cost."""
    plain = run_sobol(_TRIAL, Sampler(payoff, law))
    wide = run_sobol(_TRIAL, Sampler(*stretched(payoff, law, factors)))
    assert plain.error is not None
    assert wide.error is not None
    return _STRETCH_DISCOUNT * wide.error < plain.error, plain.evaluations + wide.evaluations


def _tail_growth_controls(payoff: Payoff, law: Multivariate, direction: Array) -> Controls | None:
    """The payoff's tangent planes at both ends of `direction`, which Sobol points resolve worst."""
    slopes = []
    for x in law.from_normal(np.outer([-_TAIL_DEVIATIONS, _TAIL_DEVIATIONS], direction)):
        steps = _RELATIVE_STEP * np.abs(x) + _ABSOLUTE_STEP
        values = evaluate_with_errors(payoff, np.vstack([x + np.diag(steps), x]), vector=True)[0]
        slopes.append(np.nan_to_num((values[:-1] - values[-1]) / steps, posinf=0.0, neginf=0.0))
    controls = linear_controls(law, np.array(slopes))
    return controls and attrs.evolve(controls, evaluations=2 * (law.dimension + 1))
