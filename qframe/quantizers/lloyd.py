"""Optimal grids by Lloyd's iteration."""

from typing import Annotated, final

import attrs
import numpy as np

from qframe.core.estimate import ConvergenceError
from qframe.core.types import POSITIVE, Count, Whole, whole
from qframe.distributions.base import Univariate, UnivariateLike
from qframe.quantizers.base import Quantizer, through_standard_form
from qframe.quantizers.grid import Grid, from_cells
from qframe.quantizers.partition import optimal_centres
from qframe.quantizers.start import first_points
from qframe.quantizers.voronoi import net_residual, voronoi_cells


@final
@attrs.frozen(eq=False, kw_only=True)
class Lloyd(Quantizer):
    """Moves each point to the mean of its cell, again and again.

    Plain sweeps need O(N²) rounds. Nesterov's momentum, restarted whenever it leads uphill
    (O'Donoghue and Candès, 2015), makes that O(N).

    It uses no derivative, which makes it a check on `Newton`; it is much slower.

    Attributes:
        tol: The residual to reach.
        max_iterations: After this many sweeps, `ConvergenceError` is raised.
    """

    tol: Annotated[float, POSITIVE] = 1e-8
    max_iterations: Count = attrs.field(default=100_000, converter=whole)

    def quantize(self, law: UnivariateLike, size: Whole) -> Grid:
        return through_standard_form(law, size, self._build)

    def _build(self, law: Univariate, size: int) -> Grid:
        points = first_points(law, size) if law.atoms is None else optimal_centres(*law.atoms, size)
        previous, streak = points, 0
        low, high = law.support
        for _ in range(self.max_iterations):
            cells = voronoi_cells(law, points)
            if (residual := net_residual(points, cells.offset, cells)) <= self.tol:
                return from_cells(law, points, cells)
            means = points + cells.offset
            motion, previous = means - previous, means
            downhill = (cells.mass * cells.offset) @ motion > 0
            streak = streak + 1 if downhill else 0
            points = means + streak / (streak + 3) * motion  # Nesterov's weight.
            if not np.all(np.diff(points, prepend=low, append=high) > 0):
                points, streak = means, 0
        raise ConvergenceError(
            f"Lloyd reached a residual of {residual:.2g}, not tol={self.tol:g}, in "
            f"{self.max_iterations} sweeps. Use Newton, or raise max_iterations."
        )
