"""The default engine for several assets: ever finer lattices, until the error is within `tol`."""

import math
from typing import final

import attrs
import numpy as np
from scipy import special

from qframe.core.annotations import field_types
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.core.fields import refusal
from qframe.core.types import EPS, Array, Positive, optional_array_like
from qframe.distributions.lognormal import check_deviation
from qframe.engines.induction import Engine, Induction, overflow
from qframe.engines.rule import Rule
from qframe.engines.schedule import on_dates
from qframe.engines.several_assets.joint_path import JointPath, joint_path, refuse_any_instant
from qframe.engines.several_assets.lattice_pass import Pass, one_pass
from qframe.models.base import Model
from qframe.payoffs.base import RESOLUTION, Payoff

# Without a tolerance, the aim is an error below this share of the mean size of what is paid at
# maturity, or of the price, with up to two factors and with more.
AIM_ON_A_PLANE, AIM_IN_SPACE = 1e-4, 1e-3
# A digital converges slowly. If no lattice meets that aim, a result within this many times it is
# returned, with its own error figure.
_AIM_SLACK = 100
# A lattice has up to this many points, which take 64 MB. A pass has up to the second number on all
# its dates, and the last few passes take some 20 seconds.
MAX_POINTS, MAX_POINTS_A_PASS = 2**23, 2e8
# Each level has this many times the points of the one before.
_GROWTH = 2.25
# The first level has at least this many points, and this many along an axis to each deviation of
# the shortest step.
_LEAST_POINTS, _POINTS_A_DEVIATION = 4096, 1.2
# A step may be too short for that, or flat in one direction. With two or three factors, if it would
# take over twice the size given here, the first level has that size. The value is then in effect
# interpolated over the step.
_UNRESOLVED_SIZES = {2: 200, 3: 40}
# Such a step keeps every frequency. The points times the size, summed over them, stay below this.
_MOST_UNRESOLVED_WORK = 1e10
# The first level covers this many deviations, and each one adds the second figure. That divides
# what the tails leave out by 3 or more, so it shows in the change between levels.
_REACH, _MORE_REACH = 5.5, 0.2
# Heuristic, checked by the battery: the error is below the sum of these multiples of a pass's
# aliasing and of its change from the pass before.
_ALIASING_SAFETY, _CHANGE_SAFETY = 2.0, 1.5


@final
@attrs.frozen(eq=False)
class Lattice(Engine):
    """Backward induction on dates, for several assets with normal increments."""

    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)

    def solve(self, induction: Induction) -> Estimate:
        refuse_any_instant(induction)
        discrete = on_dates(induction)
        # A normal move needs no stop where the model changes, so only the contract's dates count.
        own = np.abs(np.subtract.outer(np.append(0.0, induction.dates), discrete.dates))
        stops = np.unique(own.argmin(axis=1))
        path = joint_path(induction.model, discrete.dates[stops])
        check_deviation(_tilt(path))
        if path.dimension == 1:
            # Errors at a kink cancel only on a lattice that can be turned, so it gets an idle axis.
            path = path._replace(
                loadings=path.loadings * [1.0, 0.0], covariances=path.covariances * np.eye(2)
            )
        if not path.covariances.any():
            value = one_pass(discrete, stops, path, 2, _REACH, 0).value
            return Estimate(value, 0.0, "exact", len(stops), "certain_path")

        assert induction.rule is not None
        resolution, dates = _resolution_of(induction.rule), len(stops) - 1
        aim = AIM_ON_A_PLANE if path.dimension <= 2 else AIM_IN_SPACE
        levels, resolved = _levels(path, discrete.regimes, resolution)
        if len(levels) < (2 if resolved else 3):
            raise _too_large(induction.model, discrete.dates[stops], path)
        last = one_pass(discrete, stops, path, *levels[0], 0)
        evaluations, change = dates * levels[0][0] ** path.dimension, math.inf
        missed = []
        for seed, (size, reach) in enumerate(levels[1:], 1):
            before, last = last, one_pass(discrete, stops, path, size, reach, seed)
            evaluations += dates * size**path.dimension
            if not math.isfinite(last.value + last.aliasing):
                raise overflow()
            earlier, change = change, abs(last.value - before.value)
            # Each figure is usually some three times the error, but may be small by chance.
            error = _ALIASING_SAFETY * last.aliasing + _CHANGE_SAFETY * change
            if not resolved:  # Only changes show the error of a step shorter than a cell.
                error = max(error, _CHANGE_SAFETY * earlier)
            unseen = _unseen(path, last, reach)
            wanted = max(aim * last.scale, aim * abs(last.value), unseen)
            tol = wanted if self.tol is None else self.tol
            error = max(error + last.rounding, unseen, _on_all_dates(path, last.beyond))
            if error <= tol:
                return Estimate(last.value, error, "estimate", evaluations, "lattice")
            missed.append((error, last.value, wanted))
        # At a high vol the last pass is not the best: a wider lattice has more rounding. That
        # may swell its price, and so its aim, so the best pass is judged by its own.
        error, value, wanted = min(missed)
        near_enough = self.tol is None and bool(error <= _AIM_SLACK * wanted)
        return Estimate(value, error, "estimate", evaluations, "lattice", near_enough)


