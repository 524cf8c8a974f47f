"""What a check is given beside its subject, and the assertions that checks share."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from qframe.core.annotations import field_specs
from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.distributions.base import Distribution, Univariate
from qframe.models.base import Model
from qframe.payoffs.base import Payoff


@attrs.frozen(eq=False)
class Setting:
    """The optional arguments of `checks`."""

    law: Distribution | None
    payoff: Payoff | None
    model: Model | None
    maturity: float


Rule: TypeAlias = Callable[[Any, Setting], None]


def require(holds: Any, message: str) -> None:
    if not np.all(holds):
        raise AssertionError(message)


def agree(what: str, got: ArrayLike, source: str, wanted: ArrayLike, tol: ArrayLike) -> None:
    """Require `got` within `tol` of `wanted`, and name the worst entry if it is not."""
    got, wanted = np.asarray(got, float), np.asarray(wanted, float)
    require(got.shape == wanted.shape, f"{what} has shape {got.shape}, not {wanted.shape}.")
    with np.errstate(invalid="ignore"):
        excess = np.where(got == wanted, 0.0, np.abs(got - wanted) - np.asarray(tol, float))
    if not np.all(excess <= 0):
        worst = np.argmax(excess)
        raise AssertionError(
            f"{what} is {got.flat[worst]:.10g}, but {source} {wanted.flat[worst]:.10g}."
        )


def follows(what: str, draws: Array, law: Univariate) -> None:
    """Require a sample's distribution function within 5 deviations of the law's."""
    x = law.from_normal(np.linspace(-2.5, 2.5, 21))
    x = x + 1e-12 * np.abs(x)  # Rounding must not carry an atom across.
    wanted, seen = law.cdf(x), np.searchsorted(np.sort(draws), x, side="right") / len(draws)
    tol = 5 * np.sqrt(wanted * (1 - wanted) / len(draws)) + 1 / len(draws)
    agree(f"A cumulative frequency of {what}", seen, "its law gives", wanted, tol)


def batches_of(subject: Any) -> Iterator[tuple[str, Any, list[Any]]]:
    """For each field that is a number: its name, a batch of three over it, and those trades."""
    for name, spec in field_specs(type(subject)).items():
        if spec.rank or not isinstance(value := getattr(subject, name), float):
            continue
        values = [value, 0.98 * value or 0.01, 0.95 * value or 0.02]
        try:
            singles = [attrs.evolve(subject, **{name: one}) for one in values]
        except InputError:  # The field is at the end of its range.
            continue
        yield name, attrs.evolve(subject, **{name: np.array(values)}), singles


def pickled(what: str, item: Any) -> Any:
    """The copy of `item` that a worker process would get."""
    try:
        return pickle.loads(pickle.dumps(item))
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise AssertionError(
            f"{what} does not pickle, so it cannot reach a worker process ({error}). Define "
            "classes and functions at the top of a module, and hold no lambda, lock or file."
        ) from error
