"""The law that a characteristic function describes."""

import functools
from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np

import qframe as qf
from qframe_fourier._cumulant import FAR, Complex, Cumulant
from qframe_fourier._laws import Tabulated
from qframe_fourier._table import Table


@attrs.frozen
class _Given(Cumulant):
    law: "FourierLaw"

    def __call__(self, s: Complex) -> Complex:
        values = np.asarray(self.law.characteristic(-1j * s.ravel()), complex).reshape(s.shape)
        # On the real axis of s a value that underflows is as useless as one that overflows.
        return np.where((s.imag == 0) & ~(values.real > 1e-250), np.nan, np.log(values))

    @property
    def ends(self) -> tuple[float, float]:
        return max(self.law.strip[0], -FAR), min(self.law.strip[1], FAR)

    @property
    def slope(self) -> float | None:
        return self.law.drift


def _as_strip(strip: Any) -> tuple[float, float]:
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

    characteristic: Callable[[Any], Any]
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
        if at_zero.shape != (2,) or not np.all(np.abs(at_zero - 1) < 1e-12):
            raise qf.InputError(
                f"FourierLaw: characteristic must map [0, 0] to [1, 1], got {at_zero}."
            )

    @functools.cached_property
    def _table(self) -> Table:
        try:
            return Table(_Given(self), self.log)
        except qf.InputError as error:
            raise qf.InputError(
                f"FourierLaw: characteristic cannot be inverted accurately: {error}. Check strip, "
                "centre the variable near 0, and give drift if the function decays slowly."
            ) from None

    @property
    def _factor(self) -> float | None:
        return 1.0 if self.log else None
