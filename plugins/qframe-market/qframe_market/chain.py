"""Keeps, of each expiry of an option chain, the quotes that some law could give."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

import qframe as qf
from qframe_market.sources import first_few

DAYS_A_YEAR = 365
# Prices are met to within this part of the forward, whatever their spread.
RESOLUTION = 1e-6
# How many strikes nearest the money have the first say on the forward.
_NEAR_THE_MONEY = 7
# A mass this many times beyond the last strike stands for the whole right tail.
_FAR_TAIL = 1e3
# Rounds of reweighting in the search for the quotes that allow an arbitrage.
_REWEIGHTINGS = 3


@attrs.frozen(eq=False)
class Quotes:
    """Bids and asks of calls (`sign` 1) and puts (`sign` -1). One `row` has one strike."""

    row: NDArray[np.intp]
    sign: qf.Array
    strike: qf.Array
    bid: qf.Array
    ask: qf.Array

    def __getitem__(self, chosen: NDArray[np.intp | np.bool_]) -> "Quotes":
        return Quotes(*(column[chosen] for column in attrs.astuple(self, recurse=False)))

    def __len__(self) -> int:
        return len(self.row)

    def __str__(self) -> str:
        kinds = np.where(self.sign > 0, "call", "put")
        return first_few([f"the {k:g} {kind}" for k, kind in zip(self.strike, kinds, strict=True)])


@attrs.frozen(eq=False)
class Expiry:
    """One expiry's forward, a sound quote for each strike that has one, and what was wrong.

    Prices are undiscounted. `forward` is NaN if the expiry cannot be used, and a note says why.
    """

    label: str
    forward: float
    quotes: Quotes
    notes: tuple[str, ...]


@functools.lru_cache(maxsize=256)
def screened(name: str, days: float, given: Quotes, rate: float) -> Expiry:
    """Find the forward, and drop the quotes that are crossed or allow an arbitrage."""
    label, growth = f"{name}, {days:g} days", np.exp(rate * days / DAYS_A_YEAR)
    quotes = attrs.evolve(given, bid=given.bid * growth, ask=given.ask * growth)
    crossed, quotes = quotes[quotes.bid > quotes.ask], quotes[quotes.bid <= quotes.ask]
    calls, puts = quotes[quotes.sign > 0], quotes[quotes.sign < 0]
    _, at_call, at_put = np.intersect1d(calls.row, puts.row, return_indices=True)
    forward, unpaired = _parity(calls[at_call], puts[at_put])
    # Out of the money, or else the other side of that strike, turned into it by parity.
    inside = quotes.sign != np.where(quotes.strike < forward, -1, 1)
    quotes = quotes[~inside | ~np.isin(quotes.row, quotes.row[~inside])]
    quotes = quotes[np.argsort(quotes.strike, kind="stable")]
    unsound = _arbitrageable(quotes, forward) if forward > 0 else np.zeros(len(quotes), bool)

    def notes() -> Iterator[str]:
        if len(crossed):
            yield f"crossed quotes are left out: {crossed}."
        if not forward > 0:
            yield "no strike has bids for both a call and a put that give a positive forward."
        if len(unpaired):
            yield (
                f"put-call parity with the forward {forward:.6g} fails at "
                f"{first_few([f'{strike:g}' for strike in unpaired])}, where only the quote out "
                "of the money is used. Check rate, and that the options are European."
            )
        if unsound.any():
            yield f"quotes that allow an arbitrage are left out: {quotes[unsound]}."

    return Expiry(label, forward, quotes[~unsound], tuple(f"{label}: {note}" for note in notes()))


def _parity(calls: Quotes, puts: Quotes) -> tuple[float, qf.Array]:
    """The forward, and the strikes whose call and put rule it out.

    Each strike confines it to an interval. Of the points in the most intervals near the money, and
    then in the most of all, this is the nearest to the median of the middles near the money.
    """
    low, high = calls.strike + calls.bid - puts.ask, calls.strike + calls.ask - puts.bid
    middle, live = (low + high) / 2, (calls.bid > 0) & (puts.bid > 0)
    if not live.any():
        return np.nan, np.empty(0)
    nearest = np.argsort(np.abs(middle - calls.strike)[live])[:_NEAR_THE_MONEY]
    guess = np.median(middle[live][nearest])
    points = np.r_[guess, low, high]
    points = points[np.argsort(np.abs(points - guess), kind="stable"), None]
    holds = (points >= low - RESOLUTION * guess) & (points <= high + RESOLUTION * guess)
    best = np.argmax(len(low) * holds[:, live][:, nearest].sum(axis=1) + holds.sum(axis=1))
    return float(points[best, 0]), calls.strike[~holds[best]]


def _arbitrageable(quotes: Quotes, forward: float) -> NDArray[np.bool_]:
    """Flag the quotes missed by the law of mean `forward` that misses least, over all laws.

    Prices at the strikes depend only on masses at 0, at the strikes and far beyond, so this is a
    linear program. It finds every breach of the bounds, of monotony and of convexity.
    """
    count, strike = len(quotes), quotes.strike / forward
    atoms = np.r_[0.0, np.unique(strike), _FAR_TAIL * max(strike.max(), 1.0)]
    payoffs = np.maximum(quotes.sign[:, None] * (atoms - strike[:, None]), 0.0)
    limits: dict[str, Any] = {
        "A_ub": np.block([[payoffs, -np.eye(count)], [-payoffs, -np.eye(count)]]),
        "b_ub": np.r_[quotes.ask, -quotes.bid] / forward,
        "A_eq": np.c_[np.vstack([np.ones_like(atoms), atoms]), np.zeros((2, count))],
        "b_eq": np.ones(2),
    }
    spread, miss = np.median(quotes.ask - quotes.bid) / forward + RESOLUTION, np.zeros(count)
    # Making a large miss cheaper in the next round gathers the blame on the fewest quotes.
    for _ in range(_REWEIGHTINGS):
        solution = linprog(np.r_[np.zeros(len(atoms)), spread / (spread + miss)], **limits)
        if solution.x is None:
            raise qf.QFrameError(f"The search of a chain for arbitrage failed: {solution.message}")
        if (miss := solution.x[len(atoms) :]).max() <= RESOLUTION:
            break
    return miss > RESOLUTION
