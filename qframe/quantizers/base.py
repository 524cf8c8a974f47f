"""The abstract quantizer, and the checks that come before any grid."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from qframe.core.batch import varying
from qframe.core.errors import InputError
from qframe.core.fields import Component, checked
from qframe.core.types import Spec, Whole
from qframe.distributions.base import Univariate, UnivariateLike, as_univariate
from qframe.quantizers.grid import Grid, mapped

MAX_SIZE = 10**7
SIZE = Spec(f"a whole number from 1 to {MAX_SIZE:,}", 1, MAX_SIZE, integer=True)


class Quantizer(Component):
    """A way to build the grid of a law."""

    @abstractmethod
    def quantize(self, law: Univariate, size: int) -> Grid:
        """A grid of `size` points for `law`."""


def through_standard_form(
    law: UnivariateLike,
    size: Whole,
    build: Callable[[Univariate, int], Grid],
    needs_variance: bool = True,
) -> Grid:
    """Check the arguments, `build` the grid of the standardised law, and map it back.

    An affine image of an optimal grid is optimal.
    """
    law, count = as_univariate(law), checked("quantize", "size", size, SIZE)
    for owner, name, _ in varying(law):
        raise InputError(f"quantize takes one law, but {type(owner).__name__}.{name} is an array.")
    standard, shift, scale = law.standard_form
    variance = standard.moments[1]
    if needs_variance and not np.isfinite(variance):
        law.check_reach()  # The variance may only have overflowed.
        raise InputError(
            f"{standard} has no finite variance, so it has no "
            "optimal grid. expect() still handles a payoff whose expectation is finite."
        )
    if variance == 0 or scale == 0:
        point = np.array([law.moments[0]])
        return Grid(point, [1.0], distortion=0.0, residual=0.0, local_distortions=[0.0], law=law)
    return mapped(build(standard, count), law, shift, scale)