def _tilt(path: JointPath) -> float:
    """The deviations by which a price's own growth moves what matters in its tail outwards."""
    return path.log * float(np.linalg.norm(path.loadings, axis=1).max())


def _unseen(path: JointPath, last: Pass, reach: float) -> float:
    """About what a payoff that grows like the prices pays beyond the lattice.

    If nothing is paid on it, the spots set the size.
    """
    size = min(np.abs(path.spots).max(), last.largest or math.inf)
    tails = 2 * path.dimension * special.ndtr(_tilt(path) - reach)  # One beyond each face.
    return _on_all_dates(path, float(tails * max(size, last.scale)))


def _on_all_dates(path: JointPath, loss: float) -> float:
    """Heuristic: each date loses as much as maturity, and the losses add up as if independent."""
    return math.sqrt(len(path.discounts)) * loss


def _levels(
    path: JointPath, regimes: int, resolution: float
) -> tuple[list[tuple[int, float]], bool]:
    """The size and the reach of each pass within the limits, and whether they resolve each step."""
    dimension, later = path.dimension, path.covariances[1:]
    growth = _GROWTH ** (1 / dimension)
    most = min(MAX_POINTS, MAX_POINTS_A_PASS / len(later)) / regimes
    largest = most ** (1 / dimension)
    reach = _REACH + _tilt(path)

    steps = np.linalg.eigvalsh(np.diff(path.covariances, axis=0))[:, 0]
    totals = np.linalg.eigvalsh(later)[:, -1]
    shares = np.sqrt(np.maximum(steps[totals > 0] / totals[totals > 0], EPS))
    needed = 2 * reach * _POINTS_A_DEVIATION / shares
    size = max(needed.max(), _LEAST_POINTS ** (1 / dimension))
    start = _UNRESOLVED_SIZES.get(dimension, math.inf)
    if short := np.count_nonzero(needed > 2 * start):
        size, largest = (
            start,
            min(largest, (_MOST_UNRESOLVED_WORK / short) ** (1 / (dimension + 1))),
        )
    # Where a run may first stop, no cell has more probability than `resolution`, if limits allow.
    fine = 2 * (reach + _MORE_REACH) / math.sqrt(2 * math.pi) / resolution ** (1 / dimension)
    size = max(size, min(fine, largest / growth) / growth ** (2 if short else 1))

    levels = []
    while size <= largest:
        levels.append((2 * math.ceil(size / 2), reach))
        size, reach = size * growth, reach + _MORE_REACH
    return levels, not short


def _resolution_of(rule: Rule) -> float:
    """The least probability of a feature that must be seen, as for a `Payoff`."""
    fields = [getattr(rule, name, None) for name in field_types(type(rule))]
    unknown = [x.resolution for x in fields if isinstance(x, Payoff) and not x.verified]
    return min(unknown, default=1.0) if rule.verified else RESOLUTION


def _too_large(model: Model, dates: Array, path: JointPath) -> InputError:
    steps = np.diff(dates)
    return refusal(
        model,
        f"{path.dimension} factors on {len(steps)} dates, with a shortest step of "
        f"{steps.min():.3g} years, need lattices beyond the limit of {MAX_POINTS:,} points, or "
        f"{MAX_POINTS_A_PASS:,.0f} on all dates. Try fewer assets or dates, or dates further "
        "apart, with every vol above 0 between them. QuantizationTree takes up to 10 assets, "
        "without an error figure.",
    )
