"""One pass of backward induction through a frame."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import EPS, Array
from qframe.engines.frame import Frame
from qframe.engines.induction import Induction
from qframe.engines.projection import Step
from qframe.engines.rule import values_of

# A choice whose margins are below this share of the tolerance is not worth locating.
_NEGLIGIBLE = 0.02
# The price leaves a cone of meshes at most about this many times as often as it ends outside it.
_EXITS = 30
# A value that is 0 at the end of the last mesh is looked at this share of the mesh further on.
_FURTHER = np.array([[-0.25], [1.25]])
# Heuristic: a step loses this many units in the last place of the values near the spot.
_ROUNDING = 200 * EPS


class Valuation(NamedTuple):
    """Today's values, with a column for each trade.

    Attributes:
        values: At each of the frame's `probes`.
        error: What is known of their error.
        evaluations: Points at which the rule was applied.
    """

    values: Array
    error: Array
    evaluations: Array


def steps(
    induction: Induction, frame: Frame, tol: Array, doubled: frozenset[int] = frozenset()
) -> Iterator[tuple[Step, Array]]:
    """From the last date to the one after today: the step, and the values that it gives.

    For `doubled`, see `Schedule`.
    """
    assert induction.rule is not None
    last, resolution = len(frame.times) - 1, frame.resolution
    going_on = np.zeros((induction.regimes, frame.mesh(last).cells, resolution.nodes, len(tol)))
    negligible, precision = _NEGLIGIBLE * tol, resolution.precision
    for date in range(last, 0, -1):
        step = Step(induction.rule, date, frame.mesh(date), going_on, negligible, precision)
        values = step.values()
        if date in doubled:
            values += values
            values -= going_on
        yield step, values
        if date > 1:
            going_on = frame.roll_back(date, values)


def sweep(induction: Induction, frame: Frame, tol: Array, doubled: frozenset[int]) -> Valuation:
    """Today's values, with the error of rounding and of the tails that the meshes leave out."""
    assert induction.rule is not None
    evaluations, dates = 0, len(frame.times) - 1
    for step, values in steps(induction, frame, tol, doubled):
        cells = values.shape[1]
        ends = np.abs(values[:, :: cells - 1 or 1, 0])
        if step.date == dates:
            at_ends = ends if ends.all() else np.where(ends > 0, ends, _further(step))
            middle = np.abs(values[:, cells // 4 : 1 + cells // 2, 0]).max(axis=(0, 1))
        at_ends = np.maximum(at_ends, ends)
        evaluations += cells * values.shape[2]

    today = values_of(induction.rule, 0, frame.probes, frame.roll_back(1, values)[:, 0])[0]
    tails = min(dates + 1, _EXITS) * (frame.tails * at_ends.max(axis=0)).sum(axis=0)
    rounding = _ROUNDING * np.sqrt(dates) * (middle + np.abs(today[0]))
    error = (tails * frame.discounts[-1] + rounding).astype(float)
    return Valuation(today, error, np.full(len(tol), float(evaluations)))


def _further(last: Step) -> Array:
    """The size of the last date's value beyond each end of its mesh."""
    edges = last.mesh.edges
    points = edges[0] + _FURTHER * (edges[-1] - edges[0])
    nothing = np.zeros((len(last.going_on), 2, last.going_on.shape[-1]))
    try:
        with np.errstate(all="ignore"):
            prices = np.exp(points) if last.mesh.log else points
            return np.abs(values_of(last.rule, last.date, prices, nothing))
    except InputError:  # It need not be defined where the model has no mass.
        return nothing
