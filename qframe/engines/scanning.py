"""Finds the jumps and kinks of payoffs and rules that do not vouch for their `breaks`."""

from collections.abc import Sequence
from typing import TypeVar, final

import attrs
import numpy as np

from qframe.core.annotations import field_types
from qframe.core.fields import Component, replaced
from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.engines.dynamics import law_at, quantiles
from qframe.engines.induction import Induction
from qframe.engines.rule import Rule, margins_of, values_of
from qframe.integrators.scan import scanned
from qframe.payoffs.base import Function, Payoff

C = TypeVar("C", bound=Component)

# A payoff that may be taken early is scanned under the price's law at these shares of maturity.
_SHARES = 1.0, 1 / 4, 1 / 16
# A rule is scanned with the value of going on held at these multiples of the rule's own size, so
# that whatever a choice hides at one shows at another. The weights keep jumps from cancelling.
_GOING_ON, _WEIGHTS = np.array([0.0, 16.0, -16.0]), np.array([1.0, 0.6180339887, 0.4142135624])
_SCORES = np.linspace(-4, 4, 33)[:, None]


def with_breaks_found(induction: Induction) -> Induction:
    """`induction`, with the breaks that the scan of `integrators.scan` finds in its parts.

    A rule that is not `verified` must be that of one trade.
    """
    model, maturity, rule = induction.model, induction.maturity, induction.rule

    def payoffs_scanned(owner: C) -> C:
        fields = {name: getattr(owner, name, None) for name in field_types(type(owner))}
        unknown = {k: x for k, x in fields.items() if isinstance(x, Payoff) and not x.verified}
        if not unknown:
            return owner
        laws = [law_at(model, maturity * share) for share in _SHARES]
        return replaced(owner, **{name: scanned(x, *laws) for name, x in unknown.items()})

    if rule is not None and rule.verified:
        rule = payoffs_scanned(rule)
    elif rule is not None:
        found = [
            _breaks_on(rule, date, induction.regimes, law_at(model, time)) if time else ()
            for date, time in enumerate(induction.dates.tolist())
        ]
        rule = _Scanned(rule, found)
    return payoffs_scanned(induction if rule is induction.rule else replaced(induction, rule=rule))


def _breaks_on(rule: Rule, date: int, regimes: int, law: Univariate) -> Sequence[Real]:
    usual = quantiles(law, _SCORES)[:, 0]
    size = np.abs(values_of(rule, date, usual, np.zeros((regimes, len(usual))))).max() or 1.0
    by_regime = np.sqrt(np.arange(2.0, 2 + regimes))

    def mixture(x: Array) -> Array:
        going_on = np.outer(by_regime, np.repeat(size * _GOING_ON, len(x)))
        values = by_regime @ values_of(rule, date, np.tile(x, len(_GOING_ON)), going_on)
        return np.asarray(_WEIGHTS @ values.reshape(len(_GOING_ON), -1))

    return [*rule.breaks(date), *scanned(Function(mixture), law).breaks]


@final
@attrs.frozen(eq=False)
class _Scanned(Rule):
    """`rule`, with the breaks that were `found` on each date."""

    batched = True
    rule: Rule
    found: list[Sequence[Real]]

    def __call__(self, date: int, x: Array, going_on: Array) -> Array:
        return values_of(self.rule, date, x, going_on)

    def breaks(self, date: int) -> Sequence[Real]:
        return self.found[date]

    def margins(self, date: int, x: Array, going_on: Array) -> Array | None:
        return margins_of(self.rule, date, x, going_on)
