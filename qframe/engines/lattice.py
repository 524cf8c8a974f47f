"""The default engine for several assets: ever finer lattices, until the error is within `tol`."""

import math
from collections.abc import Iterator
from typing import final

import attrs
import numpy as np
from scipy import special

from qframe.core.annotations import field_types
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.core.fields import refusal
from qframe.core.types import Positive, optional_array_like
from qframe.engines.induction import Engine, Induction
from qframe.engines.joint_path import JointPath, joint_path, refuse_any_instant
from qframe.engines.lattice_pass import one_pass
from qframe.engines.rule import Rule
from qframe.engines.schedule import on_dates
from qframe.payoffs.base import RESOLUTION, Payoff

# Without a tolerance, the error must be below this share of the mean size of what is paid at
# maturity, or of the price, with up to two factors and with more.
AIM_ON_A_PLANE, AIM_IN_SPACE = 1e-4, 1e-3
# A lattice has up to this many points, which take 64 MB, and up to so many along one axis. A pass
# has up to the third number on all its dates, which take some 20 seconds.
MAX_POINTS, MAX_SIZE, MAX_POINTS_A_PASS = 2**23, 2**14, 4e8
# Each level has this many times the points of the one before.
_GROWTH = 2.25
# The first level has at least this many points, and this many along an axis to each deviation of
# the shortest step.
_LEAST_POINTS, _POINTS_A_DEVIATION = 4096, 1.2
# The first level covers this many deviations, and each one adds the second figure. That divides
# what the tails leave out by 3 or more, so it shows in the change between levels.
_REACH, _MORE_REACH = 5.5, 0.2


@final
@attrs.frozen(eq=False)
class Lattice(Engine):
    """Backward induction on dates, for several assets with normal increments."""

    tol: Positive | None = attrs.field(default=None, converter=optional_array_like)

    def solve(self, induction: Induction) -> Estimate:
        refuse_any_instant(induction)
        discrete = on_dates(induction)
        path = joint_path(induction.model, discrete.dates)
        if not path.covariances.any():
            value = one_pass(discrete, path, 2, _REACH, 0).value
            return Estimate(value, 0.0, "exact", len(discrete.dates), "certain_path")

        assert induction.rule is not None
        resolution, dates = _resolution_of(induction.rule), len(discrete.dates) - 1
        aim = AIM_ON_A_PLANE if path.dimension <= 2 else AIM_IN_SPACE
        levels = list(_levels(path, discrete.regimes))
        if len(levels) < 2:
            raise _too_large(discrete, path)
        last = one_pass(discrete, path, *levels[0], 0)
        evaluations = dates * levels[0][0] ** path.dimension
        for seed, (size, reach) in enumerate(levels[1:], 1):
            before, last = last, one_pass(discrete, path, size, reach, seed)
            evaluations += dates * size**path.dimension
            if not math.isfinite(last.value + last.aliasing):
                raise InputError("The value overflows. Check the model's vols and the maturity.")
            # Both figures are some three times the error. Either may be small by chance.
            error = max(last.aliasing, abs(last.value - before.value)) + last.rounding
            unseen = special.ndtr(-reach) * np.abs(path.spots).max()
            tol = (
                max(aim * last.scale, aim * abs(last.value), unseen)
                if self.tol is None
                else self.tol
            )
            error = max(error, unseen)
            # The probability of the heaviest cell: a feature that is rarer may lie between points.
            heaviest = (2 * reach / size / math.sqrt(2 * math.pi)) ** path.dimension
            if error <= tol and heaviest <= resolution:
                break
        return Estimate(last.value, error, "estimate", evaluations, "lattice", bool(error <= tol))


def _levels(path: JointPath, regimes: int) -> Iterator[tuple[int, float]]:
    """The size and the reach of each pass, as far as the limits allow."""
    dimension, later = path.dimension, path.covariances[1:]
    # A price's own growth moves what matters in its tail out by one more of its deviations.
    reach = _REACH + path.log * float(np.linalg.norm(path.loadings, axis=1).max())
    steps = np.linalg.eigvalsh(np.diff(path.covariances, axis=0))[:, 0]
    totals = np.linalg.eigvalsh(later)[:, -1]
    if (shortest := np.min(steps[totals > 0] / totals[totals > 0])) <= 0:
        return
    size = 2 * reach * _POINTS_A_DEVIATION / math.sqrt(shortest)
    size = max(size, _LEAST_POINTS ** (1 / max(dimension, 2)))
    most = min(MAX_POINTS, MAX_POINTS_A_PASS / len(later)) / regimes
    while size <= MAX_SIZE and (even := 2 * math.ceil(size / 2)) ** dimension <= most:
        yield even, reach
        size, reach = size * _GROWTH ** (1 / dimension), reach + _MORE_REACH


def _resolution_of(rule: Rule) -> float:
    """The least probability of a feature that must be seen, as for a `Payoff`."""
    fields = [getattr(rule, name, None) for name in field_types(type(rule))]
    unknown = [x.resolution for x in fields if isinstance(x, Payoff) and not x.verified]
    return min(unknown, default=1.0) if rule.verified else RESOLUTION


def _too_large(discrete: Induction, path: JointPath) -> InputError:
    steps = np.diff(discrete.dates)
    return refusal(
        discrete.model,
        f"{path.dimension} factors on {len(steps)} dates, of which two are {steps.min():.3g} years "
        f"apart, need lattices beyond the limit of {MAX_POINTS:,} points. Try fewer dates, or "
        "dates further apart, with every vol above 0 between them. QuantizationTree takes up to 10 "
        "assets, without an error figure.",
    )
