"""`qframe grid`."""

from pathlib import Path

import click
import numpy as np

from qframe.api import quantize
from qframe.books.assignments import from_assignments
from qframe.cli.grid_law import inputs_of, law_of, with_vector_options
from qframe.cli.named import assignments
from qframe.cli.options import with_registry
from qframe.cli.terminal import fraction_bar, pipe, say, show_table, stdout
from qframe.distributions.vector import Multivariate
from qframe.quantizers.grid import Grid
from qframe.registry.registry import Registry
from qframe.tables.output import Output
from qframe.tables.writers import TABLE_SUFFIXES, csv_writer

_TABLE_ROWS = 200
_PICTURES = (".png", ".svg", ".pdf")


@click.command()
@with_registry
@click.argument("law")
@click.argument("fields", nargs=-1, metavar="[FIELD=VALUE]...")
@click.option("--size", "-n", type=int, required=True, metavar="N", help="The number of points.")
@with_vector_options
@click.option(
    "--quantizer",
    metavar="NAME",
    help="What builds the grid: by default newton, or for a vector competitive_learning. Its "
    "fields are quantizer_FIELD=VALUE.",
)
@click.option("--seed", type=int, help="For a vector. The default is 0.")
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Write a .csv, .json, .xlsx or .parquet table. Other names get the N_d_nopti format.",
)
@click.option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw the grid.")
def grid(
    registry: Registry,
    law: str,
    fields: tuple[str, ...],
    size: int,
    dimension: int | None,
    correlation: str | None,
    quantizer: str | None,
    seed: int | None,
    output: Path | None,
    plot: Path | None,
) -> None:
    """Compute the optimal grid of LAW: its points, and the probability of each.

    LAW is one that `qframe plugins` lists, a continuous family of scipy.stats, or a table with a
    sample in the columns that you name.

    \b
      qframe grid normal --size 10
      qframe grid lognormal mu=4.58 sigma=0.5 --size 200 --output grid.csv
      qframe grid scipy.t df=5 --size 50
      qframe grid normal 'std=1|2' --dimension 2 --correlation 0.5 --size 100 --plot cells.png
      qframe grid returns.csv 'columns=spx|ndx' --size 50
    """
    if output and output.suffix.lower() in _PICTURES:
        raise click.UsageError(f"--output writes the points. For a picture, give --plot {output}.")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise click.UsageError(f"--plot: the name must end in one of {', '.join(_PICTURES)}.")
    for path in filter(None, (output, plot)):  # Refused before a long run, rather than after.
        if not path.resolve().parent.is_dir():
            raise click.UsageError(f"There is no folder {str(path.parent)!r}.")
    cells = assignments(fields)
    quantizer_cells = {
        name: cells.pop(name) for name in list(cells) if name.startswith("quantizer_")
    }
    distribution = law_of(registry, law, cells, dimension, correlation)
    usual = "competitive_learning" if isinstance(distribution, Multivariate) else "newton"
    method = from_assignments(
        registry, "quantizer", quantizer or usual, quantizer_cells, "quantizer_"
    )
    with fraction_bar() as move:
        result = quantize(distribution, size, quantizer=method, seed=seed, progress=move)
    _write(result, output, inputs_of(law))
    _summarise(result)
    if plot:
        from qframe.studies import plot_grid

        plot_grid(result, plot)


def _summarise(result: Grid) -> None:
    if result.distortion is None or result.residual is None:
        return
    distortion = f"{result.distortion:.10g}"
    if result.distortion_error:
        distortion = f"{result.distortion:.7g} ± {result.distortion_error:.2g}"
    text = f"{len(result):,} points, distortion {distortion}, residual {result.residual:.1e}"
    if result.weight_errors is not None and result.weight_errors.any():
        text += f", weights ± {result.weight_errors.max():.2g} at most"
    say(f"{text}.")


def _write(result: Grid, output: Path | None, inputs: list[Path]) -> None:
    columns = {"point": result.points}
    if result.points.ndim > 1:
        columns = {f"x{k}": column for k, column in enumerate(result.points.T, 1)}
    columns["weight"] = result.weights
    if output and output.suffix.lower() in TABLE_SUFFIXES:
        with Output(output, inputs).writer(list(columns)) as write:
            write(columns)
    elif output:
        say(f"Wrote {result.save(output)}.")
    elif stdout().isatty():
        rows = np.unique(np.linspace(0, len(result) - 1, _TABLE_ROWS).round().astype(int))
        texts = {name: [f"{x:.10g}" for x in column[rows]] for name, column in columns.items()}
        show_table({"i": [str(row + 1) for row in rows]} | texts, figures=["i", *columns])
        if len(rows) < len(result):
            say(f"These are {len(rows)} of the points. A pipe or --output gets all.")
    else:
        csv_writer(pipe(), list(columns))(columns)
