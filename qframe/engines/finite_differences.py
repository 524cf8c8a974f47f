"""The default engine for a price with a second factor: ever finer grids, until `tol` is met."""

import math
from itertools import pairwise
from typing import final

import attrs
import numpy as np
from scipy import special

from qframe.core.batch import batch_shape, take, varying
from qframe.core.errors import InputError
from qframe.core.estimate import ErrorKind, Estimate, shaped
from qframe.core.fields import refusal, replaced
from qframe.core.types import Array, Index, Positive, optional_array_like
from qframe.engines.certain import along_the_path
from qframe.engines.dynamics import is_certain, law_at, spot_of
from qframe.engines.factor_grid import Spacing, deviation_of, factor_grid
from qframe.engines.galerkin import scale_of
from qframe.engines.induction import Engine, Induction
from qframe.engines.rights import strike_and_slope
from qframe.engines.route import is_touched
from qframe.engines.rule import values_of
from qframe.engines.scanning import with_breaks_found
from qframe.engines.schedule import on_dates
from qframe.engines.time_steps import Rollback, periods
from qframe.payoffs.base import Labels, divide, each_apart
from qframe.payoffs.vanilla import Call, Put

# Without a tolerance, the error must be below this share of the trade's `scale_of`.
AIM = 1e-4
# Each level has about √2 times the nodes on each axis, and twice the steps. So the errors in the
# price, in the factor and in time all fall by about 4.
_LEVELS = tuple(
    Spacing(price_cells, factor_cells, 4.6 + 0.3 * level)
    for level, (price_cells, factor_cells) in enumerate(
        [(36, 11), (50, 14), (70, 19), (100, 26), (140, 36), (200, 48), (280, 64)]
    )
)
_FALL = 4.0
# Heuristic, checked by the battery: the error is below this many times the last change.
_SAFETY = 1.5
# The levels that give a first error figure. After them, a level is tried only if its steps times
# the entries of its banded matrix are below the second figure, which takes some 20 seconds.
_FEWEST_LEVELS, _MOST_WORK = 3, 2e9
# The change between levels is also read this many deviations to each side of the spot, since at one
# point it may vanish by chance.
_PROBES = np.array([[0.0], [-0.1], [0.1]])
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
        if divide(labels := [np.asarray(induction.maturity)]):
            return labels
        if any(varying(induction.model)) or (ladder := _rungs(induction)) is None:
            return each_apart(induction)
        return [np.sign(ladder[1])] if ladder[1].any() else each_apart(induction)

    def solve(self, induction: Induction) -> Estimate:
        shape, model = batch_shape(induction, self), induction.model
        count = math.prod(shape)
        trade = take(induction, 0) if batch_shape(induction) else induction
        if model.cash_dividends is not None:
            raise refusal(model, "cash dividends need a model with normal increments.")
        touch, spot = trade.touch, spot_of(trade.model).item()
        if touch is not None and touch.regime is None and is_touched(trade).all():
            return shaped(shape, touch.rebate, 0.0, "exact", 1, "certain_path")
        if is_certain(trade.model, trade.maturity).all():
            value, error = along_the_path(trade)
            kind: ErrorKind = "estimate" if trade.maturity else "exact"
            return shaped(shape, value, error, kind, len(trade.dates), "certain_path")
        if spot <= 0 or law_at(trade.model, trade.maturity).support[0] < 0:
            raise refusal(model, "a second_factor needs a price that stays positive.")

        deviation = deviation_of(trade.model, float(trade.maturity), spot)
        x, units, margin = np.zeros(count), np.ones(count), 0.0
        if (ladder := _rungs(induction)) is not None and ladder[1].all():
            # A strike K has K / spot times the value of one at the money, seen from spot**2 / K.
            strikes, slopes = (figure + np.zeros(count) for figure in ladder)
            x, units, margin = np.log(spot / strikes), np.abs(slopes) * strikes / spot, _LADDER
            trade = replaced(trade, exercise=Call(spot) if slopes[0] > 0 else Put(spot))
        trade = with_breaks_found(trade)
        tol = AIM * scale_of(trade) * units if self.tol is None else self.tol + np.zeros(count)

        probes = x + deviation * _PROBES
        values, errors, evaluations = _converge(trade, probes, tol / units, margin * deviation)
        values, errors = (values * units).reshape(shape), (errors * units).reshape(shape)
        if not np.isfinite(values + errors).all():
            raise InputError("The value overflows. Check the model's vol and the maturity.")
        within = errors <= np.maximum(tol.reshape(shape), AIM * abs(values) * (self.tol is None))
        counts = evaluations.reshape(shape)
        return shaped(shape, values, errors, "estimate", counts, "finite_differences", within)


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
    with np.errstate(all="ignore"):
        near = np.abs(np.log(strikes / spot)) <= _LADDER * deviation_of(model, maturity, spot)
    return strikes, slopes * near


def _converge(
    trade: Induction, probes: Array, tol: Array, margin: float
) -> tuple[Array, Array, Index]:
    """The values at the first row of `probes`, their errors, and the evaluations behind each.

    Each column keeps the first level that meets its `tol`, so no price depends on its neighbours.
    """
    spot, today = spot_of(trade.model).item(), on_dates(trade).rule
    discrete = on_dates(replaced(trade, touch=None))
    assert today is not None
    values, errors = np.zeros(len(tol)), np.full(len(tol), np.inf)
    evaluations, history = np.zeros(len(tol), np.intp), list[Array]()
    for level, spacing in enumerate(_LEVELS):
        steps = periods(trade, discrete.dates, 2**level)[1].sum() * trade.regimes
        work = steps * spacing.price_cells * 4 * spacing.factor_cells**2
        if level >= _FEWEST_LEVELS and work > _MOST_WORK:
            break
        grid = factor_grid(trade, discrete, spot, spacing, margin)
        backwards = Rollback(trade, discrete, grid)
        backwards.run(2**level)
        going_on = backwards.going_on(probes.ravel())
        prices = spot * np.exp(probes.ravel())
        history.append(values_of(today, 0, prices, going_on)[0].reshape(probes.shape))

        missed = errors > tol
        evaluations[missed] += steps * len(grid.x) * len(grid.factors)
        if len(history) < _FEWEST_LEVELS:
            continue
        before, change = np.abs(np.diff(history[-3:], axis=0)).max(axis=1)
        # What is paid only beyond the grid is taken to be of the size of the spot's usual move.
        unseen = special.ndtr(-spacing.reach) * np.ptp(prices.reshape(probes.shape), axis=0)
        error = _SAFETY * np.maximum(change, before / _FALL) + unseen
        values[missed], errors[missed] = history[-1][0, missed], error[missed]
        if (errors <= tol).all():
            break
    return values, errors, evaluations
