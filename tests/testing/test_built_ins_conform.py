import subprocess
import sys

import attrs
import numpy as np
import pytest
from scipy import stats

import qframe as qf
from qframe.engines.galerkin import Galerkin
from qframe.testing import checks

COV = [[0.04, 0.01], [0.01, 0.09]]
ASSETS = qf.MultivariateLogNormal([4.6, 4.5], COV)
CALL = qf.Call(100)


def lookback(s):
    return s.max(axis=1) - s[:, -1]


BUILT_IN = [
    qf.Normal(3, 2),
    qf.Normal(1e6, 0.01),
    qf.LogNormal(4.6, 0.5),
    qf.Uniform(-1, 3),
    qf.Exponential(2),
    qf.Gamma(0.7, 3),
    qf.Truncated(qf.Normal(), -1, 2),
    qf.Affine(qf.Gamma(3), 1, -2),
    qf.Empirical([1, 2, 2, 5, 9]),
    qf.Mixture([qf.Normal(), qf.Empirical([0.5, 3]), stats.t(1.5)], [0.5, 0.3, 0.2]),
    ASSETS,
    qf.MultivariateNormal([0, 1], COV),
    qf.Independent([qf.Exponential(), qf.Uniform(0, 1)]),
    qf.GaussianCopula([qf.Exponential(), qf.Normal()], 0.5),
    qf.MultivariateEmpirical([[0, 1], [2, 0], [2, 5], [3, 1]], [1, 2, 3, 4]),
    qf.Newton(),
    qf.CompetitiveLearning(draws=500),
    qf.Lloyd(tol=1e-4),
    CALL,
    qf.Put(0.01),
    qf.Straddle(-5),
    qf.AssetCall(100),
    qf.AssetPut(100),
    qf.DigitalCall(100, 5),
    qf.DigitalPut(0),
    qf.CallSpread(90, 110),
    qf.Butterfly(90, 110),
    qf.PiecewiseAffine([80, 100, 130], [5, 0, 12]),
    *(qf.PowerCall(100, power) for power in (0.5, 1.1, 1.5, 2, 2.5, 3)),
    qf.Log(100),
    2 * qf.PowerCall(90, 1.5) - qf.DigitalCall(120),
    qf.Adaptive(),
    qf.Bracket(tol=1e-5),
    qf.Cubature(30),
    qf.RichardsonRomberg(30),
    qf.MonteCarlo(2000),
    qf.QuasiMonteCarlo(1024),
    qf.Coordinates(),
    qf.FrozenCoordinates(),
    qf.MainDirection(),
    qf.NearestPoint(8),
    qf.BlackScholes(100, 0.3, 0.05, 0.01),
    qf.BlackScholes([100, 90], [0.3, 0.2], 0.05, correlation=0.5),
    qf.Bachelier(-3, 20, 0.05, 0.01),
    qf.Black(49, 0.2, 0.05),
    qf.European(CALL, 1),
    qf.Compound(qf.Call(5), 0.5, CALL, 1),
    qf.Spread(qf.Call(2), 1),
    qf.Basket(CALL, 1, [0.3, 0.3, 0.4]),
    qf.BestOf(CALL, 1),
    qf.WorstOf(qf.Put(100), 1),
    qf.Asian(CALL, 1, [0.25, 0.5, 1]),
    qf.PathDependent(lookback, 1, [0, 0.5, 1], [104]),
    Galerkin(),
    qf.QuantizationTree(100),
    qf.Bermudan(qf.Put(100), 1, [0, 0.4, 1]),
    qf.Bermudan(qf.CallSpread(90, 110), 1, [0.4, 1]),
    qf.American(qf.Put(100), 1),
    qf.Barrier(CALL, 1, 85, rebate=2),
    qf.Barrier(CALL, 1, 85, 130, "in", 2, observations=[0.3, 0.6, 1]),
]


@attrs.frozen
class SoftCall(qf.SmoothPayoff):
    strike: float
    width: float

    def __call__(self, x):
        return self.width * np.logaddexp(0, (x - self.strike) / self.width)


@attrs.frozen
class Norm(qf.SmoothPayoff):
    def __call__(self, x):
        return np.sqrt((x * x).sum(axis=1))


@pytest.mark.parametrize(
    "check",
    [
        *checks(*BUILT_IN),
        *checks(qf.KnownMean(np.square, 1.0), payoff=qf.Call(0), law=qf.Normal()),
    ],
    ids=str,
)
def test_built_in_classes_conform(check):
    check()


@pytest.mark.parametrize("width", [10, 1, 0.1, 1e-2, 1e-3])
def test_a_tight_smooth_bend_is_not_taken_for_a_kink(width):
    for check in checks(SoftCall(100.0, width)):
        check()


def test_a_payoff_of_a_vector_is_examined_under_the_given_law():
    for check in checks(Norm(), law=ASSETS):
        check()


def test_stored_grids_conform_on_the_sizes_that_they_hold(tmp_path):
    for size in (10, 40):
        qf.quantize(qf.Normal(), size).save(tmp_path)
    for check in checks(qf.StoredGrids(tmp_path)):
        check()


def test_every_registered_built_in_is_checked():
    (own,) = qf.Registry(plugins=False).plugins()
    registered = {cls for classes in own.classes.values() for cls in classes.values()}
    assert registered - set(map(type, BUILT_IN)) == {qf.StoredGrids}


def test_qframe_does_not_import_the_checks_nor_they_pytest():
    code = (
        "import sys, qframe; assert 'qframe.testing' not in sys.modules;"
        "import qframe.testing; assert 'pytest' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
