import subprocess
import sys
import textwrap
import uuid

import attrs
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main

PLUGIN = """
import attrs
import qframe as qf

@attrs.frozen
class Constant(qf.Payoff):
    level: float = {level}

    def __call__(self, x):
        return 0 * x + self.level

@qf.hookimpl
def qframe_payoffs():
    return {{"{name}": Constant}}
"""
WORKING = PLUGIN.format(name="constant", level=7.0)
BROKEN = {
    "No module named 'absent_package'": "import absent_package",
    "SystemExit": "raise SystemExit(3)",
    "Did you mean 'qframe_payoffs'": WORKING.replace("qframe_payoffs", "qframe_payoff"),
    "not marked with @qframe.hookimpl": WORKING.replace("@qf.hookimpl", ""),
    "subclass of Payoff": WORKING.replace(": Constant}", ": qf.Normal}"),
    "must define __call__": WORKING.replace("__call__", "call"),
    "must return a mapping": WORKING.replace('{"constant": Constant}', "[Constant]"),
    "ZeroDivisionError": WORKING.replace('{"constant": Constant}', "1 / 0"),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a package out as pip would, and return the name of its module."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("COLUMNS", "300")

    def lay_out(package, source, module=None):
        module = module or f"plugin_{uuid.uuid4().hex}"
        (tmp_path / f"{module}.py").write_text(textwrap.dedent(source))
        record = tmp_path / f"{package.replace('-', '_')}-2.5.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 2.5\n")
        (record / "entry_points.txt").write_text(f"[qframe]\nmain = {module}\n")
        return module

    return lay_out


def priced(payoff, registry, **more):
    book = {"payoff": [payoff], "maturity": 1, "spot": 100, "vol": 0.2} | more
    return {name: cells[0] for name, cells in qf.price_book(book, registry=registry).items()}


@pytest.mark.parametrize(
    ("kind", "name", "cls"),
    [
        ("distribution", "lognormal", qf.LogNormal),
        ("distribution", "log_normal", qf.LogNormal),
        ("quantizer", "stored_grids", qf.StoredGrids),
        ("payoff", "Digital Call", qf.DigitalCall),
        ("payoff", "P", qf.Put),
        ("integrator", "Richardson-Romberg", qf.RichardsonRomberg),
        ("method", "quasi_monte_carlo", qf.QuasiMonteCarlo),
        ("control_variate", "frozen_coordinates", qf.FrozenCoordinates),
        ("model", "BlackScholes", qf.BlackScholes),
        ("product", "qframe:best_of", qf.BestOf),
    ],
)
def test_a_built_in_answers_to_its_name_however_it_is_spelt(kind, name, cls):
    assert qf.Registry(plugins=False).get(kind, name) is cls


def test_an_unknown_name_gets_the_nearest_one():
    with pytest.raises(qf.InputError, match=r"Unknown payoff 'stradle'\. Did you mean 'straddle'"):
        qf.Registry(plugins=False).get("payoff", "stradle")


def test_an_installed_payoff_prices_with_its_own_column(install):
    install("flat-fee", WORKING)
    assert priced("constant", qf.Registry(), level=3)["price"] == pytest.approx(3)


def test_a_book_that_names_no_plugin_imports_none(install):
    module = install("flat-fee", WORKING)
    assert priced("call", qf.Registry(), strike=90, level=3)["level"] == 3
    assert module not in sys.modules


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_plugin_is_skipped_and_the_listing_says_why(install, cause):
    install("broken", BROKEN[cause])
    install("sound", PLUGIN.format(name="fee", level=2.0))
    with pytest.warns(qf.QFrameWarning, match=cause):
        assert qf.Registry().get("payoff", "fee")().level == 2
    listing = CliRunner().invoke(main, ["plugins"])
    assert listing.exit_code == 0
    assert cause in listing.stdout
    assert "sound 2.5\n  payoffs           fee\n" in listing.stdout


def test_strict_mode_makes_a_broken_plugin_an_error(install, monkeypatch):
    install("broken", "import absent_package")
    with pytest.raises(qf.QFrameError, match=r"broken .*absent_package"):
        qf.Registry(strict=True)
    assert CliRunner().invoke(main, ["plugins", "--strict-plugins"]).exit_code == 2
    monkeypatch.setenv("QFRAME_PLUGINS", "strict")
    with pytest.raises(qf.QFrameError):
        qf.Registry()


