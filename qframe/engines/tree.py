"""The quantization tree of Bally and Pagès: an optimal grid of the price's law at each date."""

import math
import warnings
from typing import Annotated, NamedTuple, final

import attrs
import numpy as np

from qframe.core.batch import flatten, take, unbatchable, varying
from qframe.core.errors import QFrameWarning
from qframe.core.estimate import Estimate
from qframe.core.fields import refusal
from qframe.core.types import Array, Spec, optional_whole, whole
from qframe.distributions.base import Univariate
from qframe.distributions.cell_moments import normal_masses
from qframe.distributions.gaussian import MultivariateNormal
from qframe.engines.bridge import survival
from qframe.engines.certain import along_the_path
from qframe.engines.dynamics import is_certain, law_at, normal_moments, spot_of, without_rounding
from qframe.engines.induction import STEPS, Engine, Induction, overflow
from qframe.engines.mesh import coordinate
from qframe.engines.rights import Touch
from qframe.engines.rule import values_of
from qframe.engines.scanning import with_breaks_found
from qframe.engines.several_assets.joint_path import assets_in, joint_path, refuse_any_instant
from qframe.engines.several_assets.tree import PATHS_A_POINT, forgotten_variance, on_vector_grid
from qframe.models.base import Model
from qframe.quantizers.base import Quantizer, through_standard_form
from qframe.quantizers.cached import cached_vector_grid
from qframe.quantizers.competitive import CompetitiveLearning
from qframe.quantizers.newton import Newton

# A tree has `size**2` transition weights a date. The most in all take some minutes.
MAX_SIZE, MAX_WEIGHTS = 10_000, 10**10
# On several assets, the most steps of all the paths that give the weights take some minutes too.
MAX_ASSETS, MAX_PATH_STEPS = 10, 2**26
# The draws for each point of a vector's grid, which leave its distortion within 1% of the best.
_DRAWS = 4000
_SIZE = Spec(f"a whole number from 1 to {MAX_SIZE:,}", 1, MAX_SIZE, integer=True)
# Weights are computed this many at a time, and then dropped.
_BLOCK = 2**16
# Heuristic: each date moves the price to a node, which adds a grid's distortion to its variance.
# For a normal law that is `π √3 / 2 / size**2` of it, by Zador's theorem. Above the second
# constant, as a share of the variance at maturity, the tree warns.
_ZADOR, _MOST_ADDED_VARIANCE = math.pi * math.sqrt(3) / 2, 0.1
# A barrier that is this many deviations of a step beyond every node is as good as none.
_OUT_OF_REACH = 10


class _Layer(NamedTuple):
    """The nodes of one date, and the `cuts` between their cells, each closed on its right."""

    time: float
    nodes: Array
    cuts: Array


