"""A quantizer."""

import attrs
import numpy as np
from scipy.integrate import cumulative_trapezoid

import qframe as qf


@attrs.frozen(eq=False)
class Companding(qf.Quantizer):
    """Spreads points with a density in proportion to `pdf ** (1 / 3)`, with no iteration.

    Optimal grids tend to that spread as they grow. These are not stationary.
    """

    def quantize(self, law: qf.Univariate, size: int) -> qf.Grid:
        if law.atoms is not None:
            raise qf.InputError("Companding needs a density. Use Newton for a discrete law.")
        x = law.from_normal(np.linspace(-8.0, 8.0, 4001))
        x = x[(x > law.support[0]) & (x < law.support[1])]
        share = cumulative_trapezoid(np.cbrt(law.pdf(x)), x, initial=0)
        points = np.interp((np.arange(size) + 0.5) / size, share / share[-1], x)
        return qf.Grid.from_points(law, points)
