"""Evaluates a payoff and its controls on normal draws."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.vector import Multivariate, drivers_of
from qframe.estimators.base import Controls, ControlVariate
from qframe.numerics.threads import product
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors

# Of the tolerance. The bias falls as N**-2 at a cost N, and the interval as M**-0.5 at a cost M,
# so the paper's split gives the bias a small share.
_BIAS_SHARE = 0.05


def points(law: Distribution, z: Array) -> Array:
    """The law's points for normal draws of shape `(n, m)`."""
    return law.from_normal(z if isinstance(law, Multivariate) else z[:, 0])


def values_at(payoff: Payoff, law: Distribution, z: Array) -> Array:
    return evaluate(payoff, points(law, z), isinstance(law, Multivariate))


@attrs.frozen(eq=False)
class Sampler:
    """All that a worker needs. `rotation`, if any, turns the draws before they are used."""

    payoff: Payoff
    law: Distribution
    controls: tuple[Controls, ...] = ()
    rotation: Array | None = None
    vouched: tuple[bool, ...] = ()

    @classmethod
    def build(
        cls, payoff: Payoff, law: Distribution, variates: Sequence[ControlVariate], tol: Any
    ) -> "Sampler":
        found = []
        for variate in variates:
            if tol and "tol" in field_types(type(variate)) and getattr(variate, "tol", 0) is None:
                variate = attrs.evolve(variate, tol=_BIAS_SHARE * tol / len(variates))  # type: ignore[misc]
            found.append(variate.controls(payoff, law))
        return cls(payoff, law, tuple(found), vouched=tuple(v._vouched for v in variates))

    @property
    def drivers(self) -> int:
        return len(drivers_of(self.law))

    @property
    def errors(self) -> Array:
        """The errors of the controls' means, one a control."""
        return np.concatenate([np.empty(0), *(c.errors for c in self.controls)])

    @property
    def doubts(self) -> Array:
        """How far a control's sample may stray from its mean, beyond chance, and be believed.

        A mean that qframe computed is believed even where heavy tails keep the sample from it.
        """
        pairs = zip(self.controls, self.vouched or [True] * len(self.controls), strict=True)
        return np.concatenate([[], *(c.errors + (np.inf if sure else 0) for c, sure in pairs)])

    @property
    def rows(self) -> int:
        """A power of two of points that keeps a block in the processor's cache."""
        return max(256, 2**17 >> (self.drivers + len(self.errors) // 2).bit_length())

    def cost(self, samples: int) -> int:
        """Payoff evaluations for this many samples."""
        extra = (c.evaluations + samples * c.evaluations_per_sample for c in self.controls)
        return samples + sum(extra)

    def columns(self, z: Array) -> Array:
        """The payoff, then each control less its mean: one row each, and one column a draw."""
        if self.rotation is not None:
            z = product(self.rotation.T, z.T).T
        x = points(self.law, z)
        rows = [evaluate(self.payoff, x, isinstance(self.law, Multivariate))[None]]
        for control in self.controls:
            values = np.asarray(control.function(x, z), float)
            if values.shape not in ((len(z), len(control.means)), (len(z) * len(control.means),)):
                raise InputError(
                    f"A control with {len(control.means)} means must return shape "
                    f"{(len(z), len(control.means))}, got {values.shape}."
                )
            if not np.isfinite(values).all():
                raise InputError("A control variate returned a value that is not finite.")
            rows.append(values.reshape(len(z), -1).T - control.means[:, None])
        return np.concatenate(rows) if len(rows) > 1 else rows[0]

    def unseen(self, level: float) -> float:
        """For a payoff that was `level` on all the sample: how far off it is on wider draws."""
        z = np.random.default_rng(0).standard_normal((4096, self.drivers))
        for widening in (1.5, 2.0, 3.0, 5.0):
            with np.errstate(all="ignore"):
                x = points(self.law, widening * z)
            values = evaluate_with_errors(self.payoff, x, isinstance(self.law, Multivariate))[0]
            gaps = np.abs(values - level)
            gaps = gaps[np.isfinite(gaps) & (gaps > 1e-12 * abs(level))]
            if len(gaps) >= 8:
                return float(gaps.mean())
        return abs(level) or 1.0
