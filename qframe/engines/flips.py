"""The prices at which a rule's choice flips, on each date of one trade."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError
from qframe.core.types import TINY, Array, Index
from qframe.engines.dynamics import quantiles
from qframe.engines.induction import Induction
from qframe.engines.lead_in import LeadIn
from qframe.engines.projection import BESIDE, Step
from qframe.engines.refinement import scheme_for
from qframe.engines.rule import margins_of, slopes_of
from qframe.engines.scheme import Resolution
from qframe.engines.sweep import Rollback
from qframe.numerics.roots import find_root

# The meshes reach to this normal score. Their ends spoil the values near them, so flips are sought
# only to a score that is less by the first margin in a cone of meshes, and by the second otherwise.
_REACH, _CONE_MARGIN, _MARGIN = 9.0, 2.5, 4.0
# The nodes and the width of a coarse and a fine mesh: against a smooth kernel, and with jumps.
_SMOOTH, _WITH_JUMPS = ((9, 2.6), (11, 2.0)), ((8, 1.0), (8, 0.5))
# Cells are narrowed as if no step's log price had a larger deviation than the first, but by no more
# than the second: a wider kernel is applied by Fourier transform, whose rounding is not local.
_WIDEST_MOVE, _MOST_NARROWING = 0.5, 3.5
# The search has failed if at most prices the two meshes differ by this share of the value.
_UNRESOLVED = 0.05
# The share of a cell to which the engine locates a flip, and to which it is reported.
_ENGINE_PRECISION, _PRECISION = 2.0**-16, 1e-9
# A margin's sign is believed if it exceeds this many times its change between the two meshes, and
# this share of the value of going on. Where the holder is indifferent, noise flips it at random.
_SAFETY, _ROUNDING = 4.0, 1e-9
# A jump or a kink that moves a cell's mean by this share of the value must show in the margins.
_NOTICEABLE = 1e-7


class Flip(NamedTuple):
    """A price at which row `choice` of the margins changes sign, and on which side one acts."""

    price: float
    error: float
    choice: int
    below: bool


class DatedFlips(NamedTuple):
    """The flips of one date, from `low` to `high`, and the rule's `breaks` there."""

    time: float
    low: float
    high: float
    flips: list[Flip]
    breaks: Array


def flips_by_date(discrete: Induction, model: LeadIn, wanted: Index) -> Iterator[DatedFlips]:
    """From the last date back, those on which the rule makes a choice.

    Args:
        discrete: A trade that is `led_in`, and written `on_dates`.
        model: Its model.
        wanted: The numbers of the dates to look at.
    """
    normal = model.increments is not None and model.increments.normal
    # A value may grow like the exponential of a log price, which a wide cell does not resolve.
    narrowing = min(max(_longest_move(discrete, model) / _WIDEST_MOVE, 1.0), _MOST_NARROWING)
    schemes = (
        scheme_for(
            discrete, Resolution(nodes, width / narrowing, _REACH, _ENGINE_PRECISION, probe=0.0)
        )
        for nodes, width in (_SMOOTH if normal or model.increments is None else _WITH_JUMPS)
    )
    sweeps = (Rollback(discrete, scheme, np.zeros(1), frozenset()).steps() for scheme in schemes)
    for (coarse, _), (fine, _) in zip(*sweeps, strict=True):
        if fine.date not in wanted:
            continue
        time = float(discrete.dates[fine.date])
        law = model.law(time)
        score = min(_REACH, law.reach) - (_CONE_MARGIN if normal else _MARGIN)
        ends = quantiles(law, np.array([[-score], [score]]))
        if not fine.rule.verified:
            _check_margins(fine, ends)
        if (flips := _flips(coarse, fine, ends)) is not None:
            breaks = np.array(fine.rule.breaks(fine.date), float).ravel()
            yield DatedFlips(model.own_time(time), ends[0, 0], ends[1, 0], flips, breaks)


def _longest_move(discrete: Induction, model: LeadIn) -> float:
    """The deviation of the log price over the longest step after the lead; 0 for other models."""
    if model.increments is None or not model.increments.log or len(discrete.dates) < 3:
        return 0.0
    longest = 1 + int(np.diff(discrete.dates[1:]).argmax())
    law = model.transition(
        discrete.dates[longest], discrete.dates[longest + 1], np.asarray(model.centre)
    )
    return float(np.ptp(np.log(quantiles(law, np.array([[-0.5], [0.5]])))))


