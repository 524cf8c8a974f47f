"""Each oracle against a second route, or a value from elsewhere."""

import itertools
import math
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import ndtri

import qframe as qf
from tests.battery.case import NAMES, find_families
from tests.battery.oracles import extremes, laws, sums
from tests.battery.oracles.jumps_and_heston import Heston, Merton, VarianceGamma
from tests.battery.oracles.levy_average import LevyAverage
from tests.battery.oracles.one_asset import Lognormal, Normal, OptionValue, discount
from tests.battery.oracles.paths import expected_maximum
from tests.battery.oracles.underlying import Legs, Truth, mp

RATE = 0.03


def assert_agree(first, second, within=1e-8):
    """They differ by no more than their own errors, which are `within` that in all."""
    difference = first - second
    assert abs(difference.value) <= difference.error <= within


def assert_same_law(first, second, strikes, within=1e-8):
    for option, strike in itertools.product(("call", "put", "above"), strikes):
        assert_agree(getattr(first, option)(strike), getattr(second, option)(strike), within)


def assert_rounds_to(truth, printed):
    half_unit = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    assert_agree(truth, Truth(mp.mpf(printed), half_unit), within=half_unit + 1e-6)


def assert_mean_of(truth, sample):
    assert abs(truth.value - sample.mean()) <= 4.5 * sample.std() / math.sqrt(len(sample))


def assets(spots, vols, maturity):
    """Their forwards, and the deviations of their logarithms."""
    return np.multiply(spots, math.exp(RATE * maturity)), np.multiply(vols, math.sqrt(maturity))


def few_terms(forwards, stds, correlation):
    return sums.FewTerms(forwards, np.outer(stds, stds) * correlation)


def test_spitzers_maximum_agrees_with_a_quadrature_over_the_first_step():
    def step(k):
        return Lognormal.at(1, 0.3, RATE, 0.01, k / 2)

    # Given the first ratio x, the maximum is 1 + max(x * max(y, 1) - 1, 0), for a second ratio y.
    @np.vectorize
    def given_first(x):
        return max(x, 1) + x * float(step(1).call(max(1 / x, 1)).value)

    assert_agree(expected_maximum(step, 2), step(1).expectation(given_first, [1.0]))


def test_the_oracles_import_nothing_of_qframe():
    sources = [path.read_text() for path in Path(sums.__file__).parent.glob("*.py")]
    modules = set(re.findall(r"^ *(?:from|import) ([\w.]+)", "\n".join(sources), re.MULTILINE))
    outside = {name.split(".")[0] for name in modules if ".battery.oracles" not in name}
    assert outside - sys.stdlib_module_names == {"attrs", "mpmath", "numpy", "scipy"}


@pytest.mark.parametrize("maturity", [1 / 8760, 1, 30])
@pytest.mark.parametrize(("law", "vol"), [(Lognormal, 0.3), (Normal, 20)])
def test_closed_forms_agree_with_quadrature(law, vol, maturity):
    asset = law.at(100, vol, RATE, 0.01, maturity)
    low, middle, high = (float(asset.level(z)) for z in (-4, 0.3, 2))
    legs = Legs(3, calls=[(2, high)], puts=[(-1, low)], digitals=[(5, middle)])
    assert_agree(legs.value(asset), asset.expectation(legs, legs.strikes))
    if law is Lognormal:
        assert_agree(asset.moment(-1), asset.expectation(np.reciprocal))
        assert_agree(asset.mean_log(), asset.expectation(np.log))


def test_a_range_on_a_curve_and_a_staircase():
    asset, legs = Lognormal.at(100, 0.5, RATE, 0, 1), Legs(digitals=[(10, 111), (-10, 116)])
    truth = (asset.mean_log() - mp.log(100)) * 100 + legs.value(asset)
    assert_rounds_to(truth * discount(RATE, 1), "-8.9100108094")
    asset = Lognormal.at(100, 0.23, RATE, 0, 10)
    assert_rounds_to(asset.steps(50.7, 1) * discount(RATE, 10), "64.50553")
    assert_agree(asset.steps(90, 5, 2), asset.above(90) + asset.above(95))


@pytest.mark.parametrize("life", [1 / 365, 2])
def test_a_compound_agrees_with_geske(life):
    asset, at_end = (Lognormal.at(100, 0.3, RATE, 0.01, t) for t in (0.5, 0.5 + life))
    call, put = (OptionValue(asset, kind, 105, 0.3, RATE, 0.01, life) for kind in (True, False))
    h, k = -float(asset.score(*call.prices_worth(4))), -float(at_end.score(105))
    rho = math.sqrt(0.5 / (0.5 + life))
    cash = extremes.bivariate_below(h, k, rho)
    share = extremes.bivariate_below(h + float(asset.std), k + float(at_end.std), rho)
    geske = (at_end.forward * share - 105 * cash) * discount(RATE, life) - 4 * mp.ncdf(h)
    assert_agree(call.expectation(Legs(calls=[(1, 4)])), Truth(geske, 1e-13))
    assert_agree(put.expectation(Legs(calls=[(1, 0)])), at_end.put(105) * discount(RATE, life))