def test_plugins_can_be_switched_off(install, monkeypatch):
    module = install("flat-fee", WORKING)
    assert "constant" not in qf.Registry(plugins=False).names("payoff")
    assert "flat-fee" not in CliRunner().invoke(main, ["plugins", "--no-plugins"]).stdout
    monkeypatch.setenv("QFRAME_PLUGINS", "off")
    assert priced("constant", qf.Registry())["status"] == "invalid"
    assert module not in sys.modules


def test_a_plugin_found_twice_loads_once(install):
    install("copy-of-fee", WORKING, install("flat-fee", WORKING))
    assert sum("fee" in plugin.package for plugin in qf.Registry().plugins()) == 1


def test_a_name_claimed_twice_needs_its_package(install):
    install("desk-a", PLUGIN.format(name="fee", level=1.0))
    install("desk-b", PLUGIN.format(name="fee", level=2.0))
    registry = qf.Registry()
    message = priced("fee", registry)["message"]
    assert "'desk-a:fee'" in message
    assert "'desk-b:fee'" in message
    assert priced("desk-b:fee", registry)["price"] == pytest.approx(2)


def test_no_plugin_shadows_a_built_in(install):
    install("greedy", PLUGIN.format(name="Call", level=1.0))
    registry = qf.Registry()
    with pytest.warns(qf.QFrameWarning, match="greedy:Call"):
        assert registry.get("payoff", "greedy:call") is not qf.Call
    assert registry.get("payoff", "call") is qf.Call


def test_a_class_registered_at_run_time_stays_in_its_registry():
    own, other = qf.Registry(plugins=False), qf.Registry(plugins=False)

    @own.register
    @attrs.frozen
    class TwiceTheAsset(qf.Payoff):
        def __call__(self, x):
            return 2 * x

    assert priced("twice_the_asset", own)["price"] == pytest.approx(200)
    assert priced("twice_the_asset", other)["status"] == "invalid"
    with pytest.raises(qf.InputError, match="built in"):
        own.register(TwiceTheAsset, "put")
    with pytest.raises(qf.InputError, match="Only a subclass"):
        own.register(dict)


def test_importing_qframe_loads_no_registry_and_no_package_of_the_command():
    heavy = [
        "pluggy",
        "click",
        "rich",
        "openpyxl",
        "dask",
        "scipy.stats",
        "qframe.books",
        "qframe.registry",
    ]
    code = f"import sys, qframe; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


LATER_HOOK = """
@qf.hookimpl(optionalhook=True)
def qframe_hook_of_a_later_version(argument):
    raise AssertionError("never called")
"""
SECOND_FUNCTION = """
@qf.hookimpl(specname="qframe_payoffs")
def more_payoffs():
    return {"rebate": Constant}
"""


def test_an_optional_hook_that_qframe_lacks_is_ignored(install):
    install("flat-fee", WORKING + LATER_HOOK)
    install("only-later", "import qframe as qf" + LATER_HOOK)
    assert priced("constant", qf.Registry(strict=True))["price"] == pytest.approx(7)


def test_the_functions_of_one_hook_are_merged(install):
    install("flat-fee", WORKING + SECOND_FUNCTION)
    assert {"constant", "rebate"} <= set(qf.Registry(strict=True).names("payoff"))


@pytest.mark.parametrize(
    ("result", "cause"), [('{"constant": qf.Put}', "to two classes"), ("None", "got None")]
)
def test_each_function_of_a_hook_is_checked(install, result, cause):
    install("flat-fee", WORKING + SECOND_FUNCTION.replace('{"rebate": Constant}', result))
    with pytest.raises(qf.QFrameError, match=cause):
        qf.Registry(strict=True)


@pytest.mark.parametrize("entry", [b"no equals sign", b"caf\xe9 = module"])
def test_broken_entry_points_count_only_against_their_own_plugin(install, tmp_path, entry):
    install("flat-fee", WORKING)
    install("stranger", "")
    file = tmp_path / "stranger-2.5.dist-info" / "entry_points.txt"
    file.write_bytes(b"[console_scripts]\n" + entry)
    assert priced("constant", qf.Registry(strict=True))["price"] == pytest.approx(7)
    file.write_bytes(b"[qframe]\n" + entry)
    with pytest.warns(qf.QFrameWarning, match=r"stranger cannot be used: its entry_points\.txt"):
        assert "constant" in qf.Registry().names("payoff")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_plugin_without_metadata_still_loads(install, tmp_path):
    install("flat-fee", WORKING)
    (tmp_path / "flat_fee-2.5.dist-info" / "METADATA").unlink()
    assert "constant" in qf.Registry(strict=True).names("payoff")
