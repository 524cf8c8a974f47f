"""No module uses an underscore member of another module, or of another object."""

import ast

import pytest

from tests.pages import ROOT

SOURCES = sorted([*ROOT.glob("qframe/**/*.py"), *ROOT.glob("plugins/*/qframe_*/**/*.py")])


def _private(name):
    """A named tuple's `_replace` is public, despite its name."""
    return name.startswith("_") and not name.endswith("__") and name != "_replace"


def trespasses(source):
    """The lines that import an underscore name, or use an underscore attribute not their own."""
    nodes, defined = list(ast.walk(ast.parse(source))), set()
    for node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name, value=ast.Name("self" | "cls"), ctx=ast.Store()):
                defined.add(name)
    lines = []
    for node in nodes:
        match node:
            case ast.ImportFrom(module=module, names=names):
                used = [*(module or "").split("."), *(alias.name for alias in names)]
            case ast.Import(names=names):
                used = [part for alias in names for part in alias.name.split(".")]
            case ast.Attribute(attr=name, value=ast.Name("self" | "cls")):
                used = [] if name in defined else [name]
            case ast.Attribute(attr=name):
                used = [name]
            case ast.Call(func=ast.Name("getattr" | "hasattr"), args=[_, ast.Constant(name), *_]):
                used = [name]
            case _:
                used = []
        if any(map(_private, used)):
            lines.append(node.lineno)
    return lines


def test_no_module_uses_anothers_underscore_member():
    found = {str(p.relative_to(ROOT)): trespasses(p.read_text("utf-8")) for p in SOURCES}
    assert len(found) > 100
    assert {path: lines for path, lines in found.items() if lines} == {}


@pytest.mark.parametrize(
    "source",
    [
        "payoff._hook()",
        "from a import _b",
        "from a._b import c",
        "getattr(payoff, '_hook', None)",
        "class A(B):\n def f(self): return self._inherited",
    ],
)
def test_the_check_sees_each_kind_of_use(source):
    assert trespasses(source)
