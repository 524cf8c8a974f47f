"""Cases in which the feature that matters lies where a first look does not go."""

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

import qframe as qf
from tests.references import black_scholes, normal_mean

B = qf.BlackScholes


def standard(size):
    return qf.MultivariateNormal(np.zeros(size), np.eye(size))


def _long_short(weights, vols, strike):
    """A call on three independent assets of spot 100, by a fine grid over the first two."""
    z = np.linspace(-9, 9, 1201)
    density = stats.norm.pdf(z) * (z[1] - z[0])
    first, second = (
        100 * w * np.exp(v * z - v * v / 2) for w, v in zip(weights[:2], vols, strict=False)
    )
    rest = strike - first[:, None] - second
    value = black_scholes(100 * weights[2], np.maximum(rest, 1e-12), vols[2], 0, 1) + np.maximum(
        -rest, 0
    )
    return density @ value @ density


@pytest.mark.parametrize(
    ("weights", "vols", "strike", "tol"),
    [
        ([-1, 0.5, 0.2], [0.51, 0.13, 0.71], 290, 1e-5),
        ([-1, 0.5, 0.2], [0.98, 0.23, 0.71], 80, 1e-3),
        ([-0.93, 0.48, 0.07], [0.83, 0.13, 0.81], 249, 1e-6),
    ],
)
@pytest.mark.parametrize("idle", [0, 5])
def test_a_long_short_basket_is_exercised_far_from_its_main_direction(
    weights, vols, strike, tol, idle
):
    model = B(100, vols + [0.2] * idle, correlation=0)
    tol = max(tol, 3e-4) if idle else tol
    found = qf.price(qf.Basket(qf.Call(strike), 1, weights + [0] * idle), model, tol=tol)
    assert found.value == pytest.approx(_long_short(weights, vols, strike), abs=tol)


def test_a_smooth_payoff_that_wakes_up_at_four_deviations():
    @attrs.frozen
    class Late(qf.SmoothPayoff):
        def __call__(self, x):
            return 1e3 * expit(10 * (x[:, 0] - 4))

    truth = normal_mean(lambda z: 1e3 * expit(10 * (z - 4)), 4)
    assert qf.expect(Late(), standard(2), tol=1e-3).value == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize(
    ("payoff", "law", "tol", "truth"),
    [
        (
            lambda x: x.prod(1),
            qf.MultivariateLogNormal(np.full(6, -0.75), 1.5 * np.eye(6)),
            1e-4,
            1,
        ),
        (lambda x: np.maximum(x @ [3, 4], 0), standard(2), 1e-4, 5 / np.sqrt(2 * np.pi)),
        (lambda x: x.sum(1) / 10**0.5 > 4, standard(10), 1e-6, ndtr(-4)),
        (
            lambda x: (x[:, 0] > 0) + 1e4 * (x[:, 1] > 4.5),
            standard(2),
            1e-2,
            0.5 + 1e4 * ndtr(-4.5),
        ),
    ],
)
def test_a_black_box_whose_tail_matters(payoff, law, tol, truth):
    found = qf.expect(payoff, law, tol=tol)
    assert abs(found.value - truth) <= 2 * found.error


def test_an_undefined_mean_is_refused_in_two_dimensions():
    for law in (
        qf.Independent([stats.cauchy(3), qf.Normal()]),
        qf.GaussianCopula([stats.cauchy(), qf.Normal()], 0.3),
    ):
        with pytest.raises(qf.ConvergenceError, match="infinite"):
            qf.expect(lambda x: x[:, 0], law)


@pytest.mark.parametrize("low", range(80, 125, 4))
def test_a_narrow_window_on_a_forward_is_found(low):
    product = qf.European(lambda x: x + 10 * ((x > low) & (x < low + 2)), 1)
    chance = np.diff(stats.lognorm.cdf([low, low + 2], 0.2, scale=100 * np.exp(-0.02)))[0]
    assert qf.price(product, B(100, 0.2), tol=1e-6).value == pytest.approx(
        100 + 10 * chance, abs=1e-6
    )


def test_laws_with_a_part_far_from_the_rest():
    parts = [stats.Normal(), stats.Normal(mu=1000, sigma=0.01)]
    assert qf.expect(
        lambda x: x, stats.Mixture(parts, weights=[1 - 1e-7, 1e-7])
    ).value == pytest.approx(1e-4)
    bins = stats.rv_histogram(
        np.histogram(np.random.default_rng(0).lognormal(size=2000), 200), density=False
    )
    assert qf.expect(lambda x: x, bins).value == pytest.approx(bins.mean())
    law = qf.Truncated(qf.Mixture([qf.Normal(1, 0), qf.Normal()]), -3, 3)
    assert qf.expect(lambda x: x, law).value == pytest.approx(1 / (2 * ndtr(3)))


