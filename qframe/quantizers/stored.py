"""Grids served from a folder of files."""

import os
from pathlib import Path
from typing import final

import attrs

from qframe.core.errors import InputError
from qframe.core.fields import refusal
from qframe.core.types import Whole
from qframe.distributions.base import Univariate, UnivariateLike, as_univariate
from qframe.distributions.normal import STANDARD_NORMAL
from qframe.distributions.vector import Multivariate
from qframe.quantizers.base import (
    Progress,
    Quantizer,
    through_principal_axes,
    through_standard_form,
)
from qframe.quantizers.given import is_standard_normal
from qframe.quantizers.grid import Grid, mapped


def _as_path(folder: str | os.PathLike[str]) -> Path:
    return Path(folder)


@final
@attrs.frozen(eq=False)
class StoredGrids(Quantizer):
    """Serves the files `N_1_nopti` of a folder, for the law they hold and its affine images.

    The files `N_d_nopti` of standard normal vectors serve a normal vector whose covariance is a
    multiple of the identity. For another, give `Cubature` the grid from `Grid.load`.

    Attributes:
        folder: Where the files are.
        law: The law that they quantize; the standard normal, as in the published ones.
    """

    folder: Path = attrs.field(converter=_as_path)
    law: Univariate = attrs.field(default=STANDARD_NORMAL, converter=as_univariate)

    def quantize(self, law: UnivariateLike, size: Whole) -> Grid:
        return through_standard_form(law, size, self._load)

    def quantize_vector(
        self, law: Multivariate, size: Whole, progress: Progress | None = None
    ) -> Grid:
        return through_principal_axes(law, size, self._load_vectors)

    def _load_vectors(self, wanted: Multivariate, size: int) -> Grid:
        if self.law != STANDARD_NORMAL or not is_standard_normal(wanted):
            raise refusal(
                self,
                "of vectors it serves only normals whose covariance is a multiple of the identity, "
                "from files of the standard normal. Read another law's grid with Grid.load.",
            )
        return Grid.load(self._path(size, wanted.dimension), wanted)

    def _load(self, wanted: Univariate, size: int) -> Grid:
        standard, shift, scale = self.law.standard_form
        if wanted != standard:
            raise refusal(
                self,
                f"{self.folder} holds grids of {self.law}, and {wanted} is no shift or scaling "
                "of that. Say what it holds with law=.",
            )
        grid = Grid.load(self._path(size, 1), self.law)
        return mapped(grid, standard, -shift / scale, 1 / scale)

    def _path(self, size: int, dimension: int) -> Path:
        path = self.folder / f"{size}_{dimension}_nopti"
        if not path.is_file():
            names = (file.name.split("_")[0] for file in self.folder.glob(f"*_{dimension}_nopti"))
            sizes = sorted((int(n) for n in names if n.isdigit()), key=lambda n: abs(n - size))
            advice = (
                f"The nearest sizes there are {sorted(sizes[:4])}." if sizes else "It has none."
            )
            raise InputError(f"{self.folder} has no grid {path.name}. {advice}")
        return path
