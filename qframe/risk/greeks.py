"""The result of `greeks`."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import BatchEstimate, ErrorKind, Estimate, ScalarEstimate, Texts, as_batch
from qframe.core.fields import unchecked
from qframe.core.types import Array, Floats

G = TypeVar("G", bound="Greeks")

NAMES = ("delta", "gamma", "vega", "theta", "rho")
SECOND_ORDER_BY_ASSET = ("vanna", "volga", "charm")
SECOND_ORDER = (*SECOND_ORDER_BY_ASSET, "cross_gamma", "correlation_risk")


def error_key(field: str) -> str:
    """The name of a field's sensitivity in `Greeks.errors`."""
    return f"d_{field}" if field in NAMES + SECOND_ORDER else field


@attrs.frozen(eq=False)
class Greeks:
    """A price and its sensitivities. One that the model has no parameter for is `None`.

    With several assets, `delta`, `gamma`, `vega`, `vanna`, `volga` and `charm` have a last axis
    with a value for each. One that does not exist at this point is NaN, with an infinite error.
    `scalar()` and `batch()` tell a type checker whether the figures are floats or arrays.

    Attributes:
        price: The price.
        delta: Per unit of spot.
        gamma: Per unit of spot, twice.
        vega: Per 1.00 of vol; on a curve, for a parallel shift.
        theta: Per year of time passing.
        rho: Per 1.00 of rate; on a curve, for a parallel shift.
        sensitivities: Per unit of each field asked for, by its name; a value for each entry of a
            vector or pillar of a curve, and one for all the correlations together.
        errors: The absolute error of each Greek and each sensitivity, by name and in its shape. A
            field that has a Greek's name, as Heston's `rho` has, is under `d_rho`.
        error_kinds: The sense of each error, as for a price: `exact`, `estimate` or `confidence`.
        vanna: The change of `delta` per 1.00 of the same asset's vol. This and those below are
            `None` without `second_order`.
        volga: The change of `vega` per 1.00 of the same asset's vol.
        charm: The change of `delta` per year of time passing.
        cross_gamma: The matrix of second derivatives in the spots. Its diagonal is `gamma`.
        correlation_risk: Per 1.00 of each pair's correlation, as a symmetric matrix.
    """

    price: Estimate
    delta: Floats | None
    gamma: Floats | None
    vega: Floats | None
    theta: Floats | None
    rho: Floats | None
    sensitivities: Mapping[str, Floats]
    errors: Mapping[str, Floats] = attrs.field(factory=dict, kw_only=True)
    error_kinds: Mapping[str, ErrorKind | Texts] = attrs.field(factory=dict, kw_only=True)
    vanna: Floats | None = attrs.field(default=None, kw_only=True)
    volga: Floats | None = attrs.field(default=None, kw_only=True)
    charm: Floats | None = attrs.field(default=None, kw_only=True)
    cross_gamma: Array | None = attrs.field(default=None, kw_only=True)
    correlation_risk: Array | None = attrs.field(default=None, kw_only=True)

    def scalar(self) -> "ScalarGreeks":
        """These Greeks, typed as floats. Raises `InputError` if any is an array."""
        if name := self._first_array():
            raise InputError(
                f"scalar(): {name} is an array, for several trades or assets. Use batch()."
            )
        return self._converted(ScalarGreeks, self.price.scalar(), float)

    def batch(self) -> "BatchGreeks":
        """These Greeks, typed as arrays. Raises `InputError` if none is one.

        For one trade on several assets, the figures that are single numbers have the shape `()`.
        """
        if not self._first_array():
            raise InputError("batch(): these are the Greeks of one trade. Use scalar().")
        return self._converted(BatchGreeks, as_batch(self.price), np.asarray)

    def _first_array(self) -> str | None:
        named = [(name, getattr(self, name)) for name in NAMES]
        figures = [("price", self.price.value), *named, *self.sensitivities.items()]
        return next((name for name, figure in figures if np.ndim(figure)), None)

    def _converted(self, cls: type[G], price: Estimate, convert: Callable[[Floats], Floats]) -> G:
        figures = {name: getattr(self, name) for name in NAMES + SECOND_ORDER}
        return unchecked(
            cls,
            price,
            **{name: convert(x) if isinstance(x, float) else x for name, x in figures.items()},
            sensitivities={name: convert(x) for name, x in self.sensitivities.items()},
            errors={name: x if np.ndim(x) else convert(x) for name, x in self.errors.items()},
            error_kinds=self.error_kinds,
        )


class ScalarGreeks(Greeks):
    """The `Greeks` of one trade on one asset: every figure is a float."""

    price: ScalarEstimate
    delta: float | None
    gamma: float | None
    vega: float | None
    theta: float | None
    rho: float | None
    sensitivities: Mapping[str, float]
    errors: Mapping[str, float]
    vanna: float | None
    volga: float | None
    charm: float | None


class BatchGreeks(Greeks):
    """The `Greeks` of a batch, or of a trade on several assets: every figure is an array."""

    price: BatchEstimate
    delta: Array | None
    gamma: Array | None
    vega: Array | None
    theta: Array | None
    rho: Array | None
    sensitivities: Mapping[str, Array]
    errors: Mapping[str, Array]
    vanna: Array | None
    volga: Array | None
    charm: Array | None
