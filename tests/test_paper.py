"""The paper's statements that no study measures, and the table in the manual that maps them all.

The numbers are those of Lemaire, Montes and Pagès. `studies/test_orders.py` has the main orders.
"""

import functools
import re

import numpy as np
import pytest
from scipy import integrate, special, stats

import qframe as qf
from qframe import studies, theory
from tests.pages import ROOT
from tests.references import bachelier_call, normal_mean

NORMAL = qf.Normal()
# Its density is Lipschitz and bounded away from 0 on a compact support, [0, 2].
COMPACT = stats.truncexpon(2)


def cubature(function, law, size):
    return qf.expect(function, law, method=qf.Cubature(size)).value


def normal_cell_distances(grid):
    """`E[|X - x_i|; cell i]` under the normal law. A stationary point has half on each side."""
    x, right = grid.points, grid.edges[1:]
    mass = stats.norm.sf(x) - stats.norm.sf(right)
    return 2 * (stats.norm.pdf(x) - stats.norm.pdf(right) - x * mass)


def test_each_point_more_lowers_the_distortion():
    grids = [qf.quantize(qf.Gamma(2), size) for size in range(1, 25)]
    assert grids[0].distortion == pytest.approx(2)
    assert np.all(np.diff([grid.distortion for grid in grids]) < 0)
    assert all(np.all(np.diff(grid.points) > 0) and grid.weights.min() > 0 for grid in grids)


def test_the_error_is_orthogonal_to_functions_of_the_grid():
    grid = qf.quantize(NORMAL, 9)

    def product(x):
        nearest = grid.points[np.argmin(np.abs(x - grid.points))]
        return np.exp(nearest) * (x - nearest)

    assert normal_mean(product, *grid.edges[1:-1]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.uniform(), stats.laplace(), stats.t(4), stats.t(3.5, 7, 100)]
)
def test_one_constant_bounds_all_laws_and_sizes(law):
    # By Hölder's inequality, Zador's limit is at most this constant times the third central norm.
    # The laws are symmetric, so their median is the best centre.
    constant = (1.5 * 2 ** (1 / 3) / 12) ** 0.5 * 2 / 3 * special.beta(1 / 3, 1 / 6)
    middle = law.median()
    norm = (2 * law.expect(lambda x: (x - middle) ** 3, lb=middle)) ** (1 / 3)
    for size in 1, 2, 5, 20, 200:
        assert size * qf.quantize(law, size).distortion ** 0.5 <= constant * norm


def test_cells_that_meet_an_interval_close_in_on_it():
    for size in 20, 100, 1000:
        edges = qf.quantize(NORMAL, size).edges
        overhang = max(-1 - edges[edges <= -1].max(), edges[edges >= 2].min() - 2)
        # That is less than the limit of a cell's width at 2.5.
        assert overhang < 1 / (size * stats.norm.pdf(2.5, 0, 3**0.5))


@pytest.mark.parametrize("r", [1, 2, 3])
def test_local_limits_hold_up_to_the_ends_of_a_compact_support(r):
    size = 200
    grid = qf.Newton(power=r).quantize(COMPACT, size)
    root = integrate.quad(lambda x: COMPACT.pdf(x) ** (1 / (r + 1)), 0, 2)[0]
    density = COMPACT.pdf(grid.points)
    assert size * grid.weights == pytest.approx(root * density ** (r / (r + 1)), rel=1e-3)
    sides = np.abs([grid.edges[:-1], grid.edges[1:]] - grid.points)
    local = density * (sides ** (r + 1)).sum(axis=0) / (r + 1)
    assert size ** (r + 1) * local == pytest.approx(root ** (r + 1) / (2**r * (r + 1)), rel=1e-3)


def test_a_cells_mean_distance_is_of_order_2():
    grid = qf.quantize(NORMAL, 1000)
    inner = np.abs(grid.points) < 3
    # A cell of width w adds φ w² / 4, and w tends to 1 / (N × the point density).
    limit = stats.norm.pdf(grid.points) / (4 * stats.norm.pdf(grid.points, 0, 3**0.5) ** 2)
    assert 1000**2 * normal_cell_distances(grid)[inner] == pytest.approx(limit[inner], rel=0.01)


@pytest.mark.parametrize(
    ("law", "s", "order"),
    [
        # With all moments the threshold is 3. Past it the last cell rules, whose mass is N**-3.
        (qf.Exponential(), 2.2, 1),
        (qf.Exponential(), 4, 3 / 4),
        (qf.Exponential(), 6, 3 / 6),
        # With moments below a = 5 only, it is 3a / (a + 1) = 2.5. The last point grows as
        # N**(3 / (a - 2)), which leaves the order 3 (a - s) / (s (a - 2)).
        (stats.pareto(5), 2.1, 1),
        (stats.pareto(5), 2.9, 2.1 / 2.9),
    ],
)
def test_the_ls_order_falls_past_the_threshold(law, s, order):
    coarse, fine = (theory.quantization_error(qf.quantize(law, n), s) for n in (400, 800))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.015)


def huber(x):
    """Lipschitz and convex. Its second derivative is the Lebesgue measure on [-1, 1]."""
    return special.huber(1, x)


@pytest.mark.parametrize("size", [5, 40, 300])
def test_a_convex_payoffs_error_is_a_mixture_of_those_of_calls(size):
    grid = qf.quantize(NORMAL, size)
    # The cubature of a call is affine in the strike between two points, so the midpoints are exact.
    cuts = np.r_[-1, grid.points[np.abs(grid.points) < 1], 1]
    calls = [cubature(qf.Call(strike), NORMAL, size) for strike in (cuts[1:] + cuts[:-1]) / 2]
    mixture = integrate.quad(lambda u: bachelier_call(0, u, 1), -1, 1)[0] - np.diff(cuts) @ calls
    error = normal_mean(huber, -1, 1) - cubature(huber, NORMAL, size)
    assert error == pytest.approx(mixture, rel=1e-6)


