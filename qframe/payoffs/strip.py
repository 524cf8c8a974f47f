"""The Carr-Madan representation: a payoff as cash, a forward, and a strip of puts and calls."""

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import checked
from qframe.core.types import Array, Numbers, Real, Spec, Vector, array_like
from qframe.payoffs.base import PayoffLike, as_payoff, label
from qframe.payoffs.declared import PiecewiseAffinePayoff
from qframe.payoffs.evaluation import evaluate


@final
@attrs.frozen(eq=False)
class Strip(PiecewiseAffinePayoff):
    """`cash + slope * (x - pivot)`, plus `quantities` of options at `strikes`.

    The options are puts at strikes up to `pivot`, and calls above it.
    """

    verified = True
    pivot: Real = attrs.field(converter=array_like)
    cash: Real = attrs.field(converter=array_like)
    slope: Real = attrs.field(converter=array_like)
    strikes: Vector = attrs.field(converter=array_like)
    quantities: Vector = attrs.field(converter=array_like)

    def __call__(self, x: Array) -> Array:
        total = self.cash + self.slope * np.subtract(x, self.pivot)
        for strike, quantity in zip(self.strikes, self.quantities, strict=True):
            sign = 1 if strike > self.pivot else -1
            total = total + quantity * np.maximum(sign * np.subtract(x, strike), 0.0)
        return np.asarray(total)

    @property
    def breaks(self) -> Sequence[Real]:
        return tuple(self.strikes.tolist())


def carr_madan(payoff: PayoffLike, strikes: Numbers, pivot: float) -> Strip:
    """Replicate `payoff` with out-of-the-money options around `pivot`, usually the forward.

    The strip equals the payoff at `strikes`, at its breaks between them and at `pivot`, and goes on
    in a line past the outer strikes. For a convex payoff the quantities are the masses of its
    second derivative, none is negative, and between the outer strikes the strip dominates it.
    """
    payoff, pivot = as_payoff(payoff), checked("carr_madan", "pivot", pivot, Spec())
    x = np.unique(checked("carr_madan", "strikes", strikes, Spec("finite numbers", rank=1)))
    if len(x) < 2 or not x[0] <= pivot < x[-1]:
        raise InputError(f"carr_madan: strikes must lie on both sides of pivot={pivot:g}.")
    x = np.union1d(x, [point for point in (pivot, *payoff.breaks) if x[0] < point < x[-1]])
    values, declared = evaluate(payoff, x), payoff.regularity
    slopes, k = np.diff(values) / np.diff(x), int(np.searchsorted(x, pivot))
    quantities = np.diff(slopes)
    slack = 1e-10 * np.abs(values).max() / np.diff(x).min()
    if declared.convex and quantities.min(initial=0.0) < -slack:
        raise InputError(f"{label(payoff)} declares that it is convex, but its values are not.")
    if declared.piecewise_affine and not declared.continuous:
        raise InputError(f"carr_madan: {label(payoff)} jumps, so no strip replicates it.")
    return Strip(pivot, values[k], slopes[k], x[1:-1], quantities)
