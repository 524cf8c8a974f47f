"""Which way the default engine takes to what may happen at any instant."""

from typing import NamedTuple

import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Floats
from qframe.engines import continuous
from qframe.engines.dynamics import at_times, normal_moments, spot_of
from qframe.engines.induction import Induction
from qframe.engines.rights import is_option, peaks
from qframe.engines.schedule import key_shares

# Without a tolerance, the error must be below this share of the trade's `scale_of`: on dates,
# with exercise at any instant, and with a barrier that is the limit of ever more dates.
AIM_ON_DATES, AIM_WITH_EXERCISE, AIM_WITH_BARRIER = 1e-7, 1e-5, 1e-3
# A drift is constant if half-way it is on its chord to within this share of a deviation.
_STRAIGHT = 1e-10
# Rates and yields are looked at on so many even dates, and below this they are rounding.
_CHECKED_TIMES, _ROUNDING = 9, 1e-14


class Route(NamedTuple):
    """How a trade is solved.

    Attributes:
        expansion: For extrapolation over ever more dates; `None` if its own dates are enough.
        bridge: Whether the Brownian bridge watches levels between the dates.
        aim: The error that is allowed without a tolerance, as a share of the trade's scale.
    """

    expansion: continuous.Expansion | None
    bridge: bool
    aim: float


def route_of(induction: Induction) -> Route:
    """The route of trades that agree on the default engine's `batch_labels`."""
    increments, exercise = induction.model.increments, induction.exercise
    normal = increments is not None and increments.normal
    if (
        not normal
        and (cash := induction.model.cash_dividends)
        and cash.due(0.0, induction.maturity).any()
    ):
        raise refusal(induction.model, "cash dividends need a model with normal increments.")
    has_barrier = induction.touch is not None
    has_peaks = exercise is not None and len(peaks(exercise)) > 0
    bridge = normal and (has_barrier or has_peaks)
    # The bridge can watch a barrier or the peaks of a payoff, but not both.
    if (has_barrier and has_peaks) or ((has_barrier or has_peaks) and not bridge):
        return Route(continuous.BARRIER, bridge, AIM_WITH_BARRIER)
    if exercise is not None and not waits(induction).all():
        plain = continuous.NORMAL_EXERCISE if normal else continuous.OTHER_EXERCISE
        return Route(continuous.BRIDGED_EXERCISE if bridge else plain, bridge, AIM_WITH_EXERCISE)
    varies = bridge and drift_varies(induction).any()
    return Route(continuous.VARYING_DRIFT if varies else None, bridge, AIM_ON_DATES)


def waits(induction: Induction) -> Array:
    """Whether it never pays to exercise a call or a put between the key dates (Merton, 1973).

    That is so if neither the strike nor the asset is worth more to the holder by coming earlier,
    as for a call under a positive rate with no yield.
    """
    model, payoff = induction.model.without_cash_dividends(), induction.exercise
    if payoff is None or induction.rule or induction.touch or not is_option(payoff):
        return np.array(False)
    if model.increments is None or not model.increments.log:
        return np.array(False)
    shares = np.union1d(key_shares(induction), np.linspace(0, 1, _CHECKED_TIMES))
    times, spot = np.outer(shares, induction.maturity), spot_of(model)
    discounts = at_times(model, model.discount, times)

    def forward(time: Floats) -> Floats:
        return model.transition(0.0, time, spot).moments[0]

    assets = discounts * at_times(model, forward, times)
    assert payoff.regularity.slopes is not None
    # Row by row, what waiting earns on each of the two legs, in units of its value.
    earned = np.diff(np.log(np.broadcast_arrays(assets, 1 / discounts)), axis=1)
    left, right = (slope * earned for slope in payoff.regularity.slopes)
    rounding = _ROUNDING * np.abs(np.subtract(*payoff.regularity.slopes))
    return np.asarray(
        (np.minimum(left, right) >= -rounding).all(axis=(0, 1)) & (payoff.breaks[0] >= 0)
    )


def is_touched(induction: Induction) -> Array:
    """Whether today's price is on or beyond a barrier that is watched at every instant."""
    if (touch := induction.touch) is None:
        return np.array(False)
    spot = spot_of(induction.model, touch.breaks(0))
    return np.asarray((spot <= touch.lower) | (spot >= touch.upper))


def key_times(induction: Induction) -> Array:
    """The times of the `key_shares`, with a column for each trade."""
    return np.outer(key_shares(induction), induction.maturity)


def drift_varies(induction: Induction) -> Array:
    """For normal increments: whether the drift or the rate changes between two key dates."""
    model, times = induction.model, key_times(induction)
    times = np.concatenate([times, (times[:-1] + times[1:]) / 2])
    count = (len(times) + 1) // 2
    means, deviations = normal_moments(model, spot_of(model), times)

    def bends(path: Array) -> Array:
        return np.asarray(
            np.abs((path[: count - 1] + path[1:count]) / 2 - path[count:]).max(axis=0)
        )

    rounding = 8 * np.spacing(np.abs(means).max(axis=0))
    drift = bends(means) > _STRAIGHT * deviations[count - 1] + rounding
    return np.asarray(drift | (bends(np.log(at_times(model, model.discount, times))) > _STRAIGHT))
