"""The default engine for a price with a second factor: ever finer grids, until `tol` is met."""

import math
from itertools import pairwise
from typing import final

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, take, varying
from qframe.core.estimate import ErrorKind, Estimate, shaped
from qframe.core.fields import refusal
from qframe.core.types import Array, Positive, optional_array_like
from qframe.engines.certain import along_the_path
from qframe.engines.dynamics import is_certain, law_at, spot_of
from qframe.engines.galerkin import scale_of
from qframe.engines.induction import Engine, Induction, Neighbourhood, overflow
from qframe.engines.rights import strike_and_slope
from qframe.engines.route import is_touched
from qframe.engines.second_factor.grid import spread_of
from qframe.engines.second_factor.ladder import Ladder
from qframe.engines.second_factor.nearby import around_solutions
from qframe.engines.second_factor.refinement import Refinement, Solution
from qframe.payoffs.base import Labels, each_apart, trades_differ

# Without a tolerance, the error must be below this share of the trade's `scale_of`; with exercise
# at any instant, below the second.
AIM, AIM_WITH_EXERCISE = 1e-4, 5e-4
# American calls or puts share a solution if their strikes are within this many deviations of the
# spot.
_LADDER = 2.5


@final
@attrs.frozen(eq=False)
class FiniteDifferences(Engine):
    """Solves the pricing equation of a model that has a `second_factor`."""

    batched = True
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)

    def batch_labels(self, induction: Induction) -> Labels:
        if trades_differ(labels := [np.asarray(induction.maturity)]):
            return labels
        if any(varying(induction.model)) or (ladder := _rungs(induction)) is None:
            return each_apart(induction)
        return [np.sign(ladder[1])] if ladder[1].any() else each_apart(induction)

    def solve(self, induction: Induction) -> Estimate:
        return (
            _without_a_grid(induction, batch_shape(induction, self)) or self._on_grids(induction)[0]
        )

    def neighbourhood(self, induction: Induction) -> Neighbourhood | None:
        if _without_a_grid(induction, batch_shape(induction, self)) is not None:
            return None
        return around_solutions(*self._on_grids(induction))

    def _on_grids(
        self, induction: Induction
    ) -> tuple[Estimate, Refinement, list[Solution], Ladder]:
        shape, rungs = batch_shape(induction, self), _rungs(induction)
        ladder = Ladder.of(induction, math.prod(shape), rungs is not None and bool(rungs[1].all()))
        trade, units = ladder.trade, ladder.units
        spot = spot_of(trade.model).item()
        if spot <= 0 or law_at(trade.model, trade.maturity).support[0] < 0:
            raise refusal(trade.model, "a second_factor needs a price that stays positive.")
        aim = AIM if trade.exercise is None else AIM_WITH_EXERCISE
        tol = aim * scale_of(trade) * units if self.tol is None else self.tol + 0 * units
        deviation = spread_of(trade.model, float(trade.maturity), spot).deviation
        refinement = Refinement(trade, _LADDER * deviation * ladder.is_shared)
        solutions = [refinement.converge(*each) for each in zip(ladder.x, tol / units, strict=True)]

        values, errors, counts = (
            np.reshape([each[k] for each in solutions], shape) for k in range(3)
        )
        values, errors = values * units.reshape(shape), errors * units.reshape(shape)
        if not np.isfinite(values + errors).all():
            raise overflow()
        within = errors <= np.maximum(tol.reshape(shape), aim * abs(values) * (self.tol is None))
        estimate = shaped(shape, values, errors, "estimate", counts, "finite_differences", within)
        return estimate, refinement, solutions, ladder


def _without_a_grid(induction: Induction, shape: Shape) -> Estimate | None:
    """The price of trades that are knocked out today, or whose path is known."""
    trade = take(induction, 0) if batch_shape(induction) else induction
    if trade.model.cash_dividends is not None:
        raise refusal(trade.model, "cash dividends need a model with normal increments.")
    if (touch := trade.touch) is not None and touch.regime is None and is_touched(trade).all():
        return shaped(shape, touch.rebate, 0.0, "exact", 1, "certain_path")
    if not is_certain(trade.model, trade.maturity).all():
        return None
    value, error = along_the_path(trade)
    kind: ErrorKind = "estimate" if trade.maturity else "exact"
    return shaped(shape, value, error, kind, len(trade.dates), "certain_path")


def _rungs(induction: Induction) -> tuple[Array, Array] | None:
    """Each American's strike, and its slope in the money if it can join a ladder, else 0.

    That needs a call or a put, and a model whose returns do not depend on the price.
    """
    model, payoff, factor = induction.model, induction.exercise, induction.model.second_factor
    assert factor is not None
    if payoff is None or induction.rule or induction.touch:
        return None
    if not payoff.verified or (vanilla := strike_and_slope(payoff)) is None:
        return None
    maturity, spot = float(np.max(induction.maturity)), spot_of(model).item()
    if is_certain(model, maturity).all():
        return None
    for start, end in pairwise([0.0, *model.changes(maturity).tolist(), maturity]):
        terms = factor.coefficients(
            (start + end) / 2, np.full((2, 1), spot), np.full((1, 1), factor.today)
        )
        if any(np.size(term) > 1 for term in terms):
            return None
    strikes, slopes = vanilla
    deviation = spread_of(model, maturity, spot).deviation
    with np.errstate(all="ignore"):
        near = np.abs(np.log(strikes / spot)) <= _LADDER * deviation
    return strikes, slopes * near
