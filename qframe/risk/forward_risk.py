"""The value of a `Statement` before discounting, and its delta and gamma in the forwards.

They come as one `Figure`, whose entries are in the order of the statement's coordinates.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, final

import attrs
import numpy as np
from scipy.special import roots_legendre

from qframe.core.batch import Shape
from qframe.core.estimate import Estimate
from qframe.core.fields import unchecked
from qframe.core.types import EPS, TINY, Array, Floats, NonNegative, Real, Vector
from qframe.distributions.base import BlackForm, Univariate
from qframe.distributions.cell_moments import normal_density
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.estimators.quasi_monte_carlo import SETS, sobol_blocks
from qframe.integrators.adaptive import adaptive
from qframe.integrators.exact import affine_value_and_error, sorted_breaks
from qframe.integrators.exact_derivatives import Pieces, affine_slopes_and_errors
from qframe.integrators.gauss_grid import GRID_SIZES, gauss_hermite
from qframe.integrators.product_grid import product_points
from qframe.integrators.scan import scanned
from qframe.numerics.figure import Figure
from qframe.numerics.threads import ordered_map
from qframe.payoffs.base import Payoff
from qframe.payoffs.differential import Differential
from qframe.payoffs.evaluation import evaluate, evaluate_with_errors
from qframe.payoffs.regularity import Regularity
from qframe.risk.statements import Statement
from qframe.solving.request import Request
from qframe.solving.several_dimensions import MAX_GRID_AXES

Blocks: TypeAlias = Iterable[tuple[Array, Array]]
Average: TypeAlias = Callable[[Differential], Figure]
# Gives the figure of a nearby statement, on the same points.
Again: TypeAlias = Callable[[Statement], Figure | None]

# A scalar's integrals aim at this share of the payoff's change over a deviation.
_PRECISION = 1e-11
# The relative rounding of a payoff's argument and value; and of a sum over many points.
_ROUNDING, _ROUNDING_OF_A_SUM = 8 * EPS, 1e-12
# Grids aim at a relative error of this many times the price's, within these limits.
_AIM, _TIGHTEST, _LOOSEST = 10.0, 1e-9, 1e-3
# Without a tol, the aim for several draws. Grids that end above the second give way to a sample.
_DEFAULT_AIM, _ACCEPTED = 1e-6, 3e-3
# If the pass misses its aim by this factor, differences of deterministic prices will do better.
_SHORT = 100.0
_MAX_GRID_POINTS = 2**15
# One draw is taken on panels with these edges and its breaks, by Gauss rules of these sizes.
_EDGES = np.array([-12.0, -8, -5.5, -3.5, -2, -1, 0, 1, 2, 3.5, 5.5, 8, 12])
_PANEL_SIZES = 3, 4, 6, 9, 13, 19, 28, 42, 64, 128, 256
# The least sample: for a smooth function, and for one with kinks or jumps.
_LEAST_SAMPLES, _LEAST_ROUGH_SAMPLES = 2**12, 2**16
# Beside a sparse grid, a sample has this many times its points, and grows by as much to this limit.
_GROWTH, _MAX_SAMPLES = 2, 2**20
# So that the arrays stay in the processor's cache.
_VALUES_A_BLOCK = 2**15
# A set of this many draws spends its time in NumPy, which lets other threads run.
_WORTH_A_THREAD = 2**14


def of_scalar(statement: Statement, shape: Shape, price: Estimate | None = None) -> Figure:
    """For a batch under a `BlackForm`. An exact `price` is not computed again."""
    problem, form = statement
    assert isinstance(form, BlackForm)
    assert isinstance(problem.law, Univariate)
    payoff, (values, errors) = scanned(problem.payoff, problem.law), np.empty((2, 3, *shape))
    if not payoff.regularity.piecewise_affine:
        values[:], errors[:] = _by_likelihood_ratios(payoff, problem.law, form, shape)
        return Figure.of(values, errors)
    if price is not None and isinstance(price.error_kind, str) and price.error_kind == "exact":
        assert price.error is not None
        values[0], errors[0] = price.value / problem.discount, price.error / problem.discount
    else:
        values[0], errors[0], _ = affine_value_and_error(payoff, problem.law, len(shape))
    slopes = affine_slopes_and_errors(Pieces.of(payoff, len(shape)), form)
    (values[1], values[2]), (errors[1], errors[2]) = slopes
    return Figure.of(values, errors, "estimate" if payoff.regularity.inferred else "exact")


def _by_likelihood_ratios(
    payoff: Payoff, law: Univariate, form: BlackForm, shape: Shape
) -> tuple[Array, Array]:
    """For any payoff `f`, with `s` the deviation, and `w` that times the forward if `log`:

    `delta = E[f Z] / w` and `gamma = E[f (Z² - 1 - s Z)] / w²`, without `s Z` if not `log`.
    """
    forward, s, log, _ = form
    draws = np.multiply.outer(np.arange(-2.0, 3.0), np.ones(shape))
    near = evaluate(payoff, law.from_normal(draws))
    cuts = law.to_normal(sorted_breaks(payoff, len(shape)) + np.zeros(shape))
    width, change = forward * s if log else s, np.ptp(near, axis=0)
    noise = _ROUNDING * (np.abs(near).max(axis=0) + change * np.abs(forward) / width)
    weighted = functools.partial(unchecked, _Weighted, payoff, law, near[2], cuts.T, s * log)
    tol = (_PRECISION * change + noise + TINY)[()]
    means = [adaptive(weighted(order), STANDARD_NORMAL, shape, tol) for order in range(3)]
    values = [(mean.value + near[2] * (k == 0)) / width**k for k, mean in enumerate(means)]
    errors = [(np.asarray(mean.error) + noise) / width**k for k, mean in enumerate(means)]
    return np.array(values), np.array(errors)


@final
@attrs.frozen(eq=False)
class _Weighted(Payoff):
    """As a function of the normal draw: `payoff` less its `centre`, times a likelihood ratio."""

    batched = True
    verified = True
    payoff: Payoff
    law: Univariate
    centre: Real
    cuts: Vector
    tilt: NonNegative
    derivative: int

    def __call__(self, x: Array) -> Array:
        ratio = (1.0, x, x * (x - self.tilt) - 1)[self.derivative]
        values = evaluate_with_errors(self.payoff, self.law.from_normal(x))[0]
        return np.asarray((values - self.centre) * ratio)

    @property
    def breaks(self) -> tuple[Real, ...]:
        return tuple(np.moveaxis(self.cuts, -1, 0))

    @property
    def regularity(self) -> Regularity:
        return Regularity(smoothness=self.payoff.regularity.smoothness)


def of_vector(
    statement: Statement, price: Estimate, request: Request
) -> tuple[Figure, Again] | None:
    """For one trade under a `GaussianForm`; `None` if it is better bumped."""
    if (first := statement.problem.payoff.differentiated(statement.problem.law)) is None:
        return None
    found, aim = None, _aim(first, price, request)
    if first.smooth and first.draws <= MAX_GRID_AXES:
        found = _on_grids(first, aim)
    if found is None and first.draws > MAX_GRID_AXES and price.method == "sparse_grid":
        return _with_again(first, *_on_growing_samples(first, aim, price, request.seed or 0))
    if found is None:
        least = _LEAST_SAMPLES if first.smooth else _LEAST_ROUGH_SAMPLES
        samples = max(int(price.samples or 0), least)
        sampled = functools.partial(sampled_greeks, samples, request.seed or 0)
        found = sampled(first), sampled
    figure, average = found
    if request.goal is not None and not price.samples and _relative_error(figure) > _SHORT * aim:
        return None
    return _with_again(first, figure, average)


def _with_again(first: Differential, figure: Figure, average: Average) -> tuple[Figure, Again]:
    def again(nearby: Statement) -> Figure | None:
        differential = nearby.problem.payoff.differentiated(nearby.problem.law)
        if differential is None or differential.draws != first.draws:
            return None
        return average(differential.aligned_with(first))

    return figure, again


def _aim(differential: Differential, price: Estimate, request: Request) -> float:
    if request.goal is None:
        return _TIGHTEST if differential.draws == 1 else _DEFAULT_AIM
    relative = _AIM * request.goal / max(abs(float(price.value)), float(request.goal))
    return float(np.clip(relative, _TIGHTEST, _LOOSEST))


def _on_grids(differential: Differential, aim: float) -> tuple[Figure, Average] | None:
    """Gauss rules of growing size, until the last three agree; `None` if they do not come near."""
    draws, sums, share = differential.draws, [], np.inf
    sizes = (
        _PANEL_SIZES if draws == 1 else [n for n in GRID_SIZES[1:] if n**draws <= _MAX_GRID_POINTS]
    )
    for size in sizes:
        sums.append(_summed(differential, _grid(differential, size)))
        if len(sums) >= 3 and (share := _relative_error(_refined(sums[-3:]))) <= aim:
            break
    if not share <= _ACCEPTED:
        return None
    used = sizes[len(sums) - 3 : len(sums)]
    return _refined(sums[-3:]), lambda d: _refined([_summed(d, _grid(d, n)) for n in used])


def _on_growing_samples(
    differential: Differential, aim: float, price: Estimate, seed: int
) -> tuple[Figure, Average]:
    """For a `price` from a sparse grid, whose points are worth more than as many samples."""
    samples = max(_GROWTH * int(price.evaluations), _LEAST_SAMPLES)
    while True:
        figure = (sampled := functools.partial(sampled_greeks, samples, seed))(differential)
        if samples >= _MAX_SAMPLES or not _relative_error(figure) > _AIM * aim:
            return figure, sampled
        samples *= _GROWTH


def _grid(differential: Differential, size: int) -> Blocks:
    if (draws := differential.draws) > 1:
        return product_points([gauss_hermite(size)] * draws, _VALUES_A_BLOCK // draws)
    edges = np.union1d(_EDGES, np.clip(differential.breaks, _EDGES[0], _EDGES[-1]))
    (nodes, weights), halves = _legendre(size), np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + halves * (1 + nodes)
    return [(z.reshape(-1, 1), (halves * weights * normal_density(z)).ravel())]


_legendre = functools.cache(roots_legendre)


def sampled_greeks(samples: int, seed: int, differential: Differential) -> Figure:
    """The mean of a `differential` over scrambled Sobol sets, with its 95% interval."""
    size = 1 << (samples // SETS).bit_length() - 1

    def blocks(index: int) -> Iterator[tuple[Array, Array]]:
        rows = 1 << max(_VALUES_A_BLOCK // differential.draws, 1).bit_length()
        for z in sobol_blocks(differential.draws, seed, index, 0, size, rows):
            yield z, np.full(len(z), 1 / size)

    def mean(index: int) -> Array:
        return _summed(differential, blocks(index))

    workers = None if size * differential.draws >= _WORTH_A_THREAD else 1
    means = np.array(list(ordered_map(mean, range(SETS), workers)))
    return Figure.of_replicates(means, _rounding(means[0]))


@np.errstate(all="ignore")  # A figure that is not finite is not used.
def _summed(differential: Differential, blocks: Blocks) -> Array:
    each = (differential.summed(z, weights) for z, weights in blocks)
    return np.asarray(sum(np.concatenate([np.ravel(part) for part in parts]) for parts in each))


def _refined(sums: list[Array]) -> Figure:
    return Figure.of_refinements(np.array(sums), _rounding(sums[-1]))


def _parts(entries: Array) -> list[Array]:
    """The value, the deltas and the gammas."""
    return np.split(entries, [1, 1 + int(np.sqrt(len(entries) - 1))])


def _rounding(entries: Array) -> Floats:
    largest = [np.full(len(part), np.abs(part).max()) for part in _parts(entries)]
    return np.asarray(_ROUNDING_OF_A_SUM * np.concatenate(largest))


@np.errstate(over="ignore")
def _relative_error(figure: Figure) -> float:
    """The largest error of a delta or a gamma, as a share of the largest delta or gamma."""
    pairs = zip(_parts(figure.error)[1:], _parts(figure.value)[1:], strict=True)
    return float(np.max([error.max() / (np.abs(value).max() + TINY) for error, value in pairs]))