@final
@attrs.frozen(eq=False)
class QuantizationTree(Engine):
    """Backward induction on a grid of the price's law at each date.

    The value of going on from the node `x` is the discounted `Σ P(S' in cell j | S = x) V(node j)`.
    Cells are cut at the rule's breaks, and each node is the mean of its cell, as on an optimal
    grid. The error is then of order `dates / size**2`. There is no error figure.

    On up to 10 assets with normal increments, the grid is of their vector, its cells are not cut,
    and the error falls no faster than `size**(-2 / assets)`. It grows with the number of dates.

    Attributes:
        size: The points of each grid, up to 10,000. `size**2` times the number of dates may be up
            to 10**10.
        time_steps: For what may happen at any instant, how many equal steps lead to maturity. An
            American is priced as the Bermudan on those dates and today, by default `size // 2`,
            and converges at order 1. A barrier is watched between them too, through the Brownian
            bridge, by default in `√size` steps. Other products have their own dates only.
        quantizer: What builds the grids. By default `Newton`, or on several assets a short run of
            `CompetitiveLearning`.
    """

    size: Annotated[int, _SIZE] = attrs.field(converter=whole)
    time_steps: Annotated[int, STEPS] | None = attrs.field(
        default=None, converter=optional_whole, kw_only=True
    )
    quantizer: Quantizer | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not isinstance(self.quantizer, Quantizer | None):
            raise refusal(
                self, f"quantizer must be a Quantizer, such as Newton(), got {self.quantizer!r}."
            )

    def solve(self, induction: Induction) -> Estimate:
        for owner, name, _ in varying(induction):
            raise refusal(
                self,
                f"takes one trade, but {type(owner).__name__}.{name} is an array. Pass the method "
                "to price(), which takes batches.",
            )
        if assets_in(induction.model) > 1:
            return self._on_several_assets(induction)
        if induction.model.second_factor is not None:
            raise refusal(
                self,
                f"follows prices alone, but {type(induction.model).__name__} has a second factor. "
                "Leave method out.",
            )
        model, touch, steps = induction.model, induction.touch, self._steps(induction)
        if is_certain(model, induction.maturity).all():
            value, _ = along_the_path(induction)
            return _estimate(value, len(induction.dates))
        self._check_work(len(induction.on_dates(steps).dates) - 1)
        discrete = with_breaks_found(induction).on_dates(steps)
        rule, last = discrete.rule, len(discrete.dates) - 1
        assert rule is not None

        later = self._layer(discrete, last)
        values = values_of(rule, last, later.nodes, np.zeros((discrete.regimes, len(later.nodes))))
        evaluations = len(later.nodes)
        for date in reversed(range(last)):
            now = self._layer(discrete, date)
            values = values_of(rule, date, now.nodes, _going_on(model, touch, now, later, values))
            later, evaluations = now, evaluations + len(now.nodes)
        return _estimate(float(values[0, 0]), evaluations)

    def _on_several_assets(self, induction: Induction) -> Estimate:
        refuse_any_instant(induction)
        discrete = induction.on_dates()
        path, dates = joint_path(induction.model, discrete.dates), len(discrete.dates)
        if path.dimension > MAX_ASSETS or PATHS_A_POINT * self.size * dates > MAX_PATH_STEPS:
            raise refusal(
                self,
                f"takes up to {MAX_ASSETS} assets, and size times the number of dates up to "
                f"{MAX_PATH_STEPS // PATHS_A_POINT:,}; here they are {path.dimension} and "
                f"{self.size * dates:,}.",
            )
        normal = MultivariateNormal(np.zeros(path.dimension), np.eye(path.dimension))
        quantizer = self.quantizer or CompetitiveLearning(draws=_DRAWS)
        grid = cached_vector_grid(normal, self.size, quantizer, None)
        if (share := forgotten_variance(path, grid)) > _MOST_ADDED_VARIANCE:
            warnings.warn(
                f"QuantizationTree: on {dates - 1:,} dates, {self.size:,} points in "
                f"{path.dimension} dimensions distort the prices' variance by {share:.0%}. The "
                "price may be off by half of that. Raise size, or leave method out.",
                QFrameWarning,
                stacklevel=2,
            )
        return _estimate(on_vector_grid(discrete, path, grid.points), self.size * dates)

    def _steps(self, induction: Induction) -> int:
        if induction.touch is None:
            return 1 if induction.exercise is None else self.time_steps or max(self.size // 2, 1)
        # In these two cases the error would fall only as the square root of a step.
        if induction.exercise is not None:
            raise refusal(
                self, "cannot both exercise and watch a barrier at every instant. Leave method out."
            )
        increments = induction.model.increments
        brownian = increments is not None and increments.normal
        if not (brownian or is_certain(induction.model, induction.maturity).all()):
            raise refusal(
                self,
                "watches a barrier at every instant only under a model with normal increments, "
                f"which {type(induction.model).__name__} does not declare. List the barrier's "
                "observations, or leave method out.",
            )
        return self.time_steps or math.isqrt(self.size)

    def _check_work(self, dates: int) -> None:
        if (weights := dates * self.size**2) > MAX_WEIGHTS:
            raise refusal(
                self,
                f"size {self.size:,} on {dates:,} dates makes {weights:.2g} transition weights; "
                f"the limit is {MAX_WEIGHTS:.0g}. Lower size or time_steps, or leave method out.",
            )
        if self.size < (least := math.sqrt(_ZADOR * dates / 2 / _MOST_ADDED_VARIANCE)):
            warnings.warn(
                f"QuantizationTree: on {dates:,} dates, a size under {math.ceil(least)} distorts "
                f"the price's variance by {_MOST_ADDED_VARIANCE:.0%} or more. Raise size.",
                QFrameWarning,
                stacklevel=2,
            )

    def _layer(self, discrete: Induction, date: int) -> _Layer:
        """Grids bypass the cache, so that memory does not grow with the number of dates."""
        model, time = discrete.model, float(discrete.dates[date])
        assert discrete.rule is not None
        breaks = np.array(discrete.rule.breaks(date), float)
        if date == 0:
            return _Layer(time, spot_of(model, breaks.tolist()), np.empty(0))
        law = law_at(model, time)
        build = (self.quantizer or Newton()).quantize
        grid = through_standard_form(law, self.size, build, needs_variance=False)
        if is_certain(model, time).all():
            price = without_rounding(grid.points[:1], [*breaks, spot_of(model)])
            return _Layer(time, price, np.empty(0))
        # A break gets a cell to itself, since the law may have an atom there.
        cuts = np.union1d(grid.edges[1:-1], [breaks, np.nextafter(breaks, -np.inf)])
        return _Layer(time, *_cells(law, cuts[np.isfinite(cuts)]))


def _estimate(value: float, evaluations: int) -> Estimate:
    if not np.isfinite(value):
        raise overflow()
    return Estimate(value, None, "unknown", evaluations, "quantization_tree")


def _cells(law: Univariate, cuts: Array) -> tuple[Array, Array]:
    """The means of the cells that have mass, and the cuts between them."""
    mass, means = law.cell_moments(cuts, order=1)
    lows, highs = np.append(-np.inf, cuts), np.append(cuts, np.inf)
    kept = (mass > 0) & np.isfinite(means)
    # Rounding must not carry a narrow cell's mean across a break.
    return np.clip(means, np.nextafter(lows, np.inf), highs)[kept], highs[kept][:-1]


def _going_on(
    model: Model, touch: Touch | None, now: _Layer, later: _Layer, values: Array
) -> Array:
    """The value at each node of `now` of having `values` at the nodes of `later`."""
    discount = float(model.discount(later.time) / model.discount(now.time))
    blocks = []
    for nodes in np.array_split(now.nodes, math.ceil(len(now.nodes) * len(later.nodes) / _BLOCK)):
        weights = _weights(model.transition(now.time, later.time, nodes), len(nodes), later.cuts)
        expected = values @ weights
        if touch is not None:
            hits = weights * _chance_of_touching(model, touch, now._replace(nodes=nodes), later)
            # The rebate is taken to be paid half-way through the step.
            after = touch.rebate / math.sqrt(discount)
            change = after - values + (0.0 if touch.regime is None else values[touch.regime])
            if touch.regime is not None:
                change[touch.regime] = 0.0
            expected += change @ hits
        blocks.append(expected)
    return discount * np.concatenate(blocks, axis=1)


def _weights(laws: Univariate, count: int, cuts: Array) -> Array:
    """The mass of each cell, in rows, under each of a batch of `count` laws."""
    if any(unbatchable(laws)):
        laws = flatten(laws, (count,))
        scores = np.stack([take(laws, k).to_normal(cuts) for k in range(count)], axis=1)
    else:
        scores = laws.to_normal(np.broadcast_to(cuts[:, None], (len(cuts), count)))
    return normal_masses(scores)


def _chance_of_touching(model: Model, touch: Touch, now: _Layer, later: _Layer) -> Array:
    """For normal increments: on the way from each node, in columns, to each later one."""
    assert model.increments is not None
    _, deviations = normal_moments(model, spot_of(model), np.array([[now.time], [later.time]]))
    if (variance := float(deviations[1, 0] ** 2 - deviations[0, 0] ** 2)) <= 0:
        return np.zeros(1)  # The rule sees a barrier that the step ends beyond.
    start, end, lower, upper = (
        coordinate(np.asarray(prices), model.increments.log) / math.sqrt(variance)
        for prices in (now.nodes, later.nodes[:, None], touch.lower, touch.upper)
    )
    lower = np.maximum(lower, min(start.min(), end.min(), upper.min()) - _OUT_OF_REACH)
    upper = np.minimum(upper, max(start.max(), end.max(), lower.max()) + _OUT_OF_REACH)
    return 1 - survival(start - lower, end - lower, np.asarray(upper - lower))
