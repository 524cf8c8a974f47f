"""The built-in control variates."""

import functools
import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import (
    Array,
    Count,
    NonNegative,
    Positive,
    Real,
    Vector,
    array_like,
    optional_array_like,
    optional_whole,
)
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Multivariate, drivers_of, marginals_of
from qframe.estimators.base import Controls, ControlVariate
from qframe.estimators.direction import gradients, main_direction
from qframe.estimators.sampler import points
from qframe.integrators.adaptive import expectation
from qframe.payoffs.base import Payoff, PayoffLike, as_payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors, not_finite
from qframe.payoffs.piecewise import PiecewiseAffine
from qframe.quantizers.cached import cached_grid

# The size of the paper's grids, for a control's mean.
_PAPER_SIZE = 200
# For a tolerance, grids are tried between these sizes. Each is a little larger than the last bias
# calls for, so that it is usually the last.
_FIRST_SIZE, _LARGEST_SIZE = 50, 20_000
_SIZE_MARGIN = 1.2
# The relative tolerance and the evaluations of the quadrature against which a bias is measured.
_REFERENCE_TOLERANCE, _REFERENCE_BUDGET = 1e-9, 50_000
# The z at which the main direction is tabulated. They run far past the samples, so that the
# control's mean carries the tails that those never see.
_KNOTS = np.linspace(-12.0, 12.0, 1537)
# The table is held flat where it is larger than this, so that sums of squares cannot overflow.
_LARGEST_VALUE = 1e100


@attrs.frozen(eq=False)
class Section(Payoff):
    """The payoff on the line `base + t * direction`, as a function of `t`.

    Attributes:
        law: If given, the line is one of its normal draws; otherwise, one of points.
        vector: Whether the payoff takes vectors.
    """

    payoff: Payoff
    base: Array
    direction: Array
    law: Distribution | None
    vector: bool

    def __call__(self, t: Array) -> Array:
        x, moving = np.empty((len(self.base), len(t))), np.flatnonzero(self.direction)
        x[:] = self.base[:, None]
        x[moving] += self.direction[moving, None] * t
        x = (x.T if self.vector else x[0]) if self.law is None else points(self.law, x.T)
        return evaluate_with_errors(self.payoff, x, self.vector)[0]

    @property
    def resolution(self) -> float:
        """The payoff's. Even a verified one has breaks on the line that are not declared here."""
        return self.payoff.resolution

    def nearest(self, x: Array, z: Array) -> Array:
        """The payoff at the place on the line that is nearest to each sample."""
        samples, moving = x.reshape(len(x), -1) if self.law is None else z, self.direction != 0
        return self(samples[:, moving] @ self.direction[moving])


def _quantized_mean(
    section: Payoff, law: Univariate, size: int | None, tol: float | None
) -> tuple[float, float, int]:
    """A mean, its error and its cost: on a grid of `size`, or on one whose bias is below `tol`.

    The bias is measured against the adaptive method, which gives the mean if neither is asked.
    """
    reference = expectation(section, law, (), None, _REFERENCE_TOLERANCE, _REFERENCE_BUDGET)
    evaluations = int(reference.evaluations)

    def on_grid(size: int) -> tuple[float, float]:
        nonlocal evaluations
        grid = cached_grid(law, size)
        evaluations += len(grid)
        mean = float(grid.weights @ evaluate(section, grid.points))
        return mean, abs(mean - float(reference.value)) + float(reference.error)

    if size is not None:
        return *on_grid(size), evaluations
    size = _FIRST_SIZE
    while tol is not None and size <= _LARGEST_SIZE:
        mean, bias = on_grid(size)
        if bias <= tol:
            return mean, bias, evaluations
        # The bias falls as size**-2. Powers of two let runs share their cached grids.
        size = 2 ** math.ceil(math.log2(_SIZE_MARGIN * size * math.sqrt(bias / tol)))
    return float(reference.value), float(reference.error), evaluations


def _on_sections(sections: Sequence[Section], x: Array, z: Array) -> Array:
    return np.array([section.nearest(x, z) for section in sections]).T


