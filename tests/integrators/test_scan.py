"""A feature of probability 1e-4 is seen. The true values are closed forms under Black-Scholes."""

import math

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import qframe as qf
from qframe.integrators.scan import scanned
from qframe.integrators.scan_cells import STEPS, cover
from tests.references import black_scholes


def window(low, high, height=1.0):
    return lambda s: height * ((s > low) & (s < high))


def chance(low, high, mu, sigma):
    return ndtr((np.log(high) - mu) / sigma) - ndtr((np.log(low) - mu) / sigma)


def background(kind, mu, sigma):
    """A function and its mean under `LogNormal(mu, sigma)`."""
    forward = math.exp(mu + sigma**2 / 2)
    return [
        (lambda s: 0 * s, 0.0),
        (lambda s: np.maximum(s - 100, 0), black_scholes(forward, 100, sigma, 0, 1)),
        (lambda s: 100 * np.log(s / 100), 100 * (mu - math.log(100))),
        (lambda s: 10 * np.sqrt(s), 10 * math.exp(mu / 2 + sigma**2 / 8)),
        (lambda s: 100 * (s / 100) ** 1.2, 100**-0.2 * math.exp(1.2 * mu + 0.72 * sigma**2)),
    ][kind]


def feature(kind, z, width, mu, sigma):
    """A function of height 1 on about `[z, z + width]` in deviations, and its mean."""
    low, high = np.exp(mu + sigma * np.array([z, z + width]))
    if kind == 0:
        return window(low, high), ndtr(z + width) - ndtr(z)
    if kind == 1:
        knots = np.linspace(low, high, 3)
        density = stats.lognorm(sigma, scale=math.exp(mu)).pdf
        x, weights = np.polynomial.legendre.leggauss(40)
        half = (high - low) / 2
        rising, falling = knots[0] + half * (1 + x) / 2, knots[2] - half * (1 + x) / 2
        value = half / 2 * weights @ ((1 + x) / 2 * (density(rising) + density(falling)))
        return lambda s: np.interp(s, knots, [0, 1, 0]), value
    centre, w = z + width / 2, width / 6
    value = w / math.hypot(1, w) * math.exp(-(centre**2) / (2 + 2 * w * w))
    return lambda s: np.exp(-((((np.log(s) - mu) / sigma - centre) / w) ** 2) / 2), value


def drawn_case(seed):
    """A window, a tent or a smooth bump of probability 1e-4 to 0.03, from a week to 20 years."""
    rng = np.random.default_rng(seed)
    years = math.exp(rng.uniform(math.log(1 / 52), math.log(20)))
    sigma = rng.uniform(0.1, 0.6) * math.sqrt(years)
    mu = math.log(100) + 0.03 * years - sigma**2 / 2
    mass = 1e-4 * 300 ** max(rng.uniform(-0.5, 1), 0)
    z = min(rng.uniform(-4.2, 3.7), ndtri(1 - 1.2 * mass))
    narrow, its_mean = feature(seed % 3, z, ndtri(ndtr(z) + mass) - z, mu, sigma)
    base, base_mean = background(seed % 5, mu, sigma)
    height = 10 ** rng.uniform(-2, 2)
    function = lambda s: base(s) + height * narrow(s)  # noqa: E731
    return function, qf.LogNormal(mu, sigma), base_mean + height * its_mean


def test_narrow_features_are_priced_on_flat_and_curved_backgrounds():
    for seed in range(150):
        function, law, truth = drawn_case(seed)
        found = qf.expect(function, law, tol=1e-6)
        assert abs(found.value - truth) <= found.error + 1e-12, seed
        assert found.error_kind == "estimate"


