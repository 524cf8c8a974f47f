"""The Greeks of trades that are solved together: each by the quickest way that serves it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from qframe.core.batch import Shape, batch_shape
from qframe.core.estimate import Estimate
from qframe.core.types import Mask
from qframe.numerics.differences import OutOfRangeError, derivatives
from qframe.numerics.figure import Figure, stacked
from qframe.risk.bumping import Bumping
from qframe.risk.chain_rule import ChainRule, chain_rule
from qframe.risk.induced import Figures, InducedRisk
from qframe.risk.moves import Move, Moves
from qframe.risk.parameters import Trade
from qframe.risk.revaluing import SMOOTH, repricer_for
from qframe.solving.request import Request
from qframe.solving.solve import price_trades, solve

# A Greek's own differences go on until it settles to this share, since it may lie far in a tail.
_OF_A_GREEK = SMOOTH._replace(agreement=1e-4, shrinks=5)


class _Differentiator:
    """Uses the chain rule where there is one and it serves, and otherwise bumps."""

    def __init__(self, rule: ChainRule | None, bumping: Bumping) -> None:
        self._rule, self._bumping = rule, bumping

    def nearby(self, trade: Trade) -> "_Differentiator":
        return _Differentiator(self._rule and self._rule.nearby(trade), self._bumping.nearby(trade))

    def slopes(self, move: Move) -> Figure:
        return (self._rule and self._rule.slopes(move)) or self._bumping.slopes(move)

    def in_spots(self, move: Move) -> tuple[Figure, Figure, Callable[[], Figure]]:
        """The deltas, the gammas, and a function that gives the cross gammas."""
        if self._rule and (found := self._rule.slopes_and_bends(move)):
            delta, cross = found
            rows, bound = (np.diagonal(x, axis1=-2, axis2=-1) for x in cross[:2])
            return delta, Figure(rows, bound, cross.kind), lambda: cross
        delta, gamma = self._bumping.derivatives(move, 2)
        delta = (self._rule and self._rule.slopes(move)) or delta
        return delta, gamma, lambda: self._bumping.cross(move, gamma)


def price_and_figures(
    trade: Trade, request: Request, fields: Sequence[str], second_order: bool
) -> tuple[Estimate, Figures]:
    """For one trade, or a batch on one axis. A Greek without a parameter is left out."""
    product, shape = trade[0], batch_shape(*trade, request)
    moves = Moves(*trade, shape)
    of_fields = {name: moves.field(name) for name in fields}  # A wrong name is refused at once.
    price, risk, induced = _priced(trade, request, shape)

    spot, vol, rate, time = moves.spot(), moves.vol(), moves.rate(), moves.time()
    figures = induced.figures(spot, vol, rate, time, second_order) if induced else {}
    if spot and not induced:
        figures["delta"], figures["gamma"], cross_gamma = risk.in_spots(spot)
    for name, move in ("vega", vol), ("rho", rate), ("theta", time):
        if move is None or name in figures:
            continue
        try:
            figures[name] = risk.slopes(move)
        except OutOfRangeError:
            if shape or name != "theta":
                raise
            time = None  # The model knows this maturity alone.
    if second_order and not (induced and spot):
        figures |= _second_order(trade, risk, figures, spot, vol, time)
    if induced:
        figures = induced.without_kinks(figures)
    if spot and time:
        figures = _without_time_on_a_break(figures, np.asarray(product.maturity == 0))

    figures = {name: _per_asset(figure) for name, figure in figures.items()}
    if second_order and spot:
        assets = len(spot.directions)
        figures["cross_gamma"] = (
            stacked([stacked([figures["gamma"]])]) if induced else cross_gamma()
        )
        if pairs := moves.correlations(assets):
            figures["correlation_risk"] = _as_matrix(_slopes_where_free(risk, pairs), assets)
    for name, move in of_fields.items():
        if not len(move.directions):
            figure = Figure.of(np.zeros((*shape, 0)), 0.0)
        else:
            # A batch that cannot move as one is split by the caller.
            figure = risk.slopes(move) if shape else _slopes_where_free(risk, move)
        if induced:
            figure = figure.without(induced.crosses_a_kink(move))
        figures["field", name] = figure if move.directions.ndim == 2 else figure.entry(0)
    return price, figures


def _priced(
    trade: Trade, request: Request, shape: Shape
) -> tuple[Estimate, _Differentiator, InducedRisk | None]:
    """The price, the way to any of its slopes, and what its induction gives beside it."""
    (product, model), rule = trade, None
    if product.induction(model) is None:
        price = solve(problem := product.expectation(model), request)
        rule = chain_rule(trade, problem, shape, price, request)
    elif induced := InducedRisk.of(trade, request, shape):
        bumping = Bumping(trade, lambda: induced.repricer)
        return induced.price, _Differentiator(None, bumping), induced
    else:
        price = price_trades(product, model, request)
    repricer = functools.cache(lambda: repricer_for(trade, request, price))
    return price, _Differentiator(rule, Bumping(trade, repricer)), None


def _without_time_on_a_break(figures: Figures, expired: Mask) -> Figures:
    """At expiry time moves nothing, but on a break the limit of theta from before is infinite."""
    if not expired.any():
        return figures
    on_a_break = np.isnan(figures["gamma"].value).any(axis=-1, keepdims=True) & expired[..., None]
    in_time = {name: figures[name] for name in ("theta", "charm") if name in figures}
    return figures | {name: figure.without(on_a_break) for name, figure in in_time.items()}


def _second_order(
    trade: Trade,
    risk: _Differentiator,
    first: Figures,
    spot: Move | None,
    vol: Move | None,
    time: Move | None,
) -> Figures:
    """Vanna, volga and charm, as differences of deltas and vegas on the same points."""

    def derivative(
        move: Move, greeks: Callable[[_Differentiator], Figure], centre: Figure
    ) -> Figure:
        moved, scale = move.along(trade, move.directions[0]), move.scale()[..., 0]
        (slope,) = derivatives(
            moved, lambda t: greeks(risk.nearby(t)), centre, scale, _OF_A_GREEK, order=1
        )
        return slope

    def in_own_vol(k: int, vol: Move, moves: dict[str, Move]) -> Figure:
        def greeks(nearby: _Differentiator) -> Figure:
            return stacked([nearby.slopes(move.only(k)).entry(0) for move in moves.values()])

        return derivative(vol.only(k), greeks, stacked([first[name].entry(k) for name in moves]))

    figures: Figures = {}
    if vol:
        paired = spot is not None and len(spot.directions) == len(vol.directions)
        moves = {"vega": vol} | ({"delta": spot} if spot and paired else {})
        each = [in_own_vol(k, vol, moves) for k in range(len(vol.directions))]
        for place, name in enumerate(("volga", "vanna")[: len(moves)]):
            figures[name] = stacked([figure.entry(place) for figure in each])
    if spot and time:
        figures["charm"] = derivative(time, lambda nearby: nearby.slopes(spot), first["delta"])
    return figures


def _slopes_where_free(risk: _Differentiator, move: Move) -> Figure:
    """A direction that cannot move alone has no slope.

    Such are a pair's correlation in a singular matrix, and a maturity that is also a last date.
    """
    try:
        return risk.slopes(move)
    except OutOfRangeError:
        if (count := len(move.directions)) == 1:
            return Figure.of(np.zeros(move.size.shape), 0.0).without(np.array(True))
        return stacked([_slopes_where_free(risk, move.only(k)).entry(0) for k in range(count)])


def _per_asset(figure: Figure) -> Figure:
    """Without an axis of assets, if there is only one."""
    return figure.entry(0) if figure.rows.shape[-1] == 1 else figure


def _as_matrix(pairs: Figure, assets: int) -> Figure:
    """Symmetric, with a diagonal of 0."""
    rows, columns = np.triu_indices(assets, 1)
    parts = []
    for entries in pairs.rows, np.broadcast_to(pairs.bound, pairs.value.shape):
        parts.append(matrix := np.zeros((*entries.shape[:-1], assets, assets)))
        matrix[..., rows, columns] = matrix[..., columns, rows] = entries
    return Figure(parts[0], parts[1], pairs.kind)
