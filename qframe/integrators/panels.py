"""A high-order rule on cells of the standard normal line, for many trades at once."""

from typing import Any, NamedTuple

import numpy as np

from qframe.core.batch import take
from qframe.core.types import EPS, Array, Index
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_density
from qframe.numerics.rules import Rule
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# Cells a pass, so that the arrays stay in the processor's cache.
_BLOCK = 768


class Panels(NamedTuple):
    """Cells `[left, right]` in `z`, each of the trade `owner`, with the rule's results on it.

    Attributes:
        size: The integral of the absolute value.
        noise: The part of `error` that splitting cannot remove.
        inherited: The integral of the errors that the payoff's own values carry.
        ends: The size of the integrand at the first two and the last two nodes.
    """

    owner: Index
    left: Array
    right: Array
    value: Array
    error: Array
    size: Array
    noise: Array
    inherited: Array
    ends: Array

    def pick(self, which: Any) -> "Panels":
        return Panels._make(column[..., which] for column in self)

    def join(self, *others: "Panels") -> "Panels":
        return Panels(*(np.concatenate(c, axis=-1) for c in zip(self, *others, strict=True)))


class Integrand(NamedTuple):
    """`payoff(law.from_normal(z)) - level`. `spent` counts each trade's evaluations."""

    payoff: Payoff
    law: Univariate
    rule: Rule
    level: Array
    spent: Index

    def sample(self, owner: Index, z: Array) -> tuple[Array, Array, Array | None]:
        """The points, the payoff's values and their errors, with one column a cell."""
        payoff, law = take((self.payoff, self.law), owner)
        x, blurred = law.from_normal(z), []
        # Far in a tail a point rounds onto the end of the support, where a payoff may blow up.
        for end, inwards, limit in zip(law.support, (1, -1), (np.maximum, np.minimum), strict=True):
            if np.isfinite(end).any():
                last = np.nextafter(end, inwards * np.inf)
                x = limit(x, last)
                if (at_end := (x == last) & np.isfinite(end)).any():
                    # What underflows to 0 may be any number of decades smaller than the last float.
                    inner = np.where(end, np.nextafter(last, inwards * np.inf), inwards * 1e-100)
                    blurred.append(np.where(at_end, inner, x))
        values, errors = evaluate_with_errors(payoff, x)
        for inner in blurred:
            step = 4 * np.abs(evaluate_with_errors(payoff, inner)[0] - values)
            errors = step if errors is None else errors + step
        return x, values, errors

    def nodes(self, left: Array, right: Array) -> Array:
        return (left + right) / 2 + (right - left) / 2 * self.rule.nodes[:, None]

    def panels(self, owner: Index, left: Array, right: Array, rough: bool = True) -> Panels:
        """Apply the rule. Without `rough`, skip the measure of noise that refinement needs."""
        self.spent[:] += len(self.rule.nodes) * np.bincount(owner, minlength=len(self.spent))
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(owner), _BLOCK))
        first, *rest = (self._block(owner[b], left[b], right[b], rough) for b in blocks)
        return first.join(*rest) if rest else first

    def _block(self, owner: Index, left: Array, right: Array, rough: bool) -> Panels:
        rule, half = self.rule, (right - left) / 2
        z = self.nodes(left, right)
        x, values, errors = self.sample(owner, z)
        density = normal_density(z)
        terms = values - self.level[owner]
        terms *= density
        value, error = rule.weights @ terms * half, rule.error(terms) * half
        sizes = np.abs(terms, out=terms)
        size = rule.weights @ sizes * half
        inherited = 0 * half if errors is None else rule.weights @ (errors * density) * half
        noise = 4 * inherited + 32 * EPS * size
        if rough:
            # The rounding of x moves the payoff by its slope.
            slope = np.abs(np.diff(values, axis=0)).sum(axis=0) / np.abs(x[-1] - x[0])
            jitter = np.fmax(slope, 0.0) * np.abs(x) + np.abs(values)
            noise += 4 * EPS * (rule.weights @ (jitter * density)) * half
        ends = sizes[[0, 1, -2, -1]]
        return Panels(owner, left, right, value, error, size, noise, inherited, ends)
