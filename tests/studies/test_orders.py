"""Each order and limit that the paper proves, measured against closed forms."""

import attrs
import numpy as np
import pytest
from scipy import stats

import qframe as qf
from qframe import studies, theory
from tests.references import PAPER_SPREAD, bachelier_call, black_scholes, normal_mean

SLACK = 0.15
NORMAL, LOGNORMAL = qf.Normal(), qf.LogNormal(-0.125, 0.5)
ZADOR_NORMAL = np.pi * np.sqrt(3) / 2
CUBATURE = {"cubature": qf.Cubature}


@attrs.frozen
class Declared(qf.Payoff):
    function: object
    declared: qf.Regularity
    kinks: tuple = ()

    def __call__(self, x):
        return self.function(x)

    @property
    def breaks(self):
        return self.kinks

    @property
    def regularity(self):
        return self.declared


def continuous(function, smoothness, *kinks, **more):
    declared = qf.Regularity(continuous=True, smoothness=smoothness, **more)
    return Declared(function, declared, kinks)


def integrated(payoff, *points):
    return payoff, NORMAL, normal_mean(payoff, *points)


def orders(payoff, law, reference, **settings):
    summary = studies.convergence(payoff, law, reference=reference, **settings).summary
    return summary["fitted_order"], summary["proved_order"]


def call(strike):
    return black_scholes(1, strike, 0.5, 0, 1)


