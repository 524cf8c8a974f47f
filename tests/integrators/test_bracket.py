import attrs
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qframe as qf
from tests.references import bachelier_call


@attrs.frozen
class Exponential(qf.ConvexPayoff):
    rate: float

    def __call__(self, x):
        return np.exp(self.rate * x)


@attrs.frozen
class Hinge(qf.ConvexPayoff):
    """A call that keeps quiet about its strike."""

    strike: float
    slopes: tuple = (0.0, 1.0)

    def __call__(self, x):
        return np.maximum(x - self.strike, 0)


def _encloses(payoff, law, truth, tol):
    found = qf.expect(payoff, law, method=qf.Bracket(), tol=tol)
    assert found.error_kind == "bound"
    assert found.lower <= truth <= found.upper
    assert found.upper - found.lower <= tol


@given(st.floats(-2, 2), st.floats(0.1, 1.5), st.floats(-1, 1), st.sampled_from([1e-1, 1e-4, 1e-7]))
def test_no_bracket_excludes_a_closed_form(mean, std, rate, tol):
    _encloses(
        Exponential(rate), qf.Normal(mean, std), mp.exp(rate * mean + (rate * std) ** 2 / 2), tol
    )
    _encloses(Hinge(3 * rate), qf.Normal(mean, std), bachelier_call(mean, 3 * rate, std), tol)
    _encloses(qf.Log(1), qf.LogNormal(mean, std), mean, tol)
    _encloses(Exponential(rate / 2), qf.Gamma(std), (1 - mp.mpf(rate) / 2) ** -std, tol)


def test_brackets_hold_under_hard_laws():
    square = qf.PowerCall(0, 2)
    _encloses(square, stats.t(3), 1.5, 1e-5)
    _encloses(square, stats.beta(0.5, 0.5), 0.375, 1e-7)
    _encloses(square, qf.Mixture([qf.Empirical([1.0, 3.0]), qf.Uniform()]), 2.5 + 1 / 6, 1e-9)
    _encloses(Hinge(2), stats.pareto(1.5), np.sqrt(2), 1e-8)


def test_a_discounted_price_keeps_its_bracket():
    found = qf.price(
        qf.European(Hinge(80), 1), qf.BlackScholes(100, 0.5, 0.1), method=qf.Bracket(1e-8)
    )
    assert found.lower <= 34.1500700156722 <= found.upper <= found.lower + 1e-8


def test_a_declaration_that_the_values_contradict_is_refused():
    @attrs.frozen
    class Wave(qf.ConvexPayoff):
        def __call__(self, x):
            return np.cos(x)

    for payoff, message in (
        (Wave(), "is convex"),
        (Hinge(0, (0, 0.5)), "slopes"),
        (np.abs, "does not declare"),
    ):
        with pytest.raises(qf.InputError, match=message):
            qf.expect(payoff, qf.Normal(), method=qf.Bracket())
