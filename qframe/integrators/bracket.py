"""Proved bounds for a convex or concave payoff."""

from typing import final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError, Estimate, require_convergence
from qframe.core.fields import refusal
from qframe.core.types import EPS, Array, Count, Positive, optional_array_like, whole
from qframe.distributions.base import Univariate
from qframe.distributions.lattice import Lattice
from qframe.distributions.vector import LawLike
from qframe.integrators.base import Integrator, one_trade, scalar_law
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.lattice_sum import lattice_sum
from qframe.integrators.scan import scanned
from qframe.payoffs.base import Payoff, PayoffLike, label
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors, not_finite
from qframe.quantizers.voronoi import cells_around

# Without a tol, refinement aims at the first share of E|payoff|, and accepts the second. Where the
# value underflows, it accepts the absolute gap.
_DEFAULT_TARGET, _DEFAULT_ACCEPTED = 1e-8, 1e-6
_NEGLIGIBLE_GAP = 1e-290
# The first cuts are about half a deviation apart in z. Within _BULK deviations the payoff must be
# finite. Further out, cuts stop before a square would overflow.
_FIRST_CUTS = 149
_BULK = 8
_LARGEST = 1e140
# Each round aims a little below its target, so that it is usually the last. It splits a cell in
# few parts, since a wide cell's gap may sit in one of them.
_TARGET_SHARE = 0.8
_MAX_SPLIT = 24
_MAX_ROUNDS = 40
# Heuristic: an outer cell without a chord is given this many times its lower bound as its gap,
# and is refused if that is more than _MAX_OPEN_TAIL of E|payoff|.
_OPEN_TAIL_SAFETY = 1e6
_MAX_OPEN_TAIL = 1e-3
# A chord may be this far below the payoff, relative to their size, before convexity is denied.
_CONVEXITY_TOLERANCE = 1e-9
# Relative errors. From _SIMPSON_CELLS on, `cells_around` takes Simpson's rule on narrow cells.
_MASS_ERROR, _SIMPSON_MASS_ERROR = 1e-13, 4e-12
_SIMPSON_CELLS = 500
_SUM_ROUNDING = 32 * EPS
_CHORD_ROUNDING = 64 * EPS


@final
@attrs.frozen(eq=False)
class Bracket(Integrator):
    """Encloses the expectation of a convex or concave payoff between `lower` and `upper`.

    On each cell, the value at the mean bounds it on one side (Jensen) and the chord on the other.
    The gap is of order 2 in the number of cells. In the two outer cells the chord is the line with
    the payoff's limiting slope. If that is not declared, cells run out to the law's `reach`, and
    what lies beyond must be far below the tolerance.

    Attributes:
        tol: The largest `upper - lower`; by default 1e-8 of `E|payoff|`.
        max_cells: Refinement stops at this many cells.
    """

    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)
    max_cells: Count = attrs.field(default=4_000_000, converter=whole, kw_only=True)

    def integrate(self, payoff: PayoffLike, law: LawLike) -> Estimate:
        payoff, law = one_trade(self, payoff, law)
        law, declared = scalar_law(self, law), payoff.regularity
        if not (declared.convex or declared.concave):
            raise refusal(
                self,
                f"{label(payoff)} does not declare that it is convex or concave. "
                "Subclass ConvexPayoff, or use the default method.",
            )
        scanned(payoff, law)  # Refuses a false declaration.
        convex = payoff if declared.convex else -payoff
        lower, upper, scale, evaluations = self._bounds(convex, law).tolist()
        if not declared.convex:
            lower, upper = -upper, -lower
        accepted = _DEFAULT_ACCEPTED * scale + _NEGLIGIBLE_GAP if self.tol is None else self.tol
        estimate = Estimate(
            value=(lower + upper) / 2,
            error=(upper - lower) / 2,
            error_kind="bound",
            evaluations=int(evaluations),
            method="bracket",
            converged=bool(upper - lower <= accepted),
            lower=lower,
            upper=upper,
        )
        return require_convergence(estimate, self.tol)

    @np.errstate(all="ignore")
    def _bounds(self, payoff: Payoff, law: Univariate) -> Array:
        """For a convex payoff: the lower bound, the upper, `E|payoff|` and the evaluations."""
        if law.components is not None:
            parts = [self._bounds(payoff, part) * [w, w, w, 1] for w, part in law.components]
            lower, upper, scale, evaluations = np.sum(parts, axis=0)
            return np.array([lower - 4 * EPS * scale, upper + 4 * EPS * scale, scale, evaluations])
        if law.lattice is not None:
            return _lattice_bounds(payoff, law.lattice)
        if law.atoms is not None or law.moments[1] == 0:
            points, weights = law.atoms or (np.array([law.moments[0]]), np.ones(1))
            terms = weights * evaluate(payoff, points)
            value, scale = terms.sum(), np.abs(terms).sum()
            rounding = _SUM_ROUNDING * scale
            return np.array([value - rounding, value + rounding, scale, len(terms)])

        cuts, evaluations = _first_cuts(payoff, law), 0
        for _ in range(_MAX_ROUNDS):
            jensen, gap, rounding = self._cell_bounds(payoff, law, cuts)
            evaluations += 2 * len(cuts) + 1
            scale = np.abs(jensen).sum()
            # The inner cells get what rounding and the two outer cells leave of the tolerance,
            # but there is no use in going far below the rounding.
            tol = _DEFAULT_TARGET * scale if self.tol is None else float(self.tol)
            target = max(tol - 2 * rounding - gap[[0, -1]].sum(), rounding / 4)
            if gap[1:-1].sum() <= target:
                break
            splits = _split_counts(gap[1:-1], target)
            if not splits.sum() <= self.max_cells:
                break
            position = np.concatenate([[0], np.cumsum(splits)])
            cuts = np.unique(np.interp(np.arange(position[-1] + 1), position, cuts))
        lower, upper = jensen.sum() - rounding, jensen.sum() + gap.sum() + rounding
        return np.array([lower, upper, scale, evaluations])

    def _cell_bounds(
        self, payoff: Payoff, law: Univariate, cuts: Array
    ) -> tuple[Array, Array, float]:
        """Each cell's lower bound and gap to its upper bound, and the rounding of their sums."""
        # Each cell's mean is held as an offset from one of its edges, which keeps its digits.
        width = np.diff(cuts)
        anchors = np.concatenate([cuts[:1], cuts])
        cells = cells_around(law, anchors, np.append(0.0, width), np.zeros(len(cuts)))
        offset = np.clip(cells.offset, np.r_[-np.inf, 0 * cuts], np.r_[0, width, np.inf])
        if not np.isfinite(offset).all():
            raise refusal(self, f"{law} has no finite mean. Use the default method.")

        # Below: the payoff at the mean. Above: the chord at the mean.
        at_cuts = evaluate(payoff, cuts)
        at_mean = np.where(cells.mass > 0, evaluate_with_errors(payoff, anchors + offset)[0], 0.0)
        slope = _chord_slopes(payoff, law, cuts, at_cuts)
        chord = np.append(at_cuts[0], at_cuts) + slope * offset
        jensen, gap = cells.mass * at_mean, cells.mass * (chord - at_mean)

        # An outer cell without a chord must be negligible.
        for k in (0, -1):
            if not np.isfinite(gap[k]):
                at_mean[k] = at_mean[k] if np.isfinite(at_mean[k]) else at_cuts[k]
                jensen[k] = cells.mass[k] * at_mean[k]
                gap[k], slope[k] = _OPEN_TAIL_SAFETY * abs(jensen[k]), 0.0
                if gap[k] > _MAX_OPEN_TAIL * np.abs(jensen).sum():
                    raise ConvergenceError(
                        f"Bracket cannot bound {label(payoff)} in the tail of {law}: the "
                        "expectation may be infinite. If it is not, declare the payoff's slopes."
                    )
        if not np.isfinite(jensen).all():
            raise not_finite(payoff, anchors + offset, at_mean)

        # A chord below the payoff disproves convexity.
        size = np.abs(at_mean) + np.abs(slope * anchors) + np.abs(slope * offset)
        if (wrong := gap < -_CONVEXITY_TOLERANCE * cells.mass * (size + cells.mass @ size)).any():
            raise refusal(
                self,
                f"{label(payoff)} declares that it is convex or concave, but its values near "
                f"x = {anchors[wrong][0]:.6g} contradict that.",
            )

        mass_error = _SIMPSON_MASS_ERROR if len(cuts) >= _SIMPSON_CELLS else _MASS_ERROR
        mass_error += 4 * law.precision + abs(cells.mass.sum() - 1)
        spread = np.abs(at_mean) + np.abs(slope * offset)
        rounding = cells.mass @ (mass_error * spread + _CHORD_ROUNDING * size)
        return jensen, np.maximum(gap, 0.0), float(rounding)


