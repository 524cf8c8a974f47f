"""What a study is about, and the arguments that studies share."""

import functools
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import attrs
import numpy as np

from qframe.core.batch import varying
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError, Estimate, ScalarEstimate, require_convergence
from qframe.core.fields import checked
from qframe.core.types import Floats, Spec, Whole
from qframe.distributions.vector import LawLike, drivers_of
from qframe.engines.induction import Induction
from qframe.estimators.base import Estimator
from qframe.estimators.sampler import values_at
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, PayoffLike
from qframe.products.base import Product
from qframe.registry.names import snake_case
from qframe.solving.inductions import solve_induction
from qframe.solving.request import Request
from qframe.solving.solve import solve, terms_of

M = TypeVar("M")

_WHOLE = Spec("whole numbers, 1 or more", low=1, integer=True)
# Far from the seeds of a study's runs, so that the reference shares no samples with them.
_REFERENCE_SEED = 2**40
# Heuristic: the relative error that rounding and a grid's inexact weights can cause.
RELATIVE_ROUNDING = 1e-11
# Draws that give the payoff's order of magnitude.
_SCALE_SAMPLES = 256
# The most by which a reference's error is tightened. Sampling pays 100 times for each digit, and
# grids on more than a few axes soon fall back on it.
_SAMPLING_GAIN, _PRODUCT_GRID_GAIN, _ONE_AXIS_GAIN = 8.0, 1e3, 1e6
_MOST_GRID_AXES = 4


@attrs.frozen(eq=False)
class Problem:
    """One product and its model, or one payoff and its law."""

    subject: Product | PayoffLike
    under: Model | LawLike
    discount: Floats = 1.0

    def __attrs_post_init__(self) -> None:
        if self._is_trade != isinstance(self.under, Model):
            raise InputError(
                "A study takes a product and a model, or a payoff and a law, got "
                f"{type(self.subject).__name__} and {type(self.under).__name__}."
            )
        parts = (self.subject, self.under) if self._is_trade else self._stated()
        for owner, name, _ in varying(parts):
            raise InputError(
                f"A study takes one trade, but {type(owner).__name__}.{name} is an array."
            )

    @property
    def _is_trade(self) -> bool:
        return isinstance(self.subject, Product)

    @property
    def name(self) -> str:
        return f"{_name(self.subject)} under {_name(self.under)}"

    @property
    def induction(self) -> Induction | None:
        """What the product states, if its price is a backward induction."""
        if isinstance(self.subject, Product) and isinstance(self.under, Model):
            return self.subject.induction(self.under)
        return None

    def solver(self) -> Callable[[Request], Estimate]:
        """What solves this problem, stated once, for each of many requests."""
        if (induction := self.induction) is not None:
            return functools.partial(solve_induction, induction)
        return functools.partial(solve, self.expectation(None))

    def expectation(self, method: Estimator | None) -> Expectation:
        """What `price` or `expect` would hand to `method`, unless that is a sum of terms."""
        stated = self._stated()
        terms = terms_of(stated, method)
        return terms[0] if len(terms) == 1 else stated

    def unconditioned(self) -> Expectation:
        """As a plain function of the underlyings, which is what crude Monte Carlo samples."""
        stated = self._stated()
        return attrs.evolve(stated, payoff=stated.payoff.__call__)

    def _stated(self) -> Expectation:
        if self.induction is not None:
            raise InputError(
                f"This study takes one expectation, but {_name(self.subject)} is priced by "
                "backward induction. The study of convergence takes it."
            )
        if isinstance(self.subject, Product):
            assert isinstance(self.under, Model)
            return self.subject.expectation(self.under)
        assert not isinstance(self.under, Model)
        return Expectation(self.subject, self.under, self.discount)

    def rounding(self) -> float:
        """An error below this may be that of floats, or of a grid's weights."""
        if self.induction is not None:
            return 0.0  # The reference's own error is far above it.
        problem = self.expectation(None)
        z = np.random.default_rng(0).standard_normal((_SCALE_SAMPLES, len(drivers_of(problem.law))))
        return float(
            RELATIVE_ROUNDING
            * problem.discount
            * np.abs(values_at(problem.payoff, problem.law, z)).mean()
        )

    def reference(self, given: float | None, target_error: float) -> ScalarEstimate:
        """The value `given`; else the default method's, tightened towards `target_error`.

        An induction's is left as it is, since each digit may cost it minutes.
        """
        if given is not None:
            return Estimate(given, None, "unknown", 0, "given").scalar()
        solved = self.solver()
        try:
            first = require_convergence(solved(Request(seed=_REFERENCE_SEED)), None).scalar()
        except ConvergenceError as error:
            message = f"The study has no reference, so give one: {error}"
            raise ConvergenceError(message, error.estimate) from None
        if first.error is None or first.error <= target_error or self.induction is not None:
            return first
        axes = len(drivers_of(self.expectation(None).law))
        if first.error_kind == "confidence" or axes > _MOST_GRID_AXES:
            gain = _SAMPLING_GAIN
        else:
            gain = _ONE_AXIS_GAIN if axes == 1 else _PRODUCT_GRID_GAIN
        request = Request(max(target_error, first.error / gain), seed=_REFERENCE_SEED)
        # Even if it misses that tolerance, it serves if its error is the smaller one.
        second = attrs.evolve(solved(request), converged=True).scalar()
        return second if second.error is not None and second.error < first.error else first


def _name(item: object) -> str:
    name = getattr(getattr(item, "dist", None), "name", None) or getattr(item, "__name__", None)
    return snake_case(name or type(item).__name__).replace("<lambda>", "a function")


def describe(reference: ScalarEstimate) -> str:
    if reference.error is None:
        return f"The reference {reference.value:.15g} was given, and is taken as exact."
    return (
        f"The reference is {reference.value:.13g} ± {reference.error:.2g} "
        f"({reference.error_kind}, by the method {reference.method})."
    )


def checked_number(owner: str, name: str, value: object) -> float | None:
    if value is None:
        return None
    if not isinstance(number := checked(owner, name, value, Spec()), float):
        raise InputError(f"{owner}: {name} must be one number, got {reprlib.repr(value)}.")
    return number


def checked_runs(owner: str, runs: Whole) -> int:
    return int(checked(owner, "runs", runs, Spec("a whole number, 2 or more", 2, integer=True)))


def checked_sizes(owner: str, sizes: Iterable[Whole]) -> list[int]:
    listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not listed:
        raise InputError(f"{owner}: sizes is empty.")
    return sorted({checked(owner, "sizes", size, _WHOLE) for size in listed})


def checked_methods(owner: str, methods: Mapping[str, M], example: str) -> dict[str, M]:
    if not (isinstance(methods, Mapping) and methods):
        raise InputError(
            f"{owner}: methods must map labels to methods, as in {example}, "
            f"got {reprlib.repr(methods)}."
        )
    return {str(label): method for label, method in methods.items()}
