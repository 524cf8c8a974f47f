"""Discrete laws, against closed forms and sums in mpmath."""

import math
import pickle

import attrs
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import zeta

import qframe as qf
from qframe.testing import checks

C, B = mp.binomial, mp.beta


def _wallenius(k):
    """Two draws from 3 red balls of odds 2, and 4 white ones."""
    red, white = mp.mpf(6) / 10, mp.mpf(4) / 10
    return [white * 3 / 9, red * 4 / 8 + white * 6 / 9, red * 4 / 8][k]


# Each family with its parameters, the integers that matter, and its pmf up to a constant.
FAMILIES = {
    "bernoulli": ((0.25,), range(2), lambda k: 3 - 2 * k),
    "betabinom": ((9, 2.5, 0.5), range(10), lambda k: C(9, k) * B(k + 2.5, 9.5 - k)),
    "betanbinom": ((5, 14, 2), range(400), lambda k: C(4 + k, k) * B(19, 2 + k)),
    "binom": ((40, 0.25), range(41), lambda k: C(40, k) / mp.mpf(3) ** k),
    "boltzmann": ((0.5, 19), range(19), lambda k: mp.exp(-k / 2)),
    "dlaplace": ((0.75,), range(-80, 81), lambda k: mp.exp(-0.75 * abs(k))),
    "geom": ((0.25,), range(1, 200), lambda k: mp.mpf(0.75) ** k),
    "hypergeom": ((30, 12, 6), range(7), lambda k: C(12, k) * C(18, 6 - k)),
    "logser": ((0.5,), range(1, 90), lambda k: mp.mpf(0.5) ** k / k),
    "nbinom": ((0.5, 0.25), range(200), lambda k: C(k - 0.5, k) * mp.mpf(0.75) ** k),
    "nchypergeom_fisher": ((30, 12, 6, 2), range(7), lambda k: C(12, k) * C(18, 6 - k) * 2**k),
    "nchypergeom_wallenius": ((7, 3, 2, 2), range(3), _wallenius),
    "nhypergeom": ((20, 7, 3), range(8), lambda k: C(k + 2, k) * C(17 - k, 7 - k)),
    "planck": ((0.5,), range(120), lambda k: mp.exp(-k / 2)),
    "poisson": ((3,), range(60), lambda k: 3**k / mp.factorial(k)),
    "poisson_binom": (([0.5, 0.25],), range(3), lambda k: [3, 4, 1][k]),
    "randint": ((-7, 31), range(-7, 31), lambda k: 1),
    "skellam": ((9, 4), range(-40, 70), lambda k: mp.mpf(1.5) ** k * mp.besseli(abs(k), 12)),
    "yulesimon": ((14,), range(1, 400), lambda k: B(k, 15)),
    "zipf": ((9,), range(1, 400), lambda k: mp.mpf(k) ** -9),
    "zipfian": ((0.75, 15), range(1, 16), lambda k: mp.mpf(k) ** -0.75),
}


def holds(estimate, truth, relative=1e-8):
    return abs(estimate.value - truth) <= estimate.error <= relative * abs(truth)


def test_every_family_of_scipy_is_listed():
    names = {name for name, x in vars(stats).items() if isinstance(x, stats.rv_discrete)}
    assert names == set(FAMILIES)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_gives_the_sum_of_its_textbook_series(name):
    shapes, points, pmf = FAMILIES[name]
    law = getattr(stats, name)(*shapes, loc=0.5)
    with mp.workdps(30):
        weights = [mp.mpf(pmf(k)) for k in points]
        for payoff in lambda x: abs(x) ** 0.5, qf.Call(1.25), lambda x: x % 2 > 1:
            terms = (w * float(payoff(k + 0.5)) for k, w in zip(points, weights, strict=True))
            truth = float(mp.fsum(terms) / mp.fsum(weights))
            assert holds(qf.expect(payoff, law), truth)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (stats.poisson(1e6), 1e6, 1e6),
        (stats.poisson(1e11), 1e11, 1e11),
        (stats.binom(10**9, 0.25), 2.5e8, 1.875e8),
        (stats.geom(2.0**-27), 2.0**27, 2.0**54 - 2.0**27),
        (stats.randint(0, 10**12 + 1), 5e11, (1e24 + 2e12) / 12),
        (stats.skellam(3000, 10), 2990, 3010),
        (stats.yulesimon(2.5), 2.5 / 1.5, 2.5**2 / 1.5**2 / 0.5),
        (stats.Binomial(n=10, p=0.25), 2.5, 1.875),
        (stats.make_distribution(stats.poisson)(mu=1e6), 1e6, 1e6),
        (stats.rv_discrete(values=([2.5, -1], [0.25, 0.75]))(loc=1), 0.875, 2.296875),
        (stats.rv_discrete(values=([1, 3], [0.5, 0.5])), 2, 1),
        (1 - 2 * qf.Affine(stats.geom(2.0**-20)), 1 - 2.0**21, 4 * (2.0**40 - 2.0**20)),
        (qf.Truncated(stats.geom(0.5), low=3), 4, 2),
        (qf.Mixture([stats.poisson(4), qf.Normal(2, 1)]), 3, 3.5),
    ],
    ids=lambda x: "" if isinstance(x, int | float) else type(x).__name__,
)
def test_moments_agree_with_their_closed_forms(law, mean, variance):
    assert holds(qf.expect(lambda x: x, law), mean)
    assert holds(qf.expect(lambda x: (x - mean) ** 2, law), variance, 1e-7)
    assert qf.Affine(law).moments == pytest.approx((mean, variance), rel=1e-7)


