"""Evaluates a payoff's `tail_lines`, which are functions of one draw."""

from collections.abc import Sequence

import numpy as np

from qframe.core.annotations import field_specs, field_types
from qframe.core.batch import batch_shape
from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.payoffs.base import INTEGRAL_COST, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors


def values_on_lines(lines: Sequence[Payoff], z: Array) -> Array:
    """The values by line and by draw; then by trade, if the lines are those of a flat batch."""
    if shape := batch_shape(*lines):
        z = np.broadcast_to(z[:, None], (len(z), *shape))
    elif (batch := _as_batch(lines)) is not None:
        return evaluate_with_errors(batch, np.repeat(z[:, None], len(lines), axis=1))[0].T
    return np.array([evaluate_with_errors(line, z)[0] for line in lines])


def _as_batch(lines: Sequence[Payoff]) -> Payoff | None:
    """One trade's lines as a batch, which one call values, if they differ only in numbers."""
    first, kind = lines[0], type(lines[0])
    if not first.batched or first.evaluation_cost >= INTEGRAL_COST:
        return None
    if any(type(line) is not kind for line in lines):
        return None
    fields = {name: [getattr(line, name) for line in lines] for name in field_types(kind)}
    differing = {name: v for name, v in fields.items() if any(x is not v[0] for x in v)}
    if not differing or not differing.keys() <= field_specs(kind).keys():
        return None
    if any(np.shape(x) != np.shape(v[0]) for v in differing.values() for x in v):
        return None
    return replaced(first, **{name: np.array(v) for name, v in differing.items()})
