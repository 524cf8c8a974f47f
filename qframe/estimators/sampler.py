"""Evaluates a payoff and its controls on normal draws."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.annotations import field_types
from qframe.core.errors import InputError
from qframe.core.fields import changed
from qframe.core.types import Array, Floats
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate, drivers_of
from qframe.estimators.base import Controls, ControlVariate
from qframe.estimators.statistics import rule_of_three, samples_to_see
from qframe.numerics.normal_quantiles import normal_quantiles
from qframe.numerics.threads import product
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors

# Of the tolerance. The bias falls as N**-2 at a cost N, and the interval as M**-0.5 at a cost M,
# so the paper's split gives the bias a small share.
_BIAS_SHARE = 0.05
# A block of about this many numbers stays in the processor's cache. One of fewer rows than
# _MIN_ROWS spends its time in Python.
_BLOCK_VALUES, _MIN_ROWS = 2**17, 256
# A payoff that was constant on its sample is probed on draws stretched by each factor in turn,
# until _MIN_HITS of them differ from that constant by more than rounding.
_PROBE_DRAWS = 4096
_WIDENINGS = (1.5, 2.0, 3.0, 5.0)
_MIN_HITS = 8
VALUE_ROUNDING = 1e-12
# Controls that matched the payoff on all the sample are compared with it on draws stretched by
# this factor. There, a relative difference above _MISMATCH is more than the rounding of the fit.
_MISMATCH_WIDENING = 2
_MISMATCH = 1e-9
# The draws on which the height of a step is measured.
_STEP_DRAWS = 1024


def points(law: Distribution, z: Array) -> Array:
    """The law's points for normal draws of shape `(n, m)`."""
    return law.from_normal(z if isinstance(law, Multivariate) else z[:, 0])


def values_at(payoff: Payoff, law: Distribution, z: Array) -> Array:
    """The payoff's values, all finite, for normal draws of shape `(n, m)`."""
    return evaluate(payoff, points(law, z), isinstance(law, Multivariate))


def control_values(controls: Controls, x: Array, z: Array) -> Array:
    """The controls at the points `x` of the draws `z`: one row a control, and one column a draw."""
    values, shape = np.asarray(controls.function(x, z), float), (len(z), len(controls.means))
    if values.shape not in (shape, (shape[0] * shape[1],)):
        raise InputError(
            f"A control with {shape[1]} means must return shape {shape}, got {values.shape}."
        )
    return values.reshape(shape).T


