import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.stats._distr_params import distcont

import qframe as qf
from tests.integrators.battery import DensityOnly

# First point, last point and distortion. The first two normal rows are also in Max (1960).
GRIDS = [
    (qf.Normal(), 4, -1.510417608, 1.510417608, 0.117481848),
    (qf.Normal(), 10, -2.345095886, 2.345095886, 0.0229370529),
    (qf.Normal(), 100, -4.034929278, 4.034929278, 0.000266712219),
    (qf.LogNormal(0, 0.5), 10, 0.457323427, 4.830532066, 0.00937874176),
    (qf.LogNormal(0, 0.5), 100, 0.207900999, 11.822677950, 0.000109899126),
]
# Their densities are numerical integrals, and take seconds to tabulate.
SLOW_FAMILIES = {"ksone", "kstwo", "levy_stable", "studentized_range"}


@pytest.mark.parametrize(("law", "size", "first", "last", "distortion"), GRIDS)
@pytest.mark.parametrize(("quantizer", "digits"), [(qf.Newton(), 1e-9), (qf.Lloyd(), 1e-4)])
def test_the_reference_grids_are_reproduced(quantizer, digits, law, size, first, last, distortion):
    grid = quantizer.quantize(law, size)
    assert grid.points[[0, -1]] == pytest.approx([first, last], abs=digits)
    assert grid.distortion == pytest.approx(distortion, rel=1e-8)


@pytest.mark.parametrize("sigma", [None, 1e-4, 0.5, 3])
@pytest.mark.parametrize("size", [1, 2, 3, 37, 1000, 2501, 100_000])
def test_newton_reaches_its_residual_or_the_rounding_floor(sigma, size):
    law = qf.Normal() if sigma is None else qf.LogNormal(0, sigma)
    grid = qf.Newton().quantize(law, size)
    floor = 4 * np.max(np.spacing(np.abs(grid.points[1:])) / np.diff(grid.points), initial=0)
    assert grid.residual <= 1e-8 + 2 * floor
    assert grid.weights.sum() == pytest.approx(1, abs=1e-11)
    mean, variance = (stats.norm() if sigma is None else stats.lognorm(sigma)).stats()
    assert grid.weights @ grid.points == pytest.approx(mean, rel=1e-9, abs=1e-12)
    between = grid.weights @ (grid.points - mean) ** 2
    assert between + grid.distortion == pytest.approx(variance, rel=1e-6)


def _distance_from_stationary(grid, pdf, cells):
    """By SciPy's quadrature, in cell widths."""
    worst = 0
    for k in cells:
        (low, high), x = grid.edges[k : k + 2], grid.points[k]
        mass, first = (
            integrate.quad(
                lambda t, n=n, x=x: (t - x) ** n * pdf(t),
                low,
                high,
                points=[x],
                epsabs=0,
                epsrel=1e-8,
                full_output=1,
            )[0]
            for n in (0, 1)
        )
        worst = max(worst, abs(first / mass) / (high - low), abs(mass / grid.weights[k] - 1))
    return worst


@pytest.mark.parametrize(
    ("name", "shapes"), [row for row in distcont if row[0] not in SLOW_FAMILIES]
)
def test_every_scipy_family_with_a_variance_has_a_stationary_grid(name, shapes):
    law = getattr(stats, name)(*shapes)
    try:
        grid = qf.quantize(law, 50)
    except qf.InputError:
        assert not np.isfinite(law.var())
    else:
        assert grid.residual < 1e-8
        assert _distance_from_stationary(grid, law.pdf, [17]) < 1e-5


@pytest.mark.parametrize(
    "law",
    [
        qf.Gamma(0.3),
        stats.beta(0.5, 0.5),
        stats.t(3),
        stats.pareto(2.5),
        stats.laplace(1e3, 1e-2),
        qf.Mixture([qf.Normal(-5, 1), qf.Normal(5, 0.3)]),
        qf.Mixture([qf.Uniform(), qf.Uniform(3, 5)]),
        qf.Mixture([qf.Empirical([0.0, 1.0]), qf.Exponential()]),
        DensityOnly(lambda x: 0.5 * ((x < 1) | (x > 2)), (0, 3)),
    ],
    ids=lambda law: type(law).__name__,
)
@pytest.mark.parametrize("size", [2, 7, 100, 400])
def test_a_hard_law_has_a_stationary_grid(law, size):
    grid = qf.quantize(law, size)
    assert grid.residual < 1.1e-8
    assert grid.weights.min() > 0
    mean = grid.weights @ grid.points
    between = grid.weights @ (grid.points - mean) ** 2
    assert between + grid.distortion == pytest.approx(
        qf.expect(lambda x: (x - mean) ** 2, law).value, rel=1e-6
    )


def test_points_are_shared_out_between_modes_at_the_global_optimum():
    grid = qf.quantize(qf.Mixture([qf.Uniform(0, 1), qf.Uniform(10, 18)]), 10)
    assert grid.distortion == pytest.approx(
        min((1 / k**2 + 64 / (10 - k) ** 2) / 24 for k in range(1, 10))
    )


