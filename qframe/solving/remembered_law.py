"""A vector law that maps each block of draws once, for the entries of a function to share."""

import hashlib
from collections.abc import Sequence
from typing import final

from qframe.core.types import Array
from qframe.distributions.base import Univariate
from qframe.distributions.vector import Multivariate

# The points that are kept take about this many bytes at most.
_MAX_BYTES = 2**26


@final
class RememberedLaw(Multivariate):
    """The same as `law`, whose quantiles may cost far more than the function of its points.

    Once full it keeps what it has, which is what the next entry asks for first.
    """

    def __init__(self, law: Multivariate) -> None:
        self._law = law
        self._blocks: dict[tuple[tuple[int, ...], bytes], Array] = {}
        self._bytes = 0

    @property
    def marginals(self) -> Sequence[Univariate]:
        return self._law.marginals

    @property
    def drivers(self) -> Sequence[Univariate]:
        return self._law.drivers

    @property
    def dimension(self) -> int:
        return self._law.dimension

    @property
    def orderings(self) -> Sequence[Multivariate]:
        return self._law.orderings

    def transform(self, draws: Array) -> Array:
        return self._law.transform(draws)

    def from_normal(self, z: Array) -> Array:
        key = z.shape, hashlib.sha256(z.tobytes()).digest()
        if (known := self._blocks.get(key)) is not None:
            return known.copy("K")
        points = self._law.from_normal(z)
        if self._bytes + points.nbytes <= _MAX_BYTES:
            self._blocks[key] = points.copy("K")
            self._bytes += points.nbytes
        return points
