import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qframe as qf
from tests.references import PAPER_CALL, PAPER_SPREAD, black_scholes, paper_cases

SPREAD = qf.Spread(qf.Call(10), 10), qf.BlackScholes([100, 100], 0.5, 0.02, correlation=0.5)


@pytest.mark.parametrize(
    ("case", "size", "error"),
    [
        ("call", 100, 3.87e-3),
        ("call", 1000, 6.08e-5),
        ("put_on_call", 100, 2.14e-5),
        ("put_on_call", 1000, -6.32e-7),
        ("spread", 100, 3.03e-4),
        ("spread", 1000, 3.18e-6),
    ],
)
def test_cubature_has_the_reference_errors_on_normal_grids(case, size, error):
    payoff, truth = paper_cases()[case]
    found = qf.expect(payoff, qf.Normal(), method=qf.Cubature(size))
    assert abs(truth - found.value) == pytest.approx(abs(error), rel=5e-3)
    assert (found.error, found.error_kind, found.evaluations) == (None, "unknown", size)


@pytest.mark.parametrize(
    ("size", "call", "spread", "extrapolated"),
    [(100, 2.83e-4, 3.03e-4, 5.74e-6), (1000, 1.57e-6, 3.18e-6, 5.99e-9)],
)
def test_products_have_the_reference_errors(size, call, spread, extrapolated):
    european = qf.European(qf.Call(80), 1), qf.BlackScholes(100, 0.5, 0.1)
    for trade, method, truth, error in (
        (european, qf.Cubature(size), PAPER_CALL, call),
        (SPREAD, qf.Cubature(size), PAPER_SPREAD, spread),
        (SPREAD, qf.RichardsonRomberg(size, ratio=1.2), PAPER_SPREAD, extrapolated),
    ):
        assert abs(truth - qf.price(*trade, method=method).value) == pytest.approx(error, rel=5e-3)


def test_richardson_romberg_warns_at_a_declared_break():
    with pytest.warns(qf.QFrameWarning, match="has a break"):
        qf.expect(qf.Call(0), qf.Normal(), method=qf.RichardsonRomberg(20))


def test_a_method_without_an_error_figure_cannot_claim_a_tolerance():
    with pytest.raises(qf.ConvergenceError, match="no error figure"):
        qf.expect(np.cos, qf.Normal(), method=qf.Cubature(20), tol=1.0)


@given(st.floats(20, 300), st.floats(0.05, 1), st.integers(1, 40))
def test_cubature_never_exceeds_the_expectation_of_a_convex_payoff(strike, vol, size):
    found = qf.price(
        qf.European(qf.Call(strike), 1), qf.BlackScholes(100, vol), method=qf.Cubature(size)
    )
    assert found.value <= black_scholes(100, strike, vol, 0, 1) + 1e-9


@attrs.frozen
class Cosine(qf.SmoothPayoff):
    frequency: float
    claimed: float = 1.0

    def __call__(self, x):
        return np.cos(self.frequency * x)

    @property
    def derivative_constant(self):
        return self.claimed * self.frequency**2


@given(st.floats(0.1, 3), st.integers(1, 60))
def test_the_a_priori_bound_holds(frequency, size):
    found = qf.expect(Cosine(frequency), qf.Normal(), method=qf.Cubature(size))
    assert found.error_kind == "bound"
    assert found.lower <= np.exp(-(frequency**2) / 2) <= found.upper
    assert found.error < 1.4 * frequency**2 / size**2


def test_a_false_constant_is_refused():
    with pytest.raises(qf.InputError, match="derivative constant"):
        qf.expect(Cosine(1, claimed=0.5), qf.Normal(), method=qf.Cubature(10))


PAIR = qf.Independent([qf.Normal(), qf.Uniform()])


def _lopsided(x):
    return np.exp(x[:, 0] + 0.1 * x[:, 1])


LOPSIDED = np.exp(0.5) * np.expm1(0.1) / 0.1


def test_a_product_grid_is_the_product_of_its_axes_cubatures():
    found = qf.expect(_lopsided, PAIR, method=qf.Cubature((400, 300)))
    first, second = qf.quantize(qf.Normal(), 400), qf.quantize(qf.Uniform(), 300)
    expected = first.weights @ np.exp(first.points) * (second.weights @ np.exp(0.1 * second.points))
    assert (found.value, found.evaluations) == (pytest.approx(expected, rel=1e-13), 120_000)


@pytest.mark.parametrize("size", [50, (47, 13)])
def test_extrapolation_gains_on_product_grids(size):
    plain, better = (
        abs(qf.expect(_lopsided, PAIR, method=m(size)).value - LOPSIDED)
        for m in (qf.Cubature, qf.RichardsonRomberg)
    )
    assert better < plain / 8


def test_a_budget_goes_to_the_axis_that_matters():
    even, shared = (
        abs(qf.expect(_lopsided, PAIR, method=m).value - LOPSIDED)
        for m in (qf.Cubature(30), qf.Cubature(budget=900))
    )
    assert shared < even / 20


def test_a_grid_past_the_limit_is_refused_at_once_with_the_way_out():
    with pytest.raises(qf.InputError, match=r"100,000,000.*QuasiMonteCarlo"):
        qf.expect(_lopsided, qf.Independent([qf.Normal()] * 30), method=qf.Cubature(20))


def test_a_grid_that_is_not_stationary_gets_no_bound_that_needs_it():
    method = qf.Cubature(200, quantizer=qf.Newton(power=1))
    assert qf.expect(qf.PowerCall(0, 2), qf.Exponential(), method=method).error_kind == "unknown"


@attrs.frozen
class ConvexCall(qf.ConvexPayoff):
    strike: float
    slopes = (0.0, 1.0)

    def __call__(self, x):
        return np.maximum(x - self.strike, 0.0)


@given(st.floats(20, 300), st.floats(0.05, 1), st.integers(1, 200))
def test_a_call_gets_the_bound_of_a_convex_payoff_with_its_slopes(strike, vol, size):
    ours, theirs = (
        qf.price(qf.European(payoff, 1), qf.BlackScholes(100, vol), method=qf.Cubature(size))
        for payoff in (qf.Call(strike), ConvexCall(strike))
    )
    assert ours == theirs
    assert ours.error_kind == "bound"
    assert ours.lower - 1e-12 <= black_scholes(100, strike, vol, 0, 1) <= ours.upper
