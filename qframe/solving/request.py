"""What a caller asks of a computation."""

from concurrent.futures import Executor
from typing import TypeAlias

import attrs

from qframe.core.errors import InputError
from qframe.core.fields import Component, unchecked
from qframe.core.types import Floats, Positive, Seed, optional_array_like, optional_whole
from qframe.engines.induction import Engine
from qframe.estimators.base import Estimator
from qframe.integrators.base import Integrator

Method: TypeAlias = Integrator | Estimator | Engine


@attrs.frozen(eq=False)
class Request(Component):
    """How the caller wants an expectation computed.

    Attributes:
        shared_samples: For one entry of a function's value: how many samples the default should
            try on the points that all the entries share, before it tunes the draws to this one.
    """

    batched = True
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)
    method: Method | None = None
    seed: Seed | None = attrs.field(default=None, converter=optional_whole)
    executor: Executor | None = None
    shared_samples: int = 0

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.method is not None and not isinstance(self.method, Method):
            raise InputError(
                "method must be an Integrator, an Estimator or an Engine, such as Cubature(200), "
                f"got {self.method!r}."
            )

    @property
    def goal(self) -> Floats | None:
        """The tolerance to meet: the caller's, or else the method's own."""
        return getattr(self.method, "tol", None) if self.tol is None else self.tol

    def with_tol(self, tol: Floats | None) -> "Request":
        return unchecked(Request, tol, self.method, self.seed, self.executor, self.shared_samples)
