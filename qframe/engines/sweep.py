"""One pass of backward induction through a scheme."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import EPS, Array
from qframe.engines.drops import AcrossDrop
from qframe.engines.induction import Induction
from qframe.engines.projection import Step
from qframe.engines.rule import Rule, values_of
from qframe.engines.scheme import Scheme

# A choice whose margins are below this share of the tolerance is not worth locating.
_NEGLIGIBLE = 0.02
# The price leaves a cone of meshes at most about this many times as often as it ends outside it.
_EXITS = 30
# A value that is 0 at the end of the last mesh is looked at this share of the mesh further on.
_FURTHER = np.array([[-0.25], [1.25]])
# Heuristic: a step loses this many units in the last place of the values near the spot.
_ROUNDING = 200 * EPS
_ZERO = np.zeros((1, 1))


class Valuation(NamedTuple):
    """Today's values, with a column for each trade.

    Attributes:
        values: At each of the scheme's `probes`.
        error: What is known of their error.
        evaluations: Points at which the rule was applied.
    """

    values: Array
    error: Array
    evaluations: Array


class Rollback:
    """Holds the value of going on as it is rolled back. Once `steps` is done, `today` is known.

    Attributes:
        unresolved: The error so far from jumps and kinks that were too many to follow.
    """

    def __init__(
        self, induction: Induction, scheme: Scheme, tol: Array, doubled: frozenset[int]
    ) -> None:
        assert induction.rule is not None
        self._rule, self._scheme, self._doubled = induction.rule, scheme, doubled
        self._negligible, self.unresolved = _NEGLIGIBLE * tol, 0.0
        shape = induction.regimes, scheme.mesh(len(scheme.times) - 1).cells, scheme.resolution.nodes
        self._going_on = np.zeros((*shape, len(tol)))
        # The value of going on at a price of 0, which no mesh of logarithms holds.
        self._at_zero = np.zeros((induction.regimes, 1, len(tol)))

    def steps(self) -> Iterator[tuple[Step, Array]]:
        """From the last date to the one after today: the step, and the values that it gives.

        A dividend's two dates are one step.
        """
        scheme = self._scheme
        for date in range(len(scheme.times) - 1, 0, -1):
            if date in scheme.drops:
                continue
            mesh, rule, going_on = scheme.mesh(date), self._rule, self._going_on
            if date + 1 in scheme.drops:
                rule, later = self._across_drop(date, mesh.node_prices())
                going_on = later.reshape(len(later), mesh.cells, *going_on.shape[2:])
            step = Step(rule, date, mesh, going_on, self._negligible, scheme.resolution.precision)
            if date in scheme.certain:
                values, going_on = step.values_at(scheme.certain[date])
            else:
                values, unresolved = step.values()
                self.unresolved += unresolved
            if date in self._doubled:
                values += values
                values -= going_on
            yield step, values
            self._going_on = scheme.roll_back(date, values)
            if scheme.absorbs:
                self._at_zero = scheme.discount(date) * values_of(rule, date, _ZERO, self._at_zero)

    def today(self) -> Array:
        """The values at the probes."""
        rule, going_on, probes = self._rule, self._going_on[:, 0], self._scheme.probes
        if 1 in self._scheme.drops:
            rule, going_on = self._across_drop(0, probes)
        return np.asarray(values_of(rule, 0, probes, going_on)[0])

    def _across_drop(self, date: int, prices: Array) -> tuple[Rule, Array]:
        """The rule of a dividend's two dates, and the value of going on at `prices` before it."""
        scheme, going_on, at_zero = self._scheme, self._going_on, self._at_zero
        mesh, amount = scheme.mesh(date + 1), scheme.drops[date + 1]

        def at(after: Array) -> Array:
            later = mesh.interpolate(going_on, mesh.place(after) + np.zeros(going_on.shape[-1]))
            return np.where(after > 0, later, at_zero) if scheme.absorbs else later

        exact = at if scheme.absorbs or scheme.kinked else None
        return AcrossDrop(self._rule, amount, exact, self._rule.verified), at(prices - amount)


def sweep(induction: Induction, scheme: Scheme, tol: Array, doubled: frozenset[int]) -> Valuation:
    """Today's values, with the error of rounding and of the tails that the meshes leave out."""
    backwards, evaluations, dates = (
        Rollback(induction, scheme, tol, doubled),
        0,
        len(scheme.times) - 1,
    )
    for step, values in backwards.steps():
        cells = values.shape[1]
        ends = np.abs(values[:, :: cells - 1 or 1, 0])
        if step.date == dates:
            at_ends = ends if ends.all() else np.where(ends > 0, ends, _further(step))
            middle = np.abs(values[:, cells // 4 : 1 + cells // 2, 0]).max(axis=(0, 1))
        at_ends = np.maximum(at_ends, ends)
        evaluations += cells * values.shape[2]

    today = backwards.today()
    tails = min(dates + 1, _EXITS) * (scheme.tails * at_ends.max(axis=0)).sum(axis=0)
    rounding = _ROUNDING * np.sqrt(dates) * (middle + np.abs(today[0]))
    error = (tails * scheme.discounts[-1] + rounding + backwards.unresolved).astype(float)
    if not error.all():  # Nothing is paid on the meshes, but something may be far beyond them.
        nodes = scheme.mesh(dates).node_prices()
        error = np.where(error > 0, error, EPS * (nodes[-1] - nodes[0]))
    return Valuation(today, error, np.full(len(tol), float(evaluations)))


def _further(last: Step) -> Array:
    """The size of the last date's value beyond each end of its mesh."""
    edges = last.mesh.edges
    points = edges[0] + _FURTHER * (edges[-1] - edges[0])
    nothing = np.zeros((len(last.going_on), 2, last.going_on.shape[-1]))
    try:
        with np.errstate(all="ignore"):
            prices = np.exp(points) if last.mesh.log else points
            return np.abs(values_of(last.rule, last.date, prices, nothing))
    except InputError:  # It need not be defined where the model has no mass.
        return nothing
