"""Reads the continuous laws of `scipy.stats`: frozen, unfrozen, or of the newer kind.

`scipy.stats` is slow to import. Whoever holds one of its laws has imported it already, so it is
looked up in `sys.modules`.
"""

import functools
import reprlib
import sys
from collections.abc import Callable
from typing import Any, Protocol, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array

# The search for the bulk of a density starts from the quantiles at these levels.
_BULK_LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
# Two arbitrary levels. At the quantiles of a discrete law, SciPy's density is infinite.
_PROBE_LEVELS = np.array([0.31, 0.73])


class SciPyUnivariate(Protocol):
    """For type checkers: a scalar law of `scipy.stats`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def support(self) -> Callable[..., object]: ...


class SciPyMultivariateNormal(Protocol):
    """For type checkers: a frozen `scipy.stats.multivariate_normal`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def mean(self) -> object: ...
    @property
    def cov(self) -> object: ...


@final
@attrs.frozen(eq=False, repr=False)
class SciPyDensity:
    """The density of a SciPy law. Its other functions vary in quality in the tails.

    Attributes:
        source: The name of a family, so that equal laws share tables and grids; or an object.
        shapes: The family's shape parameters.
    """

    source: object
    shapes: tuple[float, ...] = ()

    @functools.cached_property
    def _law(self) -> Any:
        if not isinstance(self.source, str):
            return self.source
        import scipy.stats

        return getattr(scipy.stats, self.source)

    def __repr__(self) -> str:
        if isinstance(self.source, str):
            return f"scipy.stats.{self.source}({', '.join(f'{s:g}' for s in self.shapes)})"
        return type(self.source).__name__

    def pdf(self, x: Array) -> Array:
        with np.errstate(all="ignore"):  # Formulas overflow far in the tails.
            try:
                return np.asarray(self._law.pdf(x, *self.shapes))
            except OverflowError:
                if np.size(x) < 2:
                    return np.zeros(np.shape(x))
                return np.concatenate([self.pdf(half) for half in np.array_split(x, 2)])

    def support(self) -> tuple[float, float]:
        if self.source == "vonmises":  # SciPy repeats its density along the whole line.
            return -np.pi, np.pi
        low, high = self._law.support(*self.shapes)
        return float(low), float(high)

    def bulk_quantiles(self) -> list[float]:
        quantile = getattr(self._law, "icdf", None) or self._law.ppf
        return [float(x) for x in quantile(_BULK_LEVELS, *self.shapes)]

    def closed_form_moments(self) -> tuple[float, float] | None:
        """The mean and the variance, if the family has formulas for them."""
        # `_stats` is the hook that SciPy documents for those formulas.
        if not isinstance(self.source, str) or "_stats" not in vars(type(self._law)):
            return None
        with np.errstate(all="ignore"):
            mean, variance = self._law.stats(*self.shapes)
        return float(mean), float(variance)

    def mixture_parts(self) -> list[tuple[float, SciPyUnivariate]] | None:
        """For a `scipy.stats.Mixture`, the probability and the law of each part."""
        law = self._law
        if type(law) is not sys.modules["scipy.stats"].Mixture:
            return None
        shares = (law.weights / law.weights.sum()).tolist()
        return [(share, part) for share, part in zip(shares, law.components, strict=True) if share]


def standard_density(law: object) -> tuple[SciPyDensity, float, float]:
    """`(density, loc, scale)` of a SciPy law, or an `InputError` that says why `law` is none."""
    if stats := sys.modules.get("scipy.stats"):
        if isinstance(law, stats.rv_continuous):
            if law.numargs:
                raise InputError(f"scipy.stats.{law.name} needs its parameters: {law.shapes}.")
            return _of_frozen(law())
        if isinstance(getattr(law, "dist", None), stats.rv_continuous):
            return _of_frozen(law)
        if hasattr(law, "icdf") and hasattr(law, "pdf"):
            return _of_new_style(law), 0.0, 1.0
    raise InputError(
        "law must be a Univariate or a continuous scipy.stats law, "
        f"got {reprlib.repr(law)}. For a discrete law, use Empirical."
    )


def _of_frozen(law: Any) -> tuple[SciPyDensity, float, float]:
    family = law.dist
    if problem := _bad_parameters(law):
        raise InputError(f"law has {problem}: scipy.stats.{family.name}{law.args}{law.kwds or ''}.")
    names = [name.strip() for name in (family.shapes or "").split(",") if name.strip()]
    given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    in_scipy = type(vars(sys.modules["scipy.stats"]).get(family.name)) is type(family)
    shapes = tuple(float(given[name]) for name in names)
    density = SciPyDensity(family.name if in_scipy else family, shapes)
    return density, given.get("loc", 0.0), given.get("scale", 1.0)


def _of_new_style(law: Any) -> SciPyDensity:
    density = SciPyDensity(law)
    if density.mixture_parts() is not None:  # Each part is checked when it is read.
        return density
    if problem := _bad_parameters(law):
        raise InputError(f"law has {problem}: {law}.")
    if not np.all(np.isfinite(law.pdf(law.icdf(_PROBE_LEVELS)))):
        raise InputError(f"law must be continuous, got {law}. Use Empirical for it.")
    return density


def _bad_parameters(law: Any) -> str | None:
    """What is wrong with the parameters, if anything. SciPy shows it in the support."""
    ends = np.asarray(law.support(), float)
    if ends.ndim > 1:
        return "arrays as parameters"
    return "invalid parameters" if np.isnan(ends).any() else None
