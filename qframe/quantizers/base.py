"""The abstract quantizer, and the checks that come before any grid."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from qframe.core.batch import varying
from qframe.core.errors import InputError
from qframe.core.fields import Component, checked, refusal
from qframe.core.types import Spec, Whole
from qframe.distributions.base import Distribution, Univariate, UnivariateLike, as_univariate
from qframe.distributions.gaussian import MultivariateNormal
from qframe.distributions.vector import Multivariate, marginals_of
from qframe.quantizers.grid import Grid, mapped, rotated

MAX_SIZE = 10**7
SIZE = Spec(f"a whole number from 1 to {MAX_SIZE:,}", 1, MAX_SIZE, integer=True)
# A normal's variance along an axis is rounding error if it is below this share of the largest.
_LEAST_VARIANCE = 1e-14
# The ratios of its variances are rounded to this many digits, so that its images share one grid.
_VARIANCE_DIGITS = 10

Progress: TypeAlias = Callable[[float], object]


class Quantizer(Component):
    """A way to build the grid of a law."""

    @abstractmethod
    def quantize(self, law: Univariate, size: int) -> Grid:
        """A grid of `size` points for `law`."""

    def quantize_vector(
        self, law: Multivariate, size: int, progress: Progress | None = None
    ) -> Grid:
        """A grid of `size` points for the law of a vector. By default that is refused.

        A long run calls `progress`, if given, with the fraction that is done.
        """
        raise refusal(
            self,
            f"it quantizes scalars, but this law has {law.dimension} dimensions. Leave the "
            "quantizer out, or use CompetitiveLearning.",
        )


def scalar(law: Distribution) -> Univariate:
    """A law that is no `Multivariate`, checked to be a `Univariate`."""
    return as_univariate(cast(Univariate, law))


def _checked_size(law: Distribution, size: Whole) -> int:
    for owner, name, _ in varying(law):
        raise InputError(f"quantize takes one law, but {type(owner).__name__}.{name} is an array.")
    return int(checked("quantize", "size", size, SIZE))


def through_standard_form(
    law: UnivariateLike,
    size: Whole,
    build: Callable[[Univariate, int], Grid],
    needs_variance: bool = True,
) -> Grid:
    """Check the arguments, `build` the grid of the standardised law, and map it back.

    An affine image of an optimal grid is optimal.
    """
    law = as_univariate(law)
    count = _checked_size(law, size)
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


def through_principal_axes(
    law: Multivariate, size: Whole, build: Callable[[Multivariate, int], Grid]
) -> Grid:
    """Check the arguments, and `build` the grid of a vector: a normal's on its principal axes.

    Shifts, rotations and scalings of all axes alike keep a grid optimal; other linear maps do not.
    So a normal's grid depends on the ratios of its covariance's eigenvalues, of which the zeros are
    left out.
    """
    count, form = _checked_size(law, size), law.gaussian_form
    if form is None or form.log:
        for k, marginal in enumerate(marginals_of(law)):
            if not np.isfinite(marginal.moments[1]):
                raise InputError(
                    f"Coordinate {k} of {type(law).__name__} has no finite variance, so the law "
                    "has no optimal grid."
                )
        return build(law, count)
    variances, axes = np.linalg.eigh(form.cov)
    if (largest := float(variances[-1])) <= 0:
        return Grid.from_points(law, [form.mean])
    ratios = np.array([float(f"{v / largest:.{_VARIANCE_DIGITS}g}") for v in variances])
    order = np.argsort(-ratios, kind="stable")[: np.sum(ratios > _LEAST_VARIANCE)]
    standard = MultivariateNormal(np.zeros(len(order)), np.diag(ratios[order]))
    if law == standard:
        return build(law, count)
    return rotated(build(standard, count), law, form.mean, largest**0.5, axes[:, order])
