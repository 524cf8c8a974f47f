"""The result of every method."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, final

import attrs
import numpy as np

from qframe.core.errors import ConvergenceError, InputError, suggest
from qframe.core.types import Real

ErrorKind: TypeAlias = Literal["exact", "bound", "estimate", "confidence", "unknown"]
_KINDS = ("exact", "bound", "estimate", "confidence", "unknown")


@final
@attrs.frozen(repr=False)
class Estimate:
    """A value, and how far to trust it.

    For a batch the numbers are arrays with one entry a trade. So are `error_kind` and `method`,
    if they differ between trades.

    Attributes:
        value: The expectation or the price.
        error: An absolute error, in the sense of `error_kind`; `None` if that is `unknown`.
        error_kind: `exact`, `bound`, `estimate`, `confidence` or `unknown`.
        evaluations: Points at which the payoff was evaluated, the error figure's included.
        method: The name of the method that gave the value.
        converged: False if a tolerance was missed.
        lower: With `upper`, a proved bracket of the true value, for the kind `bound`.
        upper: See `lower`.
        samples: How many points a sampling method drew.
        bias: The part of `error` that comes from the quantized means of control variates.
        variance_reduction: The variance without control variates over that with them.
    """

    value: Real
    error: Real
    error_kind: ErrorKind
    evaluations: Any
    method: str
    converged: Any = True
    lower: Real = attrs.field(default=None, kw_only=True)
    upper: Real = attrs.field(default=None, kw_only=True)
    samples: Any = attrs.field(default=None, kw_only=True)
    bias: Real = attrs.field(default=None, kw_only=True)
    variance_reduction: Real = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        kind = self.error_kind
        if isinstance(kind, str) and kind not in _KINDS:
            raise InputError(f"Estimate: unknown error_kind {kind!r}. {suggest(kind, _KINDS)}")
        if isinstance(kind, str) and (self.error is None) != (kind == "unknown"):
            raise InputError(
                f"Estimate: error is {self.error} but error_kind is {kind!r}. "
                "The error is None exactly when its kind is 'unknown'."
            )

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in _FIELDS)
        shown = (f"{k}={v!r}" for k, v in given if v is not None or k == "error")
        return f"Estimate({', '.join(shown)})"


_FIELDS = tuple(field.name for field in attrs.fields(Estimate))
_WHOLE = {"evaluations": int, "samples": int, "converged": bool}


def shaped(
    shape: tuple[int, ...],
    value: Real,
    error: Real | None,
    kind: ErrorKind,
    evaluations: Any,
    method: str,
    converged: Any = True,
) -> Estimate:
    """An estimate whose numbers all have `shape`, and are plain Python ones if that is `()`."""

    def fit(figure: Any, cast: type) -> Any:
        return np.full(shape, figure, cast) if shape else cast(figure)

    error = None if error is None else fit(error, float)
    return Estimate(
        fit(value, float), error, kind, fit(evaluations, int), method, fit(converged, bool)
    )


def scaled(estimate: Estimate, factor: Real) -> Estimate:
    """The estimate of a positive `factor` times the quantity."""
    value, error, lower, upper, bias = [
        None if x is None else x * factor
        for x in (estimate.value, estimate.error, estimate.lower, estimate.upper, estimate.bias)
    ]
    return Estimate(
        value, error, estimate.error_kind, estimate.evaluations, estimate.method,
        estimate.converged, lower=lower, upper=upper, bias=bias, samples=estimate.samples,
        variance_reduction=estimate.variance_reduction,
    )  # fmt: skip


def gather(parts: Sequence[tuple[Any, Estimate]], shape: tuple[int, ...]) -> Estimate:
    """Join `(trades, estimate)` pairs, later over earlier, into one estimate of `shape`."""
    columns: dict[str, Any] = {}
    for name in _FIELDS:
        values = [getattr(estimate, name) for _, estimate in parts]
        if all(value is None for value in values):
            columns[name] = None
            continue
        text = name in ("error_kind", "method")
        if text and all(isinstance(value, str) for value in values) and len(set(values)) == 1:
            columns[name] = values[0]
            continue
        dtype = object if text else _WHOLE.get(name, float)
        column: Any = np.empty(int(np.prod(shape)), dtype)
        for (trades, _), value in zip(parts, values, strict=True):
            value = (0 if dtype is int else np.nan) if value is None else value
            column[trades] = np.ravel(value) if np.ndim(trades) else np.asarray(value).item()
        if text and len(set(column)) == 1:
            columns[name] = column[0]
        else:
            columns[name] = column.reshape(shape) if shape else column.item()
    return Estimate(**columns)


def insist(estimate: Estimate, tol: Real | None, advice: str = "") -> Estimate:
    """Return `estimate` if it has converged; else raise it in a `ConvergenceError`."""
    if estimate.converged is True or np.all(estimate.converged):
        return estimate
    missed = ~np.asarray(estimate.converged)

    def first(figure: Any) -> Any:
        return np.broadcast_to(figure, missed.shape)[missed][0]

    goal = "the default tolerance" if tol is None else f"tol={first(tol):.3g}"
    trades = f" for {missed.sum()} of {missed.size} trades" if missed.size > 1 else ""
    if estimate.error is None:
        cause = "it has no error figure. Leave tol out, or use the default method"
    else:
        cause = f"it reached {first(estimate.value):.12g} ± {first(estimate.error):.2g}"
        advice = advice or "Ask for a larger tol."
    message = f"{first(estimate.method)} missed {goal}{trades}: {cause}. {advice}"
    raise ConvergenceError(message.strip(), estimate)
