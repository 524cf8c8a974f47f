"""Checks that control variates have the means that they state."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import drivers_of
from qframe.estimators.base import Controls, ControlVariate
from qframe.estimators.sampler import points
from qframe.testing.problems import Problem, problems, served
from qframe.testing.setting import Rule, Setting, agree, pickled, require

_SETS, _POINTS = 16, 2**12


def built(control: ControlVariate, setting: Setting) -> list[tuple[Problem, Controls]]:
    """The controls of each problem. Given one, only of that: a mean may hold for one law alone."""
    cases = problems(setting)
    cases = cases if setting.payoff is None or setting.law is None else cases[:1]
    return served(cases, lambda problem: control.controls(problem.payoff, problem.law))


def _values(controls: Controls, law: Distribution, seed: int) -> Array:
    from scipy.stats import qmc

    z = ndtri(qmc.Sobol(len(drivers_of(law)), rng=seed).random(_POINTS) + 2.0**-31)
    values = np.asarray(controls.function(points(law, z), z))
    values = values[:, None] if values.ndim == 1 else values
    shape = (_POINTS, controls.means.size)
    require(values.shape == shape, f"function gives shape {values.shape}, not {shape}.")
    return values


def controls_have_their_stated_means(control: ControlVariate, setting: Setting) -> None:
    for problem, controls in built(control, setting):
        sets = np.array([_values(controls, problem.law, seed) for seed in range(_SETS)])
        means = sets.mean(axis=1)
        # Sobol points are skewed by the tail that they miss, which is about one point's worth.
        noise = 6 * means.std(axis=0, ddof=1) / np.sqrt(_SETS) + sets.std(axis=(0, 1)) / _POINTS
        tol = noise + controls.errors + 1e-10 * np.abs(controls.means)
        name = f"For {problem.name}, a stated mean"
        agree(name, controls.means, "that control averages", means.mean(axis=0), tol)


def controls_survive_pickling(control: ControlVariate, setting: Setting) -> None:
    for problem, controls in built(control, setting):
        copy = pickled("What controls() returns", controls)
        got, wanted = (_values(one, problem.law, 0) for one in (copy, controls))
        agree("A value of the copy", got, "the original gives", wanted, 1e-12 * np.abs(wanted))


RULES: Sequence[Rule] = (controls_have_their_stated_means, controls_survive_pickling)
