"""Cubature, its extrapolation and the control variate, on grids that are given."""

import math
from pathlib import Path

import numpy as np
import pytest

import qframe as qf

PUBLISHED = Path(__file__).parents[3] / "shared" / "grids"
QUICK = qf.CompetitiveLearning(draws=1500)
PLANE = qf.MultivariateNormal([0, 0], np.eye(2))
ASSETS = qf.MultivariateLogNormal([0, 0.1], [[0.04, 0.01], [0.01, 0.09]])
PRODUCT_MEAN = math.exp(0.1 + 0.15 / 2)


def product(x):
    return x[:, 0] * x[:, 1]


def square(x):
    return (x * x).sum(axis=1)


def grid(size, law=PLANE):
    return qf.quantize(law, size, quantizer=QUICK)


def test_a_stationary_grid_lacks_its_distortion_of_the_second_moment():
    own = grid(20, ASSETS)
    found = qf.expect(square, ASSETS, method=qf.Cubature(own))
    assert found.value + own.distortion == pytest.approx(math.exp(0.08) + math.exp(0.38), rel=2e-3)
    assert (found.error_kind, found.evaluations) == ("unknown", 20)


def test_a_standard_grid_serves_any_law_and_extrapolates_at_its_own_order(tmp_path):
    small, large = grid(20), qf.Grid.load(grid(80).save(tmp_path))
    plain, extrapolated = (
        qf.expect(product, ASSETS, method=method).value - PRODUCT_MEAN
        for method in (qf.Cubature(large), qf.RichardsonRomberg([large, small]))
    )
    assert -3e-3 < plain < 0
    assert abs(extrapolated) < abs(plain) / 3


def test_a_batch_of_conditioned_trades_is_priced_on_a_standard_grid():
    model = qf.BlackScholes([100, 90, 110], [0.3, 0.2, 0.25], 0.03, correlation=0.4)
    basket = qf.Basket(qf.Call([90, 100]), 1, [0.3, 0.3, 0.4])
    found = qf.price(basket, model, method=qf.Cubature(grid(80)))
    assert found.value == pytest.approx(qf.price(basket, model).value, rel=2e-3)


@pytest.mark.parametrize("kind", [qf.BlackScholes, qf.Bachelier])
def test_the_grid_of_a_models_own_law_prices_trades_that_would_condition_themselves(kind):
    model = kind([100, 90], 0.3 if kind is qf.BlackScholes else 30, 0.03, correlation=0.4)
    own, strikes = grid(40, model.law(1)), np.array([5.0, 95.0])
    for weights, trade in [
        ([0.5, 0.5], qf.Basket(qf.Call(strikes), 1, [0.5, 0.5])),
        ([1, -1], qf.Spread(qf.Call(strikes), 1)),
    ]:
        paid = np.maximum((own.points @ weights)[:, None] - strikes, 0)
        found = qf.price(trade, model, method=qf.Cubature(own))
        assert found.value == pytest.approx(math.exp(-0.03) * own.weights @ paid)


def test_a_scalar_grid_keeps_its_bound():
    given = qf.expect(qf.Call(1), qf.Gamma(2), method=qf.Cubature(qf.quantize(qf.Gamma(2), 30)))
    assert given.lower <= 3 / math.e <= given.upper


@pytest.mark.skipif(not PUBLISHED.is_dir(), reason="needs the published grids")
@pytest.mark.parametrize("name", ["10_1", "10_2", "500_2", "100_4", "100_6", "10_10"])
def test_published_grids_are_known_for_standard_normal_ones(name):
    loaded, d = qf.Grid.load(PUBLISHED / f"{name}_nopti"), int(name.split("_")[1])
    law = qf.MultivariateNormal(np.zeros(d), 4 * np.eye(d))
    found = qf.expect(square, law, method=qf.Cubature(loaded)).value
    assert found == pytest.approx(4 * (d - loaded.distortion), rel=3e-3)


def test_stored_grids_serve_round_normals(tmp_path):
    grid(3).save(tmp_path)
    stored = qf.StoredGrids(tmp_path)
    served = qf.quantize(qf.MultivariateNormal([1, 2], 9 * np.eye(2)), 3, quantizer=stored)
    assert served.distortion == pytest.approx(9 * (2 - 27 / (8 * math.pi)), rel=1e-3)
    with pytest.raises(qf.InputError, match="multiple of the identity"):
        qf.quantize(ASSETS, 3, quantizer=stored)


def test_a_grid_that_does_not_fit_is_refused(tmp_path):
    tilted = qf.MultivariateNormal([0, 0], [[1, 0.1], [0.1, 1]])
    for wrong in grid(20, tilted), qf.Grid.load(grid(20, tilted).save(tmp_path)):
        with pytest.raises(qf.InputError, match="neither a standard normal's"):
            qf.expect(product, ASSETS, method=qf.Cubature(wrong))
    with pytest.raises(qf.InputError, match="takes 3 normal draws"):
        qf.expect(product, qf.Independent([qf.Uniform()] * 3), method=qf.Cubature(grid(20)))
    with pytest.raises(qf.InputError, match="the law's own, and the other"):
        qf.expect(product, ASSETS, method=qf.RichardsonRomberg([grid(20, ASSETS), grid(80)]))
    with pytest.raises(qf.InputError, match="two grids"):
        qf.RichardsonRomberg(grid(20))
    with pytest.raises(qf.InputError, match="ratio is 2, but the two grids set the sizes"):
        qf.RichardsonRomberg([grid(20), grid(80)], ratio=2)


@pytest.mark.parametrize("law", [PLANE, ASSETS])
def test_the_nearest_point_cuts_the_variance_and_its_bias_is_counted(law):
    control = qf.NearestPoint(grid(20, law))
    found = qf.expect(product, ASSETS, method=qf.MonteCarlo(20_000, [control]))
    assert abs(found.value - PRODUCT_MEAN) < 2 * found.error
    assert found.variance_reduction > 50
    assert 0 < found.bias < found.error


def test_the_control_does_not_trust_the_weights_of_its_grid():
    false = qf.Grid([[0.3, 0.4], [0.9, 1.2]], [0.5, 0.5], law=PLANE)
    controls = qf.NearestPoint(false).controls(lambda x: x[:, 0] > 0.5, PLANE)
    # Along the line of the points, the control is t - 0.5 on both cells, with t standard normal.
    assert abs(controls.means[0] + 0.5) <= controls.errors[0] < 1e-3
