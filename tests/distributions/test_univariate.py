import attrs
import numpy as np
import pytest
from scipy import integrate, stats

import qframe as qf
from tests.integrators.battery import DensityOnly

PAIRS = [
    (qf.Normal(3, 2), stats.norm(3, 2)),
    (qf.LogNormal(0.3, 0.6), stats.lognorm(0.6, scale=np.exp(0.3))),
    (qf.Uniform(-1, 4), stats.uniform(-1, 5)),
    (qf.Exponential(2), stats.expon(scale=0.5)),
    (qf.Gamma(2.5, 3), stats.gamma(2.5, scale=3)),
    (qf.Gamma(200), stats.gamma(200)),
    (1 - 2 * qf.Exponential(), stats.pearson3(-2, -1, 2)),
    (qf.Truncated(qf.Normal(), -1, 2), stats.truncnorm(-1, 2)),
    (qf.Truncated(qf.Normal(), 9), stats.truncnorm(9, np.inf)),
    (qf.Affine(stats.logistic(1, 2), 1, 0.5), stats.logistic(1.5, 1)),
    (qf.Affine(stats.Normal(mu=1e6, sigma=2)), stats.norm(1e6, 2)),
    (qf.Mixture([qf.Uniform(0, 1), qf.Uniform(1, 4)], [0.25, 0.75]), stats.uniform(0, 4)),
    (DensityOnly(lambda x: 6 * x * (1 - x), (0, 1)), stats.beta(2, 2)),
]


@pytest.mark.parametrize(("law", "peer"), PAIRS, ids=lambda x: type(x).__name__)
def test_a_law_agrees_with_scipy(law, peer):
    p = np.array([1e-6, 0.1, 0.45, 0.9, 1 - 1e-6])
    x = peer.ppf(p)
    assert law.pdf(x) == pytest.approx(peer.pdf(x), rel=1e-9)
    assert law.cdf(x) == pytest.approx(p, rel=1e-7)
    assert law.sf(x) == pytest.approx(1 - p, rel=1e-7)
    assert law.quantile(p) == pytest.approx(x, rel=1e-9)
    assert law.moments == pytest.approx(peer.stats(), rel=1e-9)
    assert stats.kstest(law.sample(2000, np.random.default_rng(1)), peer.cdf).pvalue > 1e-3

    mass, mean, variance = (m[1] for m in law.cell_moments(x[[1, 3]]))
    moment = [
        integrate.quad(lambda t, k=k: (t - mean) ** k * peer.pdf(t), x[1], x[3])[0] for k in (1, 2)
    ]
    assert (mass, 0, variance) == pytest.approx((0.8, moment[0], moment[1] / 0.8), abs=1e-7)


def test_a_tabulated_law_keeps_its_digits_far_in_both_tails():
    law, x = DensityOnly(stats.norm.pdf, (-np.inf, np.inf)), np.array([5.0, 10.0, 14.0])
    assert law.sf(x) == pytest.approx(stats.norm.sf(x), rel=1e-11, abs=0)
    assert law.cdf(-x) == pytest.approx(stats.norm.sf(x), rel=1e-11, abs=0)


def test_from_moments_has_those_moments():
    law = qf.LogNormal.from_moments(mean=100, std=30)
    assert stats.lognorm(law.sigma, scale=np.exp(law.mu)).stats() == pytest.approx((100, 900))


@pytest.mark.parametrize(("mean", "std"), [(1e6, 0.01), (0, 1e-8), (1e12, 1e9), (100, 0.1)])
def test_a_density_alone_is_found_at_any_location_and_scale(mean, std):
    @attrs.frozen
    class Bell(qf.Univariate):
        centre: float

        def pdf(self, x):
            return stats.norm.pdf(x, self.centre, std)

        @property
        def support(self):
            return -np.inf, np.inf

    assert qf.expect(qf.Call(mean), Bell(mean)).value == pytest.approx(std / np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("pdf", "support", "message"),
    [
        (lambda x: np.exp(-x * x), (-np.inf, np.inf), "integrates to 1.77245"),
        (lambda x: 1 / x, (1, np.inf), "integrates to inf"),
        (lambda x: 0 * x, (0, 1), "integrates to 0"),
        (lambda x: 4 * x - 1, (0, 1), "pdf is -1"),
        (lambda x: x, (1, 0), "must be an interval"),
    ],
)
def test_what_is_no_density_is_an_error_and_never_a_number(pdf, support, message):
    with pytest.raises(qf.InputError, match=message):
        qf.expect(abs, DensityOnly(pdf, support))


def test_a_law_with_atoms_puts_each_on_its_own_side_of_a_strike_even_when_flipped():
    law = qf.Mixture([qf.Empirical([0.0, 2.0], [3, 1]), qf.Uniform(1, 3)], [0.4, 0.6])
    assert law.cdf([-1e-9, 0, 2 - 1e-9, 2]) == pytest.approx([0, 0.3, 0.6, 0.7])
    assert law.quantile([0.1, 0.65]).tolist() == [0.0, 2.0]
    assert qf.expect(qf.DigitalCall(2), law).value == pytest.approx(0.3)
    assert qf.expect(qf.DigitalPut(-2), -law).value == pytest.approx(0.3)
    assert qf.expect(lambda x: x == 2, qf.Truncated(law, 2, 5)).value == pytest.approx(0.25)


def test_an_invalid_scipy_law_is_refused():
    for law in stats.poisson(-3), stats.norm(0, -1), stats.gamma, stats.norm([0, 1]):
        with pytest.raises(qf.InputError):
            qf.expect(abs, law)
