"""Optimal grids by Newton's method."""

import functools
from collections.abc import Callable
from typing import Annotated, final

import attrs
import numpy as np

from qframe.core.estimate import ConvergenceError
from qframe.core.fields import replaced
from qframe.core.types import POSITIVE, Array, Count, Spec, Whole, whole
from qframe.distributions.base import Univariate, UnivariateLike
from qframe.quantizers.base import Quantizer, through_standard_form
from qframe.quantizers.folded import Folded, unfolded
from qframe.quantizers.grid import Grid, from_cells
from qframe.quantizers.objective import Objective, lp_distortion, quadratic_distortion
from qframe.quantizers.partition import optimal_centres
from qframe.quantizers.start import first_points
from qframe.quantizers.voronoi import net_residual

# The Hessian's condition number is N², so a small residual may hide a larger error in the points.
# A grid up to this size, where it is cheap, gets one step more, unless it is down to rounding.
_MAX_POLISHED_SIZE = 300
_ROUNDING_RESIDUAL = 1e-13
# A step counts as downhill if the distortion rises by no more than this, its relative noise.
_DISTORTION_NOISE = 1e-11
# Heuristic schedule of the damping. It starts near the Hessian's least eigenvalue, which is of
# order 1 / N², rises after a step that fails, and falls after one that works.
_LEAST_DAMPING_TIMES_N2 = 0.3
_DAMPING_RISE, _DAMPING_FALL = 6, 8
_MAX_DAMPING = 1e3
# A step may close this share of the gap between two points, or to an end of the support.
_MAX_GAP_CLOSED = 0.7


@final
@attrs.frozen(eq=False, kw_only=True)
class Newton(Quantizer):
    """Minimises `E|X - X̂|**power` by Newton's method with Levenberg-Marquardt damping.

    The Hessian is tridiagonal, so a step is O(N). The optimum is unique for a log-concave density;
    for another it may be local. A discrete law is solved by dynamic programming instead, and gets
    no more points than it has atoms.

    Attributes:
        tol: The residual to reach, or the rounding floor where cells are too narrow for it.
        power: 2 gives the stationary grids that cubature needs. Any `power >= 1` gives the
            L^p-optimal grid, whose `residual` is the distance from its cells' L^p centres.
        max_iterations: After this many steps, `ConvergenceError` is raised.
    """

    tol: Annotated[float, POSITIVE] = 1e-8
    power: Annotated[float, Spec("1 or more", low=1.0)] = 2.0
    max_iterations: Count = attrs.field(default=500, converter=whole)

    def quantize(self, law: UnivariateLike, size: Whole) -> Grid:
        return through_standard_form(law, size, self._build, needs_variance=self.power >= 2)

    def _build(self, law: Univariate, size: int) -> Grid:
        if self.power == 2 and law.atoms is not None:
            return Grid.from_points(law, optimal_centres(*law.atoms, size))
        points = first_points(law, size, self.power)
        if self.power == 2 and law.symmetric and size > 1:
            return self._by_symmetry(law, points[size // 2 :].copy(), odd=size % 2 == 1)
        if self.power == 2:
            points, state = self._solve(law, points, functools.partial(quadratic_distortion, law))
            return from_cells(law, points, state.cells)
        points, state = self._solve(law, points, lambda x: lp_distortion(law, x, self.power))
        grid = from_cells(law, points, state.cells)
        return replaced(grid, residual=float(np.max(np.abs(state.offset) / state.cells.width)))

    def _by_symmetry(self, law: Univariate, half: Array, odd: bool) -> Grid:
        """Solve for the points from 0 up, which start at `half`."""
        folded, held = Folded(law), int(odd)
        half[:held] = 0.0

        def objective(points: Array) -> Objective:
            state = quadratic_distortion(folded, points)
            # Together with its mirror image, the cell of a point at 0 has its mean there.
            return state._replace(offset=np.append(0.0, state.offset[1:])) if odd else state

        half, state = self._solve(folded, half, objective, held)
        return unfolded(law, half, state.cells, odd)

    @np.errstate(all="ignore")
    def _solve(
        self, law: Univariate, points: Array, objective: Callable[[Array], Objective], held: int = 0
    ) -> tuple[Array, Objective]:
        """Take damped steps from `points`, of which the first `held` stay where they are.

        Returns the last points, and the objective there.
        """
        state, damping, polished = objective(points), 0.0, len(points) > _MAX_POLISHED_SIZE
        residual = net_residual(points, state.offset, state.cells)
        for _ in range(self.max_iterations):
            converged = residual <= self.tol
            if converged and (polished or residual < _ROUNDING_RESIDUAL):
                break
            polished = polished or converged
            if (step := _step(state, damping, held)) is not None:
                trial = points + _feasible_fraction(law, points, step) * step
                new = objective(trial)
                new_residual = net_residual(trial, new.offset, new.cells)
                # Close to the optimum the distortion is flat, and only the residual shows progress.
                downhill = not converged and new.value <= state.value * (1 + _DISTORTION_NOISE)
                if (downhill or new_residual < residual / 2) and new.cells.mass.min() > 0:
                    points, state, residual = trial, new, new_residual
                    damping /= _DAMPING_FALL
                    continue
            least = _LEAST_DAMPING_TIMES_N2 / len(points) ** 2
            damping = min(max(_DAMPING_RISE * damping, least), _MAX_DAMPING)
        if not residual <= self.tol:
            raise ConvergenceError(
                f"Newton reached a residual of {residual:.2g}, not tol={self.tol:g}, in "
                f"{self.max_iterations} steps for {len(points)} points of {law}. "
                "Ask for fewer points, or use Newton(tol=...) with a larger tol."
            )
        return points, state


def _step(state: Objective, damping: float, held: int) -> Array | None:
    """The damped Newton step, or `None` if the damped Hessian is not positive definite."""
    if len(state.offset) == 1:
        return state.offset / (1 + damping)
    # The terms in the offset vanish at the optimum. Away from it they keep the matrix positive
    # definite wherever the density is log-concave, which saves most of the damping.
    diagonal = state.curvature * (1 + damping)
    diagonal[1:] -= state.coupling + state.offset[1:] * state.curvature_slope
    diagonal[:-1] -= state.coupling - state.offset[:-1] * state.curvature_slope
    off_diagonal = -state.coupling
    diagonal[:held], off_diagonal[:held] = 1.0, 0.0
    from scipy.linalg.lapack import dptsv  # Keeps `import qframe` light.

    *_, step, failed = dptsv(
        diagonal, off_diagonal, state.curvature * state.offset,
        overwrite_d=True, overwrite_e=True, overwrite_b=True,
    )  # fmt: skip
    return None if failed or not np.isfinite(step.sum()) else np.asarray(step)


def _feasible_fraction(law: Univariate, points: Array, step: Array) -> float:
    """How much of the step keeps the points in order, and inside the support."""
    low, high = law.support
    inner = ((step[:-1] - step[1:]) / (points[1:] - points[:-1])).max(initial=0.0)
    # A point that is held at an end gives 0 / 0, which `fmax` leaves out.
    gap_closed = np.fmax(max(inner, step[-1] / (high - points[-1])), -step[0] / (points[0] - low))
    return _MAX_GAP_CLOSED / float(max(_MAX_GAP_CLOSED, gap_closed))
