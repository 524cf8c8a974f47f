"""Runs a method object with the caller's settings, and checks what comes back."""

from collections.abc import Callable
from typing import TypeVar

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.errors import QFrameError
from qframe.core.estimate import ConvergenceError, Estimate, reshaped
from qframe.core.fields import changed
from qframe.core.types import Floats
from qframe.solving.request import Method, Request

M = TypeVar("M", bound=Method)

# Dividing a tolerance by the discount and multiplying the error back may round it up by this share.
_ROUNDING = 1e-12


def with_settings(method: M, request: Request, tol: Floats | None) -> M:
    """`method`, with `tol` and the request's other settings in those of its fields so named."""
    offered = {"tol": tol, "seed": request.seed, "executor": request.executor}
    fields = field_types(type(method))
    settings = {name: x for name, x in offered.items() if x is not None and name in fields}
    return changed(method, **settings) if settings else method


def run_chosen(
    method: M, run: Callable[[M], Estimate], request: Request, discount: Floats = 1.0
) -> Estimate:
    """`run(method)`, with the request's settings in those of its fields that are so named.

    Args:
        discount: What the result will be multiplied by, which the tolerance allows for.
    """
    tol = None if request.goal is None else request.goal / discount
    try:
        estimate = run(with_settings(method, request, tol))
    except ConvergenceError as error:
        if error.estimate is None:
            raise
        estimate = error.estimate
    if not isinstance(estimate, Estimate) or not np.isfinite(estimate.value).all():
        raise QFrameError(f"{type(method).__name__} returned {estimate!r}, not a finite Estimate.")
    if tol is not None:
        within = estimate.error is not None and estimate.error <= tol * (1 + _ROUNDING)
        estimate = attrs.evolve(estimate, converged=estimate.converged & within)
    shape = np.broadcast_shapes(np.shape(estimate.value), np.shape(estimate.converged))
    return reshaped(estimate, shape)
