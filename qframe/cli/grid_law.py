"""The law of a grid, as the command line gives it: a scalar's, a vector's, or a sample's."""

from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

from qframe.books.values import CellReader, items_of
from qframe.cli.named import built
from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.distributions.base import Distribution, as_univariate
from qframe.distributions.correlation import full_correlation
from qframe.distributions.empirical import Empirical
from qframe.distributions.empirical_vector import MultivariateEmpirical
from qframe.distributions.gaussian import GaussianCopula, MultivariateNormal
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import MAX_DIMENSION, Independent, as_distribution
from qframe.registry.registry import Registry
from qframe.tables.table import read_table
from qframe.tables.writers import TABLE_SUFFIXES


def with_vector_options(command: Callable[..., None]) -> Callable[..., None]:
    dimension = click.option(
        "--dimension",
        "-d",
        type=click.IntRange(1, MAX_DIMENSION),
        metavar="D",
        help="A vector of D coordinates of LAW. A field has one value, or D, as in std='1|2'.",
    )
    correlation = click.option(
        "--correlation",
        metavar="R",
        help="Of the coordinates' normal draws: one number, or the matrix by rows.",
    )
    return dimension(correlation(command))


def inputs_of(name: str) -> list[Path]:
    """The file that LAW names, if it is a sample. No output may overwrite it."""
    return [Path(name)] if Path(name).suffix.lower() in TABLE_SUFFIXES else []


def law_of(
    registry: Registry,
    name: str,
    cells: dict[str, str],
    dimension: int | None,
    correlation: str | None,
) -> Distribution:
    if inputs_of(name):
        if dimension or correlation:
            raise InputError("A sample takes no --dimension or --correlation: name its columns.")
        return _sample(Path(name), cells)
    if dimension in (None, 1):
        if correlation:
            raise InputError("--correlation needs a --dimension of 2 or more.")
        return as_distribution(built(registry, "distribution", name, cells))
    laws = [
        as_univariate(built(registry, "distribution", name, each))
        for each in _by_coordinate(cells, dimension)
    ]
    copula = GaussianCopula(laws, _correlation(correlation or "0", dimension))
    standards, shifts, scales = zip(*(law.standard_form for law in laws), strict=True)
    if all(standard == STANDARD_NORMAL for standard in standards):
        matrix = full_correlation(copula.correlation, dimension)
        return MultivariateNormal(shifts, np.outer(scales, scales) * matrix)
    return copula if correlation else Independent(laws)


def _by_coordinate(cells: dict[str, str], dimension: int) -> list[dict[str, str]]:
    """A field has one value for all the coordinates, or one for each."""
    values = {field: items_of(cell) for field, cell in cells.items()}
    for field, items in values.items():
        if len(items) not in (1, dimension):
            raise InputError(f"{field} has {len(items)} values, but --dimension is {dimension}.")
    return [
        {field: str(items[k % len(items)]) for field, items in values.items()}
        for k in range(dimension)
    ]


def _correlation(text: str, dimension: int) -> Array:
    numbers = np.array(CellReader().value(tuple[float, ...], text))
    if numbers.size not in (1, dimension**2):
        raise InputError(
            f"--correlation is one number, or the {dimension**2} of the matrix by rows, as in "
            f"'1|0.5|0.5|1', got {numbers.size}."
        )
    return numbers.reshape(-1, min(numbers.size, dimension))


def _sample(path: Path, cells: dict[str, str]) -> Distribution:
    if "columns" not in cells or cells.keys() - {"columns", "weights"}:
        raise InputError(f"{path} needs columns='A|B', and may have weights=COLUMN.")
    table, names = read_table(path), [str(name) for name in items_of(cells["columns"])]

    def column(name: str) -> Array:
        if (blank := np.flatnonzero(np.isnan(numbers := table.numbers(name)))).size:
            raise InputError(f"{table.where(int(blank[0]))}: {name} has no number.")
        return numbers

    weights = column(cells["weights"]) if "weights" in cells else None
    if len(names) == 1:
        return Empirical(column(names[0]), weights)
    return MultivariateEmpirical(np.transpose([column(name) for name in names]), weights)