def test_heston_over_30_years():
    heston = Heston(100 * math.exp(30 * RATE), 30, 0.04, 0.3, 0.04, 1, 0.5)
    assert_rounds_to(heston.call(100) * discount(RATE, 30), "63.35943")


@pytest.mark.parametrize("maturity", [1 / 365, 2])
def test_heston_agrees_with_its_riccati_equations(maturity):
    heston = Heston(100, maturity, 0.05, 1.5, 0.03, 0.9, -0.7)
    u = np.array([0.1, 1, 4]) / heston.std - 0.5j

    def slopes(_, y):
        b = y[:3]
        return np.r_[(0.9 * b) ** 2 / 2 - (1.5 + 0.63j * u) * b - u * (u + 1j) / 2, 1.5 * 0.03 * b]

    y = solve_ivp(slopes, (0, maturity), np.zeros(6, complex), rtol=1e-11, atol=1e-13).y[:, -1]
    assert heston.characteristic(u) == pytest.approx(np.exp(0.05 * y[:3] + y[3:]), abs=1e-9)
    spread = (heston.call(100.999) - heston.call(101.001)) * 500
    assert_agree(heston.above(101), spread + Truth(0, 1e-6), within=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        Merton(100, 1 / 52, 0.2, 1, -0.1, 0.15),
        Merton(100, 5, 0.5, 5, -0.3, 0.3),
        VarianceGamma(100, 1 / 12, 0.2, 0.3, -0.2),
        VarianceGamma(100, 3, 0.3, 0.1, -0.1),
    ],
)
def test_mixtures_of_log_normals_agree_with_convolution(law):
    assert_same_law(law, LevyAverage(100, 0, law.exponent, [law.maturity], []), [96], within=1e-4)


def test_averages_agree_by_grid_by_convolution_and_by_lattice():
    times, past = [0.01, 0.3, 0.6, 0.9, 1.2, 1.5], [95, 108]
    grid = sums.ArithmeticAverage(100, 0.4, RATE, times, past)
    convolved = LevyAverage(100, RATE, lambda u: -((0.4 * u) ** 2) / 2, times, past)
    assert_same_law(grid, convolved, [20, 110], within=1e-5)
    times = np.array([0.2, 0.5, 1])
    lattice = sums.FewTerms(100 / 3 * np.exp(RATE * times), 0.16 * np.minimum.outer(times, times))
    assert_same_law(sums.ArithmeticAverage(100, 0.4, RATE, times, []), lattice, [105])


def test_a_variance_gamma_average_agrees_with_simulation():
    rng, times = np.random.default_rng(0), np.arange(1, 13) / 12
    clock = rng.gamma(1 / 12 / 0.3, 0.3, (200_000, 12))
    logs = np.cumsum(-0.2 * clock + 0.2 * np.sqrt(clock) * rng.normal(size=clock.shape), axis=1)
    drift = RATE + math.log(1 - 0.3 * (-0.2 + 0.2**2 / 2)) / 0.3
    averages = (90 + 100 * np.exp(logs + drift * times).sum(axis=1)) / 13
    oracle = LevyAverage(100, RATE, VarianceGamma(1, 1, 0.2, 0.3, -0.2).exponent, times, [90])
    assert_mean_of(oracle.call(102), np.maximum(averages - 102, 0))


def test_a_geometric_average_has_the_moments_of_its_logarithms():
    times = np.array([0.1, 0.4, 1.5])
    law = sums.geometric_average(100, 0.3, RATE, 0.01, times.tolist(), [90])
    mean = (np.sum(math.log(100) + (RATE - 0.01 - 0.045) * times) + math.log(90)) / 4
    assert_agree(law.mean_log(), Truth(mean, 1e-14))
    assert float(law.std) == pytest.approx(0.3 * np.minimum.outer(times, times).sum() ** 0.5 / 4)


@pytest.mark.parametrize("rho", [-0.9, 0.5, 0.995])
def test_a_spread_of_strike_0_agrees_with_margrabe(rho):
    spread = few_terms(np.array([105.0, -95]), [0.5, 0.3], np.array([[1, rho], [rho, 1]]))
    margrabe = Lognormal(mp.mpf(105), mp.sqrt(0.34 - 0.3 * rho)).call(95)
    assert_agree(spread.call(0), margrabe)


def test_a_long_short_basket():
    basket = few_terms(*assets([100, 100, -30], [0.1, 0.2, 0.5], 3), 0.95 + 0.05 * np.eye(3))
    assert_rounds_to(basket.call(126.1) * discount(RATE, 3), "55.053584")