@attrs.frozen(eq=False)
class Sampler:
    """All that a worker needs.

    Attributes:
        rotation: An orthogonal matrix that is applied to the draws first. Its rows are their axes.
        strata: With a rotation, a sample is the mean of this many values along the first axis: one
            from each of as many equally likely strata. That smooths a kink across the axis.
    """

    payoff: Payoff
    law: Distribution
    controls: tuple[Controls, ...] = ()
    rotation: Array | None = None
    strata: int = 1

    @classmethod
    def build(
        cls,
        payoff: Payoff,
        law: Distribution,
        variates: Sequence[ControlVariate],
        tol: Floats | None,
    ) -> "Sampler":
        """Work out the controls. A variate whose own `tol` is `None` gets a share of `tol`."""
        controls = []
        for variate in variates:
            takes_tol = "tol" in field_types(type(variate)) and getattr(variate, "tol", 0) is None
            if takes_tol and tol is not None:
                variate = changed(variate, tol=_BIAS_SHARE * tol / len(variates))
            controls.append(variate.controls(payoff, law))
        return cls(payoff, law, tuple(controls))

    @property
    def drivers(self) -> int:
        """The number of normal draws in a sample."""
        return len(drivers_of(self.law))

    @property
    def errors(self) -> Array:
        """The errors of the controls' means, one a control."""
        return np.concatenate([np.empty(0), *(c.errors for c in self.controls)])

    @property
    def rows(self) -> int:
        """The samples in a block: a power of two."""
        width = self.drivers + len(self.errors) // 2
        return max(_MIN_ROWS, _BLOCK_VALUES >> width.bit_length())

    @property
    def least_samples(self) -> int:
        """A run to a tolerance takes at least this many, so that a hidden region would show."""
        return 0 if self.payoff.verified else samples_to_see(self.payoff.resolution)

    def unseen(self, samples: int) -> float:
        """What a run to a tolerance may have missed, if it is cut short of `least_samples`."""
        if samples >= self.least_samples:
            return 0.0
        return rule_of_three(samples) * self.step_height()

    def step_height(self) -> float:
        """How far apart the payoff's values are, as the height of a region that a sample missed."""
        z = np.random.default_rng(0).standard_normal((_STEP_DRAWS, self.drivers))
        if self.rotation is not None:
            z = z @ self.rotation
        values = values_at(self.payoff, self.law, z)
        height, level = float(np.ptp(values)), float(values[0])
        return height if height > VALUE_ROUNDING * abs(level) else self.rare_event_size(level)

    def cost(self, samples: int) -> int:
        """Payoff evaluations for this many samples."""
        samples *= self.strata
        extra = (c.evaluations + samples * c.evaluations_per_sample for c in self.controls)
        return samples + sum(extra)

    def columns(self, z: Array) -> Array:
        """The payoff, then each control less its mean: one row each, and one column a draw."""
        if self.rotation is None:
            return self._columns_at(z)
        if self.strata == 1:
            return self._columns_at(product(self.rotation.T, z.T).T)
        axis, across = self.rotation[0], product(self.rotation[1:].T, z[:, 1:].T)
        along = normal_quantiles((np.arange(self.strata)[:, None] + ndtr(z[:, 0])) / self.strata)
        each = [self._columns_at((across + axis[:, None] * t).T) for t in along]
        return np.asarray(np.mean(each, axis=0))

    def _columns_at(self, z: Array) -> Array:
        x = points(self.law, z)
        rows = [evaluate(self.payoff, x, isinstance(self.law, Multivariate))[None]]
        for controls in self.controls:
            rows.append(control_values(controls, x, z) - controls.means[:, None])
            if not np.isfinite(rows[-1]).all():
                point = x[np.isfinite(rows[-1]).all(axis=0).argmin()]
                raise InputError(
                    "A control variate returned a value that is not finite, at "
                    f"x = {np.array2string(np.asarray(point), threshold=6)}."
                )
        return np.concatenate(rows) if len(rows) > 1 else rows[0]

    def rare_event_size(self, level: float) -> float:
        """For a payoff that was `level` on all the sample: how far off it is on wider draws.

        A heuristic. If it is `level` there too, the size is taken as `|level|`, or else as 1.
        """
        z = np.random.default_rng(0).standard_normal((_PROBE_DRAWS, self.drivers))
        for widening in _WIDENINGS:
            with np.errstate(all="ignore"):
                x = points(self.law, widening * z)
            values = evaluate_with_errors(self.payoff, x, isinstance(self.law, Multivariate))[0]
            gaps = np.abs(values - level)
            gaps = gaps[np.isfinite(gaps) & (gaps > VALUE_ROUNDING * abs(level))]
            if len(gaps) >= _MIN_HITS:
                return float(gaps.mean())
        return abs(level) or 1.0

    def mismatch(self, beta: Array, value: float) -> float:
        """For controls that matched the payoff on all the sample: how far off they are elsewhere.

        On the sample, the payoff less `beta` times the controls was `value`.
        """
        z = np.random.default_rng(0).standard_normal((_PROBE_DRAWS, self.drivers))
        columns = attrs.evolve(self, strata=1).columns(_MISMATCH_WIDENING * z)
        gaps = np.abs(columns[0] - beta @ columns[1:] - value)
        gaps = gaps[gaps > _MISMATCH * (np.abs(columns[0]) + np.abs(columns[0]).mean())]
        return float(gaps.mean()) if len(gaps) else 0.0