@final
@attrs.frozen(eq=False)
class FrozenCoordinates(ControlVariate):
    """The paper's controls: the payoff with all coordinates frozen but one, for each of them.

    Attributes:
        size: The points of the grids that give their means. By default 200, or as many as the
            estimator's `tol` needs.
        drivers: Freeze the independent normal draws, not the law's own coordinates.
        point: Where to freeze them; by default at their means.
        tol: The bias to allow, when `size` is not given.
    """

    size: Count | None = attrs.field(default=None, converter=optional_whole)
    drivers: bool = attrs.field(default=False, kw_only=True)
    point: Vector | None = attrs.field(default=None, converter=optional_array_like, kw_only=True)
    tol: Positive | None = attrs.field(default=None, converter=optional_array_like, kw_only=True)

    def controls(self, payoff: PayoffLike, law: Distribution) -> Controls:
        laws = [STANDARD_NORMAL] * len(drivers_of(law)) if self.drivers else marginals_of(law)
        point = np.array([each.moments[0] for each in laws]) if self.point is None else self.point
        if point.shape != (len(laws),):
            raise refusal(self, f"point has {point.size} values but the law has {len(laws)}.")
        if not np.isfinite(point).all():
            raise refusal(self, "a coordinate has no mean. Use drivers=True.")
        source, vector = law if self.drivers else None, isinstance(law, Multivariate)
        sections = [
            Section(as_payoff(payoff), point * (1 - axis), axis, source, vector)
            for axis in np.eye(len(laws))
        ]
        size = self.size or (_PAPER_SIZE if self.tol is None else None)
        tol = None if self.tol is None else float(self.tol) / len(laws)
        means, errors, costs = zip(
            *(_quantized_mean(*pair, size, tol) for pair in zip(sections, laws, strict=True)),
            strict=True,
        )
        function = functools.partial(_on_sections, sections)
        return Controls(
            function, means, errors, evaluations=sum(costs), evaluations_per_sample=len(laws)
        )


@final
@attrs.frozen(eq=False)
class MainDirection(ControlVariate):
    """The payoff along the direction of the normal draws in which it varies most.

    It is tabulated once and interpolated, so it costs no evaluation at the samples.

    Attributes:
        size: The points of the grid that gives its mean. By default the mean is exact.
        direction: One weight a driver; by default it is found from the payoff's gradients.
    """

    size: Count | None = attrs.field(default=None, converter=optional_whole)
    direction: Vector | None = attrs.field(
        default=None, converter=optional_array_like, kw_only=True
    )

    def controls(self, payoff: PayoffLike, law: Distribution) -> Controls:
        payoff, direction, evaluations = as_payoff(payoff), self.direction, 0
        if direction is None:
            rows, evaluations = gradients(payoff, law)
            direction = main_direction(rows)
        if direction.shape != (len(drivers_of(law)),) or not direction.any():
            raise refusal(self, f"direction must have {len(drivers_of(law))} values, not all 0.")
        unit, vector = direction / np.linalg.norm(direction), isinstance(law, Multivariate)
        section = Section(payoff, 0 * unit, unit, law, vector)
        values = evaluate_with_errors(section, _KNOTS)[0]
        if not (usable := np.abs(values) < _LARGEST_VALUE).any():
            raise not_finite(payoff, _KNOTS, values)
        values = np.interp(_KNOTS, _KNOTS[usable], values[usable])
        curve = PiecewiseAffine(_KNOTS, values)
        mean, error, _ = _quantized_mean(curve, STANDARD_NORMAL, self.size, None)
        function = functools.partial(_interpolated, unit, values)
        return Controls(function, mean, error, evaluations=evaluations + len(values))


def _interpolated(unit: Array, values: Array, x: Array, z: Array) -> Array:
    """Interpolate `values` at `_KNOTS`, whose even spacing saves a search."""
    place = np.clip((z @ unit - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0, len(_KNOTS) - 1)
    cell = place.astype(np.intp)
    return np.asarray(values[cell] + (place - cell) * np.diff(values, append=0.0)[cell])


def _linear_combinations(weights: Array | None, x: Array, z: Array) -> Array:
    x = x.reshape(len(x), -1)
    return x if weights is None else x @ weights.T


def linear_controls(law: Distribution, weights: Array | None = None) -> Controls | None:
    """The coordinates, or `weights` times them; `None` if one has no variance."""
    marginals = marginals_of(law)
    means, variances = np.array([marginal.moments for marginal in marginals]).T
    if not np.isfinite(variances).all():
        return None
    errors = np.array([marginal.precision for marginal in marginals]) * np.sqrt(variances)
    if weights is not None:
        means, errors = weights @ means, np.abs(weights) @ errors
    return Controls(functools.partial(_linear_combinations, weights), means, errors)


@final
@attrs.frozen(eq=False)
class Coordinates(ControlVariate):
    """The coordinates themselves, whose means the law knows."""

    def controls(self, payoff: PayoffLike, law: Distribution) -> Controls:
        if (controls := linear_controls(law)) is None:
            raise refusal(self, "a coordinate has no finite variance, so it cannot be a control.")
        return controls


def _on_points(function: Payoff, x: Array, z: Array) -> Array:
    return evaluate_with_errors(function, x, vector=x.ndim > 1)[0]


@final
@attrs.frozen(eq=False)
class KnownMean(ControlVariate):
    """A function of your own, called like a payoff, with its `mean` and that mean's `error`."""

    function: PayoffLike
    mean: Real = attrs.field(converter=array_like)
    error: NonNegative = attrs.field(default=0.0, converter=array_like)

    def controls(self, payoff: PayoffLike, law: Distribution) -> Controls:
        function = functools.partial(_on_points, as_payoff(self.function))
        return Controls(function, self.mean, self.error)
