"""The prices at several dates, under a model whose vol changes between them."""

import functools
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

import qframe as qf
from qframe_fourier.path import Increments, Path


@final
@attrs.frozen(eq=False)
class SplicedPath(qf.Multivariate):
    """The prices at `times`, whose means are `forwards`, from a `Path` for each of `periods`.

    Attributes:
        periods: In order from today: a model with a flat vol, from when, and to when.
    """

    model: qf.Model
    periods: Sequence[tuple[Increments, float, float]]
    times: qf.Times
    forwards: qf.Vector

    @property
    def marginals(self) -> Sequence[qf.Univariate]:
        return [self.model.law(time) for time in self.times]  # type: ignore[misc]

    @property
    def dimension(self) -> int:
        return len(self.times)

    @functools.cached_property
    def _dates(self) -> qf.Array:
        """`times`, and those at which the vol changes."""
        return np.union1d(self.times, [end for *_, end in self.periods[:-1]])

    @functools.cached_property
    def _paths(self) -> list[Path]:
        """Of price over forward, from 1 at the start of each period."""
        starts = [0.0, *(end for *_, end in self.periods[:-1])]
        dates = np.split(self._dates, np.searchsorted(self._dates, starts[1:], side="right"))
        return [
            Path(flat, own - start, np.ones(len(own)))
            for (flat, *_), start, own in zip(self.periods, starts, dates, strict=True)
        ]

    @property
    def drivers(self) -> Sequence[qf.Univariate]:
        return [driver for path in self._paths for driver in path.drivers]

    def transform(self, draws: qf.Array) -> qf.Array:
        parts, level = [], np.ones(1)
        for path in self._paths:
            own, draws = np.split(draws, [len(path.drivers)], axis=-1)
            parts.append(level * path.transform(own))
            level = parts[-1][..., -1:]
        wanted = np.searchsorted(self._dates, self.times)
        return np.asarray(self.forwards * np.concatenate(parts, axis=-1)[..., wanted])
