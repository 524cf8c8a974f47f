"""The ways in which the Greeks move a trade, and how far."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qframe.core.annotations import field_specs
from qframe.core.batch import Shape
from qframe.core.errors import InputError
from qframe.core.types import Array, Floats
from qframe.distributions.base import Distribution
from qframe.distributions.vector import as_distribution, marginals_of
from qframe.models.base import Model, dates_of
from qframe.products.base import Product, time_fields
from qframe.risk.parameters import Parameter, Trade, find_parameter, model_parameter

# A price bends on the scale of the law's width. Where it has none, steps assume this relative one.
_WIDTH_OF_A_CONSTANT = 1e-3
# A law whose bulk is a spike counts as this wide, if its tails allow: narrower steps are rounding.
_WIDTH_OF_A_SPIKE = 1e-4
# Such a law's width is at most half of what its range between these normal quantiles implies.
_FAR = 6
# A price bends within about this share of a vol, or of the time to the next date.
_BENDS_WITHIN = 1 / 3
# The size of a vol of 0, the shortest maturity that scales a rate, and the largest such scale.
_SIZE_OF_NO_VOL, _SHORTEST_MATURITY, _LARGEST_RATE_SCALE = 1e-2, 1e-3, 0.1
# The size of time is at most this many times that to the next date.
_LONGEST_TIME_SIZE = 100.0
# The effect of time on a law is read over this share of the time to the next date.
_SHORT_TIME = 0.01
# A field below the first, such as a rate, is no guide to its own size, and gets the second.
_NEAR_ZERO, _SIZE_NEAR_ZERO = 1e-2, 0.1
# Other fields are taken to bend the price within this share of their value, at most.
_WIDEST_FIELD_SCALE = 0.1


class Move(NamedTuple):
    """A parameter, and the directions in which to differentiate in it.

    Sizes and scales have a last axis of directions.

    Attributes:
        locate: Finds the parameter in this trade or a nearby one.
        directions: One to a row, each of the shape that the parameter has in one trade.
        size: The move over which the law is thought to bend.
        scale: Gives the move over which the price is thought to bend.
        linear: Forwards and deviations are usually linear in it.
    """

    locate: Callable[[Product, Model], Parameter]
    directions: Array
    size: Array
    scale: Callable[[], Array]
    linear: bool = False

    def only(self, k: int) -> "Move":
        """In one of its directions."""
        one = slice(k, k + 1)
        return Move(
            self.locate,
            self.directions[one],
            self.size[..., one],
            lambda: self.scale()[..., one],
            self.linear,
        )

    def along(self, trade: Trade, direction: Array) -> Callable[[Floats], Trade]:
        """Gives `trade` after a step in a direction."""
        value, rank, trade_with, _ = self.locate(*trade)
        return lambda h: trade_with(value + np.reshape(h, np.shape(h) + (1,) * rank) * direction)


class Moves:
    """Those of a trade, or of a batch of this `shape`, which has one axis at most."""

    def __init__(self, product: Product, model: Model, shape: Shape) -> None:
        self._product, self._model, self._shape = product, model, shape

    def spot(self) -> Move | None:
        def scale(spot: Array) -> Array:
            """The move of each spot that shifts its law by that law's width."""
            width, relative, is_positive = self._widths
            width = np.where(is_positive, relative * spot, width)
            if width.shape[-1] != spot.shape[-1]:
                width = width.min(axis=-1, keepdims=True)
            return np.where(width > 0, width, _WIDTH_OF_A_CONSTANT * _size_or(spot, 1.0))

        return self._of_model("spot", lambda spot: _size_or(spot, 1.0), scale, linear=True)

    def vol(self) -> Move | None:
        def size(vol: Array) -> Array:
            return _size_or(vol, _SIZE_OF_NO_VOL)

        # A model with a vol for each strike has no one vol, but may move them all by a shift.
        name = "vol_shift" if self._model.parameter("vol") is None else "vol"
        return self._of_model(name, size, lambda vol: _BENDS_WITHIN * size(vol), linear=True)

    def rate(self) -> Move | None:
        size = 1 / np.maximum(self._product.maturity, _SHORTEST_MATURITY)[..., None]
        return self._of_model(
            "rate",
            lambda _: size,
            lambda _: np.minimum(self._narrowest * size, _LARGEST_RATE_SCALE),
        )

    def time(self) -> Move | None:
        """Time passing; `None` if the model gives nearby maturities one law, as a quoted expiry."""

        def locate(product: Product, model: Model) -> Parameter:
            return Parameter(0.0, 0, lambda years: (product.aged(years), model.aged(years)))

        first = self._next_date()
        size = np.where(np.isfinite(first), first, 1.0)[..., None]
        if (
            not self._shape
            and self._product.maturity > 0
            and self._ignores_time(size.item() * _SHORT_TIME)
        ):
            return None
        # A forward barely moves in a short time, so a step that is longer for it loses less to
        # rounding. The power balances that against truncation.
        longer = np.clip(2 / np.cbrt(size), 1.0, _LONGEST_TIME_SIZE)

        def scale() -> Array:
            return np.asarray(np.fmin(_BENDS_WITHIN * size, self._time_to_drift(size[..., 0])))

        return Move(locate, np.ones(1), longer * size, scale)

    def field(self, name: str) -> Move:
        """Each entry of a vector in turn, but all the entries of a correlation at once."""

        def locate(product: Product, model: Model) -> Parameter:
            return find_parameter("greeks", product, model, name, by_pillar=True)

        field = locate(self._product, self._model)
        if field.rank == 2:
            assets = np.shape(field.value)[-1]
            return self._of_matrix(locate, (1 - np.eye(assets) * (assets > 1))[None])
        size = np.abs(self._by_direction(field, field.value))
        size = np.where(size < _NEAR_ZERO, _SIZE_NEAR_ZERO, size)
        room = self._by_direction(field, field.room)

        def scale() -> Array:
            return np.asarray(np.minimum(self._field_share * size, room))

        return Move(locate, _axes(field), np.minimum(size, room), scale)

    def correlations(self, assets: int) -> Move | None:
        """Each pair's correlation, in the order of `np.triu_indices`."""
        given = model_parameter(self._product, self._model, "correlation")
        if given is None or given.rank != 2 or assets < 2:
            return None

        def locate(product: Product, model: Model) -> Parameter:
            found = model_parameter(product, model, "correlation")
            assert found is not None
            matrix = np.where(np.eye(assets), 1.0, found.value)  # One number may serve all pairs.
            return found._replace(value=matrix)

        rows, columns = np.triu_indices(assets, 1)
        pairs = np.zeros((len(rows), assets, assets))
        pairs[np.arange(len(rows)), rows, columns] = 1.0
        return self._of_matrix(locate, pairs + pairs.swapaxes(1, 2))

    def _of_matrix(self, locate: Callable[[Product, Model], Parameter], directions: Array) -> Move:
        size = np.ones((*self._shape, len(directions)))
        return Move(locate, directions, size, lambda: self._field_share * size)

    def _of_model(
        self,
        name: str,
        size: Callable[[Array], Array],
        scale: Callable[[Array], Array],
        linear: bool = False,
    ) -> Move | None:
        """Each entry of a model's parameter. Its `size` and its `scale` are functions of it."""

        def locate(product: Product, model: Model) -> Parameter:
            found = model_parameter(product, model, name)
            assert found is not None
            return found

        if (parameter := model_parameter(self._product, self._model, name)) is None:
            return None
        value = self._by_direction(parameter, parameter.value)
        ones = np.ones(value.shape[-1])
        return Move(
            locate, _axes(parameter), size(value) * ones, lambda: scale(value) * ones, linear
        )

    def _by_direction(self, parameter: Parameter, figure: Floats) -> Array:
        """A figure for each entry of a number or a vector, on a last axis."""
        if parameter.rank:
            return np.asarray(figure * np.ones(np.shape(parameter.value)[-1]))
        return np.asarray(figure)[..., None]

    @functools.cached_property
    def _widths(self) -> tuple[Array, Array, Array]:
        """Of each asset's law at maturity: the width, that over the median, and its positivity."""
        law = self._model.without_cash_dividends().law(self._product.maturity)
        laws, zero = marginals_of(as_distribution(law)), np.zeros(self._shape)
        lowest, low, median, high, highest = (
            np.stack([law.from_normal(zero + z) for law in laws], axis=-1)
            for z in (-_FAR, -1, 0, 1, _FAR)
        )
        floor = np.fmin((highest - lowest) / (2 * _FAR) / 2, _WIDTH_OF_A_SPIKE * abs(median))
        width = np.maximum((high - low) / 2, floor)
        with np.errstate(all="ignore"):
            relative = np.fmin(width / np.abs(median), 1.0)
        return width, relative, np.stack([law.support[0] + zero >= 0 for law in laws], axis=-1)

    @property
    def _narrowest(self) -> Array:
        narrowest = self._widths[1].min(axis=-1, keepdims=True)
        return np.where(narrowest > 0, narrowest, _WIDTH_OF_A_CONSTANT)

    @property
    def _field_share(self) -> Array:
        return np.minimum(self._narrowest, _WIDEST_FIELD_SCALE)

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
        first = np.array(np.inf)
        for times in dates:
            first = np.minimum(first, np.where(times > 0, times, np.inf).min(-1, initial=np.inf))
        return np.asarray(first)

    def _time_to_drift(self, next_date: Array) -> Array:
        """The time in which a median drifts by its law's width. At a low vol that is short."""
        maturity, model = self._product.maturity, self._model.without_cash_dividends()
        zero = np.zeros(self._shape)
        step = np.minimum(next_date, maturity) * _SHORT_TIME + zero
        try:
            laws = model.law(maturity), model.aged(step).law(maturity - step)
        except InputError:
            return np.array(np.inf)
        now, later = (
            np.stack([law.from_normal(zero) for law in marginals_of(as_distribution(each))], -1)
            for each in laws
        )
        with np.errstate(all="ignore"):
            times = self._widths[0] * step[..., None] / np.abs(later - now)
        return np.asarray(np.where(times > 0, times, np.inf).min(axis=-1, keepdims=True))

    def _ignores_time(self, step: float) -> bool:
        """Whether the law stays as it is for a nearer maturity, and also once the model has aged.

        Either may hold alone: for a quoted expiry that ages, and for a vol that starts later.
        """
        model, maturity = self._model, self._product.maturity
        try:
            now = as_distribution(model.law(maturity))
            # The aged model goes first: asked for another maturity, one built on quotes may warn.
            nearer = (each.law(maturity - step) for each in (model.aged(step), model))
            return all(_is_same_uncertain_law(now, as_distribution(law)) for law in nearer)
        except InputError:
            return False


def _is_same_uncertain_law(first: Distribution, second: Distribution) -> bool:
    """A certain law stays the same too, but its price still has a theta, from the discount."""
    if first.dimension > 1 and first != second:
        return False  # This is far quicker than the quantiles of every asset.
    scores = np.array([-1.0, 1.0])
    one, other = (
        np.array([each.from_normal(scores) for each in marginals_of(law)])
        for law in (first, second)
    )
    return bool(np.ptp(one, axis=-1).any() and np.array_equal(one, other))


def _size_or(value: Array, if_zero: float) -> Array:
    return np.where(value == 0, if_zero, np.abs(value))


def _axes(parameter: Parameter) -> Array:
    return np.eye(np.shape(parameter.value)[-1]) if parameter.rank else np.ones(1)
