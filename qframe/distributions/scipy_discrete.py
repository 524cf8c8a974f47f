"""Reads the discrete laws of `scipy.stats`: frozen, unfrozen, or of the newer kind."""

import math
import sys
from collections.abc import Callable
from typing import Any, Protocol, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array
from qframe.distributions.lattice import Lattice
from qframe.distributions.scipy_family import Family, check_parameters, read_family
from qframe.numerics.special import poisson_probability

# The probabilities of `rv_discrete(values=...)` may miss a sum of 1 by this.
_SUM_TOLERANCE = 1e-6


class SciPyDiscrete(Protocol):
    """For type checkers: a discrete scalar law of `scipy.stats`."""

    @property
    def pmf(self) -> Callable[..., object]: ...
    @property
    def support(self) -> Callable[..., object]: ...


@final
@attrs.frozen(eq=False, repr=False)
class _MassFunction:
    family: Family

    def __repr__(self) -> str:
        return repr(self.family)

    def __call__(self, k: Array) -> Array:
        if self.family.source == "poisson":  # SciPy's formula keeps 9 digits at a mean of 1e6.
            return poisson_probability(k, np.asarray(self.family.shapes[0]))
        if self.family.source == "geom":  # Its pmf rounds `1 - p`, and its logpmf does not.
            return np.asarray(np.exp(self.family.call("logpmf", k)))
        return np.asarray(self.family.call("pmf", k), float)


def read_discrete(law: Any) -> Lattice | tuple[Array, Array] | None:
    """The lattice of a discrete SciPy law, or its atoms if it lists them. `None` for other laws."""
    if (stats := sys.modules.get("scipy.stats")) is None:
        return None
    if isinstance(getattr(law, "dist", law), stats.rv_discrete):
        family, loc, _ = read_family(law)
        if not (np.ndim(loc) == 0 and math.isfinite(loc)):
            raise InputError(f"law needs one finite loc: {family!r} has {loc}.")
        if hasattr(family.source, "xk"):
            return _listed_atoms(family.source, float(loc))
        return _lattice(family, float(loc))
    # SciPy exports no base class of its newer laws, and gives all of them a `pmf` and a `pdf`.
    if any(cls.__name__ == "DiscreteDistribution" for cls in type(law).__mro__):
        check_parameters(law)
        return _lattice(Family(law), 0.0)
    return None


def _listed_atoms(law: Any, loc: float) -> tuple[Array, Array]:
    values, weights = np.asarray(law.xk, float) + loc, np.asarray(law.pk, float)
    if not (np.isfinite(values).all() and abs(weights.sum() - 1) <= _SUM_TOLERANCE):
        raise InputError(
            "rv_discrete needs finite values, and probabilities that sum to 1. Its values run "
            f"from {values.min():g} to {values.max():g}, and the sum is {weights.sum():.9g}."
        )
    return values[weights > 0], weights[weights > 0] / weights.sum()


def _lattice(family: Family, loc: float) -> Lattice:
    low, high = map(float, family.call("support"))
    if (spacing := getattr(family.source, "inc", 1)) != 1:
        raise InputError(f"law must have inc=1, got {spacing}. Use Affine to space its values.")
    # The mean shows where a narrow law lies. For a user's subclass, SciPy may take ages over it.
    mean = math.nan
    if not isinstance(family.source, sys.modules["scipy.stats"].rv_discrete):
        with np.errstate(all="ignore"):
            mean = float(family.call("mean"))
    hints = [mean] if math.isfinite(mean) else []
    return Lattice(_MassFunction(family), low, high, origin=loc, peak_hints=hints)
