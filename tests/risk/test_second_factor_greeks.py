"""Greeks under Heston, of trades that reduce to a European or to Black-Scholes."""

import numpy as np
import pytest
from qframe_fourier import Heston

import qframe as qf

HESTON = Heston(100, 0.04, 2, 0.04, 0.5, -0.7, rate=0.05)
FLAT, BLACK = Heston(100, 0.04, 2, 0.04, 1e-4, 0, rate=0.05), qf.BlackScholes(100, 0.2, 0.05)
CALL = qf.Call(105)
NEAR_BARRIER, LADDER = qf.Barrier(CALL, 1, lower_barrier=99.5), qf.American(qf.Put([90, 130]), 1)


@pytest.mark.parametrize(
    ("trade", "same"),
    [
        ((qf.Bermudan(CALL, 1, [0.5, 1]), HESTON), (qf.European(CALL, 1), HESTON)),
        ((NEAR_BARRIER, FLAT), (NEAR_BARRIER, BLACK)),
        ((LADDER, FLAT), (LADDER, BLACK)),
    ],
    ids=["bermudan", "barrier", "ladder"],
)
def test_each_greek_is_within_its_small_error(trade, same):
    found, truth = qf.greeks(*trade, tol=1e-2), qf.greeks(*same, tol=1e-6)
    for name, error in found.errors.items():
        value = getattr(truth, name)
        assert np.all(np.abs(getattr(found, name) - value) <= error + truth.errors[name]), name
        assert np.all(error <= 0.03 * np.abs(value) + 1e-4), name
