"""Starts an induction before today, so that its meshes are already wide on its first dates.

A mesh covers the prices that today's spot can reach, which near today are few. A boundary is wanted
on every date, however far from the spot it lies.
"""

from typing import final

import attrs
import numpy as np

from qframe.core.dates import SAME_DATE
from qframe.core.fields import replaced
from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.engines.dynamics import normal_moments
from qframe.engines.induction import Induction
from qframe.models.base import Increments, Model

# With normal moves the lead lasts until the log price has this deviation, but at least as long as
# the trade and at most this many times as long.
_WIDE, _LONGEST = 0.5, 16.0


@final
@attrs.frozen(eq=False)
class LeadIn(Model):
    """`model`, after `lead` years in which the price spreads out from `centre`.

    What happens in those years only places the meshes. No later value depends on it.

    Attributes:
        keys: The contract's dates and the model's `changes`, in the model's own time.
    """

    model: Model
    centre: float
    lead: float
    keys: Array

    def own_time(self, time: Real) -> float:
        """The model's time. The rounding of `lead` must not carry it across one of the `keys`."""
        own = max(float(time) - self.lead, 0.0)
        nearest = float(self.keys[np.abs(self.keys - own).argmin()])
        return nearest if abs(nearest - own) < SAME_DATE * self.keys[-1] else own

    def law(self, maturity: Real) -> Univariate:
        if not maturity:
            return Normal(self.centre, 0.0)
        centre = np.asarray(self.centre)
        if self.increments is None or not self.increments.normal:
            return self.model.transition(0.0, self.keys[-1], centre)
        times = np.array([[self.own_time(maturity)], [self.keys[-1]]])
        means, deviations = normal_moments(self.model, centre[None], times)
        variance = deviations[0, 0] ** 2 + deviations[1, 0] ** 2 * self.lead / self.keys[-1]
        family = LogNormal if self.increments.log else Normal
        return family(means[0, 0], np.sqrt(variance))

    def transition(self, start: Real, end: Real, price: Array) -> Univariate:
        if not start:  # Engines only ask this from the spot.
            return self.law(end)
        return self.model.transition(self.own_time(start), self.own_time(end), price)

    def discount(self, maturity: Real) -> Real:
        return self.model.discount(self.own_time(maturity))

    @property
    def increments(self) -> Increments | None:
        return self.model.increments

    def changes(self, maturity: float) -> Array:
        return self.model.changes(self.own_time(maturity)) + self.lead


def led_in(induction: Induction, centre: float) -> tuple[Induction, LeadIn]:
    """One trade with every date put off by the lead, and its model."""
    model, maturity, increments = (
        induction.model,
        float(induction.maturity),
        induction.model.increments,
    )
    lead = maturity
    if increments is not None and increments.normal:
        deviation = normal_moments(model, np.array([centre]), np.array([[maturity]]))[1].item()
        wanted = (_WIDE / deviation) ** 2 if increments.log else _LONGEST
        lead *= float(np.clip(wanted, 1.0, _LONGEST))
    keys = np.unique(np.concatenate([[0.0], induction.dates, model.changes(maturity)]))
    earlier = LeadIn(model, centre, lead, keys)
    return replaced(induction, model=earlier, dates=induction.dates + lead), earlier
