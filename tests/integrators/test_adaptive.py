import math

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import qframe as qf
from tests.integrators.battery import cases
from tests.references import bachelier_call, paper_cases


@pytest.mark.parametrize("case", ["call", "put_on_call", "spread"])
def test_the_papers_cases_take_at_most_200_evaluations_for_1e_10(case):
    payoff, truth = paper_cases()[case]
    found = qf.expect(payoff, qf.Normal(), tol=1e-10)
    assert abs(found.value - truth) <= 1e-10
    assert found.evaluations == payoff.points <= 200


@pytest.mark.parametrize("seed", range(4))
def test_the_battery_is_never_wrong_and_nearly_always_converges(seed):
    runs = covered = converged = 0
    for name, law, payoff, truth in cases(seed):
        for tol in 1e-4, 1e-9:
            try:
                found = qf.expect(payoff, law.law, tol=tol)
                assert abs(found.value - truth) <= tol, name
            except qf.ConvergenceError as error:
                found = error.estimate
            runs, converged = runs + 1, converged + found.converged
            covered += abs(found.value - truth) <= found.error + 1e-15
    assert covered >= 0.99 * runs
    assert converged >= 0.98 * runs


@pytest.mark.parametrize(
    ("payoff", "law", "tol", "truth"),
    [
        (lambda x: x, qf.Normal(1e6, 0.01), 1e-9, 1e6),
        (lambda x: x, stats.norm(1e6, 0.01), 1e-9, 1e6),
        (lambda x: x, qf.Normal(0, 1e-8), 1e-18, 0),
        (lambda x: x, stats.gamma(200), 1e-10, 200),
        (lambda x: x, stats.pareto(1.1), 1e-9, 11),
        (
            lambda x: np.exp(abs(x - 0.499)),
            qf.Uniform(),
            1e-12,
            math.exp(0.499) + math.exp(0.501) - 2,
        ),
        (lambda x: x <= 0, qf.Uniform(-1, 9999), 1e-12, 1e-4),
        (lambda x: max(x - 8, 0), qf.Normal(), 1e-23, 7.550262411946499e-17),
        (qf.Call(8), qf.Normal(), 1e-23, 7.550262411946499e-17),
        (qf.Call(8), stats.norm(), 1e-23, 7.550262411946499e-17),
        (lambda x: 1 / (1 + x * x), stats.cauchy(), 1e-11, 0.5),
        (qf.DigitalCall(1), stats.cauchy(), 1e-11, 0.25),
        (lambda x: 0.31 < x < 0.33, qf.Uniform(), 1e-10, 0.02),
        (lambda x: math.exp(0.9 * x), qf.Exponential(), 1e-9, 10),
        (lambda x: x**-0.5, qf.Uniform(), 1e-10, 2),
        (lambda x: x * x, qf.LogNormal(0, 3), 1e-3, math.exp(18)),
        (lambda x: 3, qf.Normal(), 1e-12, 3),
    ],
)
def test_cases_that_fool_general_integrators(payoff, law, tol, truth):
    assert abs(qf.expect(payoff, law, tol=tol).value - truth) <= tol


@pytest.mark.parametrize(
    ("payoff", "law"),
    [
        (lambda x: x, stats.cauchy()),
        (lambda x: x, stats.pareto(0.9)),
        (lambda x: x, stats.pareto(1)),
        (qf.Call(0), stats.cauchy()),
        (np.square, stats.t(2)),
        (math.exp, qf.Exponential()),
        (np.exp, qf.LogNormal(0, 0.2)),
        (lambda x: 1 / x, qf.Uniform()),
    ],
)
def test_an_infinite_expectation_is_refused(payoff, law):
    with pytest.raises(qf.ConvergenceError, match="infinite") as caught:
        qf.expect(payoff, law, tol=1.0)
    assert caught.value.estimate is None


def test_a_missed_tolerance_raises_with_an_honest_best_estimate():
    for payoff, tol, truth in (lambda x: (1 - x) ** -0.5, 1e-12, 2), (np.exp, 1e-20, math.e - 1):
        with pytest.raises(qf.ConvergenceError, match=f"missed tol={tol:g}") as caught:
            qf.expect(payoff, qf.Uniform(), tol=tol)
        best = caught.value.estimate
        assert not best.converged
        assert abs(best.value - truth) <= best.error < 1e-6


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda x: x[:-1], "one value a point"),
        (lambda x: x[:-1, None], "one value a point"),
        (np.sum, "one value a point"),
        (lambda x: 1j * x, "real numbers"),
        (lambda x: np.where(x > 2, np.nan, x), "returned nan at x = 2"),
        (math.log, "returned nan at x = -"),
    ],
)
def test_a_payoff_that_returns_nonsense_is_named(payoff, message):
    with pytest.raises(qf.InputError, match=message):
        qf.expect(payoff, qf.Normal())


