"""Annotations for numeric fields. Each states a range and a shape, checked at construction.

They are `Any` to a type checker because a field takes a number, a list or an array, and holds a
float or an array with one entry a trade.
"""

import math
from typing import Annotated, Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
HUGE = float(np.finfo(float).max)
TINY = math.ulp(0.0)


@attrs.frozen
class Spec:
    """What a numeric field may hold.

    Attributes:
        rank: Trailing axes that belong to one trade: 0 for a number, 1 for a vector, 2 for a
            matrix. Any axes before them run over trades.
        per_asset: The rank is 1 in a model of several assets, else 0.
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


_NON_NEGATIVE = Spec("finite and not negative", low=0.0)
UNBOUNDED = Spec("a number", -math.inf, math.inf)

Real: TypeAlias = Annotated[Any, Spec()]
Limit: TypeAlias = Annotated[Any, UNBOUNDED]
Positive: TypeAlias = Annotated[Any, Spec("finite and positive", low=TINY)]
NonNegative: TypeAlias = Annotated[Any, _NON_NEGATIVE]
Time: TypeAlias = Annotated[Any, attrs.evolve(_NON_NEGATIVE, time=True)]
Times: TypeAlias = Annotated[Any, attrs.evolve(_NON_NEGATIVE, time=True, rank=1)]
Vector: TypeAlias = Annotated[Any, Spec("finite numbers", rank=1)]
Weights: TypeAlias = Annotated[Any, attrs.evolve(_NON_NEGATIVE, rank=1)]
Matrix: TypeAlias = Annotated[Any, Spec("finite numbers", rank=2)]
Count: TypeAlias = Annotated[int, Spec("a whole number, 1 or more", low=1, integer=True)]
Seed: TypeAlias = Annotated[int, Spec("a whole number, 0 or more", low=0, integer=True)]


def finite(values: Real) -> bool:
    """Whether all of `values` are finite; quick for a single float."""
    return math.isfinite(values) if isinstance(values, float) else bool(np.isfinite(values).all())
