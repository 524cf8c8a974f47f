"""American calls or puts of many strikes, as one option that is seen from many spots."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qframe.core.batch import batch_shape, take
from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.engines.dynamics import is_certain, spot_of
from qframe.engines.induction import Induction
from qframe.engines.rights import strike_and_slope
from qframe.engines.scanning import with_breaks_found
from qframe.engines.second_factor.grid import spread_of
from qframe.models.base import Model
from qframe.payoffs.vanilla import Call, Put

# Strikes share a solution if they are within this many deviations of the spot.
_WIDTH = 2.5


class Ladder(NamedTuple):
    """Each of some trades is worth its `units` of `trade`, at its `x = log(price / spot)`.

    If returns do not depend on the price, a strike `K` has `K / spot` times the value of the option
    at the money, seen from the price `spot**2 / K`.

    Attributes:
        is_shared: Whether that is used. If not, every trade is `trade` itself.
    """

    trade: Induction
    x: Array
    units: Array
    is_shared: bool

    @classmethod
    def of(cls, induction: Induction, count: int, is_shared: bool) -> "Ladder":
        """For `count` trades that differ at most in their strikes and their sizes."""
        trade = take(induction, 0) if batch_shape(induction) else induction
        payoff = induction.exercise
        if not is_shared or payoff is None or (terms := strike_and_slope(payoff)) is None:
            return cls(with_breaks_found(trade), np.zeros(count), np.ones(count), False)
        spot, (strikes, slopes) = spot_of(trade.model).item(), (x + np.zeros(count) for x in terms)
        trade = replaced(trade, exercise=Call(spot) if slopes[0] > 0 else Put(spot))
        return cls(trade, np.log(spot / strikes), np.abs(slopes) * strikes / spot, True)

    @property
    def margin(self) -> float:
        """How far from 0 the `x` of any strike that might join is."""
        return _width(self.trade.model, float(self.trade.maturity)) if self.is_shared else 0.0


def ladder_signs(induction: Induction) -> Array:
    """For each trade, 1 if it can join a ladder of calls, -1 one of puts, and else 0."""
    model, payoff, maturity = induction.model, induction.exercise, float(np.max(induction.maturity))
    if payoff is None or induction.rule or induction.touch or not payoff.verified:
        return np.zeros(1)
    terms = strike_and_slope(payoff)
    if terms is None or is_certain(model, maturity).all() or _depends_on_price(model, maturity):
        return np.zeros(1)
    strikes, slopes = terms
    with np.errstate(all="ignore"):
        near = np.abs(np.log(strikes / spot_of(model).item())) <= _width(model, maturity)
    return np.asarray(np.sign(slopes * near))


def _width(model: Model, maturity: float) -> float:
    return _WIDTH * spread_of(model, maturity, spot_of(model).item()).deviation


def _depends_on_price(model: Model, maturity: float) -> bool:
    """Whether returns may. Given two prices, a coefficient that uses them has two entries."""
    factor = model.second_factor
    assert factor is not None
    prices, today = np.full((2, 1), spot_of(model).item()), np.full((1, 1), factor.today)
    periods = pairwise([0.0, *model.changes(maturity).tolist(), maturity])
    each = (factor.coefficients((start + end) / 2, prices, today) for start, end in periods)
    return any(np.size(term) > 1 for terms in each for term in terms)