def test_a_finite_sum_is_exact_and_an_endless_one_is_not():
    assert qf.expect(np.sqrt, stats.binom(10, 0.3)).error_kind == "exact"
    root = qf.expect(math.sqrt, stats.poisson(3))
    assert (root.error_kind, round(root.value, 10)) == ("estimate", 1.6309535375)


@pytest.mark.parametrize("power", [4, 5, 5.4, 5.49])
def test_a_heavy_tail_is_summed_up_to_the_edge_of_divergence(power):
    assert holds(qf.expect(lambda x: x**power, stats.zipf(6.5)), zeta(6.5 - power) / zeta(6.5))


def test_features_far_beyond_the_listed_points_are_summed():
    law, strike = stats.zipf(2.5), 1e7
    call = (zeta(1.5, strike) - strike * zeta(2.5, strike)) / zeta(2.5)
    for payoff in qf.Call(strike), lambda x: np.maximum(x - strike, 0):
        assert holds(qf.expect(payoff, law), call)
    window = qf.expect(lambda x: (x >= 7e11) & (x < 7.002e11), stats.randint(0, 10**12), tol=1e-12)
    assert holds(window, 2e-4)


def test_terms_that_jump_about_in_a_far_tail_are_not_taken_for_smooth():
    assert holds(qf.expect(lambda x: x % 2, stats.zipf(2.5)), 1 - 2**-2.5)
    for period in 2, 1000:
        with pytest.raises(qf.ConvergenceError) as caught:
            qf.expect(lambda x, n=period: x % n == 0, stats.randint(0, 10**12 + 1))
        assert abs(caught.value.estimate.value - 1 / period) <= caught.value.estimate.error


@pytest.mark.parametrize(
    ("payoff", "law"),
    [
        (lambda x: x**6, stats.zipf(6.5)),
        (lambda x: x**5.5, stats.zipf(6.5)),
        (np.exp, stats.zipf(6.5)),
        (qf.Call(10), stats.yulesimon(1)),
        (lambda x: 2**x, stats.geom(0.5)),
        (math.exp, stats.nbinom(5, 0.5)),
        (lambda x: np.exp(-x), stats.dlaplace(0.8)),
    ],
)
def test_a_divergent_series_is_called_infinite(payoff, law):
    with pytest.raises(qf.ConvergenceError, match="is infinite") as caught:
        qf.expect(payoff, law)
    assert caught.value.estimate is None


def test_a_finite_expectation_beyond_floats_is_not_called_infinite():
    assert holds(qf.expect(lambda x: np.exp(3 * x), stats.poisson(3)), math.exp(3 * math.expm1(3)))
    for rate in 4, 5, 8:
        with pytest.raises(qf.ConvergenceError, match="out of reach") as caught:
            qf.expect(lambda x, c=rate: np.exp(c * x), stats.poisson(3))
        assert "infinite" not in str(caught.value)


def test_a_pole_on_an_unlikely_point_is_refused():
    for payoff, mean in (lambda x: 1 / x, 100), (lambda x: 1 / (x - 50), 3):
        with pytest.raises(qf.InputError, match="returned inf at x"):
            qf.expect(payoff, stats.poisson(mean))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-3, 7), st.floats(-2, 2))
