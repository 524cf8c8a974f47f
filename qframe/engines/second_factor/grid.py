"""The finite-difference grid of a price and a second factor, and the pricing operator on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qframe.core.fields import refusal
from qframe.core.types import Array, Index
from qframe.engines.dynamics import law_at, quantiles
from qframe.engines.induction import Induction
from qframe.engines.rights import peaks
from qframe.engines.second_factor.axis import derivatives, full_stencils, stretched, walled_stencils
from qframe.models.base import Model
from qframe.models.factor import Factor

# A stencil has this many nodes on each side: order 4 in the price, and 6 in the factor. The factor
# runs fastest in the matrix, so its wider stencil hardly widens the band.
_PRICE_SIDE, _FACTOR_SIDE = 2, 3
# The factor's law is read at these shares of the maturity.
_SHARES = 1 / 16, 1 / 4, 1.0
# The price's law is read at whole normal scores, up to the most that an axis reaches.
MOST_REACH = 7.0
_SCORES = np.arange(-MOST_REACH, MOST_REACH + 1)
# Nodes crowd within this many deviations of the spot and of a break.
_CROWD = 0.4
# A crowd is at most this wide in the logarithm of the price, since `weight` bends on a scale of 1.
_WIDEST = 0.5
# Past a break the grid goes on for this share of its reach, in deviations.
_PAST_A_BREAK = 1 / 3
# Gamma jumps at the exercise boundary, and a low variance leaves a thin layer next to a barrier. So
# nodes crowd there in this share of the usual width.
_AT_BOUNDARY = 0.3
# More breaks than this would thin the nodes out around each, so the others get no crowd.
_MOST_CROWDS = 6
# The factor's nodes crowd within this share of the way from its low end to its mean.
_LOW_CROWD = 0.25
# The logarithm of the price stays this near the spot's, however heavy the tails.
_FARTHEST = 60.0
# The factor's range is widened by this share, since a certain factor would run into its end.
_MARGIN = 0.1
# A range below this share of the factor's size is one point.
_ONE_POINT = 1e-9


class Spacing(NamedTuple):
    """How fine an axis is: its cells, and the normal score out to which it goes."""

    cells: int
    reach: float


class Spread(NamedTuple):
    """The quantiles of `x = log(price / spot)` at maturity, at the normal scores `_SCORES`."""

    spot: float
    quantiles: Array

    def at(self, score: float) -> float:
        return float(np.interp(score, _SCORES, self.quantiles))

    @property
    def deviation(self) -> float:
        return (self.at(1) - self.at(-1)) / 2


class FactorGrid(NamedTuple):
    """Nodes in `x = log(price / spot)`, and in the factor.

    Values are held over `weight(x)`, which keeps a call's bounded where the nodes are far apart.

    Attributes:
        walls: The nodes in `x` on barriers, and on the peaks of a payoff that may be exercised.
        touched: The nodes in `x` on or beyond a barrier.
    """

    spot: float
    x: Array
    factors: Array
    walls: Index
    touched: Index

    @property
    def stops(self) -> Index:
        """The walls and the two ends in `x`. The value is smooth between them."""
        return np.union1d(self.walls, [0, len(self.x) - 1])

    def room(self, x: float) -> float:
        """The distance from `x` to the nearest of the `stops`."""
        return float(np.abs(self.x[self.stops] - x).min())


def weight(x: Array) -> Array:
    """`1 + price / spot`, the unit in which values are held."""
    return np.asarray(1 + np.exp(x))


def band_of(grid: FactorGrid) -> int:
    """About how many diagonals the `generator` has on each side."""
    return _PRICE_SIDE * len(grid.factors) + _FACTOR_SIDE


def spread_of(model: Model, maturity: float, spot: float) -> Spread:
    with np.errstate(divide="ignore"):
        x = np.log(quantiles(law_at(model, maturity), _SCORES[:, None])[:, 0] / spot)
    return Spread(spot, np.clip(x, -_FARTHEST, _FARTHEST))


def pinned_prices(induction: Induction) -> Array:
    """Those that must be nodes: barriers, and the peaks of a payoff that may be exercised."""
    touch, exercise = induction.touch, induction.exercise
    barriers = np.array([touch.lower, touch.upper] if touch else [], float)
    return np.append(peaks(exercise), barriers) if exercise else barriers


def factor_grid(
    induction: Induction,
    discrete: Induction,
    spread: Spread,
    in_price: Spacing,
    in_factor: Spacing,
    margin: float,
    boundary: float | None,
) -> FactorGrid:
    """The grid of one trade, which `discrete` writes `on_dates`.

    Args:
        margin: It also serves spots that are this far from the model's, in `x`.
        boundary: Where today's exercise boundary is, in `x`, if it is near those spots.
    """
    model, maturity, touch = induction.model, float(induction.maturity), induction.touch
    assert model.second_factor is not None
    assert discrete.rule is not None
    spot = spread.spot

    def logs(prices: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(np.ravel(prices), 0.0) / spot))

    # Each point in `x` that needs a crowd of nodes, with its share of the usual width. A break
    # needs nodes on the scale of the moves since the date before.
    pinned = logs(pinned_prices(induction))
    shares = {0.0: 1.0} | dict.fromkeys(pinned.tolist(), _AT_BOUNDARY)
    for date, step in enumerate(np.diff(discrete.dates).tolist(), 1):
        for point in logs(np.array(discrete.rule.breaks(date), float)).tolist():
            shares[point] = min(shares.get(point, 1.0), math.sqrt(step / maturity))

    ends = _price_range(spread, in_price.reach, margin, np.array(list(shares)))
    lower, upper = logs(np.array([touch.lower, touch.upper])) if touch else (-np.inf, np.inf)
    if touch is not None and touch.regime is None:
        ends = np.clip(ends, lower, upper)
    edges = np.union1d(ends, pinned[(ends[0] < pinned) & (pinned < ends[1])])

    if boundary is not None:
        shares[boundary] = _AT_BOUNDARY
    near = sorted((point for point in shares if ends[0] <= point <= ends[1]), key=abs)
    centres = np.array(near[:_MOST_CROWDS])
    widths = _CROWD * spread.deviation * np.array([shares[point] for point in centres])
    x = stretched(edges.tolist(), centres, np.minimum(widths, _WIDEST), in_price.cells)

    return FactorGrid(
        spot,
        x,
        _factor_nodes(model.second_factor, maturity, in_factor, boundary is not None),
        np.searchsorted(x, edges[1:-1]),
        np.flatnonzero((x <= lower) | (x >= upper)),
    )


def _price_range(spread: Spread, reach: float, margin: float, breaks: Array) -> Array:
    """The ends in `x`: the quantiles at `reach`, or past the `breaks` that the price may get to.

    On a large notional, what is paid only beyond a far strike or barrier still counts.
    """

    def ends(score: float) -> tuple[float, float]:
        # Early on the price is still around the spot, wherever it drifts later.
        low, median, high = map(spread.at, (-score, 0, score))
        return low - max(median, 0.0) - margin, high - min(median, 0.0) + margin

    (low, high), (lowest, highest) = ends(reach), ends(MOST_REACH)
    breaks = breaks[(lowest <= breaks) & (breaks <= highest)]
    past = _PAST_A_BREAK * reach * spread.deviation
    return np.array([np.min(breaks - past, initial=low), np.max(breaks + past, initial=high)])


def _factor_nodes(factor: Factor, maturity: float, spacing: Spacing, at_boundary: bool) -> Array:
    laws = [factor.law(maturity * share) for share in _SHARES]
    scores = np.array([-spacing.reach, -1.0, 0.0, 1.0, spacing.reach])
    table = np.array([law.from_normal(scores) for law in laws])
    low, high = min(table.min(), factor.today), max(table.max(), factor.today)
    if high - low <= _ONE_POINT * max(abs(low), abs(high)):
        return np.array([factor.today])
    least, most = laws[-1].support
    margin = _MARGIN * (high - low)
    ends = [max(low - margin, float(least)), min(high + margin, float(most))]
    # Nodes crowd where the factor starts, and at its low end: a variance near 0 smooths nothing.
    mean, variance = map(float, laws[-1].moments[:2])
    usual_move = max(math.sqrt(variance), abs(mean - factor.today) / 2)
    widths = [
        usual_move * (_AT_BOUNDARY if at_boundary else 1),
        _LOW_CROWD * max(mean - ends[0], _LOW_CROWD * (factor.today - ends[0])),
    ]
    centres = np.array([factor.today, ends[0]])
    return stretched(ends, centres, np.array(widths), spacing.cells)


def generator(model: Model, grid: FactorGrid, time: float) -> sparse.coo_array:
    """The matrix `A` of the pricing equation `∂W/∂t + A W = 0`, with the factor running fastest.

    `W` is the value in today's money, over `weight`. Neither axis has a condition at its ends:
    diffusion stops there, as the variance's does at 0, and only a drift inwards is kept.
    """
    assert model.second_factor is not None
    shape = len(grid.x), len(grid.factors)
    given = model.second_factor.coefficients(
        time, grid.spot * np.exp(grid.x)[:, None], grid.factors[None]
    )
    drift, vol, factor_drift, factor_vol, correlation = (term + np.zeros(shape) for term in given)
    if not all(np.isfinite(term).all() for term in given):
        raise refusal(model, f"the coefficients of its factor are not finite at time {time:g}.")
    vol[[0, -1]] = factor_vol[:, [0, -1]] = 0.0
    factor_drift[:, 0] = np.maximum(factor_drift[:, 0], 0.0)
    factor_drift[:, -1] = np.minimum(factor_drift[:, -1], 0.0)

    # With V = weight * W and p = weight' / weight = weight'' / weight, the derivatives of V in x,
    # over weight, are W' + p W and W'' + 2 p W' + p W.
    stencils = walled_stencils(shape[0], _PRICE_SIDE, grid.walls)
    in_x, (same_x, first, second) = derivatives(grid.x, *stencils, _PRICE_SIDE)
    p = 1 - 1 / weight(grid.x)[:, None]
    dx, dxx = first + p * same_x, second + 2 * p * first + p * same_x
    stencils = full_stencils(shape[1], _FACTOR_SIDE)
    in_y, (same_y, dy, dyy) = derivatives(grid.factors, *stencils, _FACTOR_SIDE)
    terms = (
        (vol**2 / 2, dxx - dx, same_y),
        (drift, dx, same_y),
        (correlation * vol * factor_vol, dx, dy),
        (factor_vol**2 / 2, same_x, dyy),
        (factor_drift, same_x, dy),
    )
    # The axes are a node's place in x and in the factor, and then its neighbour's.
    entries = np.einsum("tij,tia,tjb->ijab", *map(np.array, zip(*terms, strict=True)))
    i, j, a, b = np.nonzero(entries)
    places = i * shape[1] + j, in_x[i, a] * shape[1] + in_y[j, b]
    return sparse.coo_array((entries[i, j, a, b], places), (math.prod(shape),) * 2)
