"""An option on an option."""

from typing import final

import attrs
import numpy as np

from qframe.core.batch import batch_shape, unanimous
from qframe.core.fields import refusal, unchecked
from qframe.core.types import Array, Real, Time
from qframe.distributions.base import Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.spot_check import spot_check
from qframe.payoffs.base import Expectation, Payoff, as_payoff
from qframe.payoffs.evaluation import evaluate_with_errors
from qframe.pricing.base import Model, Product
from qframe.pricing.conditional import NO_CUTS, Conditional, inner_mean


@attrs.frozen(eq=False)
class _OnOption(Conditional):
    """`payoff` of the underlying option's value at `start`, given the draw of the price then."""

    underlying: Payoff
    model: Model
    law: Univariate
    start: Real
    end: Real
    discount: Real

    def given(self, z: Array) -> Univariate:
        return self.model.transition(self.start, self.end, self.law.from_normal(z))

    def centre(self, z: Array) -> Array:
        return np.asarray(self.discount * inner_mean(self.underlying, self.given(z), 2e-13)[0])

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        mean, error = inner_mean(self.underlying, self.given(x), 2e-13)
        values = evaluate_with_errors(self.payoff, self.discount * mean)[0]
        if error is None:
            return values, None
        moved = evaluate_with_errors(self.payoff, self.discount * (mean + error))[0]
        return values, np.abs(moved - values)


@final
@attrs.frozen(eq=False)
class Compound(Product):
    """Pays `payoff(V)` at `maturity`, where `V` is the value then of a European option.

    Attributes:
        underlying_payoff: The payoff of that option.
        underlying_maturity: Its maturity, from today.
    """

    batched = True
    underlying_payoff: Payoff = attrs.field(converter=as_payoff)
    underlying_maturity: Time

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        batch_shape(self)
        if np.any(early := np.less(self.underlying_maturity, self.maturity)):
            first, last = np.broadcast_arrays(self.maturity, self.underlying_maturity)
            raise refusal(
                self,
                f"underlying_maturity ({last[early][0]:g}) is before maturity "
                f"({first[early][0]:g}). Both count from today.",
            )

    def expectation(self, model: Model) -> Expectation:
        start, end, underlying = self.maturity, self.underlying_maturity, self.underlying_payoff
        law, discount, declared = (
            self._one_asset(model, start),
            model.discount(start),
            underlying.regularity,
        )
        law.check_reach()
        if not underlying.verified:
            spot_check(underlying, self._one_asset(model, end))
        smoothness = self.payoff.regularity.smoothness
        # With little time between the dates, the option's value keeps the breaks of its payoff.
        sharp = unanimous(end - start < 0.05 * end)
        if sharp:
            smoothness = min(smoothness, declared.smoothness)
        outer = unchecked(
            _OnOption, self.payoff, NO_CUTS, smoothness, underlying, model, law, start, end,
            model.discount(end) / discount,
        )  # fmt: skip
        hints = None
        if sharp and len(underlying.breaks):
            hints = law.to_normal(sorted_breaks(underlying, len(batch_shape(outer))))
        one_turn = (declared.convex or declared.concave) and not sharp
        return Expectation(outer.with_cuts(9 if one_turn else 81, hints), STANDARD_NORMAL, discount)
