"""A high-order rule on cells of the standard normal line, for many trades at once."""

from typing import NamedTuple

import attrs
import numpy as np

from qframe.core.batch import take
from qframe.core.types import EPS, Array, Index, Mask
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_density
from qframe.numerics.rules import Rule
from qframe.payoffs.base import Payoff
from qframe.payoffs.evaluation import evaluate_with_errors

# So that the arrays stay in the processor's cache.
_CELLS_PER_PASS = 768
# Heuristic: the rule's error figure magnifies noise in the values by up to this factor.
_NOISE_GAIN = 4
# Heuristic: the error figure of a rule that has converged, relative to the integral of |f|.
_RULE_ROUNDING = 32 * EPS
# Heuristic: at an end of the support, the error of a value is this many times its change over
# the last step that floats resolve.
_END_SAFETY = 4
# That step at an end of 0, where a point may have underflowed by any number of decades.
_STEP_FROM_ZERO = 1e-100


class Panels(NamedTuple):
    """Cells `[left, right]` in `z`, with the rule's results on each. The last axis is the cell.

    Attributes:
        trade: The trade that the cell belongs to.
        value: The integral over the cell.
        error: The rule's estimate of its error.
        size: The integral of the absolute value.
        noise: The part of `error` that splitting cannot remove.
        inherited: The integral of the errors that the payoff's own values carry.
        ends: The size of the integrand at the first two and the last two nodes.
    """

    trade: Index
    left: Array
    right: Array
    value: Array
    error: Array
    size: Array
    noise: Array
    inherited: Array
    ends: Array

    def pick(self, cells: Mask) -> "Panels":
        trade, *columns = self
        return Panels(trade[cells], *(column[..., cells] for column in columns))

    def join(self, *others: "Panels") -> "Panels":
        return Panels(*(np.concatenate(c, axis=-1) for c in zip(self, *others, strict=True)))


@attrs.frozen(eq=False)
class Integrand:
    """`(payoff(law.from_normal(z)) - level) * φ(z)`, for flattened trades.

    Attributes:
        level: A typical value of each trade's payoff. Taking it off keeps a large constant part
            out of the rounding.
        evaluations: A running count for each trade.
        jumps: The breaks at which the payoff may jump, in order, between -∞ and ∞. They have one
            column a trade, or one for all.
    """

    payoff: Payoff
    law: Univariate
    rule: Rule
    level: Array
    evaluations: Index
    jumps: Array

    def sample(
        self, trade: Index, z: Array, cells: bool = False
    ) -> tuple[Array, Array, Array | None]:
        """The points, the payoff's values and their errors. Column `k` of `z` is `trade[k]`'s.

        With `cells`, each column is the nodes of one cell.
        """
        payoff, law = take((self.payoff, self.law), trade)
        x, stepped_in = _inside_support(law, law.from_normal(z))
        if cells and len(self.jumps) > 2:
            # The copies move too, or a node's step back over a jump would count as an error.
            x, *stepped_in = (self._within_pieces(trade, each) for each in (x, *stepped_in))
        values, errors = evaluate_with_errors(payoff, x)
        for inner in stepped_in:
            change = _END_SAFETY * np.abs(evaluate_with_errors(payoff, inner)[0] - values)
            errors = change if errors is None else errors + change
        return x, values, errors

    def _within_pieces(self, trade: Index, x: Array) -> Array:
        """Bring back each node that the rounding of a quantile carried over a jump."""
        middle = x[len(x) // 2]
        if self.jumps.shape[1] == 1:
            above, trade = np.searchsorted(self.jumps[1:-1, 0], middle) + 1, 0 * trade
        else:
            above = (self.jumps[1:-1, trade] < middle).sum(axis=0) + 1
        low, high = self.jumps[above - 1, trade], self.jumps[above, trade]
        low = np.minimum(np.nextafter(low, np.inf), middle)
        return np.asarray(np.clip(x, low, np.maximum(np.nextafter(high, -np.inf), middle)))

    def nodes(self, left: Array, right: Array) -> Array:
        """The rule's nodes in `z`, with one column a cell."""
        return (left + right) / 2 + (right - left) / 2 * self.rule.nodes[:, None]

    def panels(self, trade: Index, left: Array, right: Array, refining: bool) -> Panels:
        """Apply the rule. The rounding of `x` is measured only if `refining`, as it costs time."""
        cell_counts = np.bincount(trade, minlength=len(self.evaluations))
        self.evaluations[:] += len(self.rule.nodes) * cell_counts
        blocks = (slice(k, k + _CELLS_PER_PASS) for k in range(0, len(trade), _CELLS_PER_PASS))
        first, *rest = (self._apply_rule(trade[b], left[b], right[b], refining) for b in blocks)
        return first.join(*rest) if rest else first

    def _apply_rule(self, trade: Index, left: Array, right: Array, refining: bool) -> Panels:
        weights, half_width = self.rule.weights, (right - left) / 2
        z = self.nodes(left, right)
        x, values, errors = self.sample(trade, z, cells=True)
        density = normal_density(z)
        terms = values - self.level[trade]
        terms *= density
        value, error = weights @ terms * half_width, self.rule.error(terms) * half_width
        sizes = np.abs(terms, out=terms)
        size = weights @ sizes * half_width

        inherited = 0 * half_width if errors is None else weights @ (errors * density) * half_width
        noise = _NOISE_GAIN * inherited + _RULE_ROUNDING * size
        if refining:
            # The rounding of x moves the payoff by its slope. The cell's mean slope caps that at a
            # jump, and the local one where the payoff grows by many decades across the cell.
            rise = np.abs(np.diff(values, axis=0))
            slope = np.fmin(rise / np.diff(x, axis=0), rise.sum(axis=0) / np.abs(x[-1] - x[0]))
            slope = np.fmax(np.concatenate([slope[:1], slope]), 0.0)
            jitter = slope * np.abs(x) + np.abs(values)
            noise += _NOISE_GAIN * EPS * (weights @ (jitter * density)) * half_width
        ends = sizes[[0, 1, -2, -1]]
        return Panels(trade, left, right, value, error, size, noise, inherited, ends)


def _inside_support(law: Univariate, x: Array) -> tuple[Array, list[Array]]:
    """Move the points that rounded onto an end of the support, where a payoff may blow up.

    They go to the last float inside. For each end that had such points, also return a copy of `x`
    with them one step further in, which shows how much the payoff depends on that rounding.
    """
    stepped_in = []
    for end, inwards, clip in zip(law.support, (1, -1), (np.maximum, np.minimum), strict=True):
        if np.isfinite(end).any():
            last = np.nextafter(end, inwards * np.inf)
            x = clip(x, last)
            if (at_end := (x == last) & np.isfinite(end)).any():
                next_in = np.nextafter(last, inwards * np.inf)
                inner = np.where(end == 0, inwards * _STEP_FROM_ZERO, next_in)
                stepped_in.append(np.where(at_end, inner, x))
    return x, stepped_in