def test_a_law_without_a_variance_has_no_grid():
    for law in stats.cauchy(), stats.t(2), stats.pareto(1.5), stats.levy_stable(1.8, -0.5):
        with pytest.raises(qf.InputError, match="no finite variance"):
            qf.quantize(law, 10)


def _exact_distortion(values, weights, size):
    """The textbook dynamic programme, in O(size * n**2)."""
    order = np.argsort(values)
    m0, m1, m2 = (np.r_[0, np.cumsum((weights * values**k)[order])] for k in range(3))
    with np.errstate(all="ignore"):
        cost = (m2 - m2[:, None]) - (m1 - m1[:, None]) ** 2 / (m0 - m0[:, None])
    cost[np.tril_indices(len(m0))] = np.inf
    best = cost[0]
    for _ in range(size - 1):
        best = (best[:, None] + cost).min(axis=0)
    return best[-1] / m0[-1]


@pytest.mark.parametrize(
    ("draw", "size"), [("normal", 20), ("standard_cauchy", 12), ("lognormal", 150)]
)
def test_the_grid_of_a_weighted_sample_is_within_one_percent_of_the_optimum(draw, size):
    rng = np.random.default_rng(3)
    values, weights = getattr(rng, draw)(size=1500), rng.exponential(size=1500)
    ratio = qf.quantize(qf.Empirical(values, weights), size).distortion / _exact_distortion(
        values, weights, size
    )
    assert 1 - 1e-6 < ratio < 1.01


def test_a_grid_has_no_more_points_than_the_law_has_atoms():
    grid = qf.quantize(qf.Empirical([3, 1, 3, 2]), 10)
    assert (grid.points.tolist(), grid.weights.tolist(), grid.distortion) == (
        [1, 2, 3],
        [0.25, 0.25, 0.5],
        0,
    )
    assert qf.quantize(qf.Normal(5, 0), 10).points.tolist() == [5]


def test_lp_optimal_grids_match_their_closed_forms():
    # For p = 1 each point is its cell's median; under the exponential law, N = 2 solves by hand.
    assert qf.Newton(power=1).quantize(qf.Exponential(), 2).points == pytest.approx(
        np.log([1.5, 6])
    )
    assert qf.Newton(power=3.5).quantize(qf.Uniform(), 4).points == pytest.approx(
        np.arange(1, 8, 2) / 8
    )
    with pytest.raises(qf.InputError, match="no finite moment"):
        qf.Newton(power=1.5).quantize(stats.cauchy(), 5)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.sampled_from([-1, 1]))
def test_an_affine_image_of_a_law_has_the_image_of_its_grid(shift, scale, sign):
    base, image = (
        qf.quantize(law, 12) for law in (qf.Gamma(2), shift + sign * scale * qf.Gamma(2))
    )
    assert image.points[::sign] == pytest.approx(shift + sign * scale * base.points)
    assert image.distortion == pytest.approx(scale**2 * base.distortion)


def test_quantize_builds_one_grid_for_all_affine_images(monkeypatch):
    built, build = [], qf.Newton._build
    monkeypatch.setattr(qf.Newton, "_build", lambda *args: built.append(args) or build(*args))
    for law in qf.LogNormal(1, 0.37), qf.LogNormal(2, 0.37), 3 - qf.LogNormal(0, 0.37):
        qf.quantize(law, 23)
    for law in stats.gamma(3.7), stats.gamma(a=3.7, loc=2, scale=5):
        grid = qf.quantize(law, 23)
    assert len(built) == 2
    with pytest.raises(ValueError, match="read-only"):
        grid.weights[0] = 1


def test_a_discrete_law_with_tiny_weights_has_a_stationary_grid():
    counts = np.arange(60)
    grid = qf.quantize(qf.Empirical(np.exp(0.1 * counts), stats.poisson.pmf(counts, 0.5)), 20)
    assert grid.residual < 1e-10


@pytest.mark.parametrize("size", [3, 4, 9, 301, 2001])
def test_a_normal_grid_found_by_symmetry_is_stationary_on_the_whole_line(size):
    grid = qf.Newton().quantize(qf.Normal(), size)
    edges = np.r_[-np.inf, (grid.points[1:] + grid.points[:-1]) / 2, np.inf]
    mass = np.diff(stats.norm.cdf(edges))[: (size + 1) // 2]
    means = -np.diff(stats.norm.pdf(edges))[: len(mass)] / mass
    assert len(grid.points) == size
    assert np.array_equal(grid.points, -grid.points[::-1])
    assert grid.points[: len(mass)] == pytest.approx(means, abs=1e-8)
    assert grid.weights[: len(mass)] == pytest.approx(mass, rel=1e-9)
    assert grid.distortion == pytest.approx(1 - grid.weights @ grid.points**2, abs=1e-10)
