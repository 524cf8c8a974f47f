"""Schedules, in years from today: when two dates are the same, and whether they are in order."""

import numpy as np

from qframe.core.fields import refusal
from qframe.core.types import Array

# Dates within this share of the maturity are the same date, as a day count rounds them.
SAME_DATE = 1e-9


def check_order(
    owner: object, name: str, dates: Array, *, repeats: bool = False, item: str = ""
) -> None:
    """Refuse `dates` that do not increase along their last axis.

    Args:
        owner: The object that holds them.
        name: Its field.
        dates: One schedule, or one for each trade.
        repeats: Whether a date may equal the one before it.
        item: What a date stands for, such as "pillar", if the message should give its number.
    """
    earlier, later = dates[..., :-1], dates[..., 1:]
    if (wrong := later < earlier if repeats else later <= earlier).any():
        place = tuple(np.argwhere(wrong)[0])
        which = f"{item} {place[-1] + 2} at " if item else ""
        wanted = "be in order" if repeats else "increase"
        raise refusal(
            owner, f"{name} must {wanted}, but {which}{later[place]:g} follows {earlier[place]:g}."
        )
