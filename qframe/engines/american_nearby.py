"""The `Neighbourhood` of American calls and puts on the fast route.

The boundary does not depend on the spot, so delta and gamma are integrals like the price. A nearby
trade's boundary is a step of Newton's method away, on the same nodes.
"""

from typing import NamedTuple

import numpy as np

from qframe.core.estimate import Estimate
from qframe.core.types import Array, Index, Mask
from qframe.engines.american import LEVELS, Prices, Vanillas, vanillas_of
from qframe.engines.induction import Induction, Neighbourhood
from qframe.engines.integral_equation import (
    Boundary,
    Puts,
    european_slopes,
    european_value,
    holding_slopes,
    holding_value,
    moved_boundary,
    polished,
    solve_boundary,
)

# Heuristic, checked by the battery: an error is below this many times the change between levels.
_SAFETY = 3.0
# The first two levels may agree by chance. For rho, with a yield just above the rate, the error has
# been seen at four times their change.
_FIRST_SAFETY = 8.0
# That change is read at the spot and this many deviations above, as at one price luck may hide it.
_PROBES = np.array([[0.0], [0.25]])
# A spot within this many deviations of the boundary moves with it, so that no bump carries it over.
_NEAR = 0.1
# The first two levels place the boundary no better than this many deviations.
_COARSE_BOUNDARY_ERROR = 1e-3
# One change in the boundary may be small by chance, so this share of the one before counts too.
_FASTEST_FALL = 1 / 30
# Newton's steps to a nearby boundary: for the value after a tiny move, and otherwise.
_STEPS = {0: 1, 2: 3}


class _Level(NamedTuple):
    """The trades that are held, and use this level.

    Attributes:
        is_last: It is the finer of the trade's two.
        heights: The logarithms of the probes over the boundary.
        slopes: The put's delta and gamma at the probes.
    """

    trades: Index
    is_last: Mask
    boundary: Boundary
    heights: Array
    slopes: Array


@np.errstate(all="ignore")  # What overflows is NaN, which says that this route cannot serve it.
def around_vanillas(
    vanillas: Vanillas, prices: Prices, kept: Mask, estimate: Estimate
) -> Neighbourhood:
    """That of the `kept` ones, whose `estimate` this is."""
    levels, boundaries, side = _placed(vanillas, prices, kept)
    vanillas, levels, side = _taken(vanillas, kept), levels[kept], side[kept]
    numbers, stopped, held = np.cumsum(kept) - 1, side < 0, list[_Level]()
    for level, (places, boundary) in enumerate(boundaries):
        trades = numbers[places]
        used = kept[places] & ~stopped[trades] & np.isin(levels[trades] - level, (0, 1))
        if len(trades := trades[used]):
            boundary = polished(boundary.take(used))
            heights = np.maximum(vanillas.log_spot[trades] - boundary.log_today, 0.0)
            heights = heights + _PROBES * boundary.puts.vol
            slopes = holding_slopes(boundary, boundary.log_today + heights)
            held.append(_Level(trades, levels[trades] == level, boundary, heights, slopes))

    def values_of(moved: Vanillas, trades: Index, order: int, steps: int) -> Array:
        """As a `Neighbourhood`'s values, after so many of Newton's `steps` on each boundary.

        A trade without a boundary is a European. Otherwise its finer level gives the value, and the
        change from its coarser level gives a deviation at each probe.
        """
        puts, log_spot = moved.puts, moved.log_spot
        values = np.zeros((1 + len(_PROBES), 3, len(trades)))
        values[0] = european_value(puts, log_spot), *european_slopes(puts, log_spot)
        places = np.full(len(levels), -1)
        places[trades] = np.arange(len(trades))
        for level in held:
            if (used := places[level.trades] >= 0).any():
                at, last = places[level.trades[used]], level.is_last[used]
                found = _holding(level, used, puts.take(at), log_spot[at], order, steps)
                values[0, :, at[last]] = found[0, :, last]
                safety = np.where(levels[trades[at]] == 1, _FIRST_SAFETY, _SAFETY)
                values[1:, :, at] += np.where(last, safety, -safety) * found
        values = _of_the_options(moved, values)
        exercised = stopped[trades]
        values[0, 0, exercised], values[0, 2, exercised] = moved.payoff[exercised], 0.0
        values[0, 1, exercised] = moved.slope[exercised]
        return np.asarray(values.swapaxes(1, 2)[..., : order + 1])

    @np.errstate(all="ignore")
    def nearby(induction: Induction, trades: Index, order: int) -> Array:
        values = np.full((1 + len(_PROBES), len(trades), order + 1), np.nan)
        if (moved := vanillas_of(induction, len(trades), any_boundary=True)) is not None:
            values[:, moved.trades] = values_of(moved, trades[moved.trades], order, _STEPS[order])
        return values

    centre = values_of(vanillas, np.arange(len(levels)), 2, 0)
    centre[0, side == 0, 2] = np.nan
    # Reading the model moves the forward and the vol by `rounding`.
    width = np.minimum(vanillas.puts.vol, 1.0) * vanillas.spot
    bound = (vanillas.size * vanillas.rounding)[:, None] / width[:, None] ** np.arange(3)
    bound[:, 1:] *= 1 + 1 / vanillas.puts.vol[:, None]
    unit = vanillas.size * (np.exp(vanillas.log_spot) / vanillas.spot) ** 2
    for each in held:
        trades = each.trades[each.is_last]
        bound[trades, 2] += unit[trades] * _gamma_mismatch(each)
    bound[stopped] = 0.0
    return Neighbourhood(estimate, centre, bound, stopped, nearby)


