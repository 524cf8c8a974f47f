"""Grids, remembered by the standardised law."""

from qframe.core.cache import Cache
from qframe.core.errors import InputError
from qframe.core.types import Whole
from qframe.distributions.base import Univariate, UnivariateLike
from qframe.quantizers.base import Quantizer, through_standard_form
from qframe.quantizers.grid import Grid
from qframe.quantizers.newton import Newton

GRIDS: Cache[Grid] = Cache(128 * 2**20, lambda grid: 3 * grid.points.nbytes)
_NEWTON = Newton()


def cached_grid(law: UnivariateLike, size: Whole, quantizer: Quantizer | None = None) -> Grid:
    quantizer = _NEWTON if quantizer is None else quantizer
    if not isinstance(quantizer, Quantizer):
        raise InputError(f"quantizer must be a Quantizer, such as Newton(), got {quantizer!r}.")

    def build(standard: Univariate, size: int) -> Grid:
        return GRIDS.get((standard, size, quantizer), lambda: quantizer.quantize(standard, size))

    return through_standard_form(law, size, build, needs_variance=False)
