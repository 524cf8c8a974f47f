"""Accepts the continuous laws of `scipy.stats`, frozen or of the newer kind."""

import functools
import reprlib
import sys
from typing import Any, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Array, Real
from qframe.distributions.base import Univariate


@final
@attrs.frozen(eq=False, repr=False)
class _SciPyLaw(Univariate):
    """Takes the density alone, since SciPy's other functions vary in quality in the tails.

    `source` is the name of a family, so that equal laws share tables and grids, or an object.
    """

    source: Any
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

    @property
    def moments(self) -> tuple[Real, Real]:
        # A density that SciPy cuts short in a heavy tail would pass for one with a variance.
        if isinstance(self.source, str) and "_stats" in vars(type(self._law)):
            with np.errstate(all="ignore"):
                mean, variance = self._law.stats(*self.shapes)
            if variance == np.inf:
                return float(mean), np.inf
        return super().moments

    def peak_hints(self) -> list[float]:
        quantile = getattr(self._law, "icdf", None) or self._law.ppf
        return [float(x) for x in quantile(np.array([0.01, 0.2, 0.5, 0.8, 0.99]), *self.shapes)]

    @property
    def support(self) -> tuple[Real, Real]:
        if self.source == "vonmises":  # SciPy repeats its density along the whole line.
            return -np.pi, np.pi
        low, high = self._law.support(*self.shapes)
        return float(low), float(high)


def as_univariate(law: Any) -> Univariate:
    """Return `law` as a `Univariate`, or raise an error that says why it is none."""
    if isinstance(law, Univariate):
        return law
    stats: Any = sys.modules.get("scipy.stats")
    if stats and isinstance(law, stats.rv_continuous):
        if law.numargs:
            raise InputError(f"scipy.stats.{law.name} needs its parameters: {law.shapes}.")
        law = law()
    if stats and type(law) is stats.Mixture:
        from qframe.distributions.mixture import Mixture

        return Mixture(law.components, law.weights)
    family: Any = getattr(law, "dist", None)
    continuous = bool(stats and isinstance(family, stats.rv_continuous))
    if not continuous and not (stats and hasattr(law, "icdf") and hasattr(law, "pdf")):
        raise InputError(
            "law must be a Univariate or a continuous scipy.stats law, "
            f"got {reprlib.repr(law)}. For a discrete law, use Empirical."
        )
    ends = np.asarray(law.support(), float)
    if ends.ndim > 1 or np.isnan(ends).any():
        problem = "arrays as parameters" if ends.ndim > 1 else "invalid parameters"
        shown = f"scipy.stats.{family.name}{law.args}{law.kwds or ''}" if continuous else law
        raise InputError(f"law has {problem}: {shown}.")
    if not continuous:
        if not np.all(np.isfinite(law.pdf(law.icdf(np.array([0.31, 0.73]))))):
            raise InputError(f"law must be continuous, got {law}. Use Empirical for it.")
        return _SciPyLaw(law)

    names = [name.strip() for name in (family.shapes or "").split(",") if name.strip()]
    given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    source = family.name if type(vars(stats).get(family.name)) is type(family) else family
    standard = _SciPyLaw(source, tuple(float(given[name]) for name in names))
    shift, scale = given.get("loc", 0.0), given.get("scale", 1.0)
    return standard if (shift, scale) == (0, 1) else standard * scale + shift
