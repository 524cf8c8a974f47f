"""First guesses at an optimal grid."""

import functools

import numpy as np

from qframe.core.types import HUGE, Array
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_masses
from qframe.distributions.mixture import density
from qframe.quantizers.partition import optimal_centres


def _continuous_parts(law: Univariate) -> list[Univariate]:
    if law.components is not None:
        return [part for _, whole in law.components for part in _continuous_parts(whole)]
    return [] if law.atoms is not None else [law]


def _atoms(law: Univariate) -> list[Array]:
    if law.components is not None:
        return [values for _, part in law.components for values in _atoms(part)]
    return [] if law.atoms is None else [law.atoms[0]]


@functools.cache
def _scan(reach: float) -> Array:
    return np.asarray(np.sinh(np.linspace(-1, 1, 601) * np.arcsinh(reach / 3)) * 3)


@np.errstate(all="ignore")
def first_points(law: Univariate, size: int, power: float = 2.0) -> Array:
    """The quantiles of the asymptotic point density, which is `pdf**(1 / (1 + power))`.

    With several modes or with atoms, an iteration cannot move points from one to another. There
    the start is the exact optimum for a fine discretisation of the law.
    """
    parts, atoms = _continuous_parts(law), _atoms(law)
    z = _scan(law.reach)
    x = np.concatenate([part.from_normal(z) for part in parts] + atoms)
    x = np.unique(x[np.abs(x) < HUGE / 4])
    gaps = np.diff(x)
    mass = normal_masses(law.to_normal(x))[1:-1]
    # The density in the middle tells a gap in the support from a low density.
    height = np.fmin(mass / gaps, 2 * density(law, x[:-1] + gaps / 2))
    share = np.cumsum(np.concatenate([[0], np.maximum(height, 0) ** (1 / (1 + power)) * gaps]))

    def quantiles(count: int) -> Array:
        # A tail takes more than its share: measured, 0.56 (1 + ξ) of a cell more, where ξ is the
        # tail index of the point density (-1 at a hard end, 0 for an exponential decay).
        levels = np.array([[1.0, 2.0, 4.0], [count - 1, count - 2, count - 4]]) / count
        ends = np.diff(np.interp(levels * share[-1], share, x))
        index = np.log2(ends[:, 0] / ends[:, 1]) if count > 8 else np.full(2, -1.0)
        first, last = 0.56 * (1 + np.fmin(np.fmax(index, -1.0), 4.0))
        levels = (np.arange(count) + 0.5 + first) * (share[-1] / (count + first + last))
        return np.asarray(np.interp(levels, share, x))

    bulk = np.where(mass > 1e-9, height, 0.0)
    lower_peak = np.minimum(np.maximum.accumulate(bulk), np.maximum.accumulate(bulk[::-1])[::-1])
    one_mode = not np.any(bulk < 0.9 * lower_peak)
    if power != 2 or (not atoms and (one_mode or size > 300)):
        return quantiles(size)
    empty = height <= 0
    cuts = np.concatenate([quantiles(max(2000, 8 * size)), x[1:][empty], x[:-1][empty], *atoms])
    cuts = np.unique(np.concatenate([cuts, *(np.nextafter(a, -np.inf) for a in atoms)]))
    weights, means = law.cell_moments(cuts, 1)
    means = np.clip(means, np.r_[-np.inf, cuts], np.r_[cuts, np.inf])
    return optimal_centres(means[weights > 0], weights[weights > 0], size)
