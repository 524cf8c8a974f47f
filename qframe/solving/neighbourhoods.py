"""The `Neighbourhood` of each part of a batch of inductions, joined into that of the batch."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from qframe.core.batch import Shape, flatten, take
from qframe.core.estimate import gather, reshaped, shaped
from qframe.core.types import EPS, Array, Index
from qframe.engines.american import METHOD, may_serve, vanillas_of
from qframe.engines.american_nearby import around_vanillas
from qframe.engines.induction import Engine, Induction, Neighbourhood
from qframe.numerics.figure import Figure
from qframe.solving.batches import split
from qframe.solving.chosen import run_chosen, with_settings
from qframe.solving.inductions import (
    Inductions,
    by_fast_route,
    engine_for,
    induction_labels,
    solve_induction,
    unbatchable_labels,
)
from qframe.solving.request import Request

# Heuristic: the change of a value on fixed meshes is off by this share from rounding.
_ROUNDING = 64 * EPS


class _Part(NamedTuple):
    """Some trades. If they `share_steps`, a move may take them apart."""

    trades: Index
    around: Neighbourhood
    share_steps: bool


class Neighbourhoods:
    """Of one trade, or of a batch on one axis. Figures have a last axis of orders, as its values.

    Attributes:
        missing: The trades for which the engine gives none. If there are any, nothing else is set.
    """

    def __init__(self, induction: Induction, request: Request, shape: Shape) -> None:
        self._request, self._shape, self._count = request, shape, math.prod(shape)
        self._parts: list[_Part] = []
        self.missing = np.ones(self._count, bool)
        items = flatten((induction, request), shape) if shape else (induction, request)
        for trades, some in split(items, np.arange(self._count), unbatchable_labels):
            self._add(trades, some)
        if self.missing.any():
            return
        estimates = [(p.trades, reshaped(p.around.estimate, p.trades.shape)) for p in self._parts]
        self.estimate = gather(estimates, shape) if shape else self._parts[0].around.estimate
        self._bound, stopped = np.empty((self._count, 3)), np.empty(self._count, bool)
        for trades, around, _ in self._parts:
            self._bound[trades], stopped[trades] = around.bound, around.stopped
        self.stopped = stopped.reshape(shape)
        centre = self._figure(self._rows([(p.trades, p.around.centre) for p in self._parts]))
        self.centre = centre.without(~np.isfinite(centre.value + centre.bound))

    def _add(self, trades: Index, items: Inductions) -> None:
        """Solves American calls and puts by their own route, and the rest by an engine."""
        induction, request = items
        fast = request.method is None and may_serve(induction)
        if fast and (vanillas := vanillas_of(induction, len(trades))) is not None:
            prices, within, kept = by_fast_route(items, vanillas, len(trades))
            if len(served := vanillas.trades[kept]):
                shape = served.shape if self._shape else ()
                value, error = (x[kept].reshape(shape) for x in (prices.values, prices.errors))
                count, met = prices.evaluations[kept].reshape(shape), within[kept].reshape(shape)
                estimate = shaped(shape, value, error, "estimate", count, METHOD, met)
                self._keep(trades[served], around_vanillas(vanillas, prices, kept, estimate), False)
            if not len(rest := np.setdiff1d(np.arange(len(trades)), served)):
                return
            trades, items = trades[rest], take(items, rest)
        for numbers, (induction, request) in split(items, trades, induction_labels):
            engine = engine_for(induction, request)
            around = with_settings(engine, request, request.goal).neighbourhood(induction)
            if around is not None:
                self._keep(numbers, _checked(around, engine, request), True)

    def _keep(self, trades: Index, around: Neighbourhood, share_steps: bool) -> None:
        self._parts.append(_Part(trades, around, share_steps))
        self.missing[trades] = False

    def afresh(self, induction: Induction) -> "Neighbourhoods":
        """Those of the trades after a move, at resolutions of their own."""
        return Neighbourhoods(induction, self._request, self._shape)

    def nearby(self, induction: Induction, order: int) -> Figure:
        """The values of the trades after a move, at the resolutions that their prices chose."""
        items, found = (induction, self._request), []
        items = flatten(items, self._shape) if self._shape else items
        for trades, around, share_steps in self._parts:
            some = items if len(trades) == self._count else take(items, trades)
            alike = np.size(around.stopped) < len(trades)  # The engine saw them as one trade.
            labels = induction_labels if share_steps else unbatchable_labels
            for places, (moved, _) in split(some, np.arange(len(trades)), labels):
                found.append((trades[places], around.nearby(moved, places * (not alike), order)))
        rows = self._rows(found)
        bound = self._bound[:, : order + 1].copy()
        # The centre's rounding may be far smaller, as when a rebate leaves 0.
        bound[:, 0] += _ROUNDING * np.abs(rows[0, :, 0] - self.centre.value[..., 0].ravel())
        if len(failed := np.flatnonzero(~np.isfinite(rows[:, :, 0]).all(axis=0))):
            # The old resolution cannot serve these, so they get a price and no derivatives.
            afresh = solve_induction(*take(items, failed))
            rows[:, failed], bound[failed] = 0.0, np.inf
            rows[0, failed, 0], bound[failed, 0] = afresh.value, afresh.error
        return self._figure(rows, bound)

    def _rows(self, parts: list[tuple[Index, Array]]) -> Array:
        rows = np.zeros((max(len(x) for _, x in parts), self._count, parts[0][1].shape[-1]))
        for trades, values in parts:
            rows[: len(values), trades] = values
        return rows

    def _figure(self, rows: Array, bound: Array | None = None) -> Figure:
        bound = self._bound if bound is None else bound
        shape = (*self._shape, rows.shape[-1])
        return Figure(rows.reshape(-1, *shape), bound.reshape(shape), "estimate")


def _checked(around: Neighbourhood, engine: Engine, request: Request) -> Neighbourhood:
    """With its estimate held to the tolerance, as that of `solve` is."""
    return attrs.evolve(around, estimate=run_chosen(engine, lambda _: around.estimate, request))
