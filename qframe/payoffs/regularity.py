"""What is known of a payoff's shape, and the order of convergence that follows."""

import math
from typing import final

import attrs

from qframe.core.types import Real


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
        lipschitz: A constant `L` with `|f(x) - f(y)| <= L |x - y|` everywhere.
        derivative_constant: A constant `C` with `|f'(x) - f'(y)| <= C |x - y|**α` everywhere,
            where `α = min(smoothness, 2) - 1`.
    """

    piecewise_affine: bool = False
    continuous: bool = False
    convex: bool = False
    concave: bool = False
    smoothness: float = attrs.field(
        default=attrs.Factory(lambda s: math.inf if s.piecewise_affine else 0.0, takes_self=True)
    )
    slopes: tuple[Real, Real] | None = None
    lipschitz: Real | None = None
    derivative_constant: Real | None = None

    @property
    def order(self) -> float | None:
        """The order in `1 / N` that the paper proves for the cubature; `None` if it proves none."""
        if self.smoothness < 1:
            return None
        if self.convex or self.concave:
            return 2.0
        return min(self.smoothness, 2.0) if self.continuous else 1.0
