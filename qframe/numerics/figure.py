"""A number with an error that can be carried through differences and linear maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from qframe.core.estimate import ErrorKind, Estimate, weakest
from qframe.core.types import Array, Floats, Mask

# Heuristic, checked by the battery: a few sets' means are skewed, so Student's interval is widened.
_WIDENING = 1.2
# Heuristic: the error of the last of several rules is below this many times their last changes.
_SAFETY = 2.0


class Figure(NamedTuple):
    """A value, or an array of them, with an error in two parts.

    Two nearby prices on the same points have nearly the same error, which cancels in their
    difference. So that part is kept as signed deviations, to which a linear map applies as it does
    to the value. The rest, such as rounding, does not cancel.

    Attributes:
        rows: The value, then the deviations. The root of their sum of squares is their error.
        bound: The rest of the error. It is infinite for a value that does not exist.
    """

    rows: Array
    bound: Floats
    kind: ErrorKind

    @classmethod
    def of(cls, value: Floats, bound: Floats, kind: ErrorKind = "estimate") -> "Figure":
        return cls(np.asarray(value)[None], bound, kind)

    @classmethod
    def of_estimate(cls, estimate: Estimate) -> "Figure":
        """Of one that has an error, none of which is taken to cancel."""
        assert estimate.error is not None
        return cls.of(estimate.value, estimate.error)

    @classmethod
    def of_replicates(cls, means: Array, bound: Floats = 0.0) -> "Figure":
        """The mean of independent estimates on the first axis, with its 95% interval."""
        count, mean = len(means), means.mean(axis=0, keepdims=True)
        factor = _WIDENING * stdtrit(count - 1, 0.975) / np.sqrt(count * (count - 1))
        return cls(np.concatenate([mean, factor * (means - mean)]), bound, "confidence")

    @classmethod
    def of_refinements(cls, values: Array, bound: Floats = 0.0) -> "Figure":
        """The last of the values of ever finer rules, on the first axis."""
        changes = _SAFETY * np.diff(values, axis=0)
        return cls(np.concatenate([values[-1:], changes]), bound, "estimate")

    @property
    def value(self) -> Array:
        return np.asarray(self.rows[0])

    @property
    def error(self) -> Array:
        return np.asarray(spread(self.rows) + self.bound)

    def times(self, factor: Floats) -> "Figure":
        return Figure(self.rows * factor, self.bound * np.abs(factor), self.kind)

    def without(self, missing: Mask) -> "Figure":
        """With these entries marked as not existing: they are NaN, with an infinite error."""
        rows = np.where(missing, 0.0, self.rows)
        rows[0] = np.where(missing, np.nan, rows[0])
        return Figure(rows, np.where(missing, np.inf, self.bound), self.kind)

    def entry(self, index: int | slice) -> "Figure":
        """Picks on the last axis."""
        bound = np.broadcast_to(self.bound, self.rows.shape[1:])
        return Figure(self.rows[..., index], bound[..., index], self.kind)


def spread(rows: Array) -> Floats:
    """The error that the deviations among `Figure.rows` stand for."""
    return np.hypot.reduce(rows[1:], axis=0, initial=0.0) if len(rows) > 1 else 0.0


def padded(each: Sequence[Array]) -> list[Array]:
    """Several `Figure.rows`, with deviations of 0 added so that all have as many."""
    count = max(len(rows) for rows in each)
    return [
        np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]))])
        if len(rows) < count
        else rows
        for rows in each
    ]


def stacked(figures: Sequence[Figure]) -> Figure:
    """Figures of one shape, on a new last axis."""
    bounds = [np.broadcast_to(figure.bound, figure.rows.shape[1:]) for figure in figures]
    kind = weakest(figure.kind for figure in figures)
    return Figure(
        np.stack(padded([f.rows for f in figures]), axis=-1), np.stack(bounds, axis=-1), kind
    )


def total(figures: Sequence[Figure]) -> Figure:
    """The sum of figures of one shape. Their deviations add row by row, as on common points."""
    bound = sum((figure.bound for figure in figures), np.zeros(()))
    return Figure(
        np.sum(padded([f.rows for f in figures]), axis=0), bound, weakest(f.kind for f in figures)
    )