def test_a_bracket_of_a_payoff_with_a_pole_at_the_end_of_the_support():
    @attrs.frozen
    class Inverse(qf.ConvexPayoff):
        def __call__(self, x):
            return 1 / x

    found = qf.expect(Inverse(), qf.Gamma(1.5), method=qf.Bracket(1e-4))
    assert found.lower <= 2 <= found.upper


@pytest.mark.parametrize("rho", [0.99, 0.9999])
def test_greeks_of_an_exchange_option_between_near_twins(rho):
    found = qf.greeks(
        qf.Spread(qf.Call(0), 1), B([100, 100], 0.3, correlation=rho), fields="correlation"
    )
    vol = 0.3 * np.sqrt(2 - 2 * rho)
    density = stats.norm.pdf(vol / 2)
    assert found.gamma == pytest.approx([density / (100 * vol)] * 2, rel=1e-5)
    assert found.sensitivities["correlation"] == pytest.approx(
        -100 * density * 0.09 / vol, rel=1e-5
    )


def test_greeks_where_the_price_bends_on_another_scale_than_the_law():
    for payoff, delta in (qf.Call(99.995), 1), (qf.DigitalCall(99.995), 0):
        found = qf.greeks(qf.European(payoff, 0), B(100, 0.2, 0.05))
        assert (found.delta, found.gamma) == pytest.approx((delta, 0), abs=1e-4)
    assert qf.greeks(qf.European(qf.Call(100.02), 1), B(100, 0)).vega == pytest.approx(0, abs=1e-4)
    early = qf.greeks(qf.Asian(qf.Call(100), 10, [1 / 365]), B(100, 0.2), fields="past_fixings")
    assert early.gamma == pytest.approx(stats.norm.pdf(0.1 / 365**0.5) / (20 / 365**0.5), rel=1e-6)
    found = qf.greeks(qf.European(qf.Call(100), 1), B(100, 0.2, 0.05, 1e-17), fields="dividend")
    assert found.sensitivities["dividend"] == pytest.approx(-100 * ndtr(0.35))


def test_subclasses_written_without_attrs_or_with_scipy_laws():
    class Decay(qf.Univariate):
        support = 0, np.inf

        def __init__(self, rate):
            self.rate = rate

        def pdf(self, x):
            return self.rate * np.exp(-self.rate * x)

    class Collar(qf.PiecewiseAffinePayoff):
        breaks = np.array([90.0, 110.0])

        def __call__(self, x):
            return np.clip(x, 90, 110)

    class Flat(qf.Model):
        def __init__(self, spot):
            self.spot = spot

        def law(self, maturity):
            return stats.norm(self.spot, 10 * maturity**0.5)

        def discount(self, maturity):
            return 1.0

    class Geared(qf.Product):
        def __init__(self, payoff, maturity, gearing):
            super().__init__(payoff, maturity)
            object.__setattr__(self, "gearing", gearing)

        def expectation(self, model):
            return qf.Expectation(self.gearing * self.payoff, model.law(self.maturity), 1.0)

    class Twins(qf.Multivariate):
        marginals = stats.norm(), stats.norm()

        def transform(self, draws):
            return draws

    law = Decay(2)
    assert law.moments[0] == pytest.approx(0.5)
    law.rate = 4
    assert law.moments[0] == pytest.approx(0.25)
    assert qf.price(qf.Basket(Collar(), 1, [1]), Flat(100)).value == pytest.approx(100)
    assert qf.greeks(Geared(qf.Call([100, 0]), 1, 3), Flat(100)).delta == pytest.approx([1.5, 3])
    assert qf.expect(lambda x: x.max(axis=1), Twins(), tol=1e-3).value == pytest.approx(
        np.pi**-0.5, abs=1e-3
    )


def test_an_empty_batch_has_empty_results():
    product, model = qf.Asian(qf.Call([]), 1, [0.5, 1]), B(100, 0.2)
    assert qf.price(product, model, method=qf.MonteCarlo()).value.shape == (0,)
    assert qf.greeks(product, model).delta.shape == (0,)
