"""The laws that an option chain implies, and how they move for the Greeks."""

import datetime as dt
import functools
import warnings
from typing import cast, final

import attrs
import numpy as np

import qframe as qf
from qframe_market.chain import DAYS_A_YEAR, Expiry, Quotes, screened
from qframe_market.expiries import Chain, read_chain
from qframe_market.fit import fitted
from qframe_market.sources import Source, as_source, date_in, table_of, warn
from qframe_market.sticky_strike import Kernels, moved_law
from qframe_market.vocabulary import CHAIN_HEADER

# Days are rounded to this many decimals, so that a trade and its aged copy share one fit.
_DECIMALS_OF_DAYS = 6


@final
@attrs.frozen(eq=False)
class Smile(qf.Model):
    """For each quoted expiry, a smooth law that prices the quotes between bid and ask.

    Its mean is the forward from put-call parity. Quotes that are crossed or allow an arbitrage are
    left out, and reported by a `QFrameWarning` and in `notes`.

    Greeks are sticky strike: delta, gamma, theta and rho hold each strike's implied vol fixed, and
    vega shifts them all in parallel. The present value of the dividends is held fixed, and so is
    the spot, but for delta and gamma. The parameter `vol_shift` is that shift.

    Attributes:
        chain: Bids and asks of European options, as a vendor exports them, or in the columns
            `days`, `strike`, `call_bid`, `call_ask`, `put_bid` and `put_ask`: a file, a frame, or
            anything else that `qframe.read_table` takes or returns. A year has 365 days.
        rate: The continuous risk-free rate: a number or a `Curve`.
        chain_date: The day of the quotes, if the chain does not give it, or gives several.
        chain_root: The contract root to use, such as `SPXW`, if the chain has several.
    """

    chain: Source = attrs.field(converter=as_source)
    rate: qf.Rate = attrs.field(default=0.0, converter=qf.curve_like)
    chain_date: str | dt.date | None = attrs.field(default=None, kw_only=True)
    chain_root: str = attrs.field(default="", kw_only=True)
    _chain: Chain = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        table, date = table_of(self.chain, CHAIN_HEADER), date_in(self.chain_date)
        if self.chain_date is not None and date is None:
            raise qf.InputError(
                f"Smile: chain_date must be a date, such as 2027-03-12, got {self.chain_date!r}."
            )
        chain = read_chain(table, self.chain_root, date, date_in(table.valuation_date))
        object.__setattr__(self, "_chain", chain)
        warn(self.notes())

    def _screened(self, days: float, quotes: Quotes) -> list[Expiry]:
        """One for each rate of a batch."""
        rate, years = self.rate, days / DAYS_A_YEAR
        if isinstance(rate, qf.Curve):
            rate = qf.integrated_rate(rate, 0.0, years) / (years or 1.0)
        return [screened(self._chain.name, days, quotes, r) for r in np.unique(rate).tolist()]

    def _expiry(self, maturity: float) -> Expiry:
        wanted, expiries = maturity * DAYS_A_YEAR, self._chain.expiries
        if not (quoted := [days for days in expiries if days is not None]):
            days, quotes = round(wanted, _DECIMALS_OF_DAYS), expiries[None]
        else:
            days = min(quoted, key=lambda expiry_days: abs(expiry_days - wanted))
            quotes = expiries[days]
        if not abs(days - wanted) <= 0.5 + 1e-9:
            listed = ", ".join(f"{each:g} days ({each / DAYS_A_YEAR:.6g})" for each in quoted)
            raise qf.InputError(
                f"Smile: {self._chain.name} has no expiry within half a day of the maturity "
                f"{maturity:.6g} ({wanted:.4g} days). It quotes {listed}."
            )
        if isinstance(quotes, str):
            raise qf.InputError(quotes)
        (expiry,) = self._screened(days, quotes)
        return expiry

    def kernels(self, maturity: float) -> Kernels:
        """The weights, means and log deviations of the log-normal laws that `law` mixes."""
        return fitted(self._expiry(maturity))[0]

    def law(self, maturity: qf.Real) -> qf.Univariate:
        """The law at the quoted expiry that is within half a day of `maturity`."""
        kernels, missed = fitted(expiry := self._expiry(float(maturity)))
        if None in self._chain.expiries:  # Only now is there a time at which to screen them.
            warn(expiry.notes)
        if len(missed):
            message = f"{expiry.label}: the smooth law is outside the bid and ask of {missed}."
            warnings.warn(message, qf.QFrameWarning, stacklevel=2)
        return kernels.law

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-qf.integrated_rate(self.rate, 0.0, maturity))

    @functools.cached_property
    def _spot(self) -> float | None:
        """The discounted forward of the first expiry that has one. Greeks use only its changes."""
        for days, quotes in self._chain.expiries.items():
            if isinstance(quotes, str):
                continue
            if (forward := self._screened(days or 0.0, quotes)[0].forward) > 0:
                return forward * float(np.ravel(self.discount((days or 0) / DAYS_A_YEAR))[0])
        return None

    def _unmoved(self) -> "MovedSmile":
        return MovedSmile(self, self._spot or 0.0, 0.0, self.rate)

    def parameter(self, name: str) -> qf.Real | None:
        if name == "rate":
            return qf.Model.parameter(self, name)
        return self._spot if name == "spot" else 0.0 if name == "vol_shift" else None

    def with_parameter(self, name: str, value: qf.Real) -> qf.Model:
        return self._unmoved().with_parameter(name, value)

    def aged(self, years: qf.Real) -> qf.Model:
        return self._unmoved().aged(years)

    def notes(self) -> list[str]:
        notes = list(self._chain.notes)
        for days, quotes in self._chain.expiries.items():
            if days is not None and not isinstance(quotes, str):
                notes += [note for each in self._screened(days, quotes) for note in each.notes]
        return list(dict.fromkeys(notes))


@final
@attrs.frozen(eq=False)
class MovedSmile(qf.Model):
    """A `smile` at another `spot` and `rate`, with `vol_shift` added to each implied vol.

    `elapsed` years have passed. Each discounted forward moves by as much as the spot.
    """

    smile: Smile
    spot: qf.Real
    vol_shift: qf.Real
    rate: qf.Rate
    elapsed: qf.Real = 0.0

    def law(self, maturity: qf.Real) -> qf.Univariate:
        left = float(maturity)
        if not left and self.elapsed:
            raise qf.InputError("Smile: a maturity of 0 does not tell how much time is left.")
        years = left + float(self.elapsed)
        kernels = self.smile.kernels(years)
        spot_change = self.spot - (self.smile.parameter("spot") or 0.0)
        growth = float(self.smile.discount(years) / self.discount(left))
        forward = kernels.forward * growth + float(spot_change / self.discount(left))
        stretch = np.sqrt(left / years) if left else 1.0
        shift = float(self.vol_shift) * np.sqrt(left)
        if (forward, stretch, shift) == (kernels.forward, 1, 0):
            return kernels.law
        if not forward > 0:
            raise qf.InputError(f"Smile: the spot {self.spot:g} leaves no positive forward.")
        return moved_law(kernels, forward, float(stretch), float(shift))

    def discount(self, maturity: qf.Real) -> qf.Real:
        return np.exp(-qf.integrated_rate(self.rate, 0.0, maturity))

    def aged(self, years: qf.Real) -> qf.Model:
        # The default ages a curve. It must not age the quotes, so it is handed the rate alone.
        rate = cast(qf.BlackScholes, qf.BlackScholes(1.0, 0.0, self.rate).aged(years)).rate
        return attrs.evolve(self, rate=rate, elapsed=self.elapsed + years)
