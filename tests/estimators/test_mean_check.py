import attrs
import numpy as np
import pytest
from scipy import stats

import qframe as qf
from qframe.estimators.mean_check import check_means
from qframe.estimators.sampler import Sampler
from qframe.payoffs.base import as_payoff

ESTIMATORS = [qf.MonteCarlo, qf.QuasiMonteCarlo]
HEAVY = qf.LogNormal(0, 4)


@attrs.frozen
class CopiedCoordinates(qf.ControlVariate):
    def controls(self, payoff, law):
        return qf.Controls(lambda x, z: x, law.moments[0])


def identity(x):
    return x


def total(x):
    return x.sum(axis=1)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_copy_of_coordinates_does_what_it_does_under_a_heavy_tail(estimator):
    for seed in range(40):
        ours, copy = (
            qf.expect(qf.Call(1), HEAVY, method=estimator(4096, [control]), seed=seed)
            for control in (qf.Coordinates(), CopiedCoordinates())
        )
        assert copy.value == ours.value


@pytest.mark.parametrize(
    ("function", "law", "mean"),
    [
        (identity, qf.LogNormal(0, 8), np.exp(32)),
        (np.negative, qf.LogNormal(0, 6), -np.exp(18)),
        (lambda x: np.cosh(6 * x), qf.Normal(), np.exp(18)),
        (lambda x: x + 1e9 * (x > 5.5), qf.Normal(), 1e9 * stats.norm.sf(5.5)),
        (total, qf.Independent([qf.LogNormal(0, 7)] * 12), 12 * np.exp(24.5)),
        (lambda x: np.exp(2 * total(x)), qf.Independent([qf.Normal()] * 12), np.exp(24)),
    ],
    ids=["upper", "lower", "both", "rare_step", "one_tail_an_axis", "diagonal"],
)
def test_a_mean_that_no_sample_reaches_is_accepted_if_right_and_refused_if_not(function, law, mean):
    def check(stated):
        sampler = Sampler.build(as_payoff(function), law, [qf.KnownMean(function, stated)], None)
        z = np.random.default_rng(1).standard_normal((256, sampler.drivers))
        deviations = sampler.columns(z)[1:]
        assert abs(deviations.mean()) > abs(stated) / 2
        check_means(sampler, deviations, np.ones(1), len(z))

    check(mean)
    for wrong in mean / 1.5, mean * 1.5:
        with pytest.raises(qf.InputError, match="stated mean"):
            check(wrong)


@pytest.mark.parametrize(("axes", "level"), [(2, 4), (6, 3), (20, 3)])
def test_the_mean_of_a_rare_joint_event_is_accepted(axes, level):
    def function(x):
        return x[:, 0] + 1e10 * (x[:, :2].min(axis=1) > level)

    mean, law = 1e10 * stats.norm.sf(level) ** 2, qf.Independent([qf.Normal()] * axes)
    estimate = qf.expect(function, law, method=qf.MonteCarlo(999, [qf.KnownMean(function, mean)]))
    assert estimate.value == pytest.approx(mean)


def test_sobol_points_refuse_an_error_too_small_for_the_second_look_to_see():
    method = qf.QuasiMonteCarlo(2**16, [qf.KnownMean(identity, 0.005)])
    with pytest.raises(qf.InputError, match="stated mean"):
        qf.expect(np.exp, qf.Normal(), method=method)


def test_a_mean_may_be_off_by_its_stated_error():
    method = qf.MonteCarlo(10_000, [qf.KnownMean(identity, 0.5, error=0.5)])
    estimate = qf.expect(np.exp, qf.Normal(), method=method)
    assert 0.5 < abs(estimate.value - np.exp(0.5)) <= estimate.error
