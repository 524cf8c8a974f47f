"""Reads the continuous laws of `scipy.stats`: frozen, unfrozen, or of the newer kind."""

import reprlib
import sys
from typing import final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array, Floats
from qframe.distributions.foreign import ForeignDensity, SciPyUnivariate
from qframe.distributions.histogram import read_histogram
from qframe.distributions.kernel import standard_kernel_density
from qframe.distributions.scipy_family import Family, check_parameters, read_family

# The search for the bulk of a density starts from the quantiles at these levels.
_BULK_LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99])


@final
@attrs.frozen(eq=False, repr=False)
class SciPyDensity(ForeignDensity):
    """The density of a SciPy law. Its other functions vary in quality in the tails."""

    family: Family

    def __repr__(self) -> str:
        return repr(self.family)

    def pdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):  # Formulas overflow far in the tails.
            try:
                return np.asarray(self.family.call("pdf", x))
            except OverflowError:
                if np.size(x) < 2:
                    return np.zeros(np.shape(x))
                return np.concatenate([self.pdf(half) for half in np.array_split(x, 2)])

    def support(self) -> tuple[float, float]:
        if self.family.source == "vonmises":  # SciPy repeats its density along the whole line.
            return -np.pi, np.pi
        low, high = self.family.call("support")
        return float(low), float(high)

    def bulk_quantiles(self) -> list[float]:
        quantile = "icdf" if hasattr(self.family.law, "icdf") else "ppf"
        return [float(x) for x in self.family.call(quantile, _BULK_LEVELS)]

    def closed_form_moments(self) -> tuple[float, float] | None:
        """The mean and the variance, if the family has formulas for them."""
        # `_stats` is the hook that SciPy documents for those formulas.
        if not isinstance(self.family.source, str) or "_stats" not in vars(type(self.family.law)):
            return None
        with np.errstate(all="ignore"):
            mean, variance = self.family.call("stats")
        return float(mean), float(variance)

    def mixture_parts(self) -> list[tuple[float, SciPyUnivariate]] | None:
        """For a `scipy.stats.Mixture`, the probability and the law of each part."""
        law = self.family.law
        if type(law) is not sys.modules["scipy.stats"].Mixture:
            return None
        shares = (law.weights / law.weights.sum()).tolist()
        return [(share, part) for share, part in zip(shares, law.components, strict=True) if share]


def standard_density(law: object) -> tuple[ForeignDensity, Floats, Floats]:
    """`(density, loc, scale)` of a SciPy law, or an `InputError` that says why `law` is none."""
    if stats := sys.modules.get("scipy.stats"):
        if isinstance(getattr(law, "dist", law), stats.rv_continuous):
            family, loc, scale = read_family(law)
            if type(family.source) is stats.rv_histogram:
                return read_histogram(family.source), loc, scale
            return SciPyDensity(family), loc + _stable_drift(family, scale), scale
        if isinstance(law, stats.gaussian_kde) and law.d == 1:
            return standard_kernel_density(
                np.asarray(law.dataset[0], float), law.weights, law.covariance[0, 0]
            )
        if hasattr(law, "icdf") and hasattr(law, "pdf") and not isinstance(law, type):
            density = SciPyDensity(Family(law))
            if density.mixture_parts() is None:  # Each part is checked when it is read.
                check_parameters(law)
            return density, 0.0, 1.0
    raise InputError(
        f"law must be a Univariate or a scalar law of scipy.stats, got {reprlib.repr(law)}."
    )


def _stable_drift(family: Family, scale: Floats) -> Floats:
    """At `alpha = 1`, scaling a stable law in the S1 form also moves it, by `2 β c log(c) / π`."""
    if family.source != "levy_stable" or family.law.parameterization != "S1":
        return 0.0
    alpha, beta = family.shapes
    return 2 / np.pi * beta * scale * np.log(scale) if alpha == 1 else 0.0
