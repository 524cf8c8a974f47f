"""Payoffs of a whole path, under a model whose moves are independent."""

import math

from tests.battery.oracles.underlying import Truth


def expected_maximum(step, count):
    """`E[max(S_0, ..., S_count)] / S_0`, for even dates. `step(k)` is the law of `S_k / S_0`.

    By Spitzer's identity (Transactions of the AMS 82, 1956), the means `m` satisfy
    `n m_n = sum(a_k m_(n-k))` over `k` from 1 to `n`, where `a_k = E[max(S_k / S_0, 1)]`.
    """
    calls = [step(k).call(1.0) for k in range(1, count + 1)]
    a, means = [1 + float(call.value) for call in calls], [1.0]
    for n in range(1, count + 1):
        means.append(math.fsum(a[k] * means[n - 1 - k] for k in range(n)) / n)
    return Truth(means[-1], means[-1] * (sum(call.error for call in calls) + 1e-14 * count))
