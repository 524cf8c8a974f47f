"""The abstract product."""

from typing import Self

import attrs
import numpy as np

from qframe.core.annotations import field_specs
from qframe.core.fields import Component, changed, refusal
from qframe.core.types import Floats, Real, Time, array_like
from qframe.distributions.base import Univariate
from qframe.distributions.vector import as_distribution
from qframe.engines.induction import Induction
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, Labels, Payoff, as_payoff


@attrs.frozen(eq=False)
class Product(Component):
    """Says what a `payoff` is applied to. It is paid at `maturity`, in years.

    A subclass states its problem by `expectation` or by `induction`.
    """

    payoff: Payoff = attrs.field(converter=as_payoff)
    maturity: Time = attrs.field(converter=array_like)

    def expectation(self, model: Model) -> Expectation:
        """The price under `model`, as the expectation of a payoff of the underlyings."""
        if self.induction(model) is None:
            raise refusal(self, "a product must give expectation(model) or induction(model).")
        raise refusal(self, "its price is a backward induction, not one expectation.")

    def induction(self, model: Model) -> Induction | None:
        """The price under `model`, as a backward induction; `None` if it is one expectation."""
        return None

    def batch_labels(self, model: Model) -> Labels:
        """Arrays with one entry a trade, which split the batch of a `batched` product.

        `expectation` and `induction` are asked only about trades that agree on every array.
        """
        return ()

    def aged(self, years: Real) -> Self:
        """The product after `years` have passed, which theta needs; they may be negative.

        Each positive entry of a time field comes closer. Time fields are those annotated `Time` or
        `Times`, and numbers whose name ends in `maturity`.
        """
        specs, aged = field_specs(type(self)), {}
        for name, time in time_fields(self).items():
            passed = np.asarray(years)[..., None] if specs[name].rank else years
            aged[name] = time - passed * (time > 0)
        return changed(self, **aged)


def time_fields(product: Product) -> dict[str, Floats]:
    """The values of the fields that are dates, by name."""
    specs = field_specs(type(product))
    names = (name for name, spec in specs.items() if spec.time or name.endswith("maturity"))
    return {name: getattr(product, name) for name in names if getattr(product, name) is not None}


def one_asset_law(product: Product, model: Model, time: Floats) -> Univariate:
    """The model's law at `time`, for a product that needs there to be one asset."""
    law = as_distribution(model.law(time))
    if not isinstance(law, Univariate):
        raise refusal(product, f"needs one asset, but the model has {law.dimension}.")
    return law
