"""The fields that the two built-in estimators share."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Annotated

import attrs

from qframe.core.estimate import ScalarEstimate
from qframe.core.fields import refusal
from qframe.core.types import Count, Positive, Spec, optional_array_like, optional_whole, whole
from qframe.estimators.base import ControlVariate, Estimator
from qframe.estimators.statistics import STOPPING_MARGIN

_MAX_SAMPLES = 10**12
Samples = Annotated[int, Spec("a whole number from 2 to 10**12", 2, _MAX_SAMPLES, integer=True)]


def _as_tuple(controls: ControlVariate | Iterable[ControlVariate]) -> tuple[ControlVariate, ...]:
    return tuple(controls) if isinstance(controls, Iterable) else (controls,)


@attrs.frozen(eq=False)
class Sampling(Estimator):
    """The fields of `MonteCarlo` and `QuasiMonteCarlo`, which describe them."""

    samples: Samples | None = attrs.field(default=None, converter=optional_whole)
    controls: tuple[ControlVariate, ...] = attrs.field(default=(), converter=_as_tuple)
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like, kw_only=True)
    max_samples: Samples = attrs.field(default=2**28, converter=whole, kw_only=True)
    workers: Count | None = attrs.field(default=None, converter=optional_whole, kw_only=True)
    executor: Executor | None = attrs.field(default=None, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        for control in self.controls:
            if not isinstance(control, ControlVariate):
                raise refusal(
                    self,
                    f"controls must be ControlVariate objects, got {control!r}. "
                    "For a function of your own, use KnownMean(function, mean).",
                )


def stopping_tolerance(method: Sampling) -> float | None:
    """The tolerance at which a run stops; `None` if its number of samples is fixed."""
    return float(method.tol) if method.samples is None and method.tol is not None else None


def interval_excess(estimate: ScalarEstimate, tol: float) -> float:
    """By what factor the confidence interval must still shrink, for a run to stop at `tol`.

    The bias of the controls' means does not shrink, so the interval gets what that leaves.
    """
    bias = estimate.bias or 0.0
    if estimate.error is None or bias >= tol:
        return math.inf
    return STOPPING_MARGIN * (estimate.error - bias) / (tol - bias)