@pytest.mark.parametrize(("last", "strike"), [(30, 105), (-60, 12), (-90, -25)])
def test_a_basket_by_convolution_agrees_with_the_lattice(last, strike):
    forwards, stds = np.array([40.0, 35, last]), np.array([0.1, 0.2, 0.3])
    lattice = sums.FewTerms(forwards, np.diag(stds**2) + 0.2**2)
    assert_same_law(sums.CommonFactor(forwards, stds, 0.2), lattice, [strike], within=1e-7)


def test_a_best_of_3_and_worst_ofs_of_2_and_4():
    correlation = 0.9 + 0.1 * np.eye(3)
    best = extremes.ExtremeOfFew(1, *assets([100, 130, 100], [0.1, 0.2, 0.3], 0.25), correlation)
    assert_rounds_to(best.call(80) * discount(RATE, 0.25), "50.59818737")
    worst = extremes.ExtremeOfFew(-1, *assets([100, 100], [0.2, 0.3], 3), np.eye(2))
    assert_rounds_to((worst.above(100) - worst.above(101)) * discount(RATE, 3), "0.0084975")
    four = assets([115, 123, 66, 91], [0.35, 0.33, 0.34, 0.27], 1 / 12)
    worst = extremes.ExtremeOnFactors(-1, *four, [0.5**0.5] * 4)
    assert_rounds_to(worst.call(60) * discount(RATE, 1 / 12), "6.66646110")


@pytest.mark.parametrize("maturity", [1 / 365, 10])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "loadings", [[0.97, -0.9], [0.9, -0.6, 0.95], [[0.8, 0.3], [-0.2, 0.7], [0.5, -0.6]]]
)
def test_extremes_on_factors_agree_with_stulz_and_johnson(loadings, sign, maturity):
    count = len(loadings)
    fields = sign, *assets([100, 101, 125][:count], [0.2, 0.5, 0.35][:count], maturity)
    closed = extremes.ExtremeOfFew(*fields, extremes.factor_correlation(loadings))
    assert_same_law(extremes.ExtremeOnFactors(*fields, loadings), closed, [100, 124], within=1e-6)


def test_a_rare_joint_event():
    chance = extremes.all_below(np.full((1, 5), ndtri(0.1)), [0.2**0.5] * 5)[0]
    assert_rounds_to(Truth(math.exp(0.02) + 10 * chance), "1.0248648")


def test_quantiles_agree_with_closed_forms():
    call = Legs(calls=[(1, 2)])
    pareto = Truth(mp.mpf(2) ** -2 / 2)
    assert_agree(laws.by_quantiles(call, stats.pareto(3), [2]), pareto)
    gamma = Truth(mp.gammainc(1.5, 2) / mp.gamma(0.5) - 2 * mp.gammainc(0.5, 2, regularized=True))
    assert_agree(laws.by_quantiles(call, stats.gamma(0.5), [2]), gamma)
    histogram = stats.rv_histogram(([1, 3], [0, 1, 3]), density=False)
    assert_agree(laws.by_quantiles(call, histogram, [1, 2]), Truth(3 / 16))


def test_ratios_agree_with_poisson():
    assert_rounds_to(laws.by_ratios(np.sqrt, 0, 99, lambda k: 3 / (k + 1)), "1.6309535375")
    above = laws.by_ratios(lambda k: k > 1e6, 930_000, 1_070_000, lambda k: 1e6 / (k + 1))
    assert_agree(above, Truth(stats.poisson.sf(1e6, 1e6), 1e-13))


def cases_and_inputs(name, count):
    """The first cases of a family, each with the payoff and the law that it gives to `expect`."""
    recorder = SimpleNamespace(**{**vars(qf), "expect": lambda payoff, law, **_: (payoff, law)})
    family = find_families()[name]
    for case in (family.case(1, index) for index in range(count)):
        yield case, *eval(case.code, NAMES | {"qf": recorder})


def test_the_discrete_family_agrees_with_scipys_masses():
    for case, payoff, law in cases_and_inputs("discrete_scipy", 80):
        if "zipf(" in case.code:  # Its tail is too long to sum.
            expected = law.moment(round(math.log2(payoff(2.0))))
        else:
            atoms = getattr(law, "xk", None)
            if atoms is None:
                std = law.std() if hasattr(law, "std") else law.standard_deviation()
                reach = int(60 * std + 300)
                atoms = np.round(law.mean()) + np.arange(-reach, reach)
            values = np.vectorize(payoff, [float]) if " max(" in case.code else payoff
            expected = values(atoms) @ law.pmf(atoms)
        assert float(case.truth().value) == pytest.approx(expected, rel=1e-7, abs=1e-9), case.code


def test_the_vector_family_agrees_with_scipys_samples():
    for case, payoff, law in cases_and_inputs("vector_scipy", 12):
        kernels = hasattr(law, "resample")
        sample = law.resample(10**5, seed=0).T if kernels else law.rvs(10**5, random_state=0)
        assert_mean_of(case.truth(), payoff(sample))
