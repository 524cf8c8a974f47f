"""Greeks without repricing: the price's gradient in the law, times the law's in each parameter.

The first comes from one pass over the payoff. The second is a difference of laws, which cost far
less than prices. It serves any parameter that leaves the payoff as it is.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.core.batch import Shape
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.core.types import TINY, Array, Floats
from qframe.distributions.base import BlackForm
from qframe.numerics.figure import Figure
from qframe.payoffs.base import ROOT_COST, Expectation
from qframe.risk.forward_risk import Again, of_scalar, of_vector
from qframe.risk.moves import Move
from qframe.risk.parameters import Trade
from qframe.risk.statements import Statement
from qframe.solving.request import Request
from qframe.solving.solve import terms_of

# Steps, as shares of a move's size. The wide one is exact for a law that proves linear on it. The
# narrow one balances rounding against truncation, which is taken to be at least the last share.
_WIDE, _NARROW, _LEAST_TRUNCATION = 0.05, 1e-5, 1e-9
# The pass must find the price to within this many times their errors, and this share of it.
_MISMATCH, _RELATIVE_MISMATCH = 4.0, 1e-9
# Laws are built together while their coordinates number no more than this.
_COORDINATES_A_PASS = 2**20


class _LawSlopes(NamedTuple):
    """The derivatives of a statement's coordinates, with a first axis of directions."""

    values: Array
    errors: Array
    linear: bool


def chain_rule(
    trade: Trade, problem: Expectation, shape: Shape, price: Estimate, request: Request
) -> "ChainRule | None":
    """For a trade, or a batch under a scalar law; `None` if its problem declares too little."""
    statement = Statement.of(problem)
    is_vector = statement is not None and not isinstance(statement.form, BlackForm)
    if statement and is_vector and not shape and (found := of_vector(statement, price, request)):
        rule = ChainRule(trade, statement, shape, *found, conditioned=False)
        return rule if _explains(found[0], problem.discount, price) else None

    if (statement := _statement(problem, conditioned=True)) is None:
        return None
    conditioned = statement.problem is not problem
    if conditioned and statement.problem.payoff.evaluation_cost >= ROOT_COST:
        return None  # It is a conditional expectation, which holds the model in itself.
    if not (isinstance(statement.form, BlackForm) and np.all(statement.form.deviation > 0)):
        return None
    if not _explains(risk := of_scalar(statement, shape, price), statement.problem.discount, price):
        return None
    again = functools.partial(of_scalar, shape=shape)
    return ChainRule(trade, statement, shape, risk, again, conditioned)


def _statement(problem: Expectation, conditioned: bool) -> Statement | None:
    """The problem as it is, or the one term that conditioning leaves of it."""
    terms = terms_of(problem, None) if conditioned else [problem]
    return Statement.of(terms[0]) if len(terms) == 1 else None


def _explains(risk: Figure, discount: Floats, price: Estimate) -> bool:
    """Whether the pass found the price. If not, it has missed a region, or was told a falsehood."""
    errors = risk.error
    if not np.isfinite(risk.value + errors).all():
        return False
    if price.error is None:
        return True
    allowed = _MISMATCH * (discount * errors[0] + price.error) + _RELATIVE_MISMATCH * np.abs(
        price.value
    )
    return bool(np.all(np.abs(discount * risk.value[0] - price.value) <= allowed))


