"""The default engine for a price with a second factor: ever finer grids, until `tol` is met."""

import math
from typing import final

import attrs
import numpy as np

from qframe.core.batch import Shape, batch_shape, take, varying
from qframe.core.estimate import ErrorKind, Estimate, shaped
from qframe.core.fields import refusal
from qframe.core.types import Positive, optional_array_like
from qframe.engines.certain import along_the_path
from qframe.engines.dynamics import is_certain, law_at, spot_of
from qframe.engines.galerkin import scale_of
from qframe.engines.induction import Engine, Induction, Neighbourhood, overflow
from qframe.engines.route import is_touched
from qframe.engines.second_factor.ladder import Ladder, ladder_signs
from qframe.engines.second_factor.nearby import around_solutions
from qframe.engines.second_factor.refinement import Refinement, Solution
from qframe.payoffs.base import Labels, each_apart, trades_differ

# Without a tolerance, the error must be below this share of the trade's `scale_of`, or its value.
_AIM, _AIM_WITH_EXERCISE = 1e-4, 5e-4


@final
@attrs.frozen(eq=False)
class FiniteDifferences(Engine):
    """Solves the pricing equation of a model that has a `second_factor`."""

    batched = True
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)

    def batch_labels(self, induction: Induction) -> Labels:
        if trades_differ(labels := [np.asarray(induction.maturity)]):
            return labels
        if any(varying(induction.model)) or not (signs := ladder_signs(induction)).any():
            return each_apart(induction)
        return [signs]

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
        shape = batch_shape(induction, self)
        ladder = Ladder.of(induction, math.prod(shape), bool(ladder_signs(induction).all()))
        trade, units = ladder.trade, ladder.units
        spot = spot_of(trade.model).item()
        if spot <= 0 or law_at(trade.model, trade.maturity).support[0] < 0:
            raise refusal(trade.model, "a second_factor needs a price that stays positive.")
        aim = _AIM if trade.exercise is None else _AIM_WITH_EXERCISE
        tol = aim * scale_of(trade) * units if self.tol is None else self.tol + 0 * units
        refinement = Refinement(trade, ladder.margin)
        solutions = [refinement.converge(*each) for each in zip(ladder.x, tol / units, strict=True)]

        values = units * [each.value for each in solutions]
        errors = units * [each.error for each in solutions]
        counts = np.reshape([each.evaluations for each in solutions], shape)
        if not np.isfinite(values + errors).all():
            raise overflow()
        if self.tol is None:
            tol = np.maximum(tol, aim * abs(values))
        within = (errors <= tol).reshape(shape)
        values, errors = values.reshape(shape), errors.reshape(shape)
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
