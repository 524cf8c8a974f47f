"""A Hölder payoff."""

import attrs
import numpy as np

import qframe as qf


@attrs.frozen(eq=False)
class PowerPut(qf.HolderPayoff):
    """`max(strike - x, 0) ** power`, whose expectation is a lower partial moment."""

    strike: qf.Real
    power: qf.Positive = 1.5

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if np.any((self.power <= 1) | (self.power > 2)):
            raise qf.InputError(f"PowerPut: power must be above 1 and at most 2, got {self.power}.")

    def __call__(self, x: qf.Array) -> qf.Array:
        return np.asarray(np.maximum(self.strike - x, 0.0) ** self.power)

    @property
    def breaks(self) -> tuple[float, ...]:
        return (self.strike,)

    @property
    def holder_exponent(self) -> float:
        return float(self.power - 1)

    @property
    def derivative_constant(self) -> float:
        return float(self.power)
