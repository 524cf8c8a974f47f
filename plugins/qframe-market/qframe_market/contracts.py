"""Reads the root, the expiry, the side and the strike out of a contract's symbol."""

import re
from typing import NamedTuple

# The OCC's symbol, as in `SPXW  270319P03800000`, with or without its padding and a vendor's
# prefix. Its eight digits count thousandths. Brokers write the strike itself: `.SPY270319P452.5`.
_OCC = re.compile(
    r"(?:O:|[.+-])?([A-Z][A-Z0-9./]{0,5}?)[ _]*(\d\d)(\d\d)(\d\d) ?([CP]) ?(\d{8}|\d+(?:\.\d+)?)"
)
# Cboe's older quote tables, as in `27 Mar 3800.00 (SPX2719O3800-E)`: the year, the day, a letter
# for the month (A to L for calls, M to X for puts), the strike, and an exchange.
_CBOE = re.compile(r".*\(([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(-\w+)?\)")


class Contract(NamedTuple):
    """`expiry` is written year-month-day. `sign` is 1 for a call and -1 for a put."""

    root: str
    expiry: str
    sign: float
    strike: float


def contract_of(symbol: str) -> Contract | None:
    symbol = " ".join(symbol.upper().split())
    if match := _OCC.fullmatch(symbol):
        root, year, month, day, side, digits = match.groups()
        strike = int(digits) / 1000 if len(digits) == 8 and digits.isdigit() else float(digits)
        return Contract(root, f"20{year}-{month}-{day}", 1.0 if side == "C" else -1.0, strike)
    if match := _CBOE.fullmatch(symbol):
        root, year, day, letter, digits, exchange = match.groups("")
        is_put, months = divmod(ord(letter) - ord("A"), 12)
        expiry = f"20{year}-{months + 1:02}-{day}"
        return Contract(root + exchange, expiry, -1.0 if is_put else 1.0, float(digits))
    return None
