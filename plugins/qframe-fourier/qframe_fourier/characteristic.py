"""The law that a characteristic function describes."""

import functools
from collections.abc import Callable, Iterable
from typing import SupportsFloat, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

import qframe as qf
from qframe_fourier.cumulant import FAR, Complex, Cumulant
from qframe_fourier.laws import Tabulated
from qframe_fourier.moment_table import MomentTable

# A smaller value may have lost digits to underflow inside the user's formula.
_LEAST_MOMENT = 1e-250
# How far rounding may take `characteristic(0)` from 1.
_ROUNDING_AT_ZERO = 1e-12


@attrs.frozen
class _LogCharacteristic(Cumulant):
    law: "FourierLaw"

    def __call__(self, s: Complex) -> Complex:
        values = np.asarray(self.law.characteristic(-1j * s.ravel()), complex).reshape(s.shape)
        # On the real axis of s a value that underflows is as useless as one that overflows.
        return np.where((s.imag == 0) & ~(values.real > _LEAST_MOMENT), np.nan, np.log(values))

    @property
    def strip(self) -> tuple[float, float]:
        return max(self.law.strip[0], -FAR), min(self.law.strip[1], FAR)

    @property
    def drift(self) -> float | None:
        return None if self.law.drift is None else float(self.law.drift)


def _as_strip(strip: Iterable[SupportsFloat]) -> tuple[float, float]:
    try:
        low, high = map(float, strip)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < 0 < high:
        raise qf.InputError(
            f"FourierLaw: strip must be two numbers, one on each side of 0, got {strip!r}."
        )
    return low, high


@final
@attrs.frozen(eq=False)
class FourierLaw(Tabulated):
    """The law of `Y`, or of `exp(Y)`, from `characteristic(u) = E[exp(i u Y)]`.

    `Y` needs a bounded density, and tails that fall at least exponentially. The function must
    not rise again once it has died out, as that of a law close to a lattice does. The density is
    tabulated once, on first use.

    Attributes:
        characteristic: Takes and returns an array of complex numbers.
        strip: The ends of the interval of real `s` on which `E[exp(s Y)]` is finite. Either may be
            infinite. The function is called with `-Im u` in it.
        log: Whether `Y` is the logarithm of the variable, as for a price.
        drift: The limit of `arg characteristic(u) / u` for large real `u`. Giving it declares that
            the formula holds for all `u` off the imaginary axis, and lets a function that decays
            slowly be inverted.
    """

    characteristic: Callable[[Complex], ArrayLike]
    strip: tuple[float, float] = attrs.field(converter=_as_strip)
    log: bool = attrs.field(default=False, kw_only=True)
    drift: qf.Real | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        try:
            at_zero = np.asarray(self.characteristic(np.zeros(2, complex)), complex)
        except TypeError as error:
            raise qf.InputError(
                f"FourierLaw: characteristic must take an array of complex numbers ({error})."
            ) from error
        if at_zero.shape != (2,) or not np.all(np.abs(at_zero - 1) < _ROUNDING_AT_ZERO):
            raise qf.InputError(
                f"FourierLaw: characteristic must map [0, 0] to [1, 1], got {at_zero}."
            )

    @functools.cached_property
    def table(self) -> MomentTable:
        try:
            return MomentTable(_LogCharacteristic(self), self.log)
        except qf.InputError as error:
            raise qf.InputError(
                f"FourierLaw: characteristic cannot be inverted accurately: {error}. Check strip, "
                "centre the variable near 0, and give drift if the function decays slowly."
            ) from None

    @property
    def factor(self) -> float | None:
        return 1.0 if self.log else None
