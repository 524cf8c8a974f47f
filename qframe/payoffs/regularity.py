"""What is known of a payoff's shape, and the order of convergence that follows."""

import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from qframe.core.types import Floats


@final
@attrs.frozen(kw_only=True, eq=False)
class Regularity:
    """What a payoff declares. The default declares nothing.

    Attributes:
        piecewise_affine: Affine between its breaks.
        continuous: No jump at a break.
        convex: Convex on the whole support of the law.
        concave: Concave on the whole support of the law.
        smoothness: `k + α` where, between breaks and up to them, the `k`-th derivative is locally
            α-Hölder: 1 for a Lipschitz payoff, 2 for a Lipschitz derivative, `inf` if smooth.
        slopes: The limits of the slope at -∞ and +∞.
        lipschitz: A constant `L` with `|f(x) - f(y)| <= L |x - y|` everywhere. For a convex or
            concave payoff it follows from `slopes`.
        derivative_constant: A constant `C` with `|f'(x) - f'(y)| <= C |x - y|**α` everywhere,
            where `α = min(smoothness, 2) - 1`.
        inferred: The shape was read off the payoff's values, not declared. A result that relies
            on it is an `estimate`, never `exact`.
    """

    piecewise_affine: bool = False
    continuous: bool = False
    convex: bool = False
    concave: bool = False
    smoothness: float = attrs.field(
        default=attrs.Factory(lambda s: math.inf if s.piecewise_affine else 0.0, takes_self=True)
    )
    slopes: tuple[Floats, Floats] | None = None
    lipschitz: Floats | None = None
    derivative_constant: Floats | None = None
    inferred: bool = False

    def __attrs_post_init__(self) -> None:
        if self.lipschitz is None and self.slopes and (self.convex or self.concave):
            steepest = np.maximum(np.abs(self.slopes[0]), np.abs(self.slopes[1]))
            object.__setattr__(self, "lipschitz", steepest)

    @property
    def order(self) -> float | None:
        """The order in `1 / N` that the paper proves for the cubature; `None` if it proves none."""
        if self.smoothness < 1:
            return None
        if self.convex or self.concave:
            return 2.0
        return min(self.smoothness, 2.0) if self.continuous else 1.0


def of_multiple(factor: Floats, own: Regularity) -> Regularity:
    """The regularity of `factor` times a payoff."""
    up, down = bool(np.all(factor >= 0)), bool(np.all(factor <= 0))
    lipschitz, derivative_constant = (
        None if constant is None else np.abs(factor) * constant
        for constant in (own.lipschitz, own.derivative_constant)
    )
    return attrs.evolve(
        own,
        convex=(own.convex and up) or (own.concave and down),
        concave=(own.concave and up) or (own.convex and down),
        slopes=own.slopes and (factor * own.slopes[0], factor * own.slopes[1]),
        lipschitz=lipschitz,
        derivative_constant=derivative_constant,
    )


def of_sum(parts: Sequence[Regularity]) -> Regularity:
    """The regularity of a sum of payoffs: what all of them declare."""
    left, right = (_total([part.slopes and part.slopes[k] for part in parts]) for k in (0, 1))
    one_exponent = len({min(part.smoothness, 2.0) for part in parts}) == 1
    derivative_constant = _total([part.derivative_constant for part in parts])
    return Regularity(
        piecewise_affine=all(part.piecewise_affine for part in parts),
        continuous=all(part.continuous for part in parts),
        convex=all(part.convex for part in parts),
        concave=all(part.concave for part in parts),
        smoothness=min(part.smoothness for part in parts),
        slopes=None if left is None or right is None else (left, right),
        lipschitz=_total([part.lipschitz for part in parts]),
        derivative_constant=derivative_constant if one_exponent else None,
        inferred=any(part.inferred for part in parts),
    )


def _total(constants: Sequence[Floats | None]) -> Floats | None:
    known = [constant for constant in constants if constant is not None]
    return sum(known, 0.0) if len(known) == len(constants) else None