def kinked_huber(x):
    """Its second derivative has the mass 2 on [-1, 1], and an atom of 6 at 0.3."""
    return huber(x) + 3 * np.abs(x - 0.3)


def test_a_convex_payoffs_error_is_within_the_bound_of_its_curvature():
    truth = normal_mean(kinked_huber, -1, 0.3, 1)
    for size in range(3, 200, 7):
        grid = qf.quantize(NORMAL, size)
        masses = np.diff(np.clip(grid.edges, -1, 1) + 6 * (grid.edges >= 0.3))
        bound = masses @ normal_cell_distances(grid)
        assert 0 < truth - cubature(kinked_huber, NORMAL, size) <= bound
        # The largest limit of N² times a cell's mean distance is that at the mode.
        assert size**2 * bound < masses.sum() * 0.75 * np.sqrt(2 * np.pi)


def test_on_a_compact_support_any_lipschitz_convex_payoff_has_order_2():
    # Kinks crowd towards the end of the support, where the second derivative has no bound.
    strikes = 2.0 ** -np.arange(30)

    def crowded(x):
        return np.maximum(np.subtract.outer(x, strikes), 0) @ strikes**0.5

    calls = (np.exp(-strikes) - (3 - strikes) * np.exp(-2)) / -np.expm1(-2)
    # A call's error is at most φ w² / 8, which is largest at 0.
    root = integrate.quad(lambda x: COMPACT.pdf(x) ** (1 / 3), 0, 2)[0]
    bound = (strikes**0.5).sum() * root**2 * COMPACT.pdf(0) ** (1 / 3) / 8
    for size in 10, 33, 100, 333, 1000:
        assert 0 < size**2 * (calls @ strikes**0.5 - cubature(crowded, COMPACT, size)) < bound


def test_on_a_compact_support_the_remainder_has_order_3():
    truth = 2 / -np.expm1(-2)
    constant = theory.expansion_constant(np.exp, COMPACT, np.exp)
    scaled = [
        n**3 * abs(truth - cubature(np.exp, COMPACT, n) - constant / n**2) for n in (10, 40, 160)
    ]
    assert scaled[2] <= scaled[1] <= scaled[0] < constant


def test_a_correlated_law_is_extrapolated_on_its_independent_draws():
    law = qf.MultivariateNormal([0, 0], [[1, 0.6], [0.6, 1]])
    errors = [
        qf.expect(lambda x: x[:, 0] * x[:, 1], law, method=method).value - 0.6
        for method in (qf.RichardsonRomberg((n, n)) for n in (100, 200))
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_controls_have_the_optimal_variance_and_the_grids_bias(correlation):
    # The payoff exp(Z₁ + Z₂) has the controls exp(Z₁) and exp(Z₂). All three are log-normal.
    cov, size = 0.04 * np.array([[1, correlation], [correlation, 1]]), 2
    exponents = np.array([[1, 1], [1, 0], [0, 1]])
    log_cov = exponents @ cov @ exponents.T
    means = np.exp(np.diag(log_cov) / 2)
    joint = np.outer(means, means) * np.expm1(log_cov)
    coefficients = np.linalg.solve(joint[1:, 1:], joint[1:, 0])
    left = joint[0, 0] - coefficients @ joint[1:, 0]
    # The optimal normal grid of two points is at ±√(2/π) deviations.
    bias = coefficients @ (np.cosh(0.2 * np.sqrt(2 / np.pi)) - means[1:])

    method = qf.MonteCarlo(100_000, [qf.FrozenCoordinates(size)])
    law = qf.MultivariateNormal([0, 0], cov)
    found = qf.expect(lambda x: np.exp(x[:, 0] + x[:, 1]), law, method=method, seed=0)
    assert found.variance_reduction == pytest.approx(joint[0, 0] / left, rel=0.1)
    assert found.value - means[0] == pytest.approx(bias, abs=4 * np.sqrt(left / 100_000))
    assert found.bias == pytest.approx(-bias, rel=0.02)


def table_rows():
    """The cells of the manual's table: the paper's number, the claim, the code and the tests."""
    page = (ROOT / "docs" / "mathematics.md").read_text("utf-8")
    section = page.partition("## The paper, item by item")[2].partition("\n## ")[0]
    return [line.strip("| ").split(" | ") for line in section.splitlines() if line[:1] == "|"][2:]


def test_the_table_has_every_result_and_figure_of_the_paper():
    listed = {row[0] for row in table_rows()}
    expected = {f"Theorem 1.{k}" for k in (5, 13, 14)} | {"Theorem 1.9a", "Theorem 1.9b"}
    expected |= {"Theorem 1.11a", "Theorem 1.11b", "Lemma 1.10", "Lemma 2.1", "Table 1"}
    expected |= {f"Proposition {k}" for k in (1.7, 2.3, 2.4, 2.6, 2.9, 3.1, 3.3)}
    expected |= {"Corollary 1.8", "Corollary 1.12", *(f"Figure {k}" for k in range(1, 6))}
    assert expected <= listed


def test_every_function_and_test_in_the_table_exists():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    defined = set(re.findall(r"^def (test_\w+)", source, re.M))
    modules = {"theory": theory, "studies": studies}
    for item, _, code, tests in table_rows():
        cited = set(re.findall("`(.+?)`", tests))
        assert cited, item
        assert cited <= defined, item
        for name in re.findall(r"`([\w.]+)", code):
            first, *rest = name.split(".")
            assert functools.reduce(getattr, rest, modules.get(first) or getattr(qf, first)), item
