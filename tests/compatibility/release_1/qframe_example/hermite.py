"""A control variate."""

import attrs
import numpy as np

import qframe as qf


def _polynomials(x: qf.Array, z: qf.Array) -> qf.Array:
    return np.hstack([z, z * z - 1])


@attrs.frozen(eq=False)
class Hermite(qf.ControlVariate):
    """`z` and `z² - 1` for each normal draw `z` behind the law. All have mean 0, under any law."""

    def controls(self, payoff: qf.Payoff, law: qf.Distribution) -> qf.Controls:
        draws = len(law.drivers) if isinstance(law, qf.Multivariate) else 1
        return qf.Controls(_polynomials, means=np.zeros(2 * draws))