def _gamma_mismatch(level: _Level) -> Array:
    """For the trades whose last level it is, an error of the put's gamma that needs no other level.

    On the boundary `B` the pricing equation gives a gamma of `2 (r - qB) / (σB)²`, which the
    integral equation does not impose. What it misses by fades over the spacing of the nodes.
    """
    boundary = level.boundary.take(level.is_last)
    (r, q, vol), edge = boundary.puts, np.exp(boundary.log_today)
    missed = (
        holding_slopes(boundary, boundary.log_today)[1] - 2 * (r - q * edge) / (vol * edge) ** 2
    )
    nearness = np.exp(-len(boundary.depths) * level.heights[0, level.is_last] / vol)
    return np.asarray(_SAFETY * nearness * np.abs(missed))


def _placed(
    vanillas: Vanillas, prices: Prices, kept: Mask
) -> tuple[Index, list[tuple[Index, Boundary]], Array]:
    """The price's levels and boundaries, refined until it is clear on which side each spot is.

    Returns:
        Those two, and the side: -1 if it is exercised, 1 if it is held, and 0 if it is on it.
    """
    levels, side = prices.levels.copy(), np.ones(len(kept))
    boundaries, edges = list(prices.boundaries), np.full((len(LEVELS), len(kept)), np.nan)
    for level in range(len(LEVELS)):
        if level < len(boundaries):
            places, boundary = boundaries[level]
            edges[level, places] = boundary.log_today
        if not level or not len(ending := np.flatnonzero(kept & (levels == level))):
            continue
        height = vanillas.log_spot[ending] - edges[level, ending]
        changes = np.abs(np.diff(edges[max(level - 2, 0) : level + 1, ending], axis=0))
        boundary_error = (
            _SAFETY * np.maximum(changes[-1], changes[0] * _FASTEST_FALL)
            + vanillas.rounding[ending]
        )
        boundary_error = boundary_error + _COARSE_BOUNDARY_ERROR * vanillas.puts.vol[ending] * (
            level == 1
        )
        side[ending] = np.sign(height) * (np.abs(height) > boundary_error)
        if level + 1 == len(LEVELS) or not len(unsure := ending[side[ending] == 0]):
            continue
        coarser = boundary.take(np.searchsorted(places, unsure))
        finer = solve_boundary(coarser.puts, LEVELS[level + 1], coarser)
        unsure, finer = unsure[finer.solved], finer.take(finer.solved)
        levels[unsure] += 1
        if level + 1 < len(boundaries):
            boundaries[level + 1] = _joined(vanillas.puts, (unsure, finer), boundaries[level + 1])
        else:
            boundaries.append((unsure, finer))
    return levels, boundaries, side


def _joined(puts: Puts, *parts: tuple[Index, Boundary]) -> tuple[Index, Boundary]:
    """One level's trades and boundaries from several parts. The first that has a trade counts."""
    places, firsts = np.unique(np.concatenate([some for some, _ in parts]), return_index=True)
    depths = np.hstack([boundary.depths for _, boundary in parts])[:, firsts]
    solved = np.concatenate([boundary.solved for _, boundary in parts])[firsts]
    return places, Boundary(puts.take(places), depths, solved)


def _taken(vanillas: Vanillas, kept: Mask) -> Vanillas:
    trades, puts, *figures = vanillas
    return Vanillas(trades[kept], puts.take(kept), *(figure[kept] for figure in figures))


def _holding(
    level: _Level, used: Mask, puts: Puts, log_spot: Array, order: int, steps: int
) -> Array:
    """The value, delta and gamma of nearby `puts`, of the shape `(probes, 3, trades)`.

    Next to the boundary they are found at the old height above it, and carried to the spot by
    Taylor's formula. That continues the value of holding smoothly past the boundary.
    """
    boundary = moved_boundary(level.boundary.take(used), puts, steps)
    wanted, heights = log_spot + _PROBES * puts.vol, level.heights[:, used]
    at = np.where(
        heights < _NEAR * level.boundary.puts.vol[used], boundary.log_today + heights, wanted
    )
    delta, gamma = holding_slopes(boundary, at) if order and steps else level.slopes[..., used]
    way = np.exp(at) * np.expm1(wanted - at)
    value = holding_value(boundary, at) + way * (delta + way * gamma / 2)
    return np.stack([value, delta + way * gamma, gamma], axis=1)


def _of_the_options(vanillas: Vanillas, of_puts: Array) -> Array:
    """From the value, delta and gamma of the puts `P(y)` of strike 1, on the second axis.

    A put is `K P(S / K)`, and a call is `S P(K / S)`.
    """
    (value, delta, gamma), y = of_puts.swapaxes(0, 1), np.exp(vanillas.log_spot)
    delta = np.where(vanillas.is_call, value - y * delta, y * delta) / vanillas.spot
    gamma = gamma * (y / vanillas.spot) ** 2
    return np.asarray(vanillas.size * np.stack([value, delta, gamma], axis=1))
