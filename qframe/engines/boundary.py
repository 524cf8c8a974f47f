"""The exercise boundary of one trade, as curves that are ready to plot."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, final

import attrs
import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.errors import InputError
from qframe.core.fields import checked
from qframe.core.types import FINITE, POSITIVE, Array
from qframe.engines.american import LEVELS, METHOD, Vanillas, vanillas_of
from qframe.engines.dynamics import is_certain, spot_of
from qframe.engines.flips import DatedFlips, Flip, flips_by_date
from qframe.engines.induction import MAX_DATES, Induction
from qframe.engines.integral_equation import solve_boundary
from qframe.engines.lead_in import led_in
from qframe.engines.scanning import with_breaks_found
from qframe.engines.schedule import key_shares, merged_dates, on_dates, subdivided

# The integral equation's boundary is given at these shares of the maturity, which crowd towards it.
_SHARES = 1 - np.linspace(1, 0, 100, endpoint=False) ** 2
# It is solved on this many of the `LEVELS`.
_LEVELS_USED = 7
# Any other American's is given on this many even dates, and found from Bermudans that have these
# multiples of them. Theirs is off by terms in √dt and dt, which the first weights cancel. The
# second cancel only that in √dt, and their distance from the first is the error. A model without
# `increments` gets fewer dates, since each step costs far more.
_DATES, _FEWER_DATES, _MULTIPLES = 32, 8, (1, 4, 16)
_WEIGHTS, _SIMPLER = np.array([1, -6, 8]) / 3, np.array([0, -1, 2])
# Heuristic: the two may agree by chance, so this share of the whole correction counts as error too.
_LEAST_ERROR = 0.01


@final
@attrs.frozen(eq=False)
class BoundaryCurve:
    """One edge of the region in which a trade is exercised, on consecutive dates.

    Attributes:
        times: Increasing, in years from today.
        prices: The price at which the choice flips, at each time.
        errors: An estimate of each price's error; infinite where there is none.
        exercised: On which side of the curve the trade is exercised.
        choice: The row of the rule's `margins`, for a rule that makes several choices.
    """

    times: Array
    prices: Array
    errors: Array
    exercised: Literal["below", "above"]
    choice: int = 0


@final
@attrs.frozen(eq=False)
class ExerciseBoundary:
    """Where a trade is exercised. No figure is NaN: a curve has only the times at which it exists.

    Attributes:
        curves: One for a put, two for a straddle or a double boundary, from the lowest up. At a
            time that no curve has, the choice is the same at all the prices that were `searched`.
        times: Those that were looked at. Maturity is not one, if there is no choice then.
        searched: The lowest and the highest price that was looked at, with a row for each time.
        method: `integral_equation` or `galerkin`.
    """

    curves: tuple[BoundaryCurve, ...]
    times: Array
    searched: Array
    method: str


def boundary_of(induction: Induction, around: float | None = None) -> ExerciseBoundary:
    """The boundary of one trade, searched for `around` a price, which by default is the spot."""
    if induction.touch is not None:
        raise InputError("exercise_boundary takes no product with a continuous barrier.")
    cash = induction.model.cash_dividends
    if cash is not None and cash.due(0.0, induction.maturity).any():
        raise InputError(
            "exercise_boundary cannot take dividend_amounts before maturity. Give a dividend yield."
        )
    if np.all(is_certain(induction.model, induction.maturity)):
        raise InputError("exercise_boundary needs a vol and a maturity above 0.")
    centre = spot_of(induction.model).item()
    if around is not None:
        increments = induction.model.increments
        spec = POSITIVE if increments is not None and increments.log else FINITE
        if np.ndim(centre := checked("exercise_boundary", "around", around, spec)):
            raise InputError(f"exercise_boundary: around must be one price, got {around!r}.")
    vanilla = vanillas_of(induction)
    solved = None if vanilla is None else _by_integral_equation(vanilla, float(induction.maturity))
    return solved or _by_induction(induction, centre)


def _by_induction(induction: Induction, centre: float) -> ExerciseBoundary:
    later, model = led_in(with_breaks_found(induction), centre)
    keys = key_shares(later)[1:]
    today = model.lead / float(later.maturity)

    def dates_with(shares: Array, wanted: Array) -> list[DatedFlips]:
        discrete = on_dates(later, shares)
        numbers = np.searchsorted(discrete.dates / later.maturity, wanted - SAME_DATE)
        return list(flips_by_date(discrete, model, numbers))[::-1]

    if induction.exercise is None:
        dates = dates_with(np.empty(0), keys)
    else:
        count = _FEWER_DATES if model.increments is None else _DATES
        even = np.linspace(today, 1, count, endpoint=False)
        pieces = np.union1d(merged_dates(keys, even, (1 - today) / count), today)
        if len(pieces) * _MULTIPLES[-1] > MAX_DATES:
            raise InputError(
                f"exercise_boundary takes exercise at any instant with at most "
                f"{MAX_DATES // _MULTIPLES[-1] - _DATES} dates and changes of the model."
            )
        levels = (dates_with(subdivided(pieces, multiple), pieces) for multiple in _MULTIPLES)
        dates = [_limit(same_date) for same_date in zip(*levels, strict=True)]
    times = np.array([date.time for date in dates])
    searched = np.array([(date.low, date.high) for date in dates]).reshape(-1, 2)
    return ExerciseBoundary(_curves(dates), times, searched, "galerkin")


def _by_integral_equation(vanilla: Vanillas, maturity: float) -> ExerciseBoundary | None:
    """The boundary of an American call or put; `None` if the equation was not solved."""
    times, searched = maturity * _SHARES, np.tile([0.0, np.inf], (len(_SHARES), 1))
    if vanilla.puts.never_exercised[0]:
        return ExerciseBoundary((), times, searched, METHOD)
    is_call, solved, boundary = vanilla.is_call[0], [], None
    for nodes in LEVELS[:_LEVELS_USED]:
        boundary = solve_boundary(vanilla.puts, nodes, boundary)
        if boundary.solved[0]:
            log = boundary.log_at(1 - _SHARES)[:, 0]
            solved.append(vanilla.strike * np.exp(-log if is_call else log))
    if len(solved) < 3:
        return None
    # Two levels cross now and then, so the error is the larger distance from the two before.
    errors = (
        np.abs(np.array(solved[-3:-1]) - solved[-1]).max(axis=0) + vanilla.rounding * solved[-1]
    )
    curve = BoundaryCurve(times, solved[-1], errors, "above" if is_call else "below")
    return ExerciseBoundary((curve,), times, searched, METHOD)


def _nearest(flip: Flip, others: Sequence[Flip]) -> Flip | None:
    """The nearest flip of the same choice and side."""
    alike = (other for other in others if (other.choice, other.below) == (flip.choice, flip.below))
    return min(alike, key=lambda other: abs(other.price - flip.price), default=None)


def _limit(levels: Sequence[DatedFlips]) -> DatedFlips:
    """One date's flips under exercise at any instant, from those of ever more dates."""
    finest, flips = levels[-1], list[Flip]()
    for flip in finest.flips:
        same = [match for level in levels if (match := _nearest(flip, level.flips)) is not None]
        if len(same) < len(levels):  # With fewer dates it is out of range, or two regions merge.
            flips.append(flip._replace(error=np.inf))
            continue
        prices, errors = np.array([(match.price, match.error) for match in same]).T
        price = float(_WEIGHTS @ prices)
        error = abs(price - _SIMPLER @ prices) + _LEAST_ERROR * abs(price - flip.price)
        error += np.abs(_WEIGHTS) @ errors
        flips.append(flip._replace(price=price, error=float(error)))

    # A Bermudan's region is wider than the American's, which may be empty, or a payoff's peak.
    closed = set[int]()
    for k, (lower, upper) in enumerate(pairwise(flips)):
        if lower.choice != upper.choice or lower.below or not upper.below:
            continue
        slack = lower.error + upper.error
        peaks = [x for x in finest.breaks if upper.price - slack <= x <= lower.price + slack]
        if peaks:
            flips[k], flips[k + 1] = lower._replace(price=peaks[0]), upper._replace(price=peaks[0])
        elif lower.price > upper.price:
            closed |= {k, k + 1}
    return finest._replace(flips=[flip for k, flip in enumerate(flips) if k not in closed])


def _curves(dates: Sequence[DatedFlips]) -> tuple[BoundaryCurve, ...]:
    """Join two flips of consecutive dates where each is the `_nearest` to the other."""
    chains: list[list[tuple[float, Flip]]] = []
    open_ends: dict[Flip, list[tuple[float, Flip]]] = {}
    for date in dates:
        ends = {}
        for flip in date.flips:
            before = _nearest(flip, list(open_ends))
            if before is not None and _nearest(before, date.flips) is flip:
                chain = open_ends[before]
            else:
                chains.append(chain := [])
            chain.append((date.time, flip))
            ends[flip] = chain
        open_ends = ends

    def curve(chain: list[tuple[float, Flip]]) -> BoundaryCurve:
        times, prices, errors = np.array([(t, flip.price, flip.error) for t, flip in chain]).T
        first = chain[0][1]
        return BoundaryCurve(
            times, prices, errors, "below" if first.below else "above", first.choice
        )

    return tuple(sorted(map(curve, chains), key=lambda each: each.prices.mean()))
