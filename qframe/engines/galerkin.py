"""The default engine: which trades go together, and to what tolerance."""

import math
from collections.abc import Callable, Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.batch import batch_shape, varying
from qframe.core.estimate import ErrorKind, Estimate, shaped
from qframe.core.fields import replaced
from qframe.core.types import Array, Positive, Real, optional_array_like
from qframe.engines import continuous
from qframe.engines.bridge_scheme import barrier_layers
from qframe.engines.certain import along_the_path, is_nearly_certain, near_the_path
from qframe.engines.convolution import lasting_breaks, tilt_of, variance_shares
from qframe.engines.dynamics import is_certain, law_at, normal_moments, quantiles, spot_of
from qframe.engines.induction import Engine, Induction, Neighbourhood, overflow
from qframe.engines.nearby import Solved, around_solution, knocked_out, on_own_dates
from qframe.engines.refinement import refine
from qframe.engines.route import drift_varies, is_touched, key_times, route_of, waits
from qframe.engines.rule import values_of
from qframe.engines.scanning import with_breaks_found
from qframe.engines.schedule import on_dates, touched_at_once
from qframe.engines.windows import ON_DATES
from qframe.payoffs.base import Labels, trades_differ

# A trade's scale is read at these normal scores, and is at least this share of the price's range.
_SCORES, _LEAST_SCALE = np.arange(-6.0, 7.0)[:, None], 1e-5
# Trades fall in this many classes, by their dividends as a share of their lowest price.
_STRETCH_CLASSES = 2
# Trades share a scheme if their variance builds up alike to this many decimals.
_DECIMALS = 10


@final
@attrs.frozen(eq=False)
class Galerkin(Engine):
    """Holds the value as a polynomial on each cell, and refines until the error is within `tol`."""

    batched = True
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)

    def batch_labels(self, induction: Induction) -> Labels:
        model, rule = induction.model, induction.rule
        apart = [np.arange(math.prod(batch_shape(induction)))]
        if np.any(certain := is_certain(model, induction.maturity)):
            return apart if np.all(certain) else [certain]
        if rule is not None and not rule.verified:
            return apart
        if trades_differ(
            labels := [waits(induction), is_touched(induction), is_nearly_certain(induction)]
        ):
            return labels
        if np.all(is_nearly_certain(induction)):
            return apart
        if (increments := model.increments) is None or not increments.normal:
            # Such a scheme serves one model and one schedule, and puts its edges on the barriers.
            if varying(model) or induction.dates.ndim > 1:
                return apart
            return lasting_breaks(on_dates(induction)) if increments else ()

        times = key_times(induction)
        means, deviations = normal_moments(model, spot_of(model), times)
        shares = variance_shares(replaced(induction, dates=times.T), deviations)
        labels = [tilt_of(deviations[-1], increments.log), *np.round(shares, _DECIMALS)]
        if (cash := model.cash_dividends) is not None:
            # Large dividends stretch a mesh, and a batch's is as long as its longest.
            paid = (cash.amounts * cash.due(0.0, induction.maturity)).sum(axis=-1)
            lowest = quantiles(law_at(model, induction.maturity), _SCORES[:1])[0]
            labels.append(np.ceil(np.minimum(_STRETCH_CLASSES * paid / lowest, _STRETCH_CLASSES)))
        if (touch := induction.touch) is not None:
            labels += [drift_varies(induction), np.isfinite(touch.lower), np.isfinite(touch.upper)]
        if touch or (induction.exercise and not induction.exercise.regularity.convex):
            labels.append(barrier_layers(means, deviations))
        return labels

    def solve(self, induction: Induction) -> Estimate:
        return self._solved(induction, ())[0]

    def neighbourhood(self, induction: Induction) -> Neighbourhood | None:
        around = self._solved(induction, ON_DATES.more)[1]
        return around and around()

    def _solved(
        self, given: Induction, more: tuple[float, ...]
    ) -> tuple[Estimate, Callable[[], Neighbourhood] | None]:
        """The estimate, and the way to its neighbourhood, for which `more` probes are carried."""
        shape, model = batch_shape(given, self), given.model
        if np.all(is_certain(model, given.maturity)):
            value, error = along_the_path(given)
            kind: ErrorKind = "estimate" if given.maturity else "exact"
            return shaped(shape, value, error, kind, given.dates.shape[-1], "certain_path"), None

        touch, touched = given.touch, bool(np.all(is_touched(given)))
        if touch is not None and touched and touch.regime is None:
            estimate = shaped(shape, touch.rebate, 0.0, "exact", 1, "certain_path")
            return estimate, lambda: knocked_out(given, estimate)

        def prepared(trades: Induction) -> Induction:
            trades = with_breaks_found(trades)
            return touched_at_once(trades) if touched and trades.exercise is None else trades

        route = route_of(induction := prepared(given))
        expansion, bridge, aim = route
        tol = np.full(math.prod(shape), aim * scale_of(induction) if self.tol is None else self.tol)
        if expansion is None:
            discrete, sweeps = on_own_dates(induction, more)
            result = refine(discrete, tol, sweeps)
        else:
            if np.all(is_nearly_certain(induction)):
                value, error = near_the_path(induction)
                if error <= tol.min():
                    return shaped(shape, value, error, "estimate", 1, "certain_path"), None
            result = continuous.extrapolate(induction, tol, expansion, bridge)
        best = result.best
        values, errors, evaluations = (x.reshape(shape) for x in (best.values[0], *best[1:]))
        if not (np.isfinite(values).all() and np.isfinite(errors).all()):
            raise overflow()
        allowed = np.maximum(tol.reshape(shape), aim * np.abs(values) * (self.tol is None))
        counts = evaluations.astype(np.intp)
        estimate = shaped(shape, values, errors, "estimate", counts, "galerkin", errors <= allowed)
        solved = Solved(given, induction, prepared, tol, result, estimate)
        return estimate, lambda: around_solution(solved, route)


