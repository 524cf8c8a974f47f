"""Greeks by bumping and repricing: which step to take in each parameter."""

from collections.abc import Callable, Sequence

import numpy as np

from qframe.core.annotations import field_specs
from qframe.core.errors import InputError
from qframe.core.types import Array, Floats
from qframe.distributions.vector import as_distribution, marginals_of
from qframe.models.base import Model, dates_of
from qframe.numerics.differences import OutOfRangeError, Stencil, derivatives
from qframe.products.base import Product, time_fields
from qframe.risk.greeks import NAMES
from qframe.risk.parameters import Parameter, Trade, find_parameter, model_parameter

# Gives a trade's price, and the noise in that.
Repricer = Callable[[Product, Model], tuple[Floats, Floats]]
# The named Greeks by name, and the sensitivity to a field under `("field", name)`.
Figures = dict[str | tuple[str, str], Floats | None]

# A price bends on the scale of the law's width. Where it has none, steps assume this relative one.
_WIDTH_OF_A_CONSTANT = 1e-3
# A law whose bulk is a spike counts as this wide, if its tails allow: narrower steps are rounding.
_WIDTH_OF_A_SPIKE = 1e-4
# Such a law's width is at most half of what its range between these normal quantiles implies.
_FAR = 6
# A price bends within about this share of a vol, or of the time to the next date.
_BENDS_WITHIN = 1 / 3
# The scale of a vol of 0, the shortest maturity that scales a rate's step, and that step's limit.
_SCALE_OF_NO_VOL, _SHORTEST_MATURITY, _LARGEST_RATE_STEP = 1e-2, 1e-3, 0.01
# A field below the first, such as a rate, is no guide to its own scale, and gets the second.
_NEAR_ZERO, _SCALE_NEAR_ZERO = 1e-2, 0.1
# Other fields are taken to bend the price within this share of their value, at most.
_WIDEST_FIELD_SCALE = 0.1


