"""The trapezoidal rule on the normal draws, for a payoff that bends too sharply for Gauss rules.

The nodes of a Gauss-Hermite rule close up only as `size**-0.5`, and even ones as `1 / size`. By
Poisson's summation formula, the error at step `h` is the integrand's Fourier transform at the
multiples of `2π / h`. The grid shows that transform up to `π / h`, where it is larger, and its size
there is taken as the error.
"""

from typing import final

import attrs
import numpy as np
from scipy import fft

from qframe.core.estimate import Estimate
from qframe.core.types import EPS, Array
from qframe.distributions.base import Distribution
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.vector import drivers_of
from qframe.integrators.product_grid import product_points
from qframe.numerics.figure import Figure
from qframe.payoffs.base import INTEGRAL_COST, Payoff
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors

# The largest grid, which is a few seconds of baskets.
_MAX_POINTS = 2**22
# So that the arrays stay in the processor's cache.
_POINTS_PER_PASS = 2**13
# The grid fills a ball. Its radius starts here, in deviations, and grows by its outer shell's
# width until that shell holds less than a share of the tolerance.
_FIRST_RADIUS, _SHELL, _SHELL_SHARE = 6.0, 0.75, 0.25
# The longest step, the factor by which a step is cut, and the most grids that are tried.
_MAX_STEP, _REFINEMENT, _MAX_ROUNDS = 0.5, 1.6, 24
# The steps of a second grid, which gives a Greek its error, are shorter by this factor.
_FINER = 1.2
# The scan along each axis, which finds what a coarse grid would step over.
_SCAN_POINTS, _SCAN_RADIUS = 2**13, 12.0
# The transform is read from this share of the highest frequency up, so as not to meet only a zero.
_TOP_BAND = 0.9
# The relative rounding allowed to a value of the payoff.
_ROUNDING = 64 * EPS


@final
@attrs.frozen(eq=False)
class EvenGrid:
    """The trapezoidal rule with these `steps`, one an axis, on the draws within `radius` of 0."""

    steps: tuple[float, ...]
    radius: float

    def __call__(self, payoff: Payoff, law: Distribution) -> Figure:
        """One trade on this grid and a finer one, to difference."""
        finer = EvenGrid(tuple(step / _FINER for step in self.steps), self.radius + _SHELL)
        values = [_terms(grid, payoff, law)[0].sum() for grid in (self, finer)]
        return Figure.of_refinements(np.array(values))


def refine_even_grid(
    payoff: Payoff, law: Distribution, tol: float
) -> tuple[Estimate, EvenGrid] | None:
    """One trade to `tol`, and the grid that met it; `None` if that takes too many points."""
    if payoff.evaluation_cost >= INTEGRAL_COST:
        return None
    axes = len(drivers_of(law))
    allowed = (1 - _SHELL_SHARE) * tol / axes  # To each axis.
    steps = np.array([_step_along(payoff, law, axis, allowed) for axis in np.eye(axes)])
    radius, evaluations = _FIRST_RADIUS, axes * _SCAN_POINTS
    for _ in range(_MAX_ROUNDS):
        if np.prod(2 * radius / steps) > _MAX_POINTS:
            break
        grid = EvenGrid(tuple(steps.tolist()), radius)
        terms, in_shell, noise, spent = _terms(grid, payoff, law)
        evaluations += spent
        aliasing = _top_of_spectrum(terms)
        if (error := float(aliasing.sum() + in_shell + noise)) <= tol:
            return Estimate(
                float(terms.sum()), error, "estimate", evaluations, "product_grid"
            ), grid
        if noise > tol / 2:
            break

        # The edge of a ball that is too small shows in the spectrum too, so it is mended first.
        if in_shell > _SHELL_SHARE * tol:
            radius += _SHELL
        else:
            steps = np.where(aliasing >= min(allowed, aliasing.max()), steps / _REFINEMENT, steps)
    return None


def _terms(grid: EvenGrid, payoff: Payoff, law: Distribution) -> tuple[Array, float, float, int]:
    """Weight times value at each node; the outer shell's sum; the values' error; their number."""
    rules: list[tuple[Array, Array]] = []
    for step in grid.steps:
        each_side = int(grid.radius / step)
        nodes: Array = step * np.arange(-each_side, each_side + 1, dtype=float)
        rules.append((nodes, step * normal_density(nodes)))
    blocks, in_shell, noise, evaluations = [], 0.0, 0.0, 0
    for z, weights in product_points(rules, _POINTS_PER_PASS):
        distances, terms = np.linalg.norm(z, axis=1), np.zeros(len(z))
        if (inside := distances <= grid.radius).any():
            terms[inside] = weights[inside] * evaluate(payoff, law.from_normal(z[inside]), True)
        in_shell += np.abs(terms[distances > grid.radius - _SHELL]).sum()
        noise += _ROUNDING * np.abs(terms).sum()
        evaluations += int(inside.sum())
        blocks.append(terms)
    shape = [len(nodes) for nodes, _ in rules]  # The grid's first axis runs fastest.
    return np.concatenate(blocks).reshape(shape, order="F"), in_shell, noise, evaluations


def _top_of_spectrum(terms: Array) -> Array:
    """For each axis, the largest Fourier coefficient at the highest frequencies along it."""
    sizes = [fft.next_fast_len(size, real=True) for size in terms.shape]
    spectrum, tops = np.abs(fft.rfftn(terms, sizes)), []
    for axis, size in enumerate(sizes):
        frequencies = np.abs(fft.fftfreq(size))[: spectrum.shape[axis]]
        tops.append(spectrum.compress(frequencies >= _TOP_BAND * frequencies.max(), axis).max())
    return np.array(tops)


def _step_along(payoff: Payoff, law: Distribution, axis: Array, allowed: float) -> float:
    """A first step: that at which the rule on the line along `axis` errs by at most `allowed`."""
    t, step = np.linspace(-_SCAN_RADIUS, _SCAN_RADIUS, _SCAN_POINTS, retstep=True)
    values = evaluate_with_errors(payoff, law.from_normal(np.outer(t, axis)), vector=True)[0]
    spectrum = np.abs(fft.rfft(step * normal_density(t) * values))
    highest = fft.rfftfreq(_SCAN_POINTS, step)[~(spectrum <= allowed)].max(initial=0.0)
    return float(1 / max(highest, 1 / _MAX_STEP))
