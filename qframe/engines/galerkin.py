"""The default engine: which trades go together, and to what tolerance."""

import math
from typing import final

import attrs
import numpy as np

from qframe.core.batch import batch_shape, varying
from qframe.core.errors import InputError
from qframe.core.estimate import ErrorKind, Estimate, shaped
from qframe.core.fields import replaced
from qframe.core.types import Array, Positive, optional_array_like
from qframe.engines import continuous
from qframe.engines.bridge_scheme import barrier_layers
from qframe.engines.certain import along_the_path, is_nearly_certain, near_the_path
from qframe.engines.convolution import lasting_breaks, tilt_of, variance_shares
from qframe.engines.dynamics import is_certain, law_at, normal_moments, quantiles, spot_of
from qframe.engines.induction import Engine, Induction
from qframe.engines.refinement import refine
from qframe.engines.route import drift_varies, is_touched, key_times, route_of, waits
from qframe.engines.rule import values_of
from qframe.engines.scanning import with_breaks_found
from qframe.engines.schedule import key_shares, on_dates, touched_at_once
from qframe.payoffs.base import Labels, divide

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
        if divide(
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
        shape, model = batch_shape(induction, self), induction.model
        if np.all(is_certain(model, induction.maturity)):
            value, error = along_the_path(induction)
            kind: ErrorKind = "estimate" if induction.maturity else "exact"
            return shaped(shape, value, error, kind, induction.dates.shape[-1], "certain_path")

        touch, touched = induction.touch, np.all(is_touched(induction))
        if touch is not None and touched and touch.regime is None:
            return shaped(shape, touch.rebate, 0.0, "exact", 1, "certain_path")
        induction = with_breaks_found(induction)
        if touched and induction.exercise is None:
            induction = touched_at_once(induction)

        expansion, bridge, aim = route_of(induction)
        tol = np.full(math.prod(shape), aim * scale_of(induction) if self.tol is None else self.tol)
        if expansion is None:
            discrete = replaced(on_dates(induction), touch=induction.touch)
            result = refine(discrete, tol, probe=math.sqrt(key_shares(induction)[1]) / 2)
        else:
            if np.all(is_nearly_certain(induction)):
                value, error = near_the_path(induction)
                if error <= tol.min():
                    return shaped(shape, value, error, "estimate", 1, "certain_path")
            result = continuous.extrapolate(induction, tol, expansion, bridge)
        values, errors, evaluations = (x.reshape(shape) for x in (result.values[0], *result[1:]))
        if not (np.isfinite(values).all() and np.isfinite(errors).all()):
            raise InputError("The value overflows. Check the model's vol and the maturity.")
        allowed = np.maximum(tol.reshape(shape), aim * np.abs(values) * (self.tol is None))
        counts = evaluations.astype(np.intp)
        return shaped(shape, values, errors, "estimate", counts, "galerkin", errors <= allowed)


def scale_of(induction: Induction) -> Array:
    """The size of what is paid at maturity: its largest, with less weight in the tails."""
    discrete = on_dates(induction)
    assert discrete.rule is not None
    prices = quantiles(law_at(induction.model, induction.maturity), _SCORES)
    nothing = np.zeros((induction.regimes, len(prices), math.prod(batch_shape(induction))))
    paid = values_of(discrete.rule, discrete.dates.shape[-1] - 1, prices, nothing)
    weights = np.exp(-(_SCORES**2) / 4)
    spread = (np.abs(prices - prices[len(prices) // 2]) * weights).max(axis=0)
    return np.asarray(np.maximum((np.abs(paid) * weights).max(axis=(0, 1)), _LEAST_SCALE * spread))
