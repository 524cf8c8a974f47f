"""What is read of a continuous law that comes from another library."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from qframe.core.types import Array


class SciPyUnivariate(Protocol):
    """For type checkers: a continuous scalar law of `scipy.stats`."""

    @property
    def pdf(self) -> Callable[..., object]: ...
    @property
    def support(self) -> Callable[..., object]: ...


class ForeignDensity(ABC):
    """A density and its support, with anything else that helps to tabulate it."""

    @abstractmethod
    def pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    def breaks(self) -> Array:
        """As `Univariate.density_breaks`."""
        return np.empty(0)

    def bulk_quantiles(self) -> list[float]:
        """As `Univariate.peak_hints`."""
        return []

    def closed_form_moments(self) -> tuple[float, float] | None:
        """The mean and the variance, if there are formulas for them."""
        return None

    def mixture_parts(self) -> list[tuple[float, SciPyUnivariate]] | None:
        """For a mixture, the probability and the law of each part."""
        return None
