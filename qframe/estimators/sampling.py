"""The fields that the two built-in estimators share."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Annotated, Any

import attrs

from qframe.core.fields import refusal
from qframe.core.types import Count, Positive, Spec
from qframe.estimators.base import ControlVariate, Estimator

_MAX_SAMPLES = 10**12
Samples = Annotated[int, Spec("a whole number from 2 to 10**12", 2, _MAX_SAMPLES, integer=True)]


def _as_tuple(controls: ControlVariate | Iterable[ControlVariate]) -> tuple[Any, ...]:
    return tuple(controls) if isinstance(controls, Iterable) else (controls,)


@attrs.frozen(eq=False)
class Sampling(Estimator):
    samples: Samples | None = None
    controls: tuple[ControlVariate, ...] = attrs.field(default=(), converter=_as_tuple)
    tol: Positive | None = attrs.field(default=None, kw_only=True)
    max_samples: Samples = attrs.field(default=2**28, kw_only=True)
    workers: Count | None = attrs.field(default=None, kw_only=True)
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

    @property
    def _open_ended(self) -> bool:
        return self.samples is None and self.tol is not None
