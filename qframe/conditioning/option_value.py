"""A payoff of the value of an option, as a compound has."""

from collections.abc import Sequence
from typing import Protocol, final

import attrs
import numpy as np

from qframe.conditioning.conditional import (
    Conditional,
    InnerMean,
    alone_if_curved,
    inner_mean,
    require_alike,
)
from qframe.conditioning.geske import as_vanilla, geske
from qframe.core.batch import batch_shape
from qframe.core.fields import replaced
from qframe.core.types import Array, Mask, Real
from qframe.distributions.base import BlackForm, Distribution, Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import marginals_of
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.scan import scanned
from qframe.payoffs.base import Expectation, Labels, Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# Heuristic: with less than this share of its life left, an option keeps its payoff's breaks.
_NEAR_EXPIRY = 0.05
# A convex or concave value has one extremum at most, so a coarse scan finds its crossings.
_COARSE_SCAN, _FINE_SCAN = 9, 81


class Moves(Protocol):
    """What a model's `Increments` declare."""

    @property
    def log(self) -> bool: ...
    @property
    def normal(self) -> bool: ...


class Dynamics(Protocol):
    """What valuing an option at a later date needs of a model."""

    @property
    def increments(self) -> Moves | None: ...
    def law(self, maturity: Real) -> Distribution: ...
    def transition(self, start: Real, end: Real, price: Array) -> Univariate: ...


@final
@attrs.frozen(eq=False)
class OfOption(Payoff):
    """`payoff(V(x))`, where `V(x)` is a European option's value at `start` if the price is `x`.

    The option pays `option_payoff` at `end`, and `discount` brings that back to `start`.
    """

    batched = True
    payoff: Payoff
    option_payoff: Payoff
    model: Dynamics
    start: Real
    end: Real
    discount: Real

    def __call__(self, x: Array) -> Array:
        return self.values_and_errors(x)[0]

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        later = self.model.transition(self.start, self.end, x)
        return _paid_on(self, inner_mean(self.option_payoff, later))

    @property
    def resolution(self) -> float:
        return self.payoff.resolution

    def batch_labels(self, law: Distribution) -> Labels:
        return [self._near_expiry, *alone_if_curved(self.option_payoff, self, law)]

    def exact_expectation(self, law: Distribution) -> tuple[Array, Array] | None:
        """Geske's formula and its rounding, for calls and puts on a log-normal price."""
        moves = self.model.increments
        if not (moves and moves.log and moves.normal and isinstance(law, Univariate)):
            return None
        if not (self.payoff.verified and self.option_payoff.verified):
            return None
        outer, inner = as_vanilla(self.payoff), as_vanilla(self.option_payoff)
        law.check_reach()
        if not (outer and inner and (first := law.black_form) and _is_lognormal(first)):
            return None
        step = self.model.transition(self.start, self.end, np.asarray(first.forward)).black_form
        if not (step and _is_lognormal(step)):
            return None
        inner = inner._replace(notional=inner.notional * self.discount)
        return geske(outer, inner, step.forward, first.deviation, step.deviation)

    def conditioned(self, law: Distribution) -> Sequence[Expectation] | None:
        """The same, as a function of the normal draw behind the price, with its breaks found."""
        if not isinstance(law, Univariate):
            return None
        law.check_reach()
        require_alike(self, [self._near_expiry])
        if not self.option_payoff.verified:
            known = scanned(self.option_payoff, marginals_of(self.model.law(self.end))[0])
            if known is not self.option_payoff:
                return [Expectation(replaced(self, option_payoff=known), law)]
        if not self.payoff.verified and self.resolution < 1:
            return None  # The option's value has no law to scan under, so the whole is scanned.
        declared, sharp = self.option_payoff.regularity, np.all(self._near_expiry)
        smoothness = min(
            self.payoff.regularity.smoothness, declared.smoothness if sharp else np.inf
        )
        given = _GivenDraw.of(self.option_payoff, smoothness, compound=self, law=law)
        strikes = None
        if sharp and len(self.option_payoff.breaks):
            strikes = law.to_normal(sorted_breaks(self.option_payoff, len(batch_shape(given))))
        one_extremum = (declared.convex or declared.concave) and not sharp
        given = given.with_cuts(_COARSE_SCAN if one_extremum else _FINE_SCAN, strikes)
        return [Expectation(given, STANDARD_NORMAL)]

    @property
    def _near_expiry(self) -> Mask:
        return np.asarray(self.end - self.start < _NEAR_EXPIRY * self.end)


def _is_lognormal(form: BlackForm) -> bool:
    return form.log and not np.any(form.shift)


def _paid_on(compound: OfOption, option: InnerMean) -> tuple[Array, Array | None]:
    """The compound's payoff of the option's value, and what that value's error does to it."""
    values = evaluate_with_errors(compound.payoff, compound.discount * option.values)[0]
    if option.errors is None:
        return values, None
    highest = compound.discount * (option.values + option.errors)
    return values, np.abs(evaluate_with_errors(compound.payoff, highest)[0] - values)


@attrs.frozen(eq=False)
class _GivenDraw(Conditional):
    """`compound` at the price `law.from_normal(z)`. Here `payoff` is that of the option."""

    verified = True
    compound: OfOption
    law: Univariate

    def given(self, z: Array) -> Univariate:
        compound = self.compound
        return compound.model.transition(compound.start, compound.end, self.law.from_normal(z))

    def values_and_errors(self, x: Array) -> tuple[Array, Array | None]:
        return _paid_on(self.compound, self.mean_under(self.given(x)))

    @property
    def outermost(self) -> Payoff:
        return self.compound.payoff

    def centre(self, z: Array) -> Array:
        return np.asarray(self.compound.discount * self.mean_under(self.given(z)).values)
