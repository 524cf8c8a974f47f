"""`qframe grid`."""

from pathlib import Path

import click
import numpy as np

from qframe.api import quantize
from qframe.books.assignments import from_assignments
from qframe.cli.named import assignments, built
from qframe.cli.options import with_registry
from qframe.cli.terminal import pipe, say, show_table, stdout
from qframe.quantizers.grid import Grid
from qframe.registry.registry import Registry
from qframe.tables.output import Output
from qframe.tables.writers import TABLE_SUFFIXES, csv_writer

_TABLE_ROWS = 200


@click.command()
@with_registry
@click.argument("law")
@click.argument("fields", nargs=-1, metavar="[FIELD=VALUE]...")
@click.option("--size", "-n", type=int, required=True, metavar="N", help="The number of points.")
@click.option(
    "--quantizer",
    default="newton",
    metavar="NAME",
    help="What builds the grid; newton by default. Its fields are quantizer_FIELD=VALUE.",
)
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Write a .csv, .json, .xlsx or .parquet table. Other names get the N_1_nopti format.",
)
@click.option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw the grid.")
def grid(
    registry: Registry,
    law: str,
    fields: tuple[str, ...],
    size: int,
    quantizer: str,
    output: Path | None,
    plot: Path | None,
) -> None:
    """Compute the optimal grid of LAW: its points, and the probability of each.

    LAW is one that `qframe plugins` lists, or a continuous family of scipy.stats.

    \b
      qframe grid normal --size 10
      qframe grid lognormal mu=4.58 sigma=0.5 --size 200 --output grid.csv
      qframe grid scipy.t df=5 --size 50
    """
    if output and output.suffix.lower() in (".png", ".svg", ".pdf"):
        raise click.UsageError(f"--output writes the points. For a picture, give --plot {output}.")
    cells = assignments(fields)
    quantizer_cells = {
        name: cells.pop(name) for name in list(cells) if name.startswith("quantizer_")
    }
    method = from_assignments(registry, "quantizer", quantizer, quantizer_cells, "quantizer_")
    result = quantize(built(registry, "distribution", law, cells), size, quantizer=method)
    _write(result, output)
    if result.distortion is not None and result.residual is not None:
        say(
            f"{size:,} points, distortion {result.distortion:.10g}, residual {result.residual:.1e}."
        )
    if plot:
        from qframe.studies import plot_grid

        plot_grid(result, plot)


def _write(result: Grid, output: Path | None) -> None:
    columns = {"point": result.points, "weight": result.weights}
    if output and output.suffix.lower() in TABLE_SUFFIXES:
        with Output(output, ()).writer(list(columns)) as write:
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
