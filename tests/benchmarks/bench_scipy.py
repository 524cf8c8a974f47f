"""Expectations under SciPy's laws, against SciPy's own `expect`: time, then honesty."""

import warnings

import numpy as np
from scipy import stats

import qframe as qf
from tests.benchmarks.timing import best, report
from tests.integrators.battery import cases

# Nothing was tuned on these. The regression tests have seeds of their own.
SEEDS = range(314159, 314163)


def gamma_calls():
    law, strikes = stats.gamma(4.0, scale=25.0), np.linspace(50, 200, 1000)
    truth = 100 * stats.gamma.sf(strikes, 5, scale=25) - strikes * law.sf(strikes)

    def theirs(strike):
        return law.expect(lambda x: x - strike, lb=strike, epsabs=1e-8, epsrel=0)

    for chosen, target in (333, 4), (slice(None), 200):
        ours, found = best(lambda k=chosen: qf.expect(qf.Call(strikes[k]), law, tol=1e-8), 20)
        assert np.abs(found.value - truth[chosen]).max() <= 1e-8
        their_time = best(
            lambda k=chosen: [theirs(s) for s in np.ravel(strikes[k])], 9 if target < 9 else 1
        )[0]
        report(
            f"{np.size(found.value):,} call(s) under a gamma law, to 1e-8 / scipy.stats",
            ours,
            their_time,
            faster=target,
        )


def _qframe(law, payoff, tol):
    try:
        found = qf.expect(payoff, law.law, tol=tol)
    except qf.ConvergenceError as error:
        found = error.estimate
    return found.value, found.error, found.converged


def _scipy(law, payoff, tol):
    """It gives no error figure, so its `tol` stands for one, and a warning for a miss."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = law.scipy.expect(payoff, epsabs=tol, epsrel=0)
        except ValueError:
            return np.nan, tol, False
    return value, tol, not any("Integration" in w.category.__name__ for w in caught)


def battery():
    pairs = [case for seed in SEEDS for case in cases(seed)]
    for name, method in ("qframe", _qframe), ("scipy.stats", _scipy):
        for tol in 1e-4, 1e-9:
            own = [(law, f, truth) for _, law, f, truth in pairs if method is _qframe or law.scipy]
            value, error, converged = np.array([method(law, f, tol) for law, f, _ in own]).T
            gap = np.abs(value - [truth for *_, truth in own])
            print(
                f"{name:<12} tol {tol:.0e}, {len(own)} pairs: converged {converged.mean():.1%}, "
                f"within the stated error {np.mean(gap <= error + 1e-15):.1%}, "
                f"converged but outside tol {np.mean((converged > 0) & ~(gap <= tol)):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    gamma_calls()
    battery()
