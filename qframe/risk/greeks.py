"""The result of `greeks`."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import BatchEstimate, Estimate, ScalarEstimate, as_batch
from qframe.core.fields import unchecked
from qframe.core.types import Array, Floats

G = TypeVar("G", bound="Greeks")

NAMES = ("delta", "gamma", "vega", "theta", "rho")


@attrs.frozen(eq=False)
class Greeks:
    """A price and its sensitivities. One that the model has no parameter for is `None`.

    With several assets, `delta`, `gamma` and `vega` have a last axis with a value for each.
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
    """

    price: Estimate
    delta: Floats | None
    gamma: Floats | None
    vega: Floats | None
    theta: Floats | None
    rho: Floats | None
    sensitivities: Mapping[str, Floats]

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
        figures = (getattr(self, name) for name in NAMES)
        return unchecked(
            cls,
            price,
            *(None if figure is None else convert(figure) for figure in figures),
            {name: convert(figure) for name, figure in self.sensitivities.items()},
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


class BatchGreeks(Greeks):
    """The `Greeks` of a batch, or of a trade on several assets: every figure is an array."""

    price: BatchEstimate
    delta: Array | None
    gamma: Array | None
    vega: Array | None
    theta: Array | None
    rho: Array | None
    sensitivities: Mapping[str, Array]
