"""An estimator."""

import attrs
import numpy as np

import qframe as qf


@attrs.frozen(eq=False)
class Antithetic(qf.Estimator):
    """Monte Carlo on pairs of opposite normal draws, which helps a monotone payoff.

    Attributes:
        samples: How many points to draw, both of each pair counted. All are held in memory.
    """

    samples: int = 100_000

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not isinstance(self.samples, int) or self.samples < 1000:
            raise qf.InputError(
                f"Antithetic: samples must be a whole number, 1000 or more, got {self.samples!r}."
            )

    def estimate(self, payoff: qf.Payoff, law: qf.Distribution) -> qf.Estimate:
        pairs = self.samples // 2
        shape = (pairs, len(law.drivers)) if isinstance(law, qf.Multivariate) else (pairs,)
        z = np.random.default_rng(self.seed).standard_normal(shape)
        # The two of a pair are dependent, so the interval comes from the pairs' means.
        means = (payoff(law.from_normal(z)) + payoff(law.from_normal(-z))) / 2
        value, count = float(means.mean()), 2 * pairs
        if np.ptp(means) <= 1e-12 * abs(value):  # It may have missed all that pays.
            return qf.Estimate(value, None, "unknown", count, "antithetic", samples=count)
        error = float(1.96 * means.std(ddof=1) / np.sqrt(pairs))
        return qf.Estimate(value, error, "confidence", count, "antithetic", samples=count)
