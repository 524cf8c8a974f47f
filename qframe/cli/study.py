"""`qframe study`."""

import functools
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qframe.api import quantize
from qframe.cli.grid_law import inputs_of, law_of, with_vector_options
from qframe.cli.named import assignments, from_text
from qframe.cli.options import with_registry
from qframe.cli.subject import Subject, with_subject
from qframe.cli.terminal import fraction_bar, pipe, say, show_table, stdout
from qframe.core.annotations import field_types
from qframe.core.errors import InputError
from qframe.estimators.monte_carlo import MonteCarlo
from qframe.registry.registry import Registry
from qframe.tables.output import Output
from qframe.tables.writers import TABLE_SUFFIXES, csv_writer

if TYPE_CHECKING:
    from qframe.studies import Study

_FILE = click.Path(path_type=Path, readable=False)
_TABLE_ROWS = 24
# The columns that a narrow terminal may leave out.
_SPARE = {"evaluations", "coverage", "fitted_on", "lower", "upper", "largest_scaled_error"}


@click.group()
def study() -> None:
    """Show that a method converges as it claims, in a table and a plot."""


def _sizes(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    from qframe.studies.convergence_study import geometric_sizes

    try:
        if text is None or ".." not in text:
            return None if text is None else [int(size) for size in text.split(",")]
        low, high = map(int, text.split(".."))
        if 1 <= low < high <= 10**12:
            return geometric_sizes(low, high)
    except ValueError:
        pass
    raise click.BadParameter(f"write a list, as 20,200, or a range, as 10..1000, not {text!r}.")


def _ending(*kinds: str) -> Callable[[click.Context, click.Parameter, Path | None], Path | None]:
    """Refuses a file's name before the study runs, rather than after."""

    def check(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
        if path and path.suffix.lower() not in kinds:
            raise click.BadParameter(f"the name must end in one of {', '.join(kinds)}.")
        if path and not path.resolve().parent.is_dir():
            raise click.BadParameter(f"there is no folder {str(path.parent)!r}.")
        return path

    return check


_output = click.option(
    "--output",
    "-o",
    type=_FILE,
    callback=_ending(*TABLE_SUFFIXES, ".html"),
    metavar="FILE",
    help="Write the table to .csv, .json, .xlsx or .parquet, or table and plot to .html.",
)
_plot = click.option(
    "--plot",
    type=_FILE,
    callback=_ending(".png", ".svg", ".pdf"),
    metavar="FILE",
    help="Draw the plot to a .png, .svg or .pdf file.",
)
_quantizer = click.option(
    "--quantizer",
    metavar="'NAME FIELD=VALUE ...'",
    help="By default newton, or for a vector competitive_learning.",
)
_runs = click.option(
    "--runs", type=int, default=128, metavar="N", help="Independent runs; 128 by default."
)


def _show(table: dict[str, Any]) -> None:
    from qframe.studies.columns import as_texts, figure_names

    spare = [name for name in table if name in _SPARE]
    show_table(as_texts(table), figures=figure_names(table), optional=spare)


def _deliver(
    result: "Study", output: Path | None, plot: Path | None, inputs: Collection[Path | int] = ()
) -> None:
    """Tables come first, so that they are kept if the plot cannot be drawn."""
    from qframe.studies.columns import thinned

    if output and output.suffix.lower() == ".html":
        result.save(output)
    elif output:
        with Output(output, inputs).writer(list(result.table)) as write:
            write(result.table)
    if stdout().isatty():
        rows = len(next(iter(result.table.values())))
        if not output and rows > len(next(iter(result.summary.values()))):
            some = thinned(result.table, _TABLE_ROWS)
            _show({name: some[name] for name in some if not name.endswith("_order")})
            if rows > _TABLE_ROWS:
                say(f"These are {_TABLE_ROWS} of {rows:,} rows. A pipe or --output gets all.")
            say("")
        _show(result.summary)
        for note in result.notes:
            say(note)
    else:
        if not output:
            csv_writer(pipe(), list(result.table))(result.table)
        for line in repr(result).splitlines():
            say(line)
    if plot:
        result.save(plot)


def _of_size(registry: Registry, text: str, size: int) -> Any:
    return from_text(registry, "method", f"{text} size={size}")


def _fields(registry: Registry, kind: str, text: str) -> Collection[str]:
    return field_types(registry.get(kind, (text.split() or [""])[0]))


@study.command()
@with_subject
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="'NAME FIELD=VALUE ...'",
    help="An integrator or an engine with a size. Repeatable. By default, cubature and "
    "richardson_romberg; for early exercise and barriers, quantization_tree.",
)
@click.option(
    "--sizes",
    callback=_sizes,
    metavar="A,B,C|A..B",
    help="By default 10..1000; for a tree, 20..300.",
)
@_output
@_plot
def convergence(
    subject: Subject,
    registry: Registry,
    methods: tuple[str, ...],
    sizes: list[int] | None,
    reference: float | None,
    output: Path | None,
    plot: Path | None,
) -> None:
    """The error against the grid's size, with the fitted order beside the proved one.

    \b
      qframe study convergence book.csv fx-7 --plot fx-7.png
      qframe study convergence --payoff 'call strike=1' --law 'gamma shape=2'
    """
    from qframe import studies

    makers = {}
    for text in methods:
        if "size" not in _fields(registry, "method", text):
            raise InputError(
                f"The method {text!r} has no size to vary. Try cubature or quantization_tree; "
                "for a sampling method, use `qframe study estimators`."
            )
        makers[text] = functools.partial(_of_size, registry, text)
    with fraction_bar() as move:
        result = studies.convergence(
            *subject.pair, methods=makers or None, sizes=sizes, reference=reference,
            title=f"Convergence: {subject.title}", progress=move,
        )  # fmt: skip
    _deliver(result, output, plot, subject.inputs)


@study.command("vector-grids")
@with_subject
@click.option("--sizes", callback=_sizes, metavar="A,B,C", help="By default ten from 16 to 512.")
@_quantizer
@_output
@_plot
def vector_grids(
    subject: Subject,
    registry: Registry,
    quantizer: str | None,
    output: Path | None,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Optimal grids of vectors beside product grids: the error against the number of points.

    \b
      qframe study vector-grids book.csv basket --plot basket.png
    """
    from qframe import studies

    method = from_text(registry, "quantizer", quantizer) if quantizer else None
    with fraction_bar() as move:
        result = studies.vector_grids(
            *subject.pair, quantizer=method, title=f"Grids of vectors: {subject.title}",
            progress=move, **settings,
        )  # fmt: skip
    _deliver(result, output, plot, subject.inputs)


def _controlled(registry: Registry, texts: Sequence[str], samples: int) -> Any:
    """Monte Carlo with these controls; as a function of the size, if one of them has a grid."""
    kind = "control_variate"
    sized = [text for text in texts if "size" in _fields(registry, kind, text)]

    def make(size: int) -> MonteCarlo:
        given = (text + f" size={size}" * (text in sized) for text in texts)
        return MonteCarlo(samples, [from_text(registry, kind, text) for text in given])

    return make if sized else make(0)


@study.command()
@with_subject
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="'NAME FIELD=VALUE ...'",
    help="An estimator. Repeatable.",
)
@click.option(
    "--control",
    "controls",
    multiple=True,
    metavar="'NAME FIELD=VALUE ...'",
    help="Monte Carlo with this control variate, or with several joined by ' + '. Repeatable.",
)
@click.option("--sizes", callback=_sizes, default="20,200", metavar="A,B,C", help="Of the grids.")
@click.option("--samples", type=int, default=10_000, metavar="N", help="A run; 10000 by default.")
@_runs
@click.option("--seed", type=int, default=0, help="The default is 0.")
@_output
@_plot
def estimators(
    subject: Subject,
    registry: Registry,
    methods: tuple[str, ...],
    controls: tuple[str, ...],
    samples: int,
    output: Path | None,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Bias, mean squared error, variance reduction and time, over independent runs.

    The first row is crude Monte Carlo. Without --method and --control, the others are the built-in
    controls and Sobol points.

    \b
      qframe study estimators book.csv basket --control frozen_coordinates --sizes 10,20,200
    """
    from qframe import studies

    chosen = {text: _controlled(registry, text.split(" + "), samples) for text in controls}
    for text in methods:
        counted = "samples" in _fields(registry, "estimator", text) and "samples=" not in text
        chosen[text] = from_text(registry, "estimator", text + f" samples={samples}" * counted)
    with fraction_bar() as move:
        result = studies.estimators(
            *subject.pair, methods=chosen or None, samples=samples,
            title=f"Estimators: {subject.title}", progress=move, **settings,
        )  # fmt: skip
    _deliver(result, output, plot, subject.inputs)


@study.command()
@with_registry
@click.argument("law")
@click.argument("fields", nargs=-1, metavar="[FIELD=VALUE]...")
@click.option("--size", "-n", type=int, required=True, metavar="N", help="The number of points.")
@with_vector_options
@_quantizer
@_output
@_plot
def grid(
    registry: Registry,
    law: str,
    fields: tuple[str, ...],
    size: int,
    dimension: int | None,
    correlation: str | None,
    quantizer: str | None,
    output: Path | None,
    plot: Path | None,
) -> None:
    """The cells, weights and local distortions of LAW's grid, beside their limits.

    \b
      qframe study grid lognormal mu=0 sigma=0.5 --size 30 --plot grid.png
    """
    from qframe import studies

    distribution = law_of(registry, law, assignments(fields), dimension, correlation)
    method = from_text(registry, "quantizer", quantizer) if quantizer else None
    with fraction_bar() as move:
        optimal_grid = quantize(distribution, size, quantizer=method, progress=move)
    title = f"Grid of size {size:,}: {' '.join([law, *fields])}"
    _deliver(studies.grid(optimal_grid, title=title), output, plot, inputs_of(law))


@study.command()
@click.option("--output", "-o", type=_FILE, required=True, metavar="DIR", help="Where to write.")
@_runs
def paper(output: Path, runs: int) -> None:
    """Remake the figures and the table of Lemaire, Montes and Pagès.

    DIR gets a CSV and a PNG of each, and index.html, which compares them with the printed ones.
    """
    from qframe import studies

    with fraction_bar() as move:
        studies.paper(output, runs=runs, progress=move)
    say(f"Wrote {output / 'index.html'}, with its data beside it.")
