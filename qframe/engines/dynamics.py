"""What engines read of a model of one asset. Results have a last axis of trades, or of length 1."""

from collections.abc import Callable, Sequence

import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Floats, Real
from qframe.distributions.base import Affine, Univariate
from qframe.distributions.vector import as_distribution, marginals_of
from qframe.engines.mesh import coordinate
from qframe.models.base import Model

# A law whose far quantiles differ by less than this share of them is certain, but for rounding.
_CERTAIN = 1e-11
# A price that went through a law's formulas, such as a logarithm and back, is off by less than this
# share of itself. That allows for a mean that it reverts to being a thousand times as large.
_ROUNDING = 1e-12
# Cash dividends are taken to leave at least this share of the price.
_LEAST_LEFT = 0.05
_FAR = np.array([[-6.0], [0.0], [6.0]])


def law_at(model: Model, time: Floats) -> Univariate:
    """The law of the price. Raises `InputError` if the model has several assets.

    After cash dividends it is only a guide to where the price lies.
    """
    one_time = float(np.ravel(time)[0]) if np.size(time) == 1 else time
    law = as_distribution(model.without_cash_dividends().law(one_time))
    if law.dimension > 1:
        raise refusal(model, f"this product needs one asset, but there are {law.dimension}.")
    law = law if isinstance(law, Univariate) else marginals_of(law)[0]
    if (cash := model.cash_dividends) is None or not (due := cash.due(0.0, one_time)).any():
        return law
    paid = (cash.amounts * due).sum(axis=-1)
    return Affine(law, scale=np.maximum(1 - paid / law.moments[0], _LEAST_LEFT))


def quantiles(law: Univariate, scores: Array) -> Array:
    """The law's quantiles at a column of normal scores."""
    if law.batched:
        return np.asarray(law.from_normal(scores))
    return law.from_normal(scores[:, 0])[:, None]


def without_rounding(prices: Array, exact: Sequence[Real]) -> Array:
    """`prices`, each replaced by any of the `exact` ones that it equals but for rounding."""
    for level in exact:
        prices = np.where(np.abs(prices - level) <= _ROUNDING * np.abs(prices), level, prices)
    return prices


def spot_of(model: Model, levels: Sequence[Real] = ()) -> Array:
    """Today's price. Its last digit decides whether it is on a barrier or a strike.

    So the price that `law(0)` gives is taken to be the model's `spot` if it is within rounding of
    it. For a model without a `spot`, the same goes for the contract's `levels`.
    """
    price = np.asarray(quantiles(law_at(model, 0.0), np.zeros((1, 1)))[0])
    spot = model.parameter("spot")
    if spot is None or (np.size(spot) > 1 and np.size(spot) != price.size):
        return without_rounding(price, levels)
    return without_rounding(price, [np.ravel(spot)])


def is_certain(model: Model, maturity: Floats) -> Array:
    """Whether the price at `maturity` is known today, as it is under a vol of 0."""
    low, median, high = quantiles(law := law_at(model, maturity), _FAR)
    # Under a huge vol the median underflows, though the mean stays the forward.
    underflows = not median.all() and np.any((median == 0) * (low == 0) * law.moments[0])
    if underflows or not np.isfinite(high).all():
        raise refusal(model, "the price leaves the range of floats. Check vol and maturity.")
    return np.asarray(high - low <= _CERTAIN * np.abs(high))


def at_times(model: Model, figure: Callable[[Floats], Floats], times: Array) -> Array:
    """A `figure` of the model at each row of `times`, in one call if the model is `batched`."""
    if model.batched:
        return np.asarray(figure(times) + 0 * times)
    return np.array([np.ravel(figure(time)) for time in times[:, 0].tolist()])


def normal_moments(model: Model, spot: Array, times: Array) -> tuple[Array, Array]:
    """For normal `increments`: the mean and the deviation of the coordinate at each time.

    They leave cash dividends out.
    """
    model = model.without_cash_dividends()
    assert model.increments is not None
    log = model.increments.log

    def quantile(score: float) -> Array:
        def at(time: Floats) -> Array:
            return model.transition(0.0, time, spot).from_normal(np.full(1, score))

        return coordinate(at_times(model, at, times), log)

    mean = quantile(0.0)
    return mean, quantile(1.0) - mean
