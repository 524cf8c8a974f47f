"""The order `N**(-2/d)` of optimal grids of vectors, beside product grids of as many points."""

import math
from collections.abc import Iterable

import attrs
import numpy as np

from qframe.api import quantize
from qframe.core.errors import InputError
from qframe.core.types import Whole
from qframe.distributions.vector import LawLike, drivers_of
from qframe.integrators.cubature import Cubature
from qframe.models.base import Model
from qframe.payoffs.base import PayoffLike
from qframe.products.base import Product
from qframe.quantizers.base import Progress, Quantizer
from qframe.quantizers.competitive import MAX_SIZE, CompetitiveLearning
from qframe.quantizers.given import standard_normal
from qframe.studies.convergence_study import Maker, compare
from qframe.studies.orders import order_in_all_points
from qframe.studies.problem import Problem, checked_number, checked_sizes
from qframe.studies.study import Study

# The default sizes: about this many, in equal ratios over this range.
_SMALLEST, _LARGEST, _SIZES = 16, 512, 11
# A product grid of the default sizes has under two points an axis beyond this.
_MOST_AXES = 9
# Within 0.5% of the default's distortion, which no plot of an order could show.
_QUICK = CompetitiveLearning(draws=8000)


def vector_grids(
    subject: Product | PayoffLike,
    under: Model | LawLike,
    /,
    *,
    sizes: Iterable[Whole] | None = None,
    quantizer: Quantizer | None = None,
    reference: float | None = None,
    title: str | None = None,
    progress: Progress | None = None,
) -> Study:
    """The cubature's error against its total number of points `N`, in `d` dimensions.

    It compares the optimal grid of the normal draws, a product grid with even sides, and one whose
    sides are shared out by importance. All have the order `2 / d`, and differ in their constants.
    The other arguments and the result are those of `convergence`.

    Args:
        sizes: The values of `N`. By default about ten from 16 to 512, which are products of `d`
            nearly equal numbers. At another `N`, a product grid has fewer points.
        quantizer: What builds the grids of vectors; by default a quick `CompetitiveLearning`.
    """
    problem, given = Problem(subject, under), checked_number("vector_grids", "reference", reference)
    expectation = problem.expectation(None)
    if not 2 <= (axes := len(drivers_of(expectation.law))) <= _MOST_AXES:
        raise InputError(
            f"vector_grids takes 2 to {_MOST_AXES} axes, but this problem has {axes}, once its "
            "payoff has integrated out what it can. Use the study of convergence, or of estimators."
        )
    if sizes is None:
        aims = np.geomspace(_SMALLEST, _LARGEST, _SIZES).round().astype(int).tolist()
        sizes = [math.prod(_even_sides(aim, axes)) for aim in aims]
    if (chosen := checked_sizes("vector_grids", sizes))[-1] > MAX_SIZE and quantizer is None:
        raise InputError(f"vector_grids: sizes go up to {MAX_SIZE:,}, got {chosen[-1]:,}.")
    normals, builder = standard_normal(axes), _QUICK if quantizer is None else quantizer
    makers: dict[str, Maker] = {
        "product grid": lambda size: Cubature(_even_sides(size, axes)),
        "product grid by importance": lambda size: Cubature(budget=size),
        "optimal grid": lambda size: Cubature(quantize(normals, size, quantizer=builder)),
    }
    study = compare(
        {label: (problem, maker) for label, maker in makers.items()},
        chosen,
        given,
        title or f"Grids of vectors in {axes} dimensions: {problem.name}",
        progress,
        proved_orders=dict.fromkeys(makers, order_in_all_points(expectation, axes)),
    )
    note = f"For a smooth payoff, the order in the number of points is 2 / {axes} = {2 / axes:.3g}."
    return attrs.evolve(study, notes=(*study.notes, note))


def _even_sides(size: int, axes: int) -> list[int]:
    """Sides that differ by at most 1, with the largest product that is within `size`."""
    sides = [1] * axes
    while math.prod(sides) // sides[-1] * (sides[-1] + 1) <= size:
        sides = sorted([*sides[:-1], sides[-1] + 1], reverse=True)
    return sides