@pytest.mark.parametrize(
    "law",
    [
        qf.LogNormal(0, 3),
        qf.Gamma(0.3),
        qf.Uniform(),
        qf.Mixture([qf.Normal(), qf.Normal(1, 1e-4)], [0.999, 0.001]),
        qf.Truncated(qf.Normal(), 0.5, 3),
        qf.LogNormal(np.linspace(4, 5, 40), np.geomspace(0.01, 2, 40)[::-1]),
        qf.Normal(np.linspace(0, 30, 50), 1),
    ],
)
@pytest.mark.parametrize("resolution", [1e-2, 1e-4])
def test_no_stretch_between_two_points_has_the_resolutions_probability(law, resolution):
    edges = cover([law], resolution).edges
    x = np.linspace(edges[:-1], edges[1:], STEPS - 1, axis=1).reshape(-1, 1)
    assert np.diff(ndtr(law.to_normal(x)), axis=0, prepend=0, append=1).max() < resolution


@pytest.mark.parametrize(
    ("function", "vol", "years", "tol", "truth"),
    [
        (lambda s: 100 * np.log(s / 100) + window(111, 116, 10)(s), 0.5, 1, 1e-9, -8.9100108094),
        (window(84, 84.25, 100), 0.3, 1, 1e-5, 0.33392),
        (lambda s: 100 if 84 < s < 84.25 else 0, 0.3, 1, 1e-5, 0.33392),
    ],
)
def test_ranges_that_desks_price(function, vol, years, tol, truth):
    found = qf.price(qf.European(function, years), qf.BlackScholes(100, vol, 0.03), tol=tol)
    assert found.value == pytest.approx(truth, abs=tol)


def test_the_error_covers_the_rounding_of_both_ends_of_a_narrow_range():
    product = qf.European(window(126.711065712, 126.714389376, 100), 0.6718)
    found = qf.price(product, qf.BlackScholes(129.2, 0.05838, 0.03723))
    assert abs(found.value - 0.01416134143970651) <= found.error < 1e-10  # From mpmath.


def test_a_kink_that_rounding_blurs_does_not_tilt_the_line_beside_it():
    def puts(s):
        return 2.537 * np.maximum(68139.31 - s, 0) + 1.677 * np.maximum(0.4072685 - s, 0)

    product = qf.European(lambda s: puts(s) + 0.701 * (s > 69530.08), 18.29)
    found = qf.price(product, qf.BlackScholes(107.7, 0.4295, 0.04781, 0.01197))
    assert abs(found.value - 71884.310845777035) <= found.error < 1e-9  # From mpmath.


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_staircase_is_a_sum_of_digitals(tol):
    sigma = 0.23 * math.sqrt(10)
    mu, steps = math.log(100) + 0.3 - sigma**2 / 2, 49.7 + np.arange(1, 100_000)
    truth = ndtr((mu - np.log(steps)) / sigma).sum()
    found = qf.expect(lambda s: np.floor(np.maximum(s - 49.7, 0)), qf.LogNormal(mu, sigma), tol=tol)
    assert abs(found.value - truth) <= found.error <= tol


def test_a_plain_function_is_given_its_breaks_and_is_not_scanned_twice():
    law = qf.LogNormal(4.6, 0.4)
    note = scanned(qf.Function(lambda s: np.where(s > 70, np.maximum(s, 108.3), s)), law)
    assert note.breaks == pytest.approx([70, 108.3], rel=1e-13)
    assert note.regularity.piecewise_affine
    assert qf.expect(2 * note + qf.Call(1), law).error_kind == "estimate"
    assert scanned(note, law) is note

    curved = scanned(qf.Function(lambda s: np.log(s) * (s > 90)), law)
    assert (curved.breaks, curved.regularity.piecewise_affine) == ((90,), False)


def test_a_kink_beyond_the_bulk_is_not_taken_for_a_line():
    found = qf.expect(lambda x: np.maximum(x - 12, 0), qf.Normal())
    assert found.value == pytest.approx(stats.norm.pdf(12) - 12 * ndtr(-12), rel=1e-9, abs=0)


