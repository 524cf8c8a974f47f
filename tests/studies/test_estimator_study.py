import numpy as np
import pytest
from scipy import stats

import qframe as qf
from qframe import studies
from tests.references import PAPER_BASKETS, paper_basket


def test_the_figures_of_a_linear_control_have_their_closed_forms():
    study = studies.estimators(np.exp, qf.Normal(0, 0.3), samples=1000, runs=200)
    table, variance = study.table, np.exp(0.09) * np.expm1(0.09)
    residual = variance - 0.09 * np.exp(0.09)
    assert table["method"].tolist() == ["crude", "coordinates", "quasi_monte_carlo"]
    assert study.reference.value == pytest.approx(np.exp(0.045), abs=1e-8)
    assert table["mse"][:2] == pytest.approx([variance / 1000, residual / 1000], rel=0.3)
    assert table["variance_reduction"][:2] == pytest.approx([1, variance / residual], rel=0.35)
    assert table["interval"][0] == pytest.approx(1.97 * np.sqrt(variance / 200_000), rel=0.15)
    assert np.all(np.abs(table["bias"]) < 1.7 * table["interval"])
    assert np.all(table["coverage"] > 0.9)
    assert np.all(table["seconds"] > 0)


def test_a_row_holds_the_statistics_of_what_price_gives_on_its_seeds():
    trade = paper_basket(3)
    methods = {
        "conditioned": qf.MonteCarlo(500),
        "frozen": lambda n: qf.MonteCarlo(500, [qf.FrozenCoordinates(n)]),
    }
    study = studies.estimators(
        *trade, methods=methods, sizes=[15], samples=500, runs=4, seed=2, reference=14.0
    )
    for row, method in enumerate([methods["conditioned"], methods["frozen"](15)], 1):
        values = np.array([qf.price(*trade, method=method, seed=s).value for s in range(8, 12)])
        assert study.table["bias"][row] == pytest.approx(values.mean() - 14)
        assert study.table["mse"][row] == pytest.approx(np.mean((values - 14) ** 2))
        assert study.table["interval"][row] == pytest.approx(3.1824 * stats.sem(values), rel=1e-4)


def test_crude_samples_the_assets_and_a_small_grid_has_the_papers_bias():
    study = studies.estimators(*paper_basket(2), samples=1000, runs=64)
    table = study.table
    assert study.reference.value == pytest.approx(PAPER_BASKETS[2], abs=1e-5)
    assert table["mse"][0] == pytest.approx(1.45, rel=0.5)
    coarse, fine = table["mean"][table["method"] == "frozen_coordinates"]
    assert coarse - fine == pytest.approx(14.2351 - 14.2614, rel=0.1)


def test_variance_reduction_is_at_equal_samples():
    methods = {"more": qf.MonteCarlo(3200)}
    table = studies.estimators(abs, qf.Normal(), methods=methods, samples=200, runs=200).table
    assert table["mse"][0] / table["mse"][1] == pytest.approx(16, rel=0.35)
    assert table["variance_reduction"][1] == pytest.approx(1, rel=0.35)


def test_a_payoff_with_no_variance_has_no_variance_reduction_and_still_a_plot(tmp_path):
    study = studies.estimators(qf.Call(5), qf.Uniform(), samples=64, runs=2)
    assert np.isnan(study.table["variance_reduction"]).all()
    assert study.save(tmp_path / "flat.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"runs": 1}, "runs must be a whole number, 2 or more"),
        ({"seed": -1}, "seed must be"),
        ({"samples": 1}, "samples must be"),
        ({"methods": {"c": qf.Cubature(5)}}, "'c' must be an estimator"),
        ({"methods": {"m": qf.MonteCarlo}}, "'m' must be an estimator"),
        ({"methods": {"crude": qf.MonteCarlo(9)}}, "'crude' is taken"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(qf.InputError, match=message):
        studies.estimators(abs, qf.Normal(), **settings)
