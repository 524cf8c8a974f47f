"""Functions that return an array at each point."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import qframe as qf
from qframe.numerics import memo

NORMAL = qf.Normal(1, 2)
PAIR = qf.MultivariateNormal([1, 2], [[1, 0.5], [0.5, 2]])


def holds(estimate, truth, widths=2):
    shapes = np.shape(estimate.value) == np.shape(estimate.error) == np.shape(truth)
    return shapes and np.all(np.abs(estimate.value - truth) <= widths * estimate.error)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x: np.stack([x, x * x], axis=-1), [1, 5]),
        (lambda x: np.array([x, x * x]), [1, 5]),
        (lambda x: (math.fsum([x]), math.pow(x, 2)), [1, 5]),
        (lambda x: [1, x], [1, 1]),
        (lambda x: x[:, None], [1]),
        (lambda x: [[x, x * x], [-x, x**3]], [[1, 5], [-1, 13]]),
        # As many entries as there are probes.
        (lambda x: [x + k for k in range(23)], 1 + np.arange(23)),
    ],
)
def test_any_way_to_write_it_under_a_scalar_law(function, truth):
    assert holds(qf.expect(qf.Function(function, resolution=0.01), NORMAL), truth, 1)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x: x, [1, 2]),
        (lambda x: x.T, [1, 2]),
        (lambda x: [x[:, 1], x[:, 0], x.sum(axis=1)], [2, 1, 3]),
        (lambda x: x[:, :, None] * x[:, None, :], [[2, 2.5], [2.5, 6]]),
        # These are meant for one point, and give other values on an array of points.
        (lambda p: p[::-1], [2, 1]),
        (lambda p: p - p.mean(), [-0.5, 0.5]),
        (lambda p: [p[0] + p[1], p[0] * p[1]], [3, 2.5]),
        (lambda p: np.outer(p, p), [[2, 2.5], [2.5, 6]]),
        (lambda p: np.ones_like(p) * (p.sum() > 3), [0.5, 0.5]),
    ],
)
def test_any_way_to_write_it_under_a_vector_law(function, truth):
    assert holds(qf.expect(function, PAIR, method=qf.QuasiMonteCarlo(2048)), truth)


def _calls_on(strikes, seen):
    def calls(x):
        seen.append(len(x))
        return np.maximum(np.subtract.outer(x if x.ndim == 1 else x.sum(axis=1), strikes), 0)

    return calls


def _bachelier(mean, std, strikes):
    d = (mean - strikes) / std
    return std * (d * ndtr(d) + np.exp(-d * d / 2) / math.sqrt(2 * math.pi))


@pytest.mark.parametrize(
    ("law", "options"),
    [
        (NORMAL, {}),
        (NORMAL, {"method": qf.MonteCarlo()}),
        (NORMAL, {"method": qf.QuasiMonteCarlo(tol=1e-3)}),
        (qf.Independent([qf.Normal(0.2, 0.8**0.5)] * 5), {"tol": 3e-3}),
    ],
)
def test_eight_entries_cost_about_as_many_points_as_one(law, options):
    strikes, seen = np.linspace(0, 3, 8), []
    estimate = qf.expect(_calls_on(strikes, seen), law, **options)
    assert holds(estimate, _bachelier(1, 2, strikes))
    assert sum(seen) < 1.5 * estimate.evaluations.max()


def test_entries_under_a_count_and_on_a_grid():
    assert holds(qf.expect(lambda x: [x, x * x], stats.poisson(3)), [3, 12], 1)
    on_grid = qf.expect(lambda x: [x, x * x], NORMAL, method=qf.Cubature(200))
    assert on_grid.value == pytest.approx([1, 5], abs=1e-3)


def test_each_entry_has_its_own_tolerance():
    estimate = qf.expect(lambda x: [x, x], NORMAL, method=qf.MonteCarlo(), tol=[0.1, 0.01])
    assert estimate.error[1] <= 0.01 < estimate.error[0] <= 0.1
    with pytest.raises(qf.InputError, match="one tol or one for each"):
        qf.expect(lambda x: [x, x], NORMAL, tol=[0.1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: [x] * (1 + int(x > 0)), "one array of a fixed shape"),
        (lambda x: np.empty((len(x), 0)), "no entries"),
        (lambda x: [x, np.log(x)], "returned nan"),
    ],
)
def test_a_bad_array_is_refused(function, message):
    with pytest.raises(qf.InputError, match=message):
        qf.expect(function, NORMAL)


def test_a_full_or_pickled_memo_still_gives_the_values(monkeypatch):
    monkeypatch.setattr(memo, "MEMO_BYTES", 4000)
    table, x = memo.Memo(np.square), np.random.default_rng(0).normal(size=(200, 2))
    for points in x[:50], x[25:75], x, x[::-1]:
        for one in table, pickle.loads(pickle.dumps(table)):
            assert np.array_equal(one.column(points, 1), points[:, 1] ** 2)


def test_a_refusal_names_its_entry():
    with pytest.raises(qf.ConvergenceError, match=r"Entry \[1\]: The expectation is infinite"):
        qf.expect(lambda x: [x, x**4], stats.t(3))
    with pytest.raises(qf.InputError, match=r"Entry \[1, 0\]: payoff returned nan"):
        qf.expect(lambda x: [[x, x], [np.log(x), x]], NORMAL)


def test_a_batch_and_a_list_say_that_they_take_no_array():
    with pytest.raises(qf.InputError, match=r"shape \(2,\) at each point, but a batch of laws"):
        qf.expect(lambda x: [x, x * x], qf.Normal([0, 1], 1))
    with pytest.raises(qf.InputError, match=r"Entry \[1\].*\(2,\) at each point, but a list"):
        qf.expect([np.sin, lambda x: [x, x * x]], NORMAL)


@pytest.mark.parametrize("law", [NORMAL, PAIR])
@pytest.mark.parametrize(
    ("function", "got"),
    [
        (lambda x: {"mean": x}, "a dict"),
        (lambda x: None, "None"),
        (lambda x: 1.0 if float(np.ravel(x)[0]) > 99 else None, "None"),
    ],
)
def test_a_value_that_is_no_number_is_named(function, got, law):
    with pytest.raises(qf.InputError, match=f"must return real numbers, got {got}"):
        qf.expect(function, law)


def test_a_covariance_under_three_degrees_of_freedom():
    shape = np.array([[1, 0.5], [0.5, 1]])
    law = stats.multivariate_t([0, 0], shape, df=3)
    assert holds(qf.expect(lambda x: x[:, :, None] * x[:, None, :], law, tol=1e-3), 3 * shape)


def test_entries_share_the_points_of_a_law():
    mapped = []

    class Squares(qf.Multivariate):
        marginals = (qf.Gamma(0.5, 2.0),) * 6

        def transform(self, draws):
            mapped.append(draws.size // 6)
            return draws * draws

    estimate = qf.expect(lambda x: x, Squares(), tol=1e-2)
    assert holds(estimate, np.ones(6))
    assert sum(mapped) < 1.5 * estimate.evaluations.max()