def scale_of(induction: Induction) -> Array:
    """The size of what is paid at maturity: its largest, with less weight in the tails."""
    discrete = on_dates(induction)
    assert discrete.rule is not None
    prices = quantiles(law_at(induction.model, induction.maturity), _SCORES)
    last, count = discrete.dates.shape[-1] - 1, math.prod(batch_shape(induction))
    weights = np.exp(-(_SCORES**2) / 4)
    spread = (np.abs(prices - prices[len(prices) // 2]) * weights).max(axis=0)
    if len(breaks := discrete.rule.breaks(last)) > 1:
        prices, weights = _with_midpoints(prices, weights, breaks, count)
    paid = values_of(discrete.rule, last, prices, np.zeros((induction.regimes, len(prices), count)))
    return np.asarray(np.maximum((np.abs(paid) * weights).max(axis=(0, 1)), _LEAST_SCALE * spread))


def _with_midpoints(
    prices: Array, weights: Array, breaks: Sequence[Real], count: int
) -> tuple[Array, Array]:
    """Add the midpoints of the `breaks`, each with the weight of the next price above it.

    A knock-out or a butterfly may pay only between two of the `prices`. Its scale would then be
    next to 0, and so would its tolerance.
    """
    prices, weights = (np.broadcast_to(rows, (len(rows), count)) for rows in (prices, weights))
    ends = np.sort([np.broadcast_to(level, count) for level in breaks], axis=0)
    with np.errstate(invalid="ignore"):  # In a batch, a missing barrier is infinite.
        middles = (ends[:-1] + ends[1:]) / 2
    inside = (prices[0] < middles) & (middles < prices[-1])
    middles = np.where(inside, middles, prices[0])
    above = (prices[:, None] < middles).sum(axis=0)
    return np.vstack([prices, middles]), np.vstack([weights, weights[above, 0] * inside])
