"""What a caller asks of a computation."""

from concurrent.futures import Executor
from typing import Any

import attrs

from qframe.core.errors import InputError
from qframe.core.fields import Component, unchecked
from qframe.core.types import Positive, Real, Seed
from qframe.estimators.base import Estimator
from qframe.integrators.base import Integrator

Method = Integrator | Estimator


@attrs.frozen(eq=False)
class Request(Component):
    """How the caller wants an expectation computed."""

    batched = True
    tol: Positive | None = None
    method: Any = None
    seed: Seed | None = None
    executor: Executor | None = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.method is not None and not isinstance(self.method, Integrator | Estimator):
            raise InputError(
                "method must be an Integrator or an Estimator, such as Cubature(200), "
                f"got {self.method!r}."
            )

    def with_tol(self, tol: Real | None) -> "Request":
        return unchecked(Request, tol, self.method, self.seed, self.executor)
