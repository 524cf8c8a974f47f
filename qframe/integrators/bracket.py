"""Proved bounds for a convex or concave payoff."""

from typing import final

import attrs
import numpy as np

from qframe.core.estimate import ConvergenceError, Estimate, require_convergence
from qframe.core.fields import refusal
from qframe.core.types import EPS, Array, Count, Positive
from qframe.distributions.base import Distribution, Univariate
from qframe.integrators.base import Integrator, one_trade, scalar_law
from qframe.integrators.exact import sorted_breaks
from qframe.integrators.spot_check import spot_check
from qframe.payoffs.base import Payoff, label
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors, not_finite
from qframe.quantizers.voronoi import cells_around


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

    tol: Positive | None = None
    max_cells: Count = attrs.field(default=4_000_000, kw_only=True)

    def integrate(self, payoff: Payoff, law: Distribution) -> Estimate:
        payoff, law = one_trade(self, payoff, law)
        law, declared = scalar_law(self, law), payoff.regularity
        if not (declared.convex or declared.concave):
            raise refusal(
                self,
                f"{label(payoff)} does not declare that it is convex or concave. "
                "Subclass ConvexPayoff, or use the default method.",
            )
        spot_check(payoff, law)
        lower, upper, scale, spent = self._bounds(payoff if declared.convex else -payoff, law)
        if not declared.convex:
            lower, upper = -upper, -lower
        met = bool(upper - lower <= (1e-6 * scale + 1e-290 if self.tol is None else self.tol))
        estimate = Estimate(
            float(lower + upper) / 2, float(upper - lower) / 2, "bound", int(spent), "bracket", met,
            lower=float(lower), upper=float(upper),
        )  # fmt: skip
        return require_convergence(estimate, self.tol)

    @np.errstate(all="ignore")
    def _bounds(self, payoff: Payoff, law: Univariate) -> Array:
        """For a convex payoff: the bounds, `E|payoff|` and the evaluations."""
        if law.components is not None:
            parts = [self._bounds(payoff, p) * [w, w, w, 1] for w, p in law.components]
            total = np.sum(parts, axis=0)
            return np.asarray(total + 4 * EPS * total[2] * np.array([-1, 1, 0, 0]))
        if law.atoms is not None or law.moments[1] == 0:
            points, weights = law.atoms or (np.array([law.moments[0]]), np.ones(1))
            terms = weights * evaluate(payoff, points)
            value, scale = terms.sum(), np.abs(terms).sum()
            return np.array([value - 32 * EPS * scale, value + 32 * EPS * scale, scale, len(terms)])

        cuts, spent = _first_cuts(payoff, law), 0
        for _ in range(40):
            low, gap, margin = self._cells(payoff, law, cuts)
            spent += 2 * len(cuts) + 1
            scale = np.abs(low).sum()
            room = (
                (1e-8 * scale if self.tol is None else self.tol) - 2 * margin - gap[[0, -1]].sum()
            )
            if gap[1:-1].sum() <= max(room, margin / 4):
                break
            # A cell's gap goes as the cube of its width.
            root = np.cbrt(gap[1:-1])
            parts = np.clip(
                np.ceil(root * np.sqrt(root.sum() / max(room, margin / 4) / 0.8)), 1, 24
            )
            if not parts.sum() <= self.max_cells:
                break
            place = np.concatenate([[0], np.cumsum(parts)])
            cuts = np.unique(np.interp(np.arange(place[-1] + 1), place, cuts))
        return np.array([low.sum() - margin, low.sum() + gap.sum() + margin, scale, spent])

    def _cells(self, payoff: Payoff, law: Univariate, cuts: Array) -> tuple[Array, Array, float]:
        """Each cell's lower bound and gap, and a margin for the rounding of their sums."""
        width = np.diff(cuts)
        anchors = np.concatenate([cuts[:1], cuts])
        cells = cells_around(law, anchors, np.append(0.0, width), np.zeros(len(cuts)))
        offset = np.clip(cells.offset, np.r_[-np.inf, 0 * cuts], np.r_[0, width, np.inf])
        if not np.isfinite(offset).all():
            raise refusal(self, f"{law} has no finite mean. Use the default method.")
        edge = evaluate(payoff, cuts)
        centre = evaluate_with_errors(payoff, anchors + offset)[0]
        centre = np.where(cells.mass > 0, centre, 0.0)
        ends = np.array(law.support, float)
        outer = (evaluate_with_errors(payoff, ends)[0] - edge[[0, -1]]) / (ends - cuts[[0, -1]])
        outer = np.where(np.isfinite(outer + ends), outer, payoff.regularity.slopes or np.nan)
        slope = np.concatenate([outer[:1], np.diff(edge) / width, outer[1:]])
        chord = np.append(edge[0], edge) + slope * offset
        low, gap = cells.mass * centre, cells.mass * (chord - centre)
        for k in (0, -1):
            if not np.isfinite(gap[k]):
                centre[k] = centre[k] if np.isfinite(centre[k]) else edge[k]
                low[k] = cells.mass[k] * centre[k]
                gap[k], slope[k] = 1e6 * abs(low[k]), 0.0
                if gap[k] > 1e-3 * np.abs(low).sum():
                    raise ConvergenceError(
                        f"Bracket cannot bound {label(payoff)} in the tail of {law}: the "
                        "expectation may be infinite. If it is not, declare the payoff's slopes."
                    )
        if not np.isfinite(low).all():
            raise not_finite(payoff, anchors + offset, centre)

        size = np.abs(centre) + np.abs(slope * anchors) + np.abs(slope * offset)
        if (wrong := gap < -1e-9 * cells.mass * (size + cells.mass @ size)).any():
            raise refusal(
                self,
                f"{label(payoff)} declares that it is convex or concave, but its values near "
                f"x = {anchors[wrong][0]:.6g} contradict that.",
            )
        # Beyond 500 cells the narrow ones take Simpson's rule, whose masses are good to 4e-12.
        relative = 4 * law.precision + (4e-12 if len(cuts) >= 500 else 1e-13)
        relative += abs(cells.mass.sum() - 1)
        spread = np.abs(centre) + np.abs(slope * offset)
        return low, np.maximum(gap, 0.0), float(cells.mass @ (relative * spread + 64 * EPS * size))


def _first_cuts(payoff: Payoff, law: Univariate) -> Array:
    """Cuts out to the law's reach, or as far as the payoff stays finite, and at its breaks."""
    law.check_reach()
    z = np.linspace(-law.reach, law.reach, 149)
    x, (low, high) = law.from_normal(z), law.support
    values = evaluate_with_errors(payoff, x)[0]
    inside = (x > low) & (x < high)
    if not np.isfinite(values[bulk := inside & (np.abs(z) < 8)]).all():
        raise not_finite(payoff, x[bulk], values[bulk])
    x, breaks = x[inside & (np.abs(values) < 1e140) & (np.abs(x) < 1e140)], sorted_breaks(payoff, 0)
    return np.union1d(x, breaks[(breaks > x[0]) & (breaks < x[-1])])
