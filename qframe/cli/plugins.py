"""`qframe plugins`."""

import shutil
import textwrap
import warnings

import click

from qframe.books.schema import fields_of
from qframe.cli.options import with_registry
from qframe.cli.terminal import stdout
from qframe.core.errors import InputError, QFrameWarning
from qframe.registry.discovery import Plugin
from qframe.registry.hooks import KINDS, METHODS
from qframe.registry.registry import Registry
from qframe.tables.writers import printable


@click.command()
@with_registry
@click.option("--fields", is_flag=True, help="Show each name's fields; [these] may be left empty.")
def plugins(registry: Registry, fields: bool) -> None:
    """List the names that books can use, by package, and why any plugin was skipped."""
    with warnings.catch_warnings(action="ignore", category=QFrameWarning):  # The list tells.
        listed = registry.plugins()
    for plugin in listed:
        click.secho(printable(f"{plugin.package} {plugin.version}".strip()), stdout(), bold=True)
        if plugin.problem:
            _entry("skipped", plugin.problem)
        for kind in KINDS:
            lines = []
            for name, cls in plugin.classes.get(kind, {}).items():
                labels = (f.name if f.required else f"[{f.name}]" for f in fields_of(cls))
                shown = _usable_name(registry, plugin, kind, name)
                lines.append(f"{shown}: {' '.join(labels) or 'no fields'}" if fields else shown)
            for place, line in enumerate(lines if fields or not lines else [", ".join(lines)]):
                _entry("" if place else f"{kind.replace('_', ' ')}s", line)


def _usable_name(registry: Registry, plugin: Plugin, kind: str, name: str) -> str:
    try:
        wide = "method" if kind in METHODS else kind
        if registry.get(wide, name) is plugin.classes[kind][name]:
            return name
    except InputError:
        pass
    return f"{plugin.package}:{name} ({name} alone is also claimed elsewhere)"


def _entry(label: str, text: str) -> None:
    width, indent = max(shutil.get_terminal_size().columns, 60), f"  {label:<18}"
    click.echo(
        textwrap.fill(
            printable(text),
            width,
            initial_indent=indent,
            subsequent_indent=" " * (len(indent) + 2),
            break_long_words=False,
            break_on_hyphens=False,
        ),
        stdout(),
    )
