"""What a user's `mypy --strict` makes of qframe."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import attrs
import numpy as np
import pytest
import qframe_fourier
import qframe_market

import qframe as qf
from qframe import studies, testing, theory
from tests.pages import MANUAL, ROOT, blocks

MISTAKES = (Path(__file__).parent / "mistakes.py.txt").read_text("utf-8")


def test_mypy_flags_every_planted_mistake_and_no_example_of_the_manual(tmp_path):
    files = {"mistakes.py": MISTAKES}
    for page in MANUAL:
        name = re.sub(r"\W", "_", str(page.relative_to(ROOT)))
        files[f"page_{name}.py"] = "\n".join(blocks(page, "python"))
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    # These ship no types of their own.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\n[mypy-arch.*,pandas.*]\nignore_missing_imports = True\nfollow_imports = skip\n"
    )
    command = [sys.executable, "-m", "mypy", "--strict", "--cache-dir", ROOT / ".mypy_cache"]
    report = subprocess.run([*command, *files], cwd=tmp_path, capture_output=True, text=True).stdout

    errors = re.findall(r"^(\S+):(\d+): error: (.*)", report, re.M)
    lines = dict(enumerate(MISTAKES.splitlines(), 1))
    planted = {
        ("mistakes.py", number) for number, line in lines.items() if line.endswith("# wrong")
    }
    missed = planted - {(name, int(number)) for name, number, _ in errors}
    unfair = [error for error in errors if (error[0], int(error[1])) not in planted]
    faults = [*map(str, unfair), *(lines[number] for _, number in sorted(missed))]
    assert not faults, "\n".join(faults)


def _has_any(hint):
    origin = typing.get_origin(hint)
    # NumPy writes the shape of its arrays, and the precision of its scalars, with Any.
    if origin is not None and origin.__module__.startswith("numpy"):
        return False
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return hint is typing.Any or any(map(_has_any, parts))


def _public_annotations(module):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.isfunction(item):
            yield name, item.__annotations__
        elif inspect.isclass(item) and item.__module__.startswith("qframe"):
            fields = attrs.fields(item) if attrs.has(item) else ()
            yield name, {f.name: f.type for f in fields if not f.name.startswith("_")}
            for member, value in inspect.getmembers(item):
                function = getattr(value, "fget", value)
                public = member in ("__init__", "__call__", "__getitem__") or member[0] != "_"
                if public and inspect.isroutine(function):
                    yield f"{name}.{member}", getattr(function, "__annotations__", {})
        else:
            yield name, {"": item} if typing.get_origin(item) else {}


@pytest.mark.parametrize("module", [qf, theory, studies, testing, qframe_fourier, qframe_market])
def test_nothing_public_is_any(module):
    annotations = list(_public_annotations(module))
    assert annotations
    assert [(n, k) for n, hints in annotations for k, hint in hints.items() if _has_any(hint)] == []


def test_scalar_and_batch_are_checked_when_called():
    model = qf.BlackScholes(100, 0.2)
    one, many = (qf.greeks(qf.European(qf.Call(strike), 1), model) for strike in (90, [90, 100]))
    assert type(one.price.scalar().value) is type(one.scalar().delta) is float
    assert many.price.batch().value.shape == many.batch().delta.shape == (2,)
    assert (one.price.scalar(), many.price.batch()) == (one.price, many.price)
    for wrong in one.batch, one.price.batch, many.scalar, many.price.scalar:
        with pytest.raises(qf.InputError, match=r"Use (scalar|batch)\(\)"):
            wrong()
    pair = qf.BlackScholes([100, 90], 0.2, correlation=0.5)
    spread = qf.greeks(qf.Spread(qf.Call(5), 1), pair)
    assert (spread.batch().delta.shape, spread.batch().theta.shape) == ((2,), ())
    with pytest.raises(qf.InputError, match="delta is an array"):
        spread.scalar()


def test_the_estimate_of_a_batch_owns_its_arrays_and_compares_by_value():
    values = np.array([1.0, 2.0])
    first, second = (qf.Estimate(values, values / 10, "estimate", 5, "mine") for _ in range(2))
    values[0] = 7
    assert first.value[0] == 1
    assert first == second
    assert hash(first) == hash(second)
    assert first != attrs.evolve(first, value=values)