def test_an_atom_on_a_jump_gets_the_functions_own_value():
    law = qf.Mixture([qf.Empirical([0.0, 50.0]), qf.Normal()], [0.5, 0.5])
    assert qf.expect(lambda x: np.sign(x) + (x > 45), law).value == pytest.approx(0.5, abs=1e-9)


def test_the_user_sets_the_probability_and_pays_for_it():
    law, spike = qf.Uniform(), window(0.4371, 0.4371 + 2e-6)
    assert qf.expect(qf.Function(spike, resolution=1e-6), law).value == pytest.approx(2e-6)

    def cost(resolution):
        seen = []
        payoff = qf.Function(lambda x: seen.append(len(x)) or np.exp(x), resolution=resolution)
        found = qf.expect(payoff, qf.Normal())
        assert found.value == pytest.approx(math.exp(0.5), abs=1e-8)
        assert found.evaluations == sum(seen)
        return found.evaluations

    assert cost(1) < 300 < cost(1e-2) < 3000 < cost(1e-4) < 40_000


@pytest.mark.parametrize("curved", [0, 1])
def test_a_batch_of_laws_shares_one_scan(curved):
    rng = np.random.default_rng(0)
    mu, sigma = rng.uniform(4.4, 4.8, 2000), 10 ** rng.uniform(-2, 0, 2000)
    narrow = window(101.3, 101.3005, 100)
    found = qf.expect(lambda s: curved * np.log(s) + narrow(s), qf.LogNormal(mu, sigma), tol=1e-8)
    truth = curved * mu + 100 * chance(101.3, 101.3005, mu, sigma)
    assert found.value == pytest.approx(truth, abs=1e-8, rel=0)
    assert found.evaluations.mean() < 1500


@attrs.frozen(eq=False)
class Range(qf.Payoff):
    batched = True
    low: qf.Real

    def __call__(self, x):
        return 1.0 * ((x > self.low) & (x < self.low + 0.05))


def test_each_payoff_of_a_batch_is_scanned():
    low = np.array([80.0, 100.0, 131.0, 1e9])
    found = qf.expect(Range(low), qf.LogNormal(4.6, 0.3), tol=1e-9)
    assert found.value == pytest.approx(chance(low, low + 0.05, 4.6, 0.3), abs=1e-9)


@attrs.frozen(eq=False)
class CallWithBonus(qf.PiecewiseAffinePayoff):
    batched = True
    bonus: qf.Real
    breaks = (100,)

    def __call__(self, x):
        return np.maximum(x - 100, 0) + self.bonus * ((x > 111) & (x < 111.02))


@pytest.mark.parametrize("bonus", [10.0, 1.0 * (np.arange(100) == 37)])
def test_an_undeclared_window_is_refused(bonus):
    one, two = qf.BlackScholes(100, 0.25), qf.BlackScholes([200, 100], 0.2, correlation=0.5)
    payoff = CallWithBonus(bonus)
    for product, model, method in (
        (qf.European(payoff, 1), one, None),
        (qf.European(payoff, 1), one, qf.Bracket()),
        (qf.European(payoff, 1), one, qf.Cubature(50)),
        (qf.Compound(qf.Call(1), 1, payoff, 2), one, None),
        (qf.Asian(payoff, 1, [0.5, 1]), one, None),
        (qf.Spread(payoff, 1), two, None),
        (qf.WorstOf(payoff, 1), two, None),
    ):
        if method is None or np.ndim(bonus) == 0:
            with pytest.raises(qf.InputError, match="declares that it is"):
                qf.price(product, model, method=method)


def test_a_true_declaration_stays_exact():
    found = qf.price(qf.European(CallWithBonus(np.zeros(50)), 1), qf.BlackScholes(100, 0.25))
    assert found.value == pytest.approx(black_scholes(100, 100, 0.25, 0, 1), rel=1e-13)
    assert np.all(found.error_kind == "exact")