def test_a_payoff_that_works_in_place_does_no_harm():
    def shifted(x):
        x -= 1
        return x * x

    for method in None, qf.Cubature(2000):
        assert qf.expect(shifted, qf.Normal(), method=method).value == pytest.approx(2, abs=1e-5)


@given(
    st.floats(-5, 5),
    st.floats(0.01, 10),
    st.lists(st.tuples(st.floats(-9, 9), st.floats(-3, 3)), min_size=1, max_size=5),
)
def test_a_piecewise_affine_payoff_is_exact(mean, std, calls):
    found = qf.expect(sum(size * qf.Call(strike) for strike, size in calls), qf.Normal(mean, std))
    truth = sum(size * bachelier_call(mean, strike, std) for strike, size in calls)
    assert found.error_kind == "exact"
    assert found.error < 1e-11
    assert abs(found.value - truth) <= found.error + 1e-14


@attrs.frozen
class ForgetfulCollar(qf.PiecewiseAffinePayoff):
    def __call__(self, x):
        return np.clip(x, 90, 110)

    @property
    def breaks(self):
        return (90,)


def test_a_missing_break_is_refused_on_every_product():
    one, two = qf.BlackScholes(100, 0.2), qf.BlackScholes([200, 100], 0.2, correlation=0.5)
    for product, model in (
        (qf.European(ForgetfulCollar(), 1), one),
        (qf.Compound(qf.Call(1), 1, ForgetfulCollar(), 2), one),
        (qf.Asian(ForgetfulCollar(), 1, [0.5, 1]), one),
        (qf.Spread(ForgetfulCollar(), 1), two),
        (qf.WorstOf(ForgetfulCollar(), 1), two),
    ):
        with pytest.raises(qf.InputError, match="declares that it is affine"):
            qf.price(product, model)


def test_the_error_covers_mass_that_underflows_to_0():
    # 6e-4 of this law lies below the least float. The mean of its logarithm is digamma(0.01).
    found = qf.expect(qf.Log(1), qf.Gamma(0.01), tol=10)
    assert abs(found.value + 100.56088545786867) <= found.error


@pytest.mark.parametrize(
    "law", [qf.Normal(1, 1), qf.LogNormal(-0.125, 0.5), stats.gamma(2, 0, 0.5)]
)
@pytest.mark.parametrize("forward", [lambda x: x - 1, qf.Call(1) - qf.Put(1)])
def test_a_forward_at_the_money_is_worth_nothing(forward, law):
    found = qf.expect(forward, law)
    assert abs(found.value) <= found.error < 1e-10


@pytest.mark.parametrize(
    ("product", "model", "truth"),
    [
        (
            qf.European(qf.Call(105.9971), 0.00393),
            qf.Bachelier(105.7, 6.392, 0.00738),
            0.0540477343413841,
        ),
        (
            qf.European(qf.AssetPut(54.78947), 11.08),
            qf.Bachelier(5.278, 10.62, 0.04529, 0.03578),
            -0.021451898545790996,
        ),
    ],
)
def test_an_exact_error_covers_the_rounding_of_a_normal_forward(product, model, truth):
    """The true values are Bachelier's formula in mpmath."""
    found = qf.price(product, model)
    assert abs(found.value - truth) <= found.error < 1e-12


def test_a_jump_under_a_bounded_law_meets_a_tight_tolerance():
    """A node that rounding carries over the jump is no error at the end of the support."""
    for level in np.linspace(0.5, 0.98, 25):
        found = qf.expect(
            lambda x, b=level: np.where(x > b, np.sqrt(np.abs(x - b)), 1.0),
            stats.beta(0.5, 0.5),
            tol=1e-9,
        )
        # The density is (x (1 - x))**-0.5 / π, and QUADPACK takes the roots at both ends.
        above = integrate.quad(lambda x: x**-0.5, level, 1, weight="alg", wvar=(0.5, -0.5))[0]
        truth = (2 * math.asin(math.sqrt(level)) + above) / math.pi
        assert abs(found.value - truth) <= found.error + 1e-12
