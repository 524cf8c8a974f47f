"""The laws that an option chain implies."""

import warnings
from typing import final

import attrs
import numpy as np

import qframe as qf
from qframe_market.chain import DAYS_A_YEAR, Expiry, Quotes, read_chain, screened
from qframe_market.fit import fitted
from qframe_market.sources import Source, as_source, table_of, warn


@final
@attrs.frozen(eq=False)
class Smile(qf.Model):
    """For each quoted expiry, a smooth law that prices the quotes between bid and ask.

    Its mean is the forward from put-call parity. Quotes that are crossed or allow an arbitrage are
    left out, and reported by a `QFrameWarning` and in `notes`. There are no Greeks.

    Attributes:
        chain: European options, with the columns `days`, `strike`, `call_bid`, `call_ask`,
            `put_bid` and `put_ask`: a file, a frame, or anything else that `qframe.read_table`
            takes or returns. A year has 365 days.
        rate: The continuous risk-free rate: a number or a `Curve`.
    """

    chain: Source = attrs.field(converter=as_source)
    rate: qf.Rate = attrs.field(default=0.0, converter=qf.curve_like)
    _name: str = attrs.field(init=False, repr=False)
    _quotes: dict[float, Quotes] = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        table = table_of(self.chain)
        object.__setattr__(self, "_name", table.name)
        object.__setattr__(self, "_quotes", read_chain(table))
        warn(self.notes())

    def _expiry(self, days: float, rate: float) -> Expiry:
        return screened(self._name, days, self._quotes[days], rate)

    def _zero_rate(self, days: float) -> qf.Real:
        if not isinstance(self.rate, qf.Curve):
            return self.rate
        years = days / DAYS_A_YEAR
        return qf.integrated_rate(self.rate, 0.0, years) / years

    def law(self, maturity: qf.Real) -> qf.Univariate:
        """The law at the quoted expiry that is within half a day of `maturity`."""
        wanted = float(maturity) * DAYS_A_YEAR
        days = min(self._quotes, key=lambda expiry_days: abs(expiry_days - wanted))
        if not abs(days - wanted) <= 0.5 + 1e-9:
            quoted = ", ".join(
                f"{expiry_days:g} days ({expiry_days / DAYS_A_YEAR:.6g})"
                for expiry_days in self._quotes
            )
            raise qf.InputError(
                f"Smile: {self._name} has no expiry within half a day of the maturity "
                f"{maturity:.6g} ({wanted:.4g} days). It quotes {quoted}."
            )
        expiry = self._expiry(days, float(self._zero_rate(days)))
        law, missed = fitted(expiry)
        if len(missed):
            message = f"{expiry.label}: the smooth law is outside the bid and ask of {missed}."
            warnings.warn(message, qf.QFrameWarning, stacklevel=2)
        return law

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-qf.integrated_rate(self.rate, 0.0, maturity))

    def parameter(self, name: str) -> None:
        """None: the quotes fix the prices, and do not say how they would move."""

    def notes(self) -> list[str]:
        expiries = (
            self._expiry(days, rate)
            for days in self._quotes
            for rate in np.unique(self._zero_rate(days)).tolist()
        )
        return list(dict.fromkeys(note for expiry in expiries for note in expiry.notes))
