"""The two rules that most products are made of: a right to exercise, and a barrier."""

import math
from collections.abc import Sequence
from typing import Annotated, final

import attrs
import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.fields import refusal
from qframe.core.types import Array, Limit, Real, Spec, array_like, optional_whole
from qframe.engines.rule import Rule
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors

# Exercise must gain more than this share of the payoff to count as a choice. Less is rounding.
_INDIFFERENCE = 1e-11
# Shares of a price: one that is just clear of its rounding, and a step over which a bend shows.
_JUST_BESIDE, _BEND_STEP = 1e-12, 1e-6
# A payoff bends if it leaves its chord over that step by this share of its change.
_LEAST_BEND = 1e-3
_REGIME = Spec("a whole number, 0 or more", low=0, integer=True)


@final
@attrs.frozen(eq=False)
class Exercise(Rule):
    """The holder takes `payoff` if that beats going on, and in any case on any date `last`.

    Attributes:
        is_option: The payoff is 0 at its only break, and going on is never worth less than 0. It is
            then not taken at that break, which saves a cut.
    """

    batched = True
    verified = True
    payoff: Payoff
    last: int | None
    is_option: bool
    slope: Real | None = attrs.field(init=False)

    @slope.default
    def _slope_in_the_money(self) -> Real | None:
        """For a multiple of a call or of a put."""
        slopes = self.payoff.regularity.slopes if self.is_option else None
        return None if slopes is None or np.any(slopes[0] * slopes[1]) else slopes[0] + slopes[1]

    def __call__(self, date: int, x: Array, going_on: Array) -> Array:
        paid = evaluate(self.payoff, x, vector=x.ndim == going_on.ndim)
        return paid if date == self.last else np.maximum(paid, going_on)

    def breaks(self, date: int) -> Sequence[Real]:
        return self.payoff.breaks if date == self.last or not self.is_option else ()

    def exercise_value(self, date: int, x: Array) -> Array | None:
        if (slope := self.slope) is None:
            return None
        strike = self.payoff.breaks[0]
        return strike - x if isinstance(slope, float) and slope == -1 else (x - strike) * slope

    def margins(self, date: int, x: Array, going_on: Array) -> Array | None:
        if date == self.last:
            return None
        paid = evaluate(self.payoff, x, vector=x.ndim == going_on.ndim)
        # Where an option is out of the money, the value of going on may be 0 give or take rounding.
        return (1 - _INDIFFERENCE) * paid - (np.abs(going_on) if self.is_option else going_on)


def is_option(payoff: Payoff) -> bool:
    """Whether `payoff` is, in every trade, a multiple of a call, a put or a straddle."""
    declared, breaks = payoff.regularity, payoff.breaks
    if not (declared.piecewise_affine and declared.convex and declared.slopes and len(breaks) == 1):
        return False
    if np.any(declared.slopes[0] > 0) or np.any(declared.slopes[1] < 0):
        return False
    return not evaluate(payoff, np.asarray(breaks[0], float)[None]).any()


def strike_and_slope(payoff: Payoff) -> tuple[Array, Array] | None:
    """Each trade's strike, and its slope in the money, which is 0 unless it is a call or a put."""
    declared, breaks = payoff.regularity, payoff.breaks
    unbroken = (declared.continuous or declared.convex) and not declared.inferred
    if not (declared.piecewise_affine and unbroken and declared.slopes and len(breaks)):
        return None
    (left, right), strike = declared.slopes, np.atleast_1d(np.asarray(breaks[0], float))
    one_sided = ((left < 0) & (right == 0)) | ((left == 0) & (right > 0))
    vanilla = one_sided & (strike > 0) & (evaluate(payoff, strike[None])[0] == 0)
    for other in breaks[1:]:
        vanilla = vanilla & (other == strike)
    return strike, np.where(vanilla, left + right, 0.0)


def best_near(payoff: Payoff, prices: Array) -> Array:
    """The most that `payoff` pays at these prices or just beside them."""
    beside = prices + np.abs(prices) * _JUST_BESIDE * np.array([[[-1.0]], [[0.0]], [[1.0]]])
    return np.asarray(evaluate(payoff, beside).max(axis=0))


def peaks(payoff: Payoff) -> Array:
    """The breaks where `payoff` jumps or bends down, in increasing rows with a column a trade.

    An American holder may well stop just as the price touches one, as with a digital or a cap.
    """
    if payoff.regularity.convex or not len(payoff.breaks):
        return np.empty((0, 1))
    trades = np.zeros(math.prod(batch_shape(payoff)))
    breaks = np.sort([level + trades for level in payoff.breaks], axis=0)
    at = np.where(np.isfinite(breaks), breaks, breaks[0])
    step = _BEND_STEP * (np.abs(at) + (at == 0))
    with np.errstate(all="ignore"):  # A break may be the end of the payoff's domain.
        left, right = evaluate_with_errors(payoff, np.array([at - step, at + step]))[0]
    known = np.isfinite(left + right)
    best = best_near(payoff, np.where(known, at, at + 2 * step))
    above_chord = best - (left + right) / 2 > _LEAST_BEND * (
        np.abs(right - left) + _BEND_STEP * abs(best)
    )
    return np.asarray(breaks[(known & above_chord).any(axis=1)])


@final
@attrs.frozen(eq=False)
class Touch(Rule):
    """What happens once the price is at or below `lower`, or at or above `upper`.

    Attributes:
        rebate: Paid at once.
        regime: The regime that the product goes on in, which no longer looks at the barriers. By
            default the product ends.
    """

    batched = True
    verified = True
    lower: Limit = attrs.field(default=-math.inf, converter=array_like)
    upper: Limit = attrs.field(default=math.inf, converter=array_like)
    rebate: Real = attrs.field(default=0.0, converter=array_like)
    regime: Annotated[int, _REGIME] | None = attrs.field(default=None, converter=optional_whole)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if np.any(self.lower >= self.upper):
            raise refusal(self, f"lower must be below upper, got {self.lower} and {self.upper}.")

    def __call__(self, date: int, x: Array, going_on: Array) -> Array:
        touched = (x <= self.lower) | (x >= self.upper)
        if self.regime is None:
            return np.where(touched, self.rebate, going_on)
        values = np.where(touched, self.rebate + going_on[self.regime], going_on)
        values[self.regime] = going_on[self.regime]
        return values

    def breaks(self, date: int) -> Sequence[Real]:
        return [level for level in (self.lower, self.upper) if np.isfinite(level).any()]

    def margins(self, date: int, x: Array, going_on: Array) -> None:
        return None
