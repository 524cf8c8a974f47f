"""Checks that a quantizer's grids are what they say."""

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np

from qframe.core.errors import InputError
from qframe.distributions.base import Univariate
from qframe.distributions.gamma import Exponential
from qframe.distributions.gaussian import MultivariateNormal
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.uniform import Uniform
from qframe.distributions.vector import Independent, Multivariate
from qframe.quantizers.base import Quantizer
from qframe.quantizers.grid import Grid
from qframe.quantizers.vector_cells import measure
from qframe.testing.problems import served
from qframe.testing.setting import Rule, Setting, agree, require

_SIZES = (1, 10, 40)
_LAWS = (Normal(3.0, 2.0), LogNormal(0.0, 0.4), Exponential(2.0), Uniform(-1.0, 3.0))
_VECTOR_SIZES = (2, 16)
_VECTORS = (
    MultivariateNormal([1.0, -2.0], [[1.0, 0.6], [0.6, 2.0]]),
    Independent([Uniform(-1.0, 3.0), LogNormal(0.0, 0.4)]),
)
# The cells of vectors are measured on this many draws, other than those of `Grid.from_points`. Two
# measures may differ by this many of their 95% half-widths.
_DRAWS, _FRESH_SEED, _HALF_WIDTHS = 2**17, 1, 3


def grids(quantizer: Quantizer, setting: Setting) -> list[tuple[tuple[Univariate, int], Grid]]:
    """The grid of each law and size that the quantizer takes."""
    laws = (setting.law, *_LAWS) if isinstance(setting.law, Univariate) else _LAWS
    cases = [(law, size) for law in laws for size in _SIZES]
    return served(cases, lambda case: quantizer.quantize(*case))


def grids_have_their_size_inside_the_support(quantizer: Quantizer, setting: Setting) -> None:
    for (law, size), grid in grids(quantizer, setting):
        require(isinstance(grid, Grid), f"quantize returned {grid!r}, not a Grid.")
        wanted = size if law.atoms is None else min(size, len(law.atoms[0]))
        require(len(grid) == wanted, f"Asked for {size} points of {law}, it gave {len(grid)}.")
        low, high = law.support
        require(low <= grid.points[0] <= grid.points[-1] <= high, f"A point lies outside {law}.")


def weights_and_distortion_are_those_of_the_points(quantizer: Quantizer, setting: Setting) -> None:
    for (law, size), grid in grids(quantizer, setting):
        true, where = Grid.from_points(law, grid.points), f"for {size} points of {law}"
        agree(f"A weight {where}", grid.weights, "its cell holds", true.weights, 1e-9)
        if grid.distortion is not None:
            wanted = _distortion(law, grid)
            agree(f"The distortion {where}", grid.distortion, "they have", wanted, 1e-6 * wanted)


def _distortion(law: Univariate, grid: Grid) -> float:
    return Grid.from_points(law, grid.points).distortion or 0.0


def distortion_falls_as_grids_grow(quantizer: Quantizer, setting: Setting) -> None:
    last: dict[Univariate, float] = {}
    for (law, size), grid in grids(quantizer, setting):
        distortion = _distortion(law, grid)
        # It falls as size**-2 on optimal grids; far less is asked.
        require(
            distortion <= last.get(law, np.inf) / 2 or law.atoms is not None,
            f"{size} points of {law} have the distortion {distortion:.3g}, and a grid of a quarter "
            f"of that size or less has {last.get(law, np.inf):.3g}.",
        )
        last[law] = distortion


def vector_grids(quantizer: Quantizer, setting: Setting) -> list[tuple[Multivariate, int, Grid]]:
    """The grid of each vector's law and size that the quantizer takes, which may be none."""
    laws = (setting.law, *_VECTORS) if isinstance(setting.law, Multivariate) else _VECTORS
    made = []
    for law, size in itertools.product(laws, _VECTOR_SIZES):
        with contextlib.suppress(InputError):
            made.append((law, size, quantizer.quantize_vector(law, size, lambda fraction: None)))
    return made


def grids_of_vectors_are_what_they_say(quantizer: Quantizer, setting: Setting) -> None:
    last: dict[Multivariate, float] = {}
    for law, size, grid in vector_grids(quantizer, setting):
        require(isinstance(grid, Grid), f"quantize_vector returned {grid!r}, not a Grid.")
        where = f"for {size} points of {type(law).__name__}"
        shape = grid.points.shape
        require(
            shape[1:] == (law.dimension,) and shape[0] <= size,
            f"The points {where} have shape {shape}, not up to {size} rows of {law.dimension}.",
        )
        require(grid.law == law, f"The grid {where} has the law {grid.law}. Use Grid.from_points.")
        true = measure(law, grid.points, _DRAWS, np.random.default_rng(_FRESH_SEED))
        errors = true.weight_errors + (0.0 if grid.weight_errors is None else grid.weight_errors)
        tol = _HALF_WIDTHS * errors + 1e-9
        agree(f"A weight {where}", grid.weights, "its cell holds", true.weights, tol)
        distortion = float(true.local_distortions.sum())
        if grid.distortion is not None:
            error = true.distortion_error + (grid.distortion_error or 0.0)
            allowed = _HALF_WIDTHS * error + 1e-9 * distortion
            agree(f"The distortion {where}", grid.distortion, "they have", distortion, allowed)
        # It falls as size**(-2 / d) on optimal grids; half of that order is asked.
        gain = (_VECTOR_SIZES[1] / _VECTOR_SIZES[0]) ** (1 / law.dimension)
        require(
            distortion <= last.get(law, np.inf) / gain or law.atoms is not None,
            f"The distortion {where} is {distortion:.3g}, and that of a far smaller grid is "
            f"{last.get(law, np.inf):.3g}.",
        )
        last[law] = distortion


RULES: Sequence[Rule] = (
    grids_have_their_size_inside_the_support,
    weights_and_distortion_are_those_of_the_points,
    distortion_falls_as_grids_grow,
    grids_of_vectors_are_what_they_say,
)