RIPPLE = continuous(lambda x: np.abs(np.sin(x - 0.2)), 1)
HYPERBOLA = continuous(lambda x: np.hypot(1, x), 1, convex=True)
KINKED = continuous(lambda x: np.maximum(np.exp(x / 2) - 0.8, 0), 2, 2 * np.log(0.8))
# By name: the proved order, whether it is attained, the payoff, the law and the expectation.
CASES = {
    "lipschitz": (1, False, *integrated(RIPPLE, *(0.2 + np.pi * np.arange(-3, 4)))),
    "jump, normal": (1, True, qf.DigitalCall(0.4), NORMAL, stats.norm.sf(0.4)),
    "jump, exponential": (1, True, qf.DigitalCall(0.7), qf.Exponential(), np.exp(-0.7)),
    "kink, normal": (2, True, qf.Call(0.4), NORMAL, bachelier_call(0, 0.4, 1)),
    "kink, log-normal": (2, True, qf.Call(0.8), LOGNORMAL, call(0.8)),
    "kinks of both signs": (2, True, qf.Call(0.9) - qf.Call(1.4), LOGNORMAL, call(0.9) - call(1.4)),
    "convex": (2, True, *integrated(HYPERBOLA)),
    "piecewise lipschitz derivative": (2, True, *integrated(KINKED, *KINKED.breaks)),
    "hölder derivative": (
        1.3,
        False,
        *integrated(continuous(lambda x: (x - 0.4) * np.abs(x - 0.4) ** 0.3, 1.3, 0.4), 0.4),
    ),
    "smooth": (2, True, continuous(np.cos, np.inf), NORMAL, np.exp(-0.5)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_cubature_has_the_proved_order(case):
    order, attained, *problem = CASES[case]
    (fitted,), (proved,) = orders(*problem, methods=CUBATURE)
    assert proved == order
    assert order - SLACK <= fitted <= (order + SLACK if attained else np.inf)


@pytest.mark.parametrize("alpha", [0.25, 0.5, 0.75])
def test_a_derivative_that_is_nowhere_better_than_holder_gives_just_one_plus_alpha(alpha):
    frequencies = 2.0 ** np.arange(24)

    def weierstrass(x):
        return np.cos(2 * np.pi * np.outer(x, frequencies)) @ frequencies ** -(1 + alpha)

    payoff, sizes = continuous(weierstrass, 1 + alpha), 2 ** np.arange(2, 11)
    (fitted,), (proved,) = orders(payoff, qf.Uniform(), 0.0, methods=CUBATURE, sizes=sizes)
    assert proved == 1 + alpha
    assert fitted == pytest.approx(1 + alpha, abs=0.01)


@pytest.mark.parametrize(
    "problem",
    [
        (continuous(np.cos, 3), NORMAL, np.exp(-0.5)),
        (continuous(lambda x: np.exp(-x), 3), qf.Gamma(2), 0.25),
        (qf.Spread(qf.Call(10), 10), qf.BlackScholes([100, 100], 0.5, 0.02, 0, 0.5), PAPER_SPREAD),
    ],
    ids=["cosine", "decay", "spread"],
)
def test_extrapolation_lifts_a_smooth_payoff_from_order_2_to_3(problem):
    fitted, proved = orders(*problem)
    assert proved.tolist() == [2, 3]
    assert np.all(fitted >= proved - SLACK)


def test_extrapolation_gains_no_order_at_a_kink():
    fitted, proved = orders(qf.Call(0.8), LOGNORMAL, call(0.8))
    assert proved.tolist() == [2, 2]
    assert fitted == pytest.approx(proved, abs=SLACK)


@pytest.mark.parametrize("case", ["convex", "kink, log-normal"])
def test_the_cubature_of_a_convex_payoff_is_a_lower_bound_at_every_size(case):
    *_, payoff, law, truth = CASES[case]
    table = studies.convergence(payoff, law, reference=truth, methods=CUBATURE).table
    assert table["error"].max() < 1e-12


@pytest.mark.parametrize("size", [7, 30, 200])
def test_only_the_cell_that_holds_the_strike_adds_error(size):
    grid = qf.quantize(NORMAL, size)
    cell = np.searchsorted(grid.edges, 0.4) - 1
    ends = np.array([0.4, grid.edges[cell + 1]])
    inside = -np.diff(stats.norm.pdf(ends) - 0.4 * stats.norm.sf(ends))[0]
    local = grid.weights[cell] * max(grid.points[cell] - 0.4, 0) - inside
    table = studies.convergence(qf.Call(0.4), NORMAL, sizes=[size], methods=CUBATURE).table
    assert table["error"][0] == pytest.approx(local, abs=1e-11)


# The law, the same from SciPy, and the integral of the cube root of its density.
LAWS = {
    "normal": (NORMAL, stats.norm(), (12 * ZADOR_NORMAL) ** (1 / 3)),
    "exponential": (qf.Exponential(), stats.expon(), 3.0),
    "log-normal": (
        qf.LogNormal(0, 0.5),
        stats.lognorm(0.5),
        (3 * ZADOR_NORMAL) ** (1 / 3) * np.exp(1 / 6),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_distortion_tends_to_zadors_limit(name):
    law, _, root = LAWS[name]
    gaps = []
    for size in 20, 200, 2000:
        summary = studies.grid(qf.quantize(law, size)).summary
        assert size**2 * summary["distortion_limit"][0] == pytest.approx(root**3 / 12, rel=1e-6)
        gaps.append(abs(summary["distortion"][0] / summary["distortion_limit"][0] - 1))
    assert gaps[2] < gaps[1] / 5 < gaps[0] / 25
    assert gaps[2] < 2e-3


@pytest.mark.parametrize("name", LAWS)
def test_weights_and_local_distortions_tend_to_their_limits_on_compact_sets(name):
    law, twin, root = LAWS[name]
    for size in 200, 2000:
        table = studies.grid(qf.quantize(law, size)).table
        inner = np.abs(twin.cdf(table["point"]) - 0.5) < 0.495
        limits = {
            "weight": root * twin.pdf(table["point"][inner]) ** (2 / 3) / size,
            "distortion": root**3 / 12 / size**3,
        }
        for column, limit in limits.items():
            assert table[f"{column}_limit"][inner] == pytest.approx(limit, rel=1e-6, abs=0)
            assert table[column][inner] == pytest.approx(limit, rel=6 / size, abs=0)


def test_the_distortion_weighs_a_function_by_the_point_density_and_not_by_the_law():
    table = studies.grid(qf.quantize(NORMAL, 2000)).table
    weighted = 2000**2 * table["distortion"] @ np.cos(table["point"])
    assert weighted == pytest.approx(ZADOR_NORMAL * np.exp(-1.5), rel=3e-3)


@pytest.mark.parametrize("s", [2.1, 2.5, 2.9])
@pytest.mark.parametrize("name", LAWS)
def test_quadratic_grids_keep_order_1_in_ls_for_s_below_3(name, s):
    sizes = [100, 300, 1000]
    errors = [theory.quantization_error(qf.quantize(LAWS[name][0], n), s) for n in sizes]
    assert 1 - SLACK <= -np.polyfit(np.log(sizes), np.log(errors), 1)[0] <= 1.01


def test_the_ls_error_of_normal_grids_tends_to_its_closed_form():
    s = 2.25
    limit = (6 * np.pi) ** (s / 2) / np.sqrt(1 - s / 3) / (2**s * (s + 1))
    error = theory.quantization_error(qf.quantize(NORMAL, 1000), s)
    assert (1000 * error) ** s == pytest.approx(limit, rel=0.02)


PAIR = qf.Independent([NORMAL, qf.Uniform()])
WAVE = continuous(lambda x: np.cos(x[:, 0]) * np.exp(3 * x[:, 1]), np.inf)
RISE = np.expm1(3) / 3


@pytest.mark.parametrize("sizes", [(400, 400), (800, 100), (300, 900)])
def test_the_error_on_a_product_grid_expands_with_a_term_for_each_axis(sizes):
    constants = -ZADOR_NORMAL / 2 * np.exp(-1.5) * RISE, np.exp(-0.5) * 9 * RISE / 24
    terms = np.array(constants) / np.square(sizes)
    error = np.exp(-0.5) * RISE - qf.expect(WAVE, PAIR, method=qf.Cubature(sizes)).value
    assert error == pytest.approx(terms.sum(), abs=0.015 * np.abs(terms).sum())


def test_product_grids_have_order_2_and_their_extrapolation_3():
    fitted, proved = orders(WAVE, PAIR, np.exp(-0.5) * RISE, sizes=range(20, 401, 20))
    assert proved.tolist() == [2, 3]
    assert np.all(fitted >= proved - SLACK)
