"""What the scalar laws of `scipy.stats` have in common: a family, its parameters and its settings.

`scipy.stats` is slow to import. Whoever holds one of its laws has imported it already, so it is
looked up in `sys.modules`.
"""

import functools
import sys
from typing import Any, TypeAlias, final

import attrs
import numpy as np

from qframe.core.errors import InputError
from qframe.core.types import Floats

Settings: TypeAlias = tuple[tuple[str, object], ...]


@final
@attrs.frozen(eq=False, repr=False)
class Family:
    """A SciPy law, at a location of 0 and a scale of 1.

    Attributes:
        source: The name of a family, so that equal laws share tables and grids; or an object.
        shapes: The family's shape parameters.
        settings: A named family's options, such as the `parameterization` of `levy_stable`.
    """

    source: object
    shapes: tuple[Floats, ...] = ()
    settings: Settings = ()

    @functools.cached_property
    def law(self) -> Any:
        """SciPy's object, whose methods take the `shapes`."""
        if not isinstance(self.source, str):
            return self.source
        import scipy.stats

        family = getattr(scipy.stats, self.source)
        if self.settings:
            family = family(*self.shapes).dist  # A copy: anyone may change SciPy's own.
            for name, value in self.settings:
                setattr(family, name, value)
        return family

    def call(self, method: str, *arguments: object) -> Any:
        return getattr(self.law, method)(*arguments, *self.shapes)

    def __repr__(self) -> str:
        if not isinstance(self.source, str):
            return type(self.source).__name__
        shown = (str(s) if np.ndim(s) else f"{s:g}" for s in self.shapes)
        return f"scipy.stats.{self.source}({', '.join(shown)})"


def read_family(law: Any) -> tuple[Family, Floats, Floats]:
    """`(family, loc, scale)` of an `rv_continuous` or an `rv_discrete`, frozen or not."""
    family, given = getattr(law, "dist", law), {}
    names = (family.shapes or "").replace(",", " ").split()
    if family is not law:
        check_parameters(law, f"scipy.stats.{family.name}{law.args}{law.kwds or ''}")
        given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    elif family.numargs:
        raise InputError(f"scipy.stats.{family.name} needs its parameters: {family.shapes}.")
    # The one shape of `poisson_binom` is a list.
    values = [np.array(given[name], float) for name in names]
    shapes = tuple(x if x.ndim else float(x) for x in values)
    original: Any = vars(sys.modules["scipy.stats"]).get(family.name)
    if type(original) is type(family) and (original.a, original.b) == (family.a, family.b):
        standard = Family(family.name, shapes, _settings(family))
    else:
        standard = Family(family, shapes)
    return standard, given.get("loc", 0.0), given.get("scale", 1.0)


def _settings(family: object) -> Settings:
    """The public attributes of a family that the base classes lack, with their defaults."""
    stats = sys.modules["scipy.stats"]
    common = vars(stats.norm).keys() | vars(stats.poisson).keys()
    names = (vars(type(family)).keys() | vars(family).keys()) - common
    values = ((name, getattr(family, name)) for name in sorted(names) if not name.startswith("_"))
    return tuple((name, value) for name, value in values if not callable(value))


def check_parameters(law: Any, shown: str | None = None) -> None:
    """Refuse parameters that are invalid, or are arrays. SciPy shows both in the support."""
    ends = np.asarray(law.support(), float)
    if ends.ndim > 1 or np.isnan(ends).any():
        problem = "arrays as parameters" if ends.ndim > 1 else "invalid parameters"
        raise InputError(f"law has {problem}: {shown or law}.")