class Bumper:
    """Differentiates the price of a trade, or of a batch on one axis."""

    def __init__(self, product: Product, model: Model, reprice: Repricer, stencil: Stencil) -> None:
        self._product, self._model, self._reprice, self._stencil = product, model, reprice, stencil
        self._price, self._noise = reprice(product, model)

        # The width of each asset's law at maturity, with the assets on a last axis.
        laws = marginals_of(as_distribution(model.without_cash_dividends().law(product.maturity)))
        zero = np.zeros(np.shape(self._price))
        lowest, low, median, high, highest = (
            np.stack([law.from_normal(zero + z) for law in laws], axis=-1)
            for z in (-_FAR, -1, 0, 1, _FAR)
        )
        floor = np.fmin((highest - lowest) / (2 * _FAR) / 2, _WIDTH_OF_A_SPIKE * abs(median))
        self._width = np.maximum((high - low) / 2, floor)
        with np.errstate(all="ignore"):
            self._relative_width = np.fmin(self._width / np.abs(median), 1.0)
        narrowest = self._relative_width.min(axis=-1)
        self._narrowest = np.where(narrowest > 0, narrowest, _WIDTH_OF_A_CONSTANT)
        self._is_positive = np.stack([law.support[0] + zero >= 0 for law in laws], axis=-1)

    def figures(self, fields: Sequence[str]) -> Figures:
        """The named Greeks, and the sensitivity to each of `fields`."""
        product, model = self._product, self._model
        figures: Figures = dict.fromkeys(NAMES)
        if spot := model_parameter(product, model, "spot"):
            figures["delta"], figures["gamma"] = self._per_asset(spot, self._spot_scale(spot), 2)
        if vol := model_parameter(product, model, "vol"):
            scale = _BENDS_WITHIN * np.where(vol.value > 0, vol.value, _SCALE_OF_NO_VOL)
            figures["vega"] = self._per_asset(vol, scale)[0]
        if rate := model_parameter(product, model, "rate"):
            scale = self._narrowest / np.maximum(product.maturity, _SHORTEST_MATURITY)
            largest = _LARGEST_RATE_STEP / self._stencil.step
            figures["rho"] = self._per_asset(rate, np.minimum(scale, largest))[0]
        figures["theta"] = self._theta()
        for name in fields:
            field = find_parameter("greeks", product, model, name, by_pillar=True)
            figures["field", name] = self._derivatives(field, self._field_scale(field))[0]
        return figures

    def _spot_scale(self, spot: Parameter) -> Array:
        """The move of each spot that shifts its law by that law's width."""
        has_asset_axis = self._width.shape[-1] > 1 or np.ndim(spot.value) > np.ndim(self._price)
        pick = (...,) if has_asset_axis else (..., 0)
        in_proportion = self._relative_width[pick] * spot.value
        width = np.where(self._is_positive[pick], in_proportion, self._width[pick])
        fallback = _WIDTH_OF_A_CONSTANT * (np.abs(spot.value) + (spot.value == 0))
        return np.where(width > 0, width, fallback)

    def _field_scale(self, field: Parameter) -> Array:
        size = np.abs(field.value) if field.rank < 2 else np.ones_like(field.value)
        size = np.where(size < _NEAR_ZERO, _SCALE_NEAR_ZERO, size)
        share = np.minimum(self._narrowest, _WIDEST_FIELD_SCALE)
        return np.asarray(
            np.minimum(np.reshape(share, np.shape(share) + (1,) * field.rank) * size, field.room)
        )

    def _per_asset(self, parameter: Parameter, scale: Array, order: int = 1) -> Array:
        """`_derivatives`, without an axis of assets if there is only one."""
        figures = self._derivatives(parameter, scale, order)
        one_asset = self._width.shape[-1] == 1 and figures.ndim > 1 + np.ndim(self._price)
        return figures[..., 0] if one_asset else figures

    def _derivatives(self, parameter: Parameter, scale: Array, order: int = 1) -> Array:
        """In a number, in each entry of a vector, or in all the entries of a correlation at once.

        `scale` is the move over which the price is thought to bend.
        """
        value, rank, trade_with = parameter.value, parameter.rank, parameter.trade_with
        if rank == 0:
            return self._along(lambda h: trade_with(value + h), scale, order)
        if not (size := np.shape(value)[-1]):
            return np.zeros((order, *np.shape(self._price), 0))

        def towards(direction: Array, its_scale: Array) -> Array:
            return self._along(
                lambda h: trade_with(value + np.multiply.outer(h, direction)), its_scale, order
            )

        if rank == 2:
            off_diagonal = 1 - np.eye(size) if size > 1 else np.ones((1, 1))
            return towards(off_diagonal, (scale * off_diagonal).max(axis=(-1, -2)))
        scales = scale * np.ones(size)
        return np.stack([towards(axis, scales[..., k]) for k, axis in enumerate(np.eye(size))], -1)

    def _along(self, moved: Callable[[Floats], Trade], scale: Array, order: int = 1) -> Array:
        def change(trade: Trade) -> Floats:
            return self._reprice(*trade)[0] - self._price

        step = (self._stencil.step * np.asarray(scale))[()]
        return derivatives(moved, change, step, self._stencil, self._noise, order)

    def _theta(self) -> Floats | None:
        product, model, next_date = self._product, self._model, self._next_date()
        scale = _BENDS_WITHIN * np.where(np.isfinite(next_date), next_date, 1.0)
        one_trade = not np.ndim(self._price)
        if one_trade and product.maturity > 0 and self._ignores_time(self._stencil.step * scale):
            return None
        try:
            theta: Floats = self._along(lambda h: (product.aged(h), model.aged(h)), scale)[0]
        except OutOfRangeError:
            if one_trade:
                return None  # The model knows this maturity alone.
            raise
        return theta

    def _next_date(self) -> Array:
        """The first time after today in the product or the model; infinite if there is none."""
        product, model = self._product, self._model
        dates = [model.changes(float(np.max(product.maturity)))]
        for owner, fields in (product, time_fields(product)), (model, dates_of(model)):
            specs = field_specs(type(owner))
            dates += [
                np.asarray(t if specs[name].rank else np.expand_dims(t, -1))
                for name, t in fields.items()
            ]
        first = np.full(np.shape(self._price), np.inf)
        for times in dates:
            first = np.minimum(first, times.min(axis=-1, initial=np.inf, where=times > 0))
        return first

    def _ignores_time(self, step: Floats) -> bool:
        """Whether the model gives nearby maturities one law, as of a quoted expiry."""
        maturity = self._product.maturity
        try:
            laws = [marginals_of(self._model.law(t))[0] for t in (maturity, maturity - step)]
        except InputError:
            return False
        now, later = (law.from_normal(np.array([-1.0, 1.0])) for law in laws)
        return bool(now[0] < now[1] and np.array_equal(now, later))
