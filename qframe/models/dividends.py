"""Dividends in cash."""

from typing import final

import attrs
import numpy as np

from qframe.core.dates import SAME_DATE, check_order
from qframe.core.fields import refusal
from qframe.core.types import Array, Floats, Mask


@final
@attrs.frozen(eq=False)
class CashDividends:
    """The price drops by each amount at its time, and stays at 0 if it gets there.

    Attributes:
        times: In order, on the last axis. Exercise and observation then come before the drop.
        amounts: One for each time.
    """

    times: Array
    amounts: Array

    def due(self, start: Floats, end: Floats) -> Mask:
        """Which dividends change the price between those of two dates."""
        # A dividend on a date, up to rounding, comes after what happens then.
        first, last = (np.asarray(time)[..., None] * (1 - SAME_DATE) for time in (start, end))
        return np.asarray((self.times >= first) & (self.times < last) & (self.amounts > 0))


def check_dividends(model: object, times: Array | None, amounts: Array | None) -> None:
    """Refuse a schedule that is incomplete, out of order or negative, and name the dividend."""
    counts = [0 if given is None else given.shape[-1] for given in (times, amounts)]
    if counts[0] != counts[1]:
        raise refusal(
            model, f"dividend_times has {counts[0]} values but dividend_amounts has {counts[1]}."
        )
    if times is None or amounts is None:
        return
    check_order(model, "dividend_times", times, repeats=True, item="dividend")
    if len(wrong := np.argwhere(amounts < 0)):
        raise refusal(
            model,
            f"dividend_amounts must not be negative, but dividend {wrong[0][-1] + 1} is "
            f"{amounts[tuple(wrong[0])]:g}.",
        )
