"""A trade's price as a payoff of a normal or a log-normal law, which the chain rule starts from."""

from types import FunctionType
from typing import NamedTuple

import numpy as np

from qframe.core.annotations import field_types
from qframe.core.batch import Shape
from qframe.core.fields import Component, is_frozen
from qframe.core.types import EPS, Array, Floats
from qframe.distributions.base import BlackForm, Univariate
from qframe.distributions.vector import GaussianForm, Multivariate
from qframe.payoffs.base import Expectation

# The relative rounding of a law's parameter. An exponential also loses its argument's size in it.
_ROUNDING = 4 * EPS


class Statement(NamedTuple):
    """A `problem` whose law has this `form`.

    Its coordinates are the discount, the `d` forwards, and the `d * d` covariances, of the
    logarithms if the law is log-normal. Deviations stand on that diagonal, since they are linear in
    a vol.
    """

    problem: Expectation
    form: BlackForm | GaussianForm

    @classmethod
    def of(cls, problem: Expectation) -> "Statement | None":
        law = problem.law
        if isinstance(law, Univariate):
            return None if (black := law.black_form) is None else cls(problem, black)
        form = law.gaussian_form if isinstance(law, Multivariate) else None
        return None if form is None else cls(problem, form)

    def coordinates(self, shape: Shape) -> Array:
        """On the first axis, before those of the trades."""
        form, assets = self.form, self.problem.law.dimension
        coordinates = np.empty((1 + assets + assets**2, *shape))
        coordinates[0] = self.problem.discount
        if isinstance(form, BlackForm):
            coordinates[1], coordinates[2] = form.forward, form.deviation
            return coordinates
        by_trade, variances = coordinates.T, np.diagonal(form.cov, axis1=-2, axis2=-1)
        by_trade[..., 1 : 1 + assets] = np.exp(form.mean + variances / 2) if form.log else form.mean
        by_trade[..., 1 + assets :] = form.cov.reshape(*form.cov.shape[:-2], -1)
        by_trade[..., 1 + assets :: assets + 1] = np.sqrt(variances)
        return coordinates

    def rounding(self, coordinates: Array) -> Array:
        """That of each of the `coordinates`."""
        assets, rounding = self.problem.law.dimension, _ROUNDING * np.abs(coordinates)
        if self.form.log:
            deviations = coordinates[1 + assets :: assets + 1]
            rounding[1 : 1 + assets] *= (
                1 + np.abs(np.log(coordinates[1 : 1 + assets])) + deviations**2
            )
        return rounding

    def differs_in_law_alone(self, other: "Statement") -> bool:
        """Whether the coordinates are all that tells the two apart."""
        own, its = self.problem, other.problem
        same_kind = self.form.log == other.form.log and own.law.dimension == its.law.dimension
        return same_kind and alike((own.payoff, self.shift), (its.payoff, other.shift))

    @property
    def shift(self) -> Floats:
        return self.form.shift if isinstance(self.form, BlackForm) else 0.0


def _captured(function: FunctionType) -> list[object]:
    """What may tell apart two functions that one `def` made."""
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    cells = function.__closure__ or ()
    try:
        return [function.__globals__, *defaults, *(cell.cell_contents for cell in cells)]
    except ValueError:  # A variable is not set.
        return [function.__globals__, *defaults, *cells]


def alike(first: object, second: object) -> bool:
    """Whether two objects are surely equal. They may hold functions, which have no fingerprint."""
    if first is second:
        return True
    if isinstance(first, np.ndarray | float) and isinstance(second, np.ndarray | float):
        return bool(np.array_equal(first, second))
    if type(first) is not type(second):
        return False
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(alike, first, second))
    if isinstance(first, Component) and is_frozen(type(first)):
        names = field_types(type(first))
        return all(alike(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, FunctionType) and isinstance(second, FunctionType):
        return first.__code__ is second.__code__ and all(
            one is other or (not isinstance(one, FunctionType) and alike(one, other))
            for one, other in zip(_captured(first), _captured(second), strict=True)
        )
    # Two readings of one bound method are equal, but are not the same object.
    return (callable(first) or isinstance(first, int | str)) and first == second
