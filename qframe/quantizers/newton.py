"""Optimal grids by Newton's method."""

import functools
from collections.abc import Callable
from typing import Annotated, final

import attrs
import numpy as np
from scipy.linalg.lapack import dptsv

from qframe.core.estimate import ConvergenceError
from qframe.core.types import EPS, Array, Count, Positive, Spec
from qframe.distributions.base import Univariate
from qframe.quantizers.base import Quantizer, through_standard_form
from qframe.quantizers.folded import Folded, unfolded
from qframe.quantizers.grid import Grid, from_cells
from qframe.quantizers.objective import Objective, general, quadratic
from qframe.quantizers.partition import optimal_centres
from qframe.quantizers.start import first_points
from qframe.quantizers.voronoi import Cells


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

    tol: Positive = 1e-8
    power: Annotated[float, Spec("1 or more", low=1.0)] = 2.0
    max_iterations: Count = 500

    def quantize(self, law: Univariate, size: int) -> Grid:
        return through_standard_form(law, size, self._build, variance=self.power >= 2)

    def _build(self, law: Univariate, size: int) -> Grid:
        if self.power == 2 and law.atoms is not None:
            return Grid.from_points(law, optimal_centres(*law.atoms, size))
        if self.power == 2 and law.symmetric and size % 2 == 0:
            return unfolded(self._build(Folded(law), size // 2), law)
        points = first_points(law, size, self.power)
        if self.power == 2:
            points, state = self._solve(law, points, functools.partial(quadratic, law))
            return from_cells(law, points, state.cells)
        points, state = self._solve(law, points, lambda x: general(law, x, self.power))
        grid = from_cells(law, points, state.cells)
        return attrs.evolve(grid, residual=float(np.max(np.abs(state.offset) / state.cells.width)))

    @np.errstate(all="ignore")
    def _solve(
        self, law: Univariate, points: Array, objective: Callable[[Array], Objective]
    ) -> tuple[Array, Objective]:
        state, damping, polished = objective(points), 0.0, False
        miss = excess(points, state.offset, state.cells)
        for _ in range(self.max_iterations):
            # The Hessian's condition is N², so a small grid gets one more step for its digits.
            if miss <= self.tol and (polished or miss < 1e-13 or len(points) > 300):
                break
            polished = miss <= self.tol
            step = _step(state, damping)
            if step is not None:
                trial = points + _fraction(law, points, step) * step
                new = objective(trial)
                new_miss = excess(trial, new.offset, new.cells)
                downhill = new.value <= state.value * (1 + 1e-11) and not polished
                if (downhill or new_miss < miss / 2) and new.cells.mass.min() > 0:
                    points, state, miss = trial, new, new_miss
                    damping /= 8
                    continue
            damping = min(max(6 * damping, 0.3 / len(points) ** 2), 1e3)
        if not miss <= self.tol:
            raise ConvergenceError(
                f"Newton reached a residual of {miss:.2g}, not tol={self.tol:g}, in "
                f"{self.max_iterations} steps for {len(points)} points of {law}. "
                "Ask for fewer points, or use Newton(tol=...) with a larger tol."
            )
        return points, state


def excess(points: Array, offset: Array, cells: Cells) -> float:
    """The residual, less what the rounding of the points accounts for."""
    beyond = np.abs(points)
    beyond *= -4 * EPS
    beyond += np.abs(offset)
    beyond /= cells.width
    return float(beyond.max())


def _step(state: Objective, damping: float) -> Array | None:
    """The damped Newton step, or `None` if the damped Hessian is not positive definite."""
    if len(state.offset) == 1:
        return state.offset / (1 + damping)
    # The terms in the offset vanish at the optimum. Away from it they keep the matrix positive
    # definite wherever the density is log-concave, which saves most of the damping.
    diagonal = state.curvature * (1 + damping)
    diagonal[1:] -= state.coupling + state.offset[1:] * state.pull
    diagonal[:-1] -= state.coupling - state.offset[:-1] * state.pull
    *_, step, failed = dptsv(
        diagonal, -state.coupling, state.curvature * state.offset,
        overwrite_d=True, overwrite_e=True, overwrite_b=True,
    )  # fmt: skip
    return None if failed or not np.isfinite(step.sum()) else np.asarray(step)


def _fraction(law: Univariate, points: Array, step: Array) -> float:
    """How much of the step keeps the points in order, and inside the support."""
    low, high = law.support
    inner = ((step[:-1] - step[1:]) / (points[1:] - points[:-1])).max(initial=0.0)
    return 0.7 / float(
        max(0.7, inner, -step[0] / (points[0] - low), step[-1] / (high - points[-1]))
    )
