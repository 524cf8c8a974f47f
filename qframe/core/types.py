"""Annotations for numeric fields. Each states a range and a shape, checked at construction.

An annotation names what the field *holds*: a float for one trade, and an array for a batch. What a
constructor *takes* is wider, and is `Numbers`.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Protocol, SupportsFloat, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = float | Array

EPS = float(np.finfo(float).eps)
HUGE = float(np.finfo(float).max)
TINY = math.ulp(0.0)


class NumericArray(Protocol):
    """An array of real numbers, or a column of a data frame."""

    def __array__(self) -> NDArray[np.floating | np.integer | np.bool_]: ...


# The depth is spelt out, since a recursive alias would match `str`, a sequence of itself.
_Entry: TypeAlias = SupportsFloat | NumericArray
Numbers: TypeAlias = (
    _Entry | Sequence[_Entry | Sequence[_Entry | Sequence[_Entry | Sequence[_Entry]]]]
)
Whole: TypeAlias = int | np.integer


def array_like(value: Numbers) -> Numbers:
    """An attrs converter that tells a type checker that a numeric field also takes lists.

    Write `weights: qf.Vector = attrs.field(converter=qf.array_like)`. It changes nothing at run
    time, where every numeric field takes numbers, sequences and arrays.
    """
    return value


def optional_array_like(value: Numbers | None) -> Numbers | None:
    """`array_like`, for a field that may be `None`."""
    return value


def whole(value: Whole) -> Whole:
    """An attrs converter that tells a type checker that a count also takes NumPy's integers."""
    return value


def optional_whole(value: Whole | None) -> Whole | None:
    """`whole`, for a field that may be `None`."""
    return value


@attrs.frozen
class Spec:
    """What a numeric field may hold.

    Attributes:
        wanted: How an error message describes it.
        rank: Trailing axes that belong to one trade: 0 for a number, 1 for a vector, 2 for a
            matrix. Any axes before them run over trades.
        per_asset: The rank is 1 if the owner has a `correlation`, and so several assets; else 0.
        time: Years from today. Books take tenors and dates for it, and theta moves it.
        integer: A whole number, shared by all trades.
        scalar: Derived: a float in range needs no conversion.
    """

    wanted: str = "a finite number"
    low: float = -HUGE
    high: float = HUGE
    rank: int = 0
    per_asset: bool = False
    time: bool = False
    integer: bool = False
    scalar: bool = attrs.field(
        default=attrs.Factory(lambda s: not (s.rank or s.integer), takes_self=True), init=False
    )

    def other_form(self, owner: str, name: str, value: object) -> object | None:
        """`value`, checked, if it is no number but the field takes it: a curve, in a subclass."""
        return None


FINITE = Spec()
POSITIVE = Spec("finite and positive", low=TINY)
NON_NEGATIVE = Spec("finite and not negative", low=0.0)
UNBOUNDED = Spec("a number", -math.inf, math.inf)
TIMES = attrs.evolve(NON_NEGATIVE, time=True, rank=1)

Real: TypeAlias = Annotated[Floats, FINITE]
Limit: TypeAlias = Annotated[Floats, UNBOUNDED]
Positive: TypeAlias = Annotated[Floats, POSITIVE]
NonNegative: TypeAlias = Annotated[Floats, NON_NEGATIVE]
Time: TypeAlias = Annotated[Floats, attrs.evolve(NON_NEGATIVE, time=True)]
Times: TypeAlias = Annotated[Array, TIMES]
Vector: TypeAlias = Annotated[Array, Spec("finite numbers", rank=1)]
Weights: TypeAlias = Annotated[Array, attrs.evolve(NON_NEGATIVE, rank=1)]
Matrix: TypeAlias = Annotated[Array, Spec("finite numbers", rank=2)]
Count: TypeAlias = Annotated[int, Spec("a whole number, 1 or more", low=1, integer=True)]
Seed: TypeAlias = Annotated[int, Spec("a whole number, 0 or more", low=0, integer=True)]


def finite(values: Floats) -> bool:
    """Whether all of `values` are finite; quick for a single float."""
    return math.isfinite(values) if isinstance(values, float) else bool(np.isfinite(values).all())
