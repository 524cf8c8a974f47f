"""Sensitivities of a price, by finite differences."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import attrs
import numpy as np

from qframe.core.annotations import field_specs, field_types
from qframe.core.errors import InputError, suggest
from qframe.core.estimate import Estimate
from qframe.core.fields import changed, rank_of
from qframe.core.types import Array, Real
from qframe.distributions.vector import as_distribution, marginals_of
from qframe.numerics.differences import NoRoomError, Stencil, derivatives
from qframe.payoffs.base import Payoff
from qframe.pricing.base import Model, Product

Trade = tuple[Product, Model]
NAMES = ("delta", "gamma", "vega", "theta", "rho")


@final
@attrs.frozen(eq=False)
class Greeks:
    """A price and its sensitivities. One that the model has no parameter for is `None`.

    With several assets, `delta`, `gamma` and `vega` have a last axis with a value for each.

    Attributes:
        delta: Per unit of spot.
        gamma: Per unit of spot, twice.
        vega: Per 1.00 of vol.
        theta: Per year of time passing.
        rho: Per 1.00 of rate.
        sensitivities: Per unit of each field asked for, by its name; a value for each entry of a
            vector, and one for all the correlations together.
    """

    price: Estimate
    delta: Real | None
    gamma: Real | None
    vega: Real | None
    theta: Real | None
    rho: Real | None
    sensitivities: Mapping[str, Real]


class Bumper:
    """Differentiates a trade, or a batch on one axis. `revalue` gives a price and its noise."""

    def __init__(
        self,
        product: Product,
        model: Model,
        revalue: Callable[..., tuple[Real, Real]],
        stencil: Stencil,
    ) -> None:
        self._product, self._model, self._revalue, self._stencil = product, model, revalue, stencil
        self._base, self._noise = revalue(product, model)
        laws = marginals_of(as_distribution(model.law(product.maturity)))
        zero = np.zeros(np.shape(self._base))
        least, low, middle, high, most = (
            np.stack([law.from_normal(zero + z) for law in laws], axis=-1)
            for z in (-6, -1, 0, 1, 6)
        )
        # The bulk may be a spike, and steps on its scale would be lost in rounding.
        self._width = np.maximum((high - low) / 2, np.fmin((most - least) / 24, 1e-4 * abs(middle)))
        with np.errstate(all="ignore"):
            self._relative_width = np.fmin(self._width / np.abs(middle), 1.0)
        self._positive = np.stack([law.support[0] + zero >= 0 for law in laws], axis=-1)

    def greeks(self, fields: Sequence[str]) -> dict[str, Any]:
        """The Greeks by name, and under `("field", name)` the sensitivity to each of `fields`."""
        product, model, step = self._product, self._model, self._stencil.step
        narrowest = self._relative_width.min(axis=-1)
        narrowest = np.where(narrowest > 0, narrowest, 1e-3)
        found: dict[Any, Any] = dict.fromkeys(NAMES)
        if (spot := model.parameter("spot")) is not None:
            pick = (
                (...,)
                if self._width.shape[-1] > 1 or np.ndim(spot) > np.ndim(self._base)
                else (..., 0)
            )
            width = np.where(
                self._positive[pick], self._relative_width[pick] * spot, self._width[pick]
            )
            width = np.where(width > 0, width, 1e-3 * np.abs(spot) + 1e-3 * (spot == 0))
            found["delta"], found["gamma"] = self._of_model("spot", step * width, 2)
        if (vol := model.parameter("vol")) is not None:
            found["vega"] = self._of_model("vol", step / 3 * np.where(vol > 0, vol, 1e-2))[0]
        if model.parameter("rate") is not None:
            years = np.maximum(product.maturity, 1e-3)
            found["rho"] = self._of_model("rate", np.minimum(step * narrowest / years, 0.01))[0]
        found["theta"] = self._theta()
        for name in fields:
            found["field", name] = self._of_field(name, np.minimum(step * narrowest, step / 10))
        return found

    def _derivatives(self, moved: Callable[[Real], Trade], step: Real, order: int = 1) -> Array:
        def change(trade: Trade) -> Real:
            return self._revalue(*trade)[0] - self._base

        return derivatives(moved, change, step, self._stencil, self._noise, order)

    def _each(
        self, value: Real, rank: int, rebuilt: Callable[[Real], Trade], step: Real, order: int = 1
    ) -> Array:
        """The derivatives in a number, in each entry of a vector, or in a correlation."""
        if rank == 0:
            return self._derivatives(lambda h: rebuilt(value + h), step, order)
        if not (size := value.shape[-1]):
            return np.zeros((order, *np.shape(self._base), 0))
        if rank == 2:
            off = 1 - np.eye(size) if size > 1 else np.ones((1, 1))
            step = np.asarray(step * off).max(axis=(-1, -2))
            return self._derivatives(lambda h: rebuilt(value + np.multiply.outer(h, off)), step)

        def entry(k: int) -> Array:
            axis, own = np.arange(size) == k, (step * np.ones(size))[..., k]
            return self._derivatives(
                lambda h: rebuilt(value + np.multiply.outer(h, axis)), own, order
            )

        return np.stack([entry(k) for k in range(size)], axis=-1)

    def _rank(self, name: str, value: Real) -> int:
        spec = field_specs(type(self._model)).get(name)
        return rank_of(self._model, spec) if spec else int(np.ndim(value))

    def _of_model(self, name: str, step: Real, order: int = 1) -> Array:
        value = self._model.parameter(name)
        found = self._each(
            value,
            self._rank(name, value),
            lambda new: (self._product, self._model.with_parameter(name, new)),
            step,
            order,
        )
        one_asset = self._width.shape[-1] == 1 and found.ndim > 1 + np.ndim(self._base)
        return found[..., 0] if one_asset else found

    def _theta(self) -> Real | None:
        product, soonest = self._product, np.full(np.shape(self._base), np.inf)
        for name, times in product._times().items():
            ahead = np.where(np.asarray(times) > 0, times, np.inf)
            vector = field_specs(type(product))[name].rank
            soonest = np.minimum(soonest, ahead.min(axis=-1, initial=np.inf) if vector else ahead)
        step = np.where(np.isfinite(soonest), soonest, 1.0)[()] * self._stencil.step / 3
        if not np.ndim(self._base) and product.maturity > 0 and self._ignores_time(step):
            return None
        try:
            return self._derivatives(lambda h: (product.aged(h), self._model), step)[0]
        except NoRoomError:
            if np.ndim(self._base):
                raise
            return None  # The model knows this maturity alone.

    def _ignores_time(self, step: Real) -> bool:
        """Whether the model gives nearby maturities one law, as of a quoted expiry."""
        maturity = self._product.maturity
        try:
            laws = [marginals_of(self._model.law(t))[0] for t in (maturity, maturity - step)]
        except InputError:
            return False
        now, later = (law.from_normal(np.array([-1.0, 1.0])) for law in laws)
        return bool(now[0] < now[1] and np.array_equal(now, later))

    def _of_field(self, name: str, relative: Real) -> Real:
        product, model = self._product, self._model
        owner, field = _locate(product, model, name)
        holder: Any = {"model": model, "product": product}.get(owner) or getattr(product, owner)
        value = model.parameter(field) if holder is model else getattr(holder, field)
        rank = (
            self._rank(field, value) if holder is model else field_specs(type(holder))[field].rank
        )

        def rebuilt(new: Real) -> Trade:
            if holder is model:
                return product, model.with_parameter(field, new)
            other = changed(holder, **{field: new})
            return other if holder is product else changed(product, **{owner: other}), model

        # A field near 0, such as a rate, is no guide to its own scale.
        size = (
            np.where(np.abs(value) < 1e-2, 0.1, np.abs(value)) if rank < 2 else np.ones_like(value)
        )
        relative = np.reshape(relative, np.shape(relative) + (1,) * rank)
        return self._each(value, rank, rebuilt, (relative * size)[()])[0]


def _locate(product: Product, model: Model, name: str) -> tuple[str, str]:
    """The owner and the field that `name` means. `underlying_strike` is as in a book."""
    places = {f"product.{field}": ("product", field) for field in field_specs(type(product))}
    for owner in field_types(type(product)):
        if isinstance(payoff := getattr(product, owner), Payoff):
            prefix = owner.removesuffix("payoff")
            places |= {f"payoff.{prefix}{f}": (owner, f) for f in field_specs(type(payoff))}
    for field in {*field_specs(type(model)), name.removeprefix("model.")}:
        spec = field_specs(type(model)).get(field)
        if model.parameter(field) is not None and not (spec and spec.integer):
            places[f"model.{field}"] = "model", field
    matches = [full for full in places if name in (full, full.partition(".")[2])]
    if len(matches) > 1:
        raise InputError(f"greeks: {name!r} could be {' or '.join(matches)}. Write one of those.")
    if not matches:
        known = {full.partition(".")[2] for full in places}
        raise InputError(f"greeks: no numeric field is named {name!r}. {suggest(name, known)}")
    return places[matches[0]]
