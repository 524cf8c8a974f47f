"""The abstract numerical scheme: a mesh on each date, and the rollback from one to another."""

from abc import ABC, abstractmethod

import attrs
import numpy as np
from scipy.special import ndtr

from qframe.core.types import Array, Floats
from qframe.engines.drops import Displacement, displacement, drops_on
from qframe.engines.dynamics import (
    at_times,
    is_certain,
    law_at,
    quantiles,
    spot_of,
    without_rounding,
)
from qframe.engines.induction import Induction
from qframe.engines.mesh import Mesh

# Two meshes may agree by chance at one price. So they are compared at the spot and on either side.
PROBES = np.array([[0.0], [-1.0], [1.0]])
# A step counts as having at least this share of the deviation so far, which bounds a mesh's size.
LEAST_DEVIATION = 2.0**-10


@attrs.frozen
class Resolution:
    """How fine the meshes are.

    Attributes:
        nodes: In each cell.
        width: Of a cell, in deviations of one step's move.
        reach: How far a mesh goes, as a normal score of the price's law.
        precision: The share of a cell to which an exercise boundary is located.
        probe: How far the `PROBES` are from the spot, in deviations of the price at maturity.
        more: Further probes, for derivatives, as shares of `probe` from -1 to 1.
    """

    nodes: int
    width: float
    reach: float
    precision: float
    probe: float
    more: tuple[float, ...] = ()

    @property
    def offsets(self) -> Array:
        """Those of all the probes from the spot, as a column."""
        return np.asarray(np.append(PROBES, self.more)[:, None] * self.probe)


class Scheme(ABC):
    """Serves an induction whose dates increase from today, as `schedule.on_dates` writes it.

    Attributes:
        times: A row for each date.
        drops: The cash dividends, as `drops_on` gives them.
        certain: The price on each of the first dates, for as long as a vol curve stays at 0.
        absorbs: They may take the price to 0.
        kinked: The value of going on may have kinks, at edges of the cells.
        probes: Today's prices, at which the value is wanted. The first is the spot.
        tilt: How much further the meshes reach upwards, since a value that grows like the price
            has its weight there.
    """

    probes: Array
    tilt: float = 0.0
    absorbs: bool = False
    kinked: bool = False

    def __init__(self, induction: Induction, resolution: Resolution) -> None:
        self.model, self.resolution = induction.model, resolution
        self.times = np.atleast_2d(induction.dates).T
        self.discounts = at_times(self.model, self.model.discount, self.times)
        self._step_discounts = self.discounts[1:] / self.discounts[:-1]
        self.drops = drops_on(self.model, self.times)
        assert induction.rule is not None
        self.spot = spot_of(self.model, induction.rule.breaks(0))
        self.certain: dict[int, Array] = {}
        if len(self.model.changes(float(self.times[-1].max()))):
            for date, time in enumerate(self.times[1:], 1):
                if date + 1 in self.drops or not is_certain(self.model, time).all():
                    break
                median = quantiles(law_at(self.model, time), np.zeros((1, 1)))
                exact = [*induction.rule.breaks(date), self.spot]
                self.certain[date] = without_rounding(median, exact)

    @abstractmethod
    def mesh(self, date: int) -> Mesh:
        """The cells of a date after today."""

    @abstractmethod
    def roll_back(self, date: int, values: Array) -> Array:
        """The discounted expectation of `values`, at the nodes of the date before.

        From date 1 it is at the `probes`, as if they were the nodes of one cell.
        """

    def discount(self, date: int) -> Array:
        """From `date` to the one before."""
        return np.asarray(self._step_discounts[date - 1])

    def step_deviations(self, shares: Array) -> Array:
        """That of the step to each date, which its cells must resolve, given the variance so far.

        Both are shares of the whole. A drop takes no time, and counts as its shorter neighbour.
        """
        least = LEAST_DEVIATION**2 * np.maximum(shares, LEAST_DEVIATION**2)
        steps = np.sqrt(np.maximum(shares - np.append(0.0, shares[:-1]), least))
        steps[0] = 1.0
        for date in self.drops:
            steps[date] = min(steps[date - 1], steps[date + 1])
        return np.asarray(steps)

    def cone(
        self, means: Array, deviation: Array, shares: Array, log: bool
    ) -> tuple[Array, Array, Displacement | None]:
        """For normal moves, how far each date's mesh reaches, and how cash dividends move it.

        Args:
            means: Of the coordinate on each date.
            deviation: Of the coordinate at maturity. The lower and upper ends are in this unit.
            shares: Of the variance, by each date.
        """
        reach = self.resolution.reach
        half = reach * np.sqrt(shares) + self.resolution.probe
        bottom, top = -half, half + self.tilt * shares
        if not self.drops:
            return bottom, top, None
        low, high = (means + np.outer(end, deviation) for end in (bottom, top))
        return bottom, top, displacement(self.drops, low, high, log, reach)

    @property
    def tails(self) -> Array:
        """The probabilities that the price lies below a date's mesh, and above it, as a column."""
        reach = self.resolution.reach
        return np.asarray(ndtr([[-reach], [-reach - self.tilt]]))

    def around_spot(self, deviation: Floats, log: bool) -> Array:
        """The `probes`, given the deviation of the coordinate at maturity."""
        moves = self.resolution.offsets * deviation
        return np.asarray(self.spot * np.exp(moves) if log else self.spot + moves)