def test_a_window_that_is_declared_smooth_is_refused():
    class Smooth(qf.SmoothPayoff):
        def __call__(self, x):
            return np.log(x) + window(111, 111.02)(x)

    with pytest.raises(qf.InputError, match="jumps at x = 111"):
        qf.expect(Smooth(), qf.LogNormal(4.6, 0.25))


def test_a_narrow_range_that_is_not_finite_is_refused():
    with pytest.raises(qf.InputError, match=r"returned nan at x = 1\.3"):
        qf.expect(lambda x: np.where((x > 1.3) & (x < 1.301), np.nan, x), qf.Normal())


def test_a_window_of_the_worst_of_two_assets():
    sigma = np.array([0.2, 0.3]) * math.sqrt(3)
    mu = math.log(100) + 0.09 - sigma**2 / 2
    truth = math.exp(-0.09) * -np.diff(
        [ndtr((mu - math.log(k)) / sigma).prod() for k in (100, 101)]
    )
    model = qf.BlackScholes([100, 100], [0.2, 0.3], 0.03, correlation=0)
    found = qf.price(qf.WorstOf(window(100, 101), 3), model)
    assert found.value == pytest.approx(truth[0], abs=1e-9)


ONE = qf.BlackScholes(100, 0.3, 0.03)
TWO = qf.BlackScholes([100, 95], [0.2, 0.3], 0.03, correlation=0.4)
FOUR = qf.BlackScholes([100, 90, 110, 95], [0.2, 0.3, 0.25, 0.4], 0.03, correlation=0.4)


@pytest.mark.parametrize(
    ("product", "model"),
    [
        (lambda f: qf.Basket(f, 1, [0.5, 0.5]), TWO),
        (lambda f: qf.Basket(f, 1, [2, -1]), TWO),
        (lambda f: qf.Asian(f, 1, [0.3, 0.6, 1]), ONE),
        (lambda f: qf.BestOf(f, 1), FOUR),
        (lambda f: qf.Compound(qf.Call(0.01), 0.5, f, 1), ONE),
        (lambda f: qf.Compound(f, 0.5, qf.Call(10), 1), ONE),
    ],
)
def test_a_window_inside_a_product_is_worth_two_digitals(product, model):
    digitals = qf.DigitalCall(103, 100) - qf.DigitalCall(103.03, 100)
    found, wanted = (
        qf.price(product(f), model, tol=1e-7).value for f in (window(103, 103.03, 100), digitals)
    )
    assert wanted > 1e-2
    assert found == pytest.approx(wanted, abs=2e-7)


@pytest.mark.parametrize(
    ("function", "law", "truth"),
    [
        (lambda x: x + 1 / x, stats.pareto(1.02), 51 + 1.02 / 2.02),
        (lambda x: x, stats.pareto(1.02), 51),
        (lambda x: np.exp(-(np.maximum(37.5 - x, 0) ** 2) * 50), qf.Normal(), 0),
    ],
)
def test_a_finite_expectation_is_not_called_infinite(function, law, truth):
    assert qf.expect(function, law, tol=1e-6).value == pytest.approx(truth, abs=1e-6)


def test_a_staircase_with_many_likely_steps_is_scanned_further():
    sigma, steps = 0.6 * math.sqrt(10), 5 * np.arange(1, 1_000_000)
    d2 = np.log(100 / steps) / sigma - sigma / 2
    beyond = 100 * ndtr(d2[-1] + sigma) - (steps[-1] + 2.5) * ndtr(d2[-1])
    product = qf.European(lambda s: 5 * np.floor(s / 5), 10)
    found = qf.price(product, qf.BlackScholes(100, 0.6), tol=1e-4)
    assert abs(found.value - 5 * ndtr(d2).sum() - beyond) <= found.error <= 1e-4


def test_a_flag_is_no_resolution():
    with pytest.raises(qf.InputError, match=r"resolution must be a probability.*got True"):
        qf.Function(np.sin, resolution=True)
