"""Asians under the models with independent increments."""

import numpy as np
import pytest
from qframe_fourier import Merton, VarianceGamma
from scipy import integrate, stats
from scipy.special import ndtr

import qframe as qf

MONTHS = np.arange(1, 13) / 12
MERTON = Merton(100, 0.2, 1, -0.1, 0.15, rate=0.03)
GAMMA = VarianceGamma(100, 0.2, 0.2, -0.14, rate=0.03)


def log_moment(model, power):
    """`log E[(price / spot)**power]` after a year."""

    def uncorrected(s):
        if model is MERTON:
            return 0.02 * s * s + np.exp(-0.1 * s + 0.15**2 / 2 * s * s) - 1
        return -np.log(1 - 0.2 * (-0.14 * s + 0.02 * s * s)) / 0.2

    return uncorrected(power) + power * (0.03 - uncorrected(1))


@pytest.mark.parametrize("strike", [80, 100, 140, 400])
def test_a_merton_call_on_two_fixings_is_a_double_poisson_sum(strike):
    def period(years):
        jumps = np.arange(16)
        drift = 0.03 - 0.02 - np.expm1(-0.1 + 0.15**2 / 2)
        deviations = np.sqrt(0.04 * years + 0.15**2 * jumps)
        return stats.poisson.pmf(jumps, years), drift * years - 0.1 * jumps, deviations

    (chances, means, deviations), (later, mu, sigma) = period(0.25), period(0.75)

    def given_first(y):
        half = 50 * np.exp(y)
        rest = strike - half
        d2 = (np.log(half / max(rest, 1e-200)) + mu) / sigma
        calls = half * np.exp(mu + sigma**2 / 2) * ndtr(d2 + sigma) - rest * ndtr(d2)
        return (chances @ stats.norm.pdf(y, means, deviations)) * (later @ calls)

    truth = np.exp(-0.03) * integrate.quad(given_first, -5, 4, points=[0], epsabs=1e-11)[0]
    found = qf.price(qf.Asian(qf.Call(strike), 1, [0.25, 1]), MERTON)
    assert abs(found.value - truth) <= found.error + 1e-11 < 1e-6


@pytest.mark.parametrize("model", [MERTON, GAMMA], ids=["merton", "gamma"])
def test_the_second_moments_of_monthly_averages(model):
    early, late = np.minimum.outer(MONTHS, MONTHS), np.maximum.outer(MONTHS, MONTHS)
    logs = early * log_moment(model, 2) + (late - early) * log_moment(model, 1)
    for average, truth in (
        ("arithmetic", np.exp(logs).mean()),
        ("geometric", np.exp(log_moment(model, 2 * MONTHS).mean())),
    ):
        found = qf.price(qf.Asian(qf.PowerCall(0, 2), 1, MONTHS, average=average), model)
        assert abs(found.value - 1e4 * np.exp(-0.03) * truth) <= found.error < 1e-3


def test_seasoned_variance_gamma_calls_agree_with_a_simulation():
    rng, strikes = np.random.default_rng(0), np.array([90, 100, 115])
    clock = rng.gamma(1 / 12 / 0.2, 0.2, (200_000, 12))
    moves = -0.14 * clock + 0.2 * np.sqrt(clock) * rng.standard_normal(clock.shape)
    drift = 0.03 + np.log(1 - 0.2 * (-0.14 + 0.02)) / 0.2
    averages = (100 * np.exp(moves.cumsum(axis=1) + drift * MONTHS).sum(axis=1) + 185) / 14
    paid = np.exp(-0.03) * np.maximum(averages[:, None] - strikes, 0)
    found = qf.price(qf.Asian(qf.Call(strikes), 1, MONTHS, [90, 95]), GAMMA, tol=1e-7)
    assert np.all(np.abs(found.value - paid.mean(axis=0)) < 4 * stats.sem(paid))


def test_a_digital_at_the_atom_of_an_average_is_sampled():
    """Jumps only raise the price, so the average is at its least just when there is none."""
    model, times = Merton(100, 0, 1, 0.1, 0), np.array([0.5, 1])
    least = 100 * np.exp(-np.expm1(0.1) * times).mean()
    found = qf.price(qf.Asian(qf.DigitalPut(least + 1e-6), 1, times), model, tol=1e-3)
    assert found.method == "quasi_monte_carlo"
    assert found.value == pytest.approx(np.exp(-1), abs=1e-3)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize("years", [0.01, 0.1])
def test_an_average_with_a_pole_is_priced_without_sampling(average, years):
    """Two fixings at one time make a European, which is an integral over the gamma clock."""
    strikes, clock = np.array([90, 98, 103, 110]), stats.gamma(years / 0.2, scale=0.2)
    drift = years * (0.03 + np.log(1 - 0.2 * (-0.14 + 0.02)) / 0.2)

    def given_clock(log_time):
        time = np.exp(log_time)
        mu, sigma = np.log(100) + drift - 0.14 * time, 0.2 * np.sqrt(time)
        d2 = (mu - np.log(strikes)) / sigma
        return np.array(
            [np.exp(mu + sigma**2 / 2) * ndtr(d2 + sigma) - strikes * ndtr(d2), ndtr(d2)]
        )

    def weighted(log_time):
        return given_clock(log_time) * clock.pdf(np.exp(log_time)) * np.exp(log_time)

    truths = integrate.quad_vec(weighted, -40, 3, epsabs=1e-12, epsrel=1e-13)[0]
    truths = np.exp(-0.03 * years) * (truths + given_clock(-40) * clock.cdf(np.exp(-40)))
    for kind, truth in zip((qf.Call, qf.DigitalCall), truths, strict=True):
        asian = qf.Asian(kind(strikes), years, [years - 1e-13, years], average=average)
        found = qf.price(asian, GAMMA, tol=1e-4)
        assert np.all(found.error_kind == "estimate")
        assert np.all(np.abs(found.value - truth) <= found.error + 1e-10)
