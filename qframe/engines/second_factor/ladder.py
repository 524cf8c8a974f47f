"""American calls or puts of many strikes, as one option that is seen from many spots."""

from typing import NamedTuple

import numpy as np

from qframe.core.batch import batch_shape, take
from qframe.core.fields import replaced
from qframe.core.types import Array
from qframe.engines.dynamics import spot_of
from qframe.engines.induction import Induction
from qframe.engines.rights import strike_and_slope
from qframe.engines.scanning import with_breaks_found
from qframe.payoffs.vanilla import Call, Put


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
