import itertools

import numpy as np
import pytest

from qframe.numerics import scalars

VALUES = -np.inf, -1.5, 0.0, 2.0, np.inf, np.nan


@pytest.mark.parametrize("name", ["maximum", "minimum", "fmin", "subtract"])
@np.errstate(invalid="ignore")
def test_two_floats_give_what_numpy_gives(name):
    for a, b in itertools.product(VALUES, repeat=2):
        np.testing.assert_equal(getattr(scalars, name)(a, b), getattr(np, name)(a, b))
