"""Lists the public interface of whichever qframe is imported, one item a line.

Run on release 1, this script wrote `release_1/interface.txt`.
"""

import importlib
import inspect

import attrs
import click

import qframe
from qframe.cli import main

MODULES = ["qframe", "qframe.theory", "qframe.studies", "qframe.testing"]
PLUGINS = ["qframe_example", "qframe_fourier", "qframe_market"]
KINDS = [
    "distribution",
    "quantizer",
    "payoff",
    "integrator",
    "estimator",
    "control_variate",
    "model",
    "product",
]


def arguments(path, function):
    """Each argument by name, and again with its place if it may be given by position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # An exception has no signature.
        return
    for place, parameter in enumerate(p for p in parameters if p.name != "self"):
        yield f"{path}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{path}({parameter.name}) in place {place + 1}"


def members(path, cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("qframe")]
    names = {name for base in own for name in vars(base)}
    for name in names.union(attrs.fields_dict(cls) if attrs.has(cls) else ()):
        if not name.startswith("_"):
            yield f"{path}.{name}"
            if callable(member := getattr(cls, name, None)):
                yield from arguments(f"{path}.{name}", member)


def exports(module):
    for name in module.__all__:
        path, item = f"{module.__name__}.{name}", getattr(module, name)
        yield path
        if inspect.isclass(item) or inspect.isfunction(item):
            yield from arguments(path, item)
        if inspect.isclass(item):
            yield from members(path, item)


def flags(path, command):
    yield path
    for option in command.params:
        if isinstance(option, click.Option):
            yield from (f"{path} {flag}" for flag in option.opts + option.secondary_opts)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from flags(f"{path} {name}", command.get_command(context, name))


def interface():
    """The exports, their members and arguments, the commands' flags, and the registered names."""
    registry = qframe.Registry(plugins=False)
    return {
        *(item for name in MODULES + PLUGINS for item in exports(importlib.import_module(name))),
        *flags("qframe", main),
        *(f"{kind} {name}" for kind in KINDS for name in registry.names(kind)),
    }


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
