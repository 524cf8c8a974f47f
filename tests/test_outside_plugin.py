"""A payoff that is packaged and installed outside the checkout works on every product and model."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre
from scipy.stats import norm

import qframe as qf
from tests.pages import ROOT

PYPROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "root-call"
version = "1.0"
dependencies = ["qframe-quant"]

[project.entry-points.qframe]
root_call = "root_call"
"""
MODULE = """\
import attrs
import numpy as np

import qframe as qf


@attrs.frozen
class RootCall(qf.Payoff):
    strike: float

    def __call__(self, x: qf.Array) -> qf.Array:
        return np.sqrt(np.maximum(x - self.strike, 0.0))

    @property
    def breaks(self) -> tuple[float, ...]:
        return (self.strike,)


@qf.hookimpl
def qframe_payoffs() -> dict[str, type[qf.Payoff]]:
    return {"root_call": RootCall}
"""
BOOK = """\
id,product,payoff,strike,maturity,model,spot,vol,rate,correlation,weights,fixings,v0,kappa,theta,vol_of_vol,rho
european,european,root_call,100,1,black_scholes,100,0.3,0.05,,,,,,,,
basket,basket,root_call,100,1,black_scholes,100|90,0.3|0.2,0.05,0.4,0.6|0.5,,,,,,
asian,asian,root_call,100,1,black_scholes,100,0.3,0.05,,,0.5|1,,,,,
heston,european,root_call,100,1,heston,100,,0.05,,,,0.04,1.5,0.05,0.5,-0.7
"""
STRIKE = 100
NODES, WEIGHTS = legendre.leggauss(200)


def root_call(density, span):
    """With `log(x / strike) = u**2` the integrand is smooth. `density` is that of this log."""
    u = (NODES + 1) / 2 * np.sqrt(span)
    return (density(u * u) * np.sqrt(STRIKE * np.expm1(u * u)) * u) @ WEIGHTS * np.sqrt(span)


def of_two_terms(means, cov):
    """For `exp(A) + exp(B)`, jointly normal. Given `A - B` the sum is log-normal."""
    y, weights = hermite_e.hermegauss(60)
    gap = np.sqrt(cov[0][0] + cov[1][1] - 2 * cov[0][1])
    slope = (cov[0][1] - cov[1][1]) / gap
    mu = means[1] + slope * y + np.logaddexp(0, means[0] - means[1] + gap * y) - np.log(STRIKE)
    density = norm(mu[:, None], np.sqrt(cov[1][1] - slope**2)).pdf
    return root_call(density, 4.0) @ weights / weights.sum()


def european(spot=100.0, vol=0.3, rate=0.05, years=1.0):
    law = norm(np.log(spot / STRIKE) + (rate - vol**2 / 2) * years, vol * np.sqrt(years))
    return np.exp(-rate * years) * root_call(law.pdf, 4.0)


def basket(spot=(100.0, 90.0), vol=(0.3, 0.2), rate=0.05, years=1.0):
    means = np.log(np.multiply(spot, [0.6, 0.5])) + (rate - np.square(vol) / 2) * years
    cov = np.outer(vol, vol) * [[1, 0.4], [0.4, 1]] * years
    return np.exp(-rate * years) * of_two_terms(means, cov)


def asian(spot=100.0, vol=0.3, rate=0.05, years=1.0):
    times = np.array([years - 0.5, years])
    means = np.log(spot / 2) + (rate - vol**2 / 2) * times
    return np.exp(-rate * years) * of_two_terms(means, vol**2 * np.minimum.outer(times, times))


def heston(spot=100.0, rate=0.05, years=1.0):
    v0, kappa, theta, xi, rho = 0.04, 1.5, 0.05, 0.5, -0.7
    u = np.arange(0.05, 400, 0.1)
    b = kappa - 1j * rho * xi * u
    d = np.sqrt(b * b + xi**2 * (u * u + 1j * u))
    g, decay = (b - d) / (b + d), np.exp(-d * years)
    level = kappa * theta * ((b - d) * years - 2 * np.log((1 - g * decay) / (1 - g)))
    exponent = (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
    phi = np.exp(exponent + 1j * u * (np.log(spot / STRIKE) + rate * years))
    return np.exp(-rate * years) * root_call(
        lambda x: (np.exp(-1j * np.outer(x, u)) @ phi).real * 0.1 / np.pi, 4.0
    )


def derivatives(price, name, step):
    """The first two in each entry of a parameter, by central differences."""
    base = np.array(price.__defaults__[price.__code__.co_varnames.index(name)])
    moves = step * np.eye(base.size).reshape(-1, *base.shape)
    up, down = (np.array([price(**{name: base + s * move}) for move in moves]) for s in (1, -1))
    return (up - down) / (2 * step), (up - 2 * price() + down) / step**2


def python(*arguments, folder, path=""):
    environment = {**os.environ, "PYTHONPATH": str(path), "QFRAME_PLUGINS": "on"}
    # A type checker does not follow every kind of editable install.
    environment["MYPYPATH"] = str(Path(qf.__file__).parent.parent)
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("root-call")
    (folder / "pyproject.toml").write_text(PYPROJECT)
    (folder / "root_call").mkdir()
    (folder / "root_call" / "__init__.py").write_text(MODULE)
    return folder


@pytest.fixture(scope="module")
def rows(source, tmp_path_factory):
    desk, site = tmp_path_factory.mktemp("desk"), tmp_path_factory.mktemp("site")
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    python("-m", "pip", "install", *offline, "--target", site, source, folder=desk)
    (desk / "book.csv").write_text(BOOK)
    command = "-c", "from qframe.cli import main; main()", "price", "book.csv", "--greeks"
    output = python(*command, folder=desk, path=site)
    return {row["id"]: row for row in csv.DictReader(io.StringIO(output))}


@pytest.mark.parametrize("price", [european, basket, asian, heston])
def test_the_installed_payoff_has_the_right_price_and_greeks(rows, price):
    row = rows[price.__name__]
    assert abs(float(row["price"]) - price()) <= float(row["error"]) + 1e-9 < 1e-4
    wanted = dict(zip(("delta", "gamma"), derivatives(price, "spot", 0.01), strict=True))
    wanted["theta"] = -derivatives(price, "years", 1e-4)[0]
    wanted["rho"] = derivatives(price, "rate", 1e-4)[0]
    if price is not heston:
        wanted["vega"] = derivatives(price, "vol", 1e-4)[0]
    for name, values in wanted.items():
        assert list(map(float, row[name].split("|"))) == pytest.approx(values, rel=1e-4), name


def test_its_author_passes_strict_type_checks(source):
    cache = f"--cache-dir={ROOT / '.mypy_cache'}"
    assert "Success" in python("-m", "mypy", "--strict", cache, "root_call", folder=source)
