"""Checks that a quantizer's grids are what they say."""

from collections.abc import Sequence

import numpy as np

from qframe.distributions.base import Univariate
from qframe.distributions.gamma import Exponential
from qframe.distributions.lognormal import LogNormal
from qframe.distributions.normal import Normal
from qframe.distributions.uniform import Uniform
from qframe.quantizers.base import Quantizer
from qframe.quantizers.grid import Grid
from qframe.testing.problems import served
from qframe.testing.setting import Rule, Setting, agree, require

_SIZES = (1, 10, 40)
_LAWS = (Normal(3.0, 2.0), LogNormal(0.0, 0.4), Exponential(2.0), Uniform(-1.0, 3.0))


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


RULES: Sequence[Rule] = (
    grids_have_their_size_inside_the_support,
    weights_and_distortion_are_those_of_the_points,
    distortion_falls_as_grids_grow,
)
