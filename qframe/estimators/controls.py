"""The built-in control variates."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, final

import attrs
import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array, Count, NonNegative, Positive, Real, Vector
from qframe.distributions.base import Distribution, Univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Multivariate, drivers_of, marginals_of
from qframe.estimators.base import Controls, ControlVariate
from qframe.estimators.direction import gradients, main_direction
from qframe.estimators.sampler import points
from qframe.integrators.adaptive import expectation
from qframe.payoffs.base import Payoff, as_payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors, not_finite
from qframe.payoffs.piecewise import PiecewiseAffine
from qframe.quantizers.cached import cached_grid

_PAPER_SIZE = 200
_LARGEST_SIZE = 20_000
_KNOTS = np.linspace(-12.0, 12.0, 1537)


@attrs.frozen(eq=False)
class Section(Payoff):
    """The payoff on the line `base + t * direction`, of points or, with `law`, of normal draws."""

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
    truth, doubt, _, spent, _ = expectation(section, law, (), None, 1e-9, 50_000)
    points = size or (tol and 50)
    while points and points <= max(_LARGEST_SIZE, size or 0):
        grid = cached_grid(law, int(points))
        mean, spent = float(grid.weights @ evaluate(section, grid.points)), spent + len(grid)
        bias = abs(mean - truth) + doubt
        if size or not tol or bias <= tol:
            return mean, float(bias), int(spent)
        points = 2 ** math.ceil(math.log2(1.2 * points * math.sqrt(bias / tol)))
    return float(truth), float(doubt), int(spent)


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

    _vouched = True
    size: Count | None = None
    drivers: bool = attrs.field(default=False, kw_only=True)
    point: Vector | None = attrs.field(default=None, kw_only=True)
    tol: Positive | None = attrs.field(default=None, kw_only=True)

    def controls(self, payoff: Payoff, law: Distribution) -> Controls:
        laws = [STANDARD_NORMAL] * len(drivers_of(law)) if self.drivers else marginals_of(law)
        point = np.array([own.moments[0] for own in laws]) if self.point is None else self.point
        if point.shape != (len(laws),):
            raise refusal(self, f"point has {point.size} values but the law has {len(laws)}.")
        if not np.isfinite(point).all():
            raise refusal(self, "a coordinate has no mean. Use drivers=True.")
        source, vector = law if self.drivers else None, isinstance(law, Multivariate)
        sections = [
            Section(as_payoff(payoff), point * (1 - axis), axis, source, vector)
            for axis in np.eye(len(laws))
        ]
        size, tol = (
            self.size or (None if self.tol else _PAPER_SIZE),
            self.tol and self.tol / len(laws),
        )
        found = [_quantized_mean(s, own, size, tol) for s, own in zip(sections, laws, strict=True)]
        means, errors, costs = zip(*found, strict=True)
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

    _vouched = True
    size: Count | None = None
    direction: Vector | None = attrs.field(default=None, kw_only=True)

    def controls(self, payoff: Payoff, law: Distribution) -> Controls:
        payoff, direction, spent = as_payoff(payoff), self.direction, 0
        if direction is None:
            rows, spent = gradients(payoff, law)
            direction = main_direction(rows)
        if direction.shape != (len(drivers_of(law)),) or not direction.any():
            raise refusal(self, f"direction must have {len(drivers_of(law))} values, not all 0.")
        unit, vector = direction / np.linalg.norm(direction), isinstance(law, Multivariate)
        section = Section(payoff, 0 * unit, unit, law, vector)
        # It runs far past the samples, so that its mean carries the tails that they never see.
        values = evaluate_with_errors(section, _KNOTS)[0]
        if not (usable := np.abs(values) < 1e100).any():
            raise not_finite(payoff, _KNOTS, values)
        values = np.interp(_KNOTS, _KNOTS[usable], values[usable])
        curve = PiecewiseAffine(_KNOTS, values)
        mean, error, _ = _quantized_mean(curve, STANDARD_NORMAL, self.size, None)
        function = functools.partial(_along, unit, values)
        return Controls(function, mean, error, evaluations=spent + len(values))


def _along(unit: Array, values: Array, x: Array, z: Array) -> Array:
    """Interpolate `values` at `_KNOTS`, whose even spacing saves a search."""
    place = np.clip((z @ unit - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0, len(_KNOTS) - 1)
    cell = place.astype(np.intp)
    return np.asarray(values[cell] + (place - cell) * np.diff(values, append=0.0)[cell])


def _combined(weights: Array | None, x: Array, z: Array) -> Array:
    x = x.reshape(len(x), -1)
    return x if weights is None else x @ weights.T


def linear_controls(law: Distribution, weights: Array | None = None) -> Controls | None:
    """The coordinates, or `weights` times them; `None` if one has no variance."""
    marginals = marginals_of(law)
    means, variances = np.array([own.moments for own in marginals]).T
    if not np.isfinite(variances).all():
        return None
    errors = np.array([own.precision for own in marginals]) * np.sqrt(variances)
    if weights is not None:
        means, errors = weights @ means, np.abs(weights) @ errors
    return Controls(functools.partial(_combined, weights), means, errors)


@final
@attrs.frozen(eq=False)
class Coordinates(ControlVariate):
    """The coordinates themselves, whose means the law knows."""

    _vouched = True

    def controls(self, payoff: Payoff, law: Distribution) -> Controls:
        if (found := linear_controls(law)) is None:
            raise refusal(self, "a coordinate has no finite variance, so it cannot be a control.")
        return found


def _on_points(function: Payoff, x: Array, z: Array) -> Array:
    return evaluate(function, x, vector=x.ndim > 1)


@final
@attrs.frozen(eq=False)
class KnownMean(ControlVariate):
    """A function of your own, called like a payoff, with its `mean` and that mean's `error`."""

    function: Payoff | Callable[[Any], Any]
    mean: Real
    error: NonNegative = 0.0

    def controls(self, payoff: Payoff, law: Distribution) -> Controls:
        function = functools.partial(_on_points, as_payoff(self.function))
        return Controls(function, self.mean, self.error)
