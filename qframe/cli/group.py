"""The `qframe` command, which turns errors and warnings into plain lines."""

import atexit
import gc
import importlib
import warnings

import click

from qframe.cli.terminal import say
from qframe.core.errors import QFrameError, QFrameWarning
from qframe.core.estimate import ConvergenceError
from qframe.core.version import __version__

_COMMANDS = "grid", "implied", "plugins", "price", "study"

# Python's last search for garbage takes longer than most books do, and the process ends anyway.
atexit.register(gc.freeze)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}")


class _Group(click.Group):
    """Imports a command when it is asked for, so that each starts without the others' modules."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_COMMANDS, *self.commands})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For a misspelt name, click suggests one of the commands that have been added.
        for name in [cmd_name] if cmd_name in _COMMANDS else _COMMANDS:
            self.add_command(getattr(importlib.import_module(f"qframe.cli.{name}"), name))
        return super().get_command(ctx, cmd_name)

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
