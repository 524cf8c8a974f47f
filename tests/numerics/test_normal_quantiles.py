"""The tabulated normal quantiles, against SciPy's."""

import numpy as np
from scipy.special import ndtri

from qframe.numerics.normal_quantiles import normal_quantiles


def test_they_are_close_everywhere_and_biased_nowhere():
    even = (np.arange(2**20) + 0.5).reshape(-1, 16) / 2**20
    errors = normal_quantiles(even) - ndtri(even)
    assert np.abs(errors).max() < 3e-9
    assert np.abs(errors.reshape(64, -1).mean(axis=1)).max() < 1e-12


def test_the_extreme_sobol_points_have_their_own_quantiles():
    ends = np.array([2.0**-31, 1 - 2.0**-31])
    assert normal_quantiles(ends).tolist() == ndtri(ends).tolist()
