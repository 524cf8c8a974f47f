"""The prices of one asset at a product's fixings: those that are known, and the law of the rest."""

import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.fields import refusal
from qframe.core.types import Array
from qframe.distributions.base import Distribution
from qframe.distributions.normal import Normal
from qframe.distributions.path import FixedPath, Reordered
from qframe.distributions.vector import MAX_DIMENSION, Multivariate, as_distribution
from qframe.models.base import Model
from qframe.products.base import Product, one_asset_law


def check_fixings(product: Product, fixings: Array, past_fixings: Array) -> None:
    """Refuse a schedule that is empty, too long, or goes past maturity."""
    if not fixings.size + past_fixings.size:
        raise refusal(product, "needs fixings or past_fixings.")
    if (count := fixings.shape[-1]) > MAX_DIMENSION:
        raise refusal(product, f"fixings has {count} values; the limit is {MAX_DIMENSION}.")
    last = fixings.max(axis=-1, initial=0.0)
    if np.any(late := last > product.maturity * (1 + SAME_DATE)):
        fixing, maturity = (x[late][0] for x in np.broadcast_arrays(last, product.maturity))
        raise refusal(product, f"fixings go on to {fixing:g}, after maturity ({maturity:g}).")


def fixed_prices(product: Product, model: Model, fixings: Array, past_fixings: Array) -> Array:
    """The past fixings, then today's price for each fixing at 0. A batch has as many of each."""
    if not (today := int(np.sum(fixings == 0, axis=-1).max())):
        return past_fixings
    spot = np.asarray(one_asset_law(product, model, 0.0).moments[0])[..., None]
    trades = np.broadcast_shapes(past_fixings.shape[:-1], spot.shape[:-1])
    past = np.broadcast_to(past_fixings, (*trades, past_fixings.shape[-1]))
    return np.concatenate([past, np.broadcast_to(spot, (*trades, today))], axis=-1)


def law_at(product: Product, model: Model, times: Array) -> Distribution:
    """The law of the prices at increasing positive `times`; the constant 1 if there are none."""
    if (dates := times.shape[-1]) > 1:
        return model.path(times)
    if not dates:
        return Normal(1.0, 0.0)
    return one_asset_law(product, model, times[..., 0] if times.ndim > 1 else float(times[0]))


def law_of_fixings(
    product: Product, model: Model, fixings: Array, past_fixings: Array
) -> Multivariate:
    """The law of the past fixings and the prices at the sorted `fixings`, as one vector."""
    times, dates = np.unique(fixings[fixings > 0], return_inverse=True)
    future = as_distribution(law_at(product, model, times))
    if isinstance(future, Multivariate):
        future = Reordered(future, tuple(times.tolist()))
    known = fixed_prices(product, model, fixings, past_fixings)
    return FixedPath(tuple(known.tolist()), future, tuple(dates.tolist()))