def _going_on(step: Step, prices: Array) -> Array:
    return step.mesh.interpolate(step.going_on, step.mesh.place(prices))


def _margins(step: Step, prices: Array) -> Array | None:
    return margins_of(step.rule, step.date, prices, _going_on(step, prices))


def _check_margins(step: Step, ends: Array) -> None:
    """Refuse a rule that switches between the prices `ends` where no margin changes sign."""
    for low, high in step.roughness(_NOTICEABLE).narrowest:
        around = np.clip([[2 * low - high], [2 * high - low]], 0, step.mesh.cells)
        prices = step.mesh.prices(*step.mesh.split(np.linspace(around[0], around[1], 7)))
        if prices[0] < ends[0] or prices[-1] > ends[1]:
            continue
        margins = _margins(step, prices)
        if margins is None or not np.diff(margins > 0, axis=1).any():
            raise InputError(
                f"exercise_boundary: the rule jumps or bends near the price {prices.mean():.4g}, "
                "but it is not clear what is chosen there. Write the rule as a subclass of Rule, "
                "with margins that change sign at each choice."
            )


def _flips(coarse: Step, fine: Step, ends: Array) -> list[Flip] | None:
    """Those between the prices `ends`, in order; `None` if the rule makes no choice."""
    mesh, breaks = fine.mesh, fine.breaks()
    beside = np.clip(np.concatenate([breaks - BESIDE, breaks + BESIDE]), 0, mesh.cells)
    prices = np.sort(np.concatenate([mesh.node_prices(), mesh.prices(*mesh.split(beside))]), 0)
    prices = prices[(prices[:, 0] > ends[0]) & (prices[:, 0] < ends[1])]
    margins, rough = _margins(fine, prices), _margins(coarse, prices)
    if margins is None or rough is None:
        return None

    going_on = _going_on(fine, prices)
    size, change = (np.abs(x).max(axis=0) for x in (going_on, going_on - _going_on(coarse, prices)))
    noise = _SAFETY * np.abs(margins - rough) + _ROUNDING * size
    # An option that is worth nothing either way is not exercised.
    worthless = size <= _ROUNDING * np.median(np.abs(prices))
    if np.mean(worthless | (change <= _UNRESOLVED * size)) < 0.5:
        raise ConvergenceError(
            "exercise_boundary could not resolve the value of going on. Check vol and dates."
        )
    rows, samples = np.nonzero(((np.abs(margins) > noise) | worthless)[..., 0])
    signs = np.where(margins > noise, 1.0, -1.0)[rows, samples, 0]
    turns = np.flatnonzero((rows[1:] == rows[:-1]) & (signs[1:] != signs[:-1]))
    if not len(turns):
        return []
    low, high, rows = prices[samples[turns]], prices[samples[turns + 1]], rows[turns]
    roots, rough_roots = (
        _roots(step, low, high, rows, signs[turns + 1]) for step in (fine, coarse)
    )
    errors = 2 * np.abs(roots - rough_roots) + BESIDE * (high - low)[:, 0]
    reliance = _reliance(fine, prices)
    below = reliance[samples[turns]] < reliance[samples[turns + 1]]
    figures = (figure.tolist() for figure in (roots, errors, rows, below))
    return sorted(Flip(*flip) for flip in zip(*figures, strict=True))


def _roots(step: Step, low: Array, high: Array, rows: Index, signs: Array) -> Array:
    """Where each of the `rows` of margins is 0. `signs` are theirs at `high`."""
    each = np.arange(len(rows))

    def margin_and_slope(share: Array) -> tuple[Array, Array]:
        prices = low + (high - low) * np.array([share, share + BESIDE])[..., None]
        margins = _margins(step, prices.reshape(-1, 1))
        assert margins is not None
        margins = margins - TINY  # A stretch on which they are 0 is no root.
        here, ahead = (signs * margins[rows, first + each, 0] for first in (0, len(rows)))
        return here, (ahead - here) / BESIDE

    shares = find_root(margin_and_slope, 0.0, 1.0, np.full(len(rows), 0.5), _PRECISION)
    return np.asarray(low[:, 0] + (high - low)[:, 0] * shares)


def _reliance(step: Step, prices: Array) -> Array:
    """How far the regimes' values follow their own values of going on. Exercise lowers it."""
    going_on = _going_on(step, prices)
    own = [
        slopes_of(step.rule, step.date, prices, going_on, regime)[regime, :, 0]
        for regime in range(len(going_on))
    ]
    return np.asarray(np.sum(own, axis=0))
