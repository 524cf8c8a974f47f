"""Grids, remembered by the standardised law."""

from qframe.core.cache import Cache
from qframe.core.errors import InputError
from qframe.core.types import Whole
from qframe.distributions.base import Univariate, UnivariateLike
from qframe.distributions.vector import Multivariate
from qframe.quantizers.base import (
    Progress,
    Quantizer,
    through_principal_axes,
    through_standard_form,
)
from qframe.quantizers.grid import Grid
from qframe.quantizers.newton import Newton

GRIDS: Cache[Grid] = Cache(128 * 2**20, lambda grid: 3 * grid.points.nbytes)
_NEWTON = Newton()


def check_quantizer(quantizer: Quantizer) -> None:
    if not isinstance(quantizer, Quantizer):
        raise InputError(f"quantizer must be a Quantizer, such as Newton(), got {quantizer!r}.")


def cached_grid(law: UnivariateLike, size: Whole, quantizer: Quantizer | None = None) -> Grid:
    quantizer = _NEWTON if quantizer is None else quantizer
    check_quantizer(quantizer)

    def build(standard: Univariate, size: int) -> Grid:
        return GRIDS.get((standard, size, quantizer), lambda: quantizer.quantize(standard, size))

    return through_standard_form(law, size, build, needs_variance=False)


def cached_vector_grid(
    law: Multivariate, size: Whole, quantizer: Quantizer, progress: Progress | None = None
) -> Grid:
    check_quantizer(quantizer)

    def build(standard: Multivariate, size: int) -> Grid:
        key = standard, size, quantizer
        return GRIDS.get(key, lambda: quantizer.quantize_vector(standard, size, progress))

    return through_principal_axes(law, size, build)
