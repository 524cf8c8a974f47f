"""The result of every method."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, TypeAlias, get_args

import attrs
import numpy as np
from numpy.typing import NDArray

from qframe.core.errors import InputError, QFrameError, suggest
from qframe.core.fields import fingerprint, unchecked
from qframe.core.types import Array, Floats, Index, Mask

ErrorKind: TypeAlias = Literal["exact", "bound", "estimate", "confidence", "unknown"]
Texts: TypeAlias = NDArray[np.object_]
# From the strongest claim to the weakest.
_KINDS: tuple[ErrorKind, ...] = get_args(ErrorKind)


@attrs.frozen(repr=False, eq=False, slots=False)
class Estimate:
    """A value, and how far to trust it.

    For a batch the numbers are arrays with one entry a trade. So are `error_kind` and `method`,
    if they differ between trades. `scalar()` and `batch()` tell a type checker which it is.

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

    value: Floats
    error: Floats | None
    error_kind: ErrorKind | Texts
    evaluations: int | Index
    method: str | Texts
    converged: bool | Mask = True
    lower: Floats | None = attrs.field(default=None, kw_only=True)
    upper: Floats | None = attrs.field(default=None, kw_only=True)
    samples: int | Index | None = attrs.field(default=None, kw_only=True)
    bias: Floats | None = attrs.field(default=None, kw_only=True)
    variance_reduction: Floats | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        kind = self.error_kind
        if isinstance(kind, str) and kind not in _KINDS:
            raise InputError(f"Estimate: unknown error_kind {kind!r}. {suggest(kind, _KINDS)}")
        if isinstance(kind, str) and (self.error is None) != (kind == "unknown"):
            raise InputError(
                f"Estimate: error is {self.error} but error_kind is {kind!r}. "
                "The error is None exactly when its kind is 'unknown'."
            )
        for name in _FIELDS:
            if type(figure := getattr(self, name)) is np.ndarray:
                object.__setattr__(self, name, figure.copy())

    def scalar(self) -> "ScalarEstimate":
        """This result, typed as that of one trade. Raises `InputError` if it is a batch's."""
        if shape := np.shape(self.value):
            raise InputError(f"scalar(): this is a batch of shape {shape}. Use batch().")
        figures = (None if x is None else np.asarray(x).item() for x in _figures(self))
        return unchecked(ScalarEstimate, *figures)

    def batch(self) -> "BatchEstimate":
        """This result, typed as that of a batch. Raises `InputError` if it is one trade's."""
        if not np.ndim(self.value):
            raise InputError("batch(): this is the result of one trade. Use scalar().")
        return as_batch(self)

    def __float__(self) -> float:
        return float(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))

    def __repr__(self) -> str:
        given = zip(_FIELDS, _figures(self), strict=True)
        shown = (f"{k}={v!r}" for k, v in given if v is not None or k == "error")
        return f"Estimate({', '.join(shown)})"


class ScalarEstimate(Estimate):
    """The `Estimate` of one trade: every figure is a plain number."""

    value: float
    error: float | None
    error_kind: ErrorKind
    evaluations: int
    method: str
    converged: bool
    lower: float | None
    upper: float | None
    samples: int | None
    bias: float | None
    variance_reduction: float | None


class BatchEstimate(Estimate):
    """The `Estimate` of a batch: every number is an array of the batch's shape."""

    value: Array
    error: Array | None
    evaluations: Index
    converged: Mask
    lower: Array | None
    upper: Array | None
    samples: Index | None
    bias: Array | None
    variance_reduction: Array | None


class ConvergenceError(QFrameError):
    """A tolerance was missed.

    Attributes:
        estimate: The best `Estimate` reached. In a batch, its `converged` tells which trades
            missed. `None` where there is no number to give, as for an infinite expectation.
    """

    def __init__(self, message: str, estimate: Estimate | None = None) -> None:
        super().__init__(message)
        self.estimate: Estimate | None = estimate


_FIELDS = tuple(field.name for field in attrs.fields(Estimate))
_BLANK = dict.fromkeys(_FIELDS)
_DTYPES = {
    "evaluations": int, "samples": int, "converged": bool, "error_kind": object, "method": object,
}  # fmt: skip


def _built(*figures: object) -> Estimate:
    """An estimate of figures that need no check and no copy, which is quicker to build.

    The figures come in the order of the fields. Those that are left out are `None`.
    """
    estimate = object.__new__(Estimate)
    (fields := vars(estimate)).update(_BLANK)
    fields.update(zip(_FIELDS, figures))  # noqa: B905
    return estimate


