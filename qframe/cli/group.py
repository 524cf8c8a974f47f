"""The `qframe` command, which turns errors and warnings into plain lines."""

import warnings

import click

from qframe.cli.terminal import say
from qframe.core.errors import QFrameError, QFrameWarning
from qframe.core.estimate import ConvergenceError
from qframe.core.version import __version__


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}")


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("default", QFrameWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except QFrameError as error:
                say(f"Error: {error}")
                ctx.exit(1 if isinstance(error, ConvergenceError) else 2)
            except KeyboardInterrupt:
                say("Interrupted.")
                ctx.exit(130)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="qframe")
def main() -> None:
    """Price options to a tolerance, each with its error, and build optimal quantization grids."""
