"""What a study is about, and the arguments that studies share."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from qframe.core.batch import varying
from qframe.core.errors import InputError
from qframe.core.estimate import ConvergenceError, Estimate, require_convergence
from qframe.core.fields import checked
from qframe.core.types import Spec
from qframe.distributions.vector import drivers_of
from qframe.estimators.base import Estimator
from qframe.estimators.sampler import values_at
from qframe.models.base import Model
from qframe.payoffs.base import Expectation
from qframe.products.base import Product
from qframe.registry.names import snake_case
from qframe.solving.request import Request
from qframe.solving.solve import solve, terms_of

Progress: TypeAlias = Callable[[float], object]

_WHOLE = Spec("whole numbers, 1 or more", low=1, integer=True)
# Far from the seeds of a study's runs, so that the reference shares no samples with them.
_REFERENCE_SEED = 2**40


@attrs.frozen(eq=False)
class Problem:
    """One product and its model, or one payoff and its law."""

    subject: Any
    under: Any
    discount: float = 1.0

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
        if self._is_trade:
            problem: Expectation = self.subject.expectation(self.under)
            return problem
        return Expectation(self.subject, self.under, self.discount)

    def rounding(self) -> float:
        """An error below this may be that of floats, or of a grid's weights."""
        own = self.expectation(None)
        z = np.random.default_rng(0).standard_normal((256, len(drivers_of(own.law))))
        return float(1e-11 * own.discount * np.abs(values_at(own.payoff, own.law, z)).mean())

    def reference(self, given: float | None, aim: float) -> Estimate:
        """The value `given`; else the default method's, tightened towards an error of `aim`."""
        if given is not None:
            return Estimate(given, None, "unknown", 0, "given")
        own = self.expectation(None)
        try:
            best = require_convergence(solve(own, Request(seed=_REFERENCE_SEED)), None)
        except ConvergenceError as error:
            message = f"The study has no reference, so give one: {error}"
            raise ConvergenceError(message, error.estimate) from None
        if best.error > aim:
            # Sampling pays dearly for each digit, and grids on many axes soon fall back on it.
            axes = len(drivers_of(own.law))
            gain = 8 if best.error_kind == "confidence" or axes > 4 else 1e6 if axes == 1 else 1e3
            again = solve(own, Request(max(aim, best.error / gain), seed=_REFERENCE_SEED))
            best = attrs.evolve(again, converged=True) if again.error < best.error else best
        return best


def _name(item: Any) -> str:
    own = getattr(getattr(item, "dist", None), "name", None) or getattr(item, "__name__", None)
    return snake_case(own or type(item).__name__).replace("<lambda>", "a function")


def describe(reference: Estimate) -> str:
    if reference.error is None:
        return f"The reference {reference.value:.15g} was given, and is taken as exact."
    return (
        f"The reference is {reference.value:.13g} ± {reference.error:.2g} "
        f"({reference.error_kind}, by the method {reference.method})."
    )


def checked_number(owner: str, name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(number := checked(owner, name, value, Spec()), float):
        raise InputError(f"{owner}: {name} must be one number, got {reprlib.repr(value)}.")
    return number


def checked_runs(owner: str, runs: int) -> int:
    return int(checked(owner, "runs", runs, Spec("a whole number, 2 or more", 2, integer=True)))


def checked_sizes(owner: str, sizes: Iterable[int]) -> list[int]:
    listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not listed:
        raise InputError(f"{owner}: sizes is empty.")
    return sorted({checked(owner, "sizes", size, _WHOLE) for size in listed})


def checked_methods(owner: str, methods: Any, example: str) -> dict[str, Any]:
    if not (isinstance(methods, Mapping) and methods):
        raise InputError(
            f"{owner}: methods must map labels to methods, as in {example}, "
            f"got {reprlib.repr(methods)}."
        )
    return {str(label): method for label, method in methods.items()}