def _figures(estimate: Estimate) -> list[Any]:
    return [getattr(estimate, name) for name in _FIELDS]


def _identity(estimate: Estimate) -> Hashable:
    return fingerprint(_figures(estimate))


def as_batch(estimate: Estimate) -> BatchEstimate:
    """`estimate` with every number an array of its value's shape, which may be `()`."""
    shape = np.shape(estimate.value)
    figures = (
        x if x is None or isinstance(x, str) else np.full(shape, x) for x in _figures(estimate)
    )
    return unchecked(BatchEstimate, *figures)


def shaped(
    shape: tuple[int, ...],
    value: Floats,
    error: Floats | None,
    kind: ErrorKind,
    evaluations: int | Index,
    method: str,
    converged: bool | np.bool_ | Mask = True,
) -> Estimate:
    """An estimate whose numbers all have `shape`, and are plain Python ones if that is `()`."""
    if not shape:
        error = None if error is None else float(error)
        return _built(float(value), error, kind, int(evaluations), method, bool(converged))
    return _built(
        np.full(shape, value, float), None if error is None else np.full(shape, error, float), kind,
        np.full(shape, evaluations, int), method, np.full(shape, converged, bool),
    )  # fmt: skip


def scaled(estimate: Estimate, factor: Floats) -> Estimate:
    """The estimate of a positive `factor` times the quantity."""
    result = object.__new__(Estimate)
    (figures := vars(result)).update(vars(estimate))
    for name in "value", "error", "lower", "upper", "bias":
        if figures[name] is not None:
            figures[name] = figures[name] * factor
    return result


def weakest(kinds: Iterable[ErrorKind]) -> ErrorKind:
    """The kind that claims the least."""
    return max(kinds, key=_KINDS.index)


def added(terms: Sequence[Estimate]) -> Estimate:
    """The estimate of the sum of the terms' quantities, for the same trades.

    Errors add, which is safe whatever their kinds. Each trade gets the kind and the method of the
    term that makes the weakest claim.
    """
    if len(terms) == 1:
        return terms[0]
    shape = np.broadcast_shapes(*(np.shape(term.value) for term in terms))

    def stacked(name: str) -> Any:
        figures = [getattr(term, name) for term in terms]
        return np.array([np.full(shape, x, _DTYPES.get(name, float)) for x in figures])

    def total(name: str) -> Any:
        known = all(getattr(term, name) is not None for term in terms)
        return stacked(name).sum(axis=0) if known else None

    def of_weakest(name: str) -> Any:
        term = np.vectorize(_KINDS.index)(stacked("error_kind")).argmax(axis=0)
        return np.take_along_axis(stacked(name), term[None], axis=0)[0]

    samples = [term.samples for term in terms if term.samples is not None]
    biases = [term.bias for term in terms if term.bias is not None]
    whole = _built(
        total("value"), total("error"), of_weakest("error_kind"), total("evaluations"),
        of_weakest("method"), stacked("converged").all(axis=0), total("lower"), total("upper"),
        sum(samples) if samples else None, sum(biases) if biases else None, None,
    )  # fmt: skip
    return reshaped(whole, shape)


def gather(parts: Sequence[tuple[int | Index, Estimate]], shape: tuple[int, ...]) -> Estimate:
    """Join `(trades, estimate)` pairs, later over earlier, into one estimate of `shape`."""
    columns: list[Any] = []
    for name in _FIELDS:
        values = [getattr(estimate, name) for _, estimate in parts]
        dtype = _DTYPES.get(name, float)
        if all(value is None for value in values):
            columns.append(None)
            continue
        if all(isinstance(value, str) for value in values) and len(set(values)) == 1:
            columns.append(values[0])
            continue
        column: Any = np.empty(math.prod(shape), dtype)
        for (trades, _), value in zip(parts, values, strict=True):
            value = (0 if dtype is int else np.nan) if value is None else value
            column[trades] = np.ravel(value) if np.ndim(trades) else np.asarray(value).item()
        if dtype is object and len(set(column)) == 1:
            columns.append(column[0])
        else:
            columns.append(column.reshape(shape) if shape else column.item())
    return _built(*columns)


def reshaped(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    """`estimate` with every number in `shape`. A number that all the trades share is repeated."""
    return gather([(np.arange(math.prod(shape)), estimate)], shape)


def require_convergence(estimate: Estimate, tol: Floats | None, advice: str = "") -> Estimate:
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