def test_the_poisson_generating_function(log_mean, tilt):
    mean = 10**log_mean
    rate = tilt / max(1, math.sqrt(mean))
    truth = float(mp.exp(mean * (mp.expm1(rate) - mp.mpf(rate))))
    estimate = qf.expect(lambda x: np.exp(rate * (x - mean)), stats.poisson(mean))
    assert abs(estimate.value - truth) <= estimate.error + 1e-12 * truth
    assert estimate.error < 1e-9 * truth


def test_a_batch_of_strikes_obeys_parity():
    strikes, law = np.array([[0.5, 2.0], [3.0, 7.5]]), stats.poisson(3)
    calls, puts = (qf.expect(kind(strikes), law).value for kind in (qf.Call, qf.Put))
    assert calls - puts == pytest.approx(3 - strikes, abs=1e-13)


@pytest.mark.parametrize(
    "method", [qf.MonteCarlo(), qf.QuasiMonteCarlo(), qf.Cubature(20), qf.Bracket(), qf.Adaptive()]
)
def test_chosen_methods_take_a_count(method):
    estimate = qf.expect(qf.Call(1), stats.poisson(3), method=method)
    assert abs(estimate.value - (2 + math.exp(-3))) <= 2 * estimate.error


def test_a_long_tail_is_sampled_and_is_refused_a_bracket():
    law = qf.Affine(stats.geom(2.0**-27))
    levels = np.array([0.001, 0.3, 0.9, 1 - 1e-9])
    assert law.quantile(levels) == pytest.approx(np.log1p(-levels) / np.log1p(-(2.0**-27)), abs=30)
    assert law.sf(3e8) == pytest.approx(math.exp(3e8 * math.log1p(-(2.0**-27))), rel=1e-11)
    odd = qf.expect(lambda x: x % 2, law, method=qf.MonteCarlo())
    assert abs(odd.value - 0.5) <= 2 * odd.error < 0.01
    with pytest.raises(qf.InputError, match="too many points"):
        qf.expect(qf.Call(1e8), law, method=qf.Bracket())
    with pytest.raises(qf.InputError, match="no finite variance"):
        qf.quantize(stats.zipf(2.5), 10)


class _TwoModes(stats.rv_discrete):
    def _pmf(self, k):
        return 0.6 * (k == 0) + 0.4 * stats.poisson.pmf(k, 5000)


class _Short(stats.rv_discrete):
    def _pmf(self, k, mass):
        return mass * (k < 50) / 50


def test_a_users_family_is_summed_across_a_gap_and_up_to_an_abrupt_end():
    assert holds(qf.expect(lambda x: x, _TwoModes()), 2000)
    assert holds(qf.expect(lambda x: x, _Short()(1)), 24.5)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.poisson, "needs its parameters: mu"),
        (stats.poisson(-1), "invalid parameters"),
        (stats.poisson([1, 2]), "arrays as parameters"),
        (stats.Binomial(n=10, p=2), "invalid parameters"),
        (_Short()(0.5), "sum to 0.5"),
    ],
)
def test_a_bad_discrete_law_is_refused_by_name(law, message):
    with pytest.raises(qf.InputError, match=message):
        qf.expect(np.sqrt, law)


@attrs.frozen(eq=False)
class Telescoping(qf.Univariate):
    """P(X = k / 2) = 1 / (k (k + 1)), for k from 1 on."""

    support = (0.5, math.inf)
    lattice = qf.Lattice(lambda k: 1 / k / (k + 1), low=1, step=0.5)

    def pdf(self, x):
        return 0 * x


def test_a_plugins_lattice_is_summed_as_scipys_are():
    assert holds(qf.expect(lambda x: 1 / (2 * x), Telescoping()), math.pi**2 / 6 - 1)
    with pytest.raises(qf.ConvergenceError, match="is infinite"):
        qf.expect(lambda x: x, Telescoping())


@attrs.frozen(eq=False)
class WrongAtoms(Telescoping):
    atoms = np.array([0.5, 1.0]), np.array([0.5, 0.5])


def test_laws_on_a_lattice_conform_unless_their_atoms_contradict_it():
    for law in Telescoping(), -qf.Affine(stats.skellam(3, 2), 0.1, 0.3):
        for check in checks(law):
            check()
    with pytest.raises(AssertionError, match="the lattice gives"):  # noqa: PT012
        for check in checks(WrongAtoms()):
            check()


def test_a_count_survives_pickling():
    law = pickle.loads(pickle.dumps(qf.Affine(stats.nbinom(5, 0.25, loc=2), scale=-1)))
    assert holds(qf.expect(lambda x: x, law), -17)
