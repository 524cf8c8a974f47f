"""Derivatives in today's price, from polynomials through the values at probes around the spot.

A barrier or an exercise boundary may lie just beside the spot. So there are three fits: across the
spot, to its left alone, and to its right alone. The last Chebyshev terms of each show its error,
which is large for one that spans a kink.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qframe.core.types import EPS, Array, Index
from qframe.engines.scheme import PROBES

ACROSS, LEFT, RIGHT = range(3)
# Heuristic, checked by the battery: a fit's error is below this many times each of its last terms.
_SAFETY = 2.0
# A value at a probe is off by this share of the values' size, or of the price times their slope.
_ROUNDING = 8 * EPS
# A side starts at least this share of the probe from the spot, so that a jump there shows as one.
BESIDE = 1e-9


class Fits(NamedTuple):
    """The three fits, on the first axis.

    Attributes:
        values: Each in the shape of a `Neighbourhood`'s.
        rounding: Each of the shape `(trades, 3)`.
        misfit: The size of the last terms of each, by trade.
    """

    values: Array
    rounding: Array
    misfit: Array

    @property
    def errors(self) -> Array:
        return np.asarray(np.sqrt((self.values[:, 1:] ** 2).sum(axis=1)) + self.rounding)

    def chosen(self, fits: Index) -> tuple[Array, Array]:
        """The values and the rounding of one fit for each trade."""
        trades = np.arange(len(fits))
        return self.values[fits, :, trades].swapaxes(0, 1), self.rounding[fits, trades]


class Window:
    """Has `points` Chebyshev probes on each side, from `near` to `far`, in units of the probe.

    Attributes:
        more: The probes to add to the `PROBES`.
        sides: The numbers of the probes on the left and on the right, from the nearest.
    """

    def __init__(self, near: float, far: float, points: int, degree_across: int) -> None:
        right = near + (far - near) * (1 - np.cos(np.linspace(0, np.pi, points))) / 2
        offsets = np.concatenate([PROBES[:, 0], -right, right])
        self.more = tuple(offsets[len(PROBES) :].tolist())
        self.sides = len(PROBES) + np.arange(2 * points).reshape(2, points)
        # Weights on the probes: of each fit's derivatives at the spot and further off, and of its
        # last two coefficients. Then the derivatives at the spot of those two terms.
        self._slopes = np.zeros((3, 3, 3, len(offsets)))
        self._last, self._of_last = np.zeros((3, 2, len(offsets))), np.zeros((3, 2, 3))
        for fit, used in enumerate([self.sides.ravel(), *self.sides]):
            degree, at = degree_across if fit == ACROSS else points - 1, offsets[used]
            middle, half = (at.max() + at.min()) / 2, np.ptp(at) / 2
            to_terms = np.linalg.pinv(chebyshev.chebvander((at - middle) / half, degree))
            places = np.array([0.0, -far, far] if fit == ACROSS else [0.0, middle, 2 * middle])
            places[1:] *= 0.5 if fit == ACROSS else 0.4
            for order in range(3):
                terms = chebyshev.chebder(np.eye(degree + 1), order) / half**order
                slopes = chebyshev.chebval((places - middle) / half, terms).T
                self._slopes[fit, :, order][:, used] = slopes @ to_terms
                # Across the spot, a term of the wrong parity stands for the next one.
                self._of_last[fit, :, order] = np.abs(slopes[0, -2:]).max()
            self._last[fit][:, used] = to_terms[-2:]

    def fits(self, values: Array, prices: Array) -> Fits:
        """From `values` of the shape `(rows, probes, trades)`, at these `prices`.

        A deviation may vanish at one price by chance, so those further off count too.
        """
        prices = prices + np.zeros(values.shape[-1])
        moves, best = prices - prices[0], values[0] - values[0, 0]
        at_spot = self._slopes[:, 0] @ best
        at_spot[:, 0] += values[0, 0]
        last = self._last @ best
        truncation = _SAFETY * self._of_last[..., None] * last[:, :, None]
        deviations = self._slopes[:, :, None] @ values[1:]
        rows = np.concatenate(
            [at_spot[:, None], truncation, deviations.reshape(3, -1, *at_spot.shape[1:])], axis=1
        )

        # The chain rule from the probes' offsets to the price.
        _, speed, bend = (self._slopes[:, 0] @ moves).swapaxes(0, 1)[:, :, None]
        rows[:, :, 1] /= speed
        rows[:, :, 2] = (rows[:, :, 2] - rows[:, :, 1] * bend) / speed**2
        size = np.abs(values[0]).max(axis=0) + np.abs(prices[0] * rows[ACROSS, 0, 1])
        gains = np.abs(self._slopes[:, 0]).sum(axis=-1)[:, None]
        rounding = _ROUNDING * size[:, None] * gains / speed.swapaxes(1, 2) ** np.arange(3)
        return Fits(rows.swapaxes(2, 3), rounding, np.abs(last).sum(axis=1))


# On a product's own dates the value is smooth on the scale of the first step's deviation, of which
# the probe is half.
ON_DATES = Window(BESIDE, 0.3, points=7, degree_across=8)