class ChainRule:
    """The Greeks of a trade, or of a batch of this `shape`. They have a last axis of directions.

    Args:
        forward_risk: The undiscounted value, then its deltas and its gammas in the forwards.
        again: Gives that of a nearby statement.
        conditioned: The `statement` is what conditioning leaves of the trade's problem.
    """

    def __init__(
        self,
        trade: Trade,
        statement: Statement,
        shape: Shape,
        forward_risk: Figure,
        again: Again,
        conditioned: bool,
    ) -> None:
        self._trade, self._statement, self._shape = trade, statement, shape
        self._again, self._conditioned, self._forward_risk = again, conditioned, forward_risk
        self._assets = assets = statement.problem.law.dimension
        self._centre = centre = statement.coordinates(shape)
        self._rounding = statement.rounding(centre)

        # The price is `discount * value`. By the heat equation, its slope in a covariance is half a
        # gamma, times two forwards if the law is log-normal.
        factors = np.ones(centre.shape)
        factors[1:] = centre[0]
        factors[1 + assets :] /= 2
        if statement.form.log:
            forwards = centre[1 : 1 + assets]
            factors[1 + assets :] *= (forwards[:, None] * forwards).reshape(-1, *shape)
        factors[1 + assets :: assets + 1] *= 2 * centre[1 + assets :: assets + 1]
        self._gradient = forward_risk.times(factors)
        self._sizes = np.abs(self._gradient.value)

    def nearby(self, trade: Trade) -> "ChainRule | None":
        """That of a slightly different trade, on the same points."""
        statement = self._state(trade)
        if statement is None or not isinstance(statement.form, type(self._statement.form)):
            return None
        if (risk := self._again(statement)) is None:
            return None
        return ChainRule(trade, statement, self._shape, risk, self._again, self._conditioned)

    def slopes(self, move: Move) -> Figure | None:
        """The first derivatives; `None` if the move changes more than the law."""
        law = self._law_slopes(move)
        return None if law is None else self._applied(law)

    def slopes_and_bends(self, move: Move) -> tuple[Figure, Figure] | None:
        """The first derivatives and the matrix of second ones, in a move of the forwards alone."""
        law, assets = self._law_slopes(move), self._assets
        if (
            law is None
            or not law.linear
            or law.values[:, 0].any()
            or law.values[:, 1 + assets :].any()
        ):
            return None
        if len(move.directions) > 1 and not self._adds_up(move, law):
            return None
        slopes, errors = law.values[:, 1 : 1 + assets], law.errors[:, 1 : 1 + assets]
        rows, bound, kind = self._forward_risk
        square = assets, assets, *self._shape
        gammas = rows[:, 1 + assets :].reshape(len(rows), *square) * self._centre[0]
        bounds = np.asarray(bound)[None, 1 + assets :].reshape(1, *square) * self._centre[0]
        sizes = np.abs(slopes)
        bound = _bilinear(sizes, bounds, sizes) + 2 * _bilinear(errors, np.abs(gammas[:1]), sizes)
        return self._applied(law), Figure(_bilinear(slopes, gammas, slopes), bound[0], kind)

    def _applied(self, law: _LawSlopes) -> Figure:
        rows, bound, kind = self._gradient
        bound = _paired(np.asarray(bound)[None], np.abs(law.values)) + _paired(
            self._sizes[None], law.errors
        )
        # A narrow step leaves an error that is more than rounding.
        kind = "estimate" if kind == "exact" and not law.linear else kind
        return Figure(_paired(rows, law.values), bound[0], kind)

    def _state(self, trade: Trade) -> Statement | None:
        product, model = trade
        if product.induction(model) is not None:
            return None  # As when the move brings a cash dividend before the maturity.
        return _statement(product.expectation(model), self._conditioned)

    def _change(self, trade: Trade, shape: Shape) -> Array | None:
        """That of the coordinates, in another trade or a batch of others."""
        statement = self._state(trade)
        if statement is None or not self._statement.differs_in_law_alone(statement):
            return None
        coordinates = statement.coordinates(shape)
        coordinates -= self._centre if shape == self._shape else self._centre[:, None]
        return coordinates

    def _adds_up(self, move: Move, law: _LawSlopes) -> bool:
        """Whether the law is linear in all the directions together, as it is in each."""
        steps = _WIDE * move.size * np.linspace(1, 0.5, len(move.directions))
        value, _, trade_with, _ = move.locate(*self._trade)
        change = self._change(trade_with(value + steps @ move.directions), self._shape)
        by_direction = steps.T[:, None]
        expected, error = ((by_direction * x).sum(axis=0) for x in (law.values, law.errors))
        return change is not None and bool(np.all(np.abs(change - expected) <= 4 * error))

    def _law_slopes(self, move: Move) -> _LawSlopes | None:
        for share in (_WIDE, _NARROW) if move.linear else (_NARROW,):
            steps = (share * move.size * np.ones((*self._shape, 1))).T
            try:
                if (differences := self._differences(move, steps)) is None:
                    return None
            except InputError:
                continue
            first, second = differences
            size, second, steps = np.abs(first), np.abs(second, out=second), steps[:, None]
            first *= size > 2 * self._rounding
            # On one side, the weights of a difference add up to 4.
            errors = 4 * self._rounding
            if share == _NARROW:
                # The third difference is taken to be to the second as that is to the first.
                second *= second / (np.maximum(size, second) + TINY)
                second += _LEAST_TRUNCATION * size
                errors = np.add(errors, second, out=second)
            elif np.any(second > errors):
                continue
            return _LawSlopes(np.divide(first, steps, out=first), errors / steps, share == _WIDE)
        return None

    def _differences(self, move: Move, steps: Array) -> tuple[Array, Array] | None:
        """The first and the second difference of the coordinates, for each direction and step."""
        product, model = self._trade
        value, _, trade_with, _ = move.locate(product, model)
        count = len(steps)
        if count > 1 and not self._shape and product.batched and model.batched:
            passes = -(-count * len(self._centre) // _COORDINATES_A_PASS)
            moves = np.array_split((move.directions.T * steps).T, passes)

            def together(k: int) -> Array | None:
                changes = [self._change(trade_with(value + k * m), (len(m),)) for m in moves]
                found = [change.T for change in changes if change is not None]
                return np.concatenate(found) if len(found) == passes else None

            try:
                return _three_points(together)
            except InputError:
                pass  # Its directions are at opposite ends of their ranges.

        def alone(direction: Array, step: Array) -> tuple[Array, Array] | None:
            moved = move.along(self._trade, direction)
            return _three_points(lambda k: self._change(moved(k * step), self._shape))

        each = list(itertools.takewhile(bool, map(alone, move.directions, steps)))
        if len(each) < count:
            return None
        first, second = zip(*filter(None, each), strict=True)
        return (
            (np.array(first), np.array(second)) if count > 1 else (first[0][None], second[0][None])
        )


def _three_points(change: Callable[[int], Array | None]) -> tuple[Array, Array] | None:
    """The first and the second difference: central, or on one side at the end of a range."""
    for near, far in (-1, 1), (1, 2), (-1, -2):
        try:
            if (a := change(near)) is None or (b := change(far)) is None:
                return None
        except InputError:
            if far == -2:
                raise
        else:
            return ((b - a) / 2, a + b) if far == 1 else (near * (2 * a - b / 2), b - 2 * a)
    return None


def _paired(rows: Array, slopes: Array) -> Array:
    """The sums over coordinates of rows `(r, n, trades)` times slopes `(k, n, trades)`."""
    return np.asarray(np.einsum("rn...,kn...->r...k", rows, slopes))


def _bilinear(left: Array, matrices: Array, right: Array) -> Array:
    """`left @ matrix @ right'` for each row's matrix, with the trades before the two new axes."""
    half = np.einsum("rij...,lj...->ril...", matrices, right)
    return np.asarray(np.einsum("ki...,ril...->r...kl", left, half))