def _chord_slopes(payoff: Payoff, law: Univariate, cuts: Array, at_cuts: Array) -> Array:
    """The slope of each cell's chord.

    An outer chord runs to the end of the support. Where that or the payoff is infinite, it has the
    declared limiting slope, or else NaN.
    """
    ends = np.array(law.support, float)
    outer = (evaluate_with_errors(payoff, ends)[0] - at_cuts[[0, -1]]) / (ends - cuts[[0, -1]])
    limits = np.array(payoff.regularity.slopes or np.nan)
    outer = np.where(np.isfinite(outer + ends), outer, limits)
    return np.concatenate([outer[:1], np.diff(at_cuts) / np.diff(cuts), outer[1:]])


def _split_counts(gap: Array, target: float) -> Array:
    """Into how many parts to split each cell, for a total gap of `target` with the fewest cells.

    A gap goes as the cube of the width, so `n` parts leave `gap / n²`. The least `Σ n` then has `n`
    proportional to the cube root of the gap.
    """
    root = np.cbrt(gap)
    counts = np.ceil(root * np.sqrt(root.sum() / target / _TARGET_SHARE))
    return np.asarray(np.clip(counts, 1, _MAX_SPLIT))


def _first_cuts(payoff: Payoff, law: Univariate) -> Array:
    """Cuts out to the law's reach, or as far as the payoff stays finite, and at its breaks."""
    law.check_reach()
    z = np.linspace(-law.reach, law.reach, _FIRST_CUTS)
    x, (low, high) = law.from_normal(z), law.support
    values = evaluate_with_errors(payoff, x)[0]
    inside = (x > low) & (x < high)
    if not np.isfinite(values[bulk := inside & (np.abs(z) < _BULK)]).all():
        raise not_finite(payoff, x[bulk], values[bulk])
    x = x[inside & (np.abs(values) < _LARGEST) & (np.abs(x) < _LARGEST)]
    breaks = sorted_breaks(payoff, 0)
    return np.union1d(x, breaks[(breaks > x[0]) & (breaks < x[-1])])


def _lattice_bounds(payoff: Payoff, lattice: Lattice) -> Array:
    """As `Bracket._bounds`, where every point of the law down to underflow is summed."""
    if any(len(side.series) for side in lattice.table.sides):
        raise InputError(
            "Bracket proves no bound under a discrete law with too many points to sum one by one. "
            "Leave the method out."
        )
    total = lattice_sum(payoff, lattice, (), None, _DEFAULT_TARGET, 0)
    lower, upper = total.value - total.error, total.value + total.error
    return np.array([lower, upper, total.scale, total.evaluations])
