"""Payoffs of a path under models with jumps."""

import numpy as np
import pytest
from qframe_fourier import Heston, Merton, VarianceGamma
from qframe_fourier.step import Step

import qframe as qf

MODELS = [
    Merton(100, 0.2, 1, -0.1, 0.15, rate=0.03),
    VarianceGamma(100, 0.2, 0.2, -0.14, rate=0.03),
]


def cliquet(s):
    return 100 * np.maximum(s[:, 1:] / s[:, :-1] - 1, 0).sum(axis=1)


@pytest.mark.parametrize("model", MODELS)
def test_a_cliquet_of_calls_is_a_sum_of_europeans(model):
    times = np.array([0, 0.25, 0.5, 1])
    calls = [qf.expect(qf.Call(100), model.law(gap)).value for gap in np.diff(times)]
    estimate = qf.price(qf.PathDependent(cliquet, 1, times), model, tol=0.02)
    assert abs(estimate.value - np.exp(-0.03) * sum(calls)) <= 2 * estimate.error <= 0.04


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("years", [1 / 365, 1.0])
def test_a_step_gives_the_models_own_values_within_its_table_and_beyond(model, years):
    z = np.linspace(-8, 8, 1001)
    tabled = Step(model.conditional_normal, years)(z)
    np.testing.assert_allclose(tabled, model.conditional_normal(z, years), rtol=0, atol=1e-9)


def test_heston_says_what_it_lacks():
    with pytest.raises(qf.InputError, match="joint law of the price at several dates"):
        qf.price(qf.PathDependent(cliquet, 1, [0, 0.5, 1]), Heston(100, 0.04, 1, 0.04, 0.5, -0.5))
