"""The fast routes to the implied vols of calls and puts, and which trades they serve.

A trade is served if its model declares normal `increments`, and its payoff declares one kink and
its two slopes. Its price then moves one way with the vol, so there is no second root to look for.
The formulas only propose a vol: the trade's own price must confirm it, or the search takes over.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array, Floats, Index
from qframe.distributions.base import Univariate
from qframe.engines.dynamics import law_at
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate
from qframe.risk.quotes import Gaps, Quotes
from qframe.risk.time_values import bachelier_deviation, black_deviation

# The formula's vol is confirmed by a price within this many rounding errors of the quote.
_CONFIRMED_WITHIN = 4.0
# The error is taken to first order, with this margin, while it is a small share of the time value.
_MARGIN, _SMALL_SHARE = 1.25, 0.05


class EuropeanVols(NamedTuple):
    """The vols at which European options are worth the quotes of `trades`.

    Attributes:
        vega: The slope of the price in the vol.
        room: How far the quote is from the nearer end of the prices that can be reached.
        early: The trades may be exercised early, so these vols are only first guesses.
    """

    trades: Index
    vol: Array
    vega: Array
    room: Array
    early: bool

    def errors(self, gaps: Gaps) -> Array:
        """The errors of the vols, given the gaps there; NaN where those do not confirm them."""
        miss = np.abs(gaps.gap)
        worst_miss = miss + gaps.noise
        fits = miss <= _CONFIRMED_WITHIN * gaps.noise
        confirmed = fits & (worst_miss <= _SMALL_SHARE * self.room)
        return np.where(confirmed, _MARGIN * worst_miss / np.abs(self.vega), np.nan)


def european_vols(quotes: Quotes, trades: Index) -> EuropeanVols | None:
    """For those of `trades` whose quote has a time value; `None` if the routes serve none."""
    _, model = quotes.trade
    increments = model.increments
    is_vol = quotes.field in ("vol", "model.vol") and model.parameter("vol") is not None
    if not (is_vol and increments and increments.normal and quotes.batched):
        return None
    try:
        terms = _terms(quotes, trades)
    except InputError:  # The model needs a positive vol, or the search will report the cause.
        return None
    if terms is None:
        return None
    payoff, forward, discount, maturity, early = terms
    declared = payoff.regularity
    one_kink = declared.piecewise_affine and declared.continuous and len(payoff.breaks) == 1
    if not (one_kink and declared.slopes):
        return None

    zeros = np.zeros(len(trades))
    forward, strike = forward + zeros, payoff.breaks[0] + zeros
    size = discount * (declared.slopes[1] - declared.slopes[0]) + zeros
    intrinsic = discount * evaluate(payoff, forward[None])[0]
    time_value = (quotes.prices[trades] - intrinsic) / size
    most = np.minimum(forward, strike) if increments.log else np.inf
    room, root_time = np.minimum(time_value, most - time_value), np.sqrt(maturity) + zeros
    if not len(served := np.flatnonzero((room > 0) & (root_time > 0))):
        return None
    invert = black_deviation if increments.log else bachelier_deviation
    deviation, slope = invert(forward[served], strike[served], time_value[served])
    size, root_time = size[served], root_time[served]
    vol, vega = deviation / root_time, size * slope * root_time
    return EuropeanVols(trades[served], vol, vega, np.abs(size) * room[served], early)


def _terms(quotes: Quotes, trades: Index) -> tuple[Payoff, Floats, Floats, Floats, bool] | None:
    """The payoff, the forward, the discount, the maturity, and whether exercise may be early.

    They are read at the least vol, where the law's mean is the forward with no rounding.
    """
    product, model = quotes.trade_at(trades, max(quotes.low, 0.0))
    maturity = product.maturity
    if (induction := product.induction(model)) is None:
        problem = product.expectation(model)
        if not (isinstance(problem.law, Univariate) and problem.law.batched):
            return None
        return problem.payoff, problem.law.moments[0], problem.discount, maturity, False
    if induction.exercise is None or induction.rule is not None or induction.touch is not None:
        return None
    forward = law_at(model, maturity).moments[0]
    return induction.exercise, forward, model.discount(maturity), maturity, True
