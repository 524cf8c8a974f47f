"""Term structures of rates, yields and vols, and the annotations of fields that take them."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, TypeAlias, final

import attrs
import numpy as np

from qframe.core.annotations import field_specs, per_class
from qframe.core.batch import batch_shape
from qframe.core.dates import check_order
from qframe.core.errors import InputError
from qframe.core.fields import Component, checked, refusal, replaced
from qframe.core.types import NON_NEGATIVE, Array, Floats, Numbers, Real, Spec, Vector, array_like

# Forwards, or total variances, that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-12
# A vol that can move by less than this share is at the end of its range.
_NO_ROOM = 1e-6


@final
@attrs.frozen(eq=False)
class Curve(Component):
    """Zero rates, yields or Black vols by maturity, for a model's `rate`, `dividend` or `vol`.

    Between pillars `r(t) t` is linear, or for a vol `vol(t)**2 t`, so forward rates and forward
    variances are constant there. Outside the pillars the nearest value holds.

    Attributes:
        times: The pillars, in years, increasing.
        values: One for each pillar, on the last axis. Rates and yields are continuous.
        age: The years that have passed since the curve was drawn, which `times` count from.
    """

    batched = True
    times: Vector = attrs.field(converter=array_like)
    values: Vector = attrs.field(converter=array_like)
    age: Real = attrs.field(default=0.0, converter=array_like, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        pillars, values = self.times.shape[-1], self.values.shape[-1]
        if pillars != values:
            raise refusal(self, f"times has {pillars} pillars but values has {values}.")
        if not pillars:
            raise refusal(self, "needs at least one pillar.")
        batch_shape(self)  # Refuses fields that do not broadcast.
        check_order(self, "times", self.times, item="pillar")
        if (first := self.times.min(initial=0.0)) < 0:
            raise refusal(self, f"times must not be negative, but pillar 1 is at {first:g}.")


@final
@attrs.frozen
class CurveSpec(Spec):
    """A numeric field that also takes a `Curve`, or if it is `per_asset` one for each asset.

    Attributes:
        power: Between pillars `value**power * t` is linear: 1 for a rate, and 2 for a vol.
    """

    power: int = 1

    def other_form(self, owner: str, name: str, value: object) -> "Curves | None":
        if isinstance(value, Curve):
            return self._checked(owner, name, value)
        entries = list(value) if isinstance(value, Sequence) else []
        if not any(isinstance(entry, Curve) for entry in entries):
            return None
        if not self.per_asset:
            raise InputError(
                f"{owner}: {name} takes one Curve, not a list. For a batch, give its values a row "
                "a trade."
            )
        curves = (
            entry if isinstance(entry, Curve) else Curve(1.0, checked(owner, name, entry, self))
            for entry in entries
        )
        return tuple(
            self._checked(owner, f"{name} of asset {k}", curve) for k, curve in enumerate(curves, 1)
        )

    def _checked(self, owner: str, name: str, curve: Curve) -> Curve:
        times, values = np.broadcast_arrays(curve.times, curve.values)

        def pillar(*place: int) -> str:
            return f"pillar {place[-1] + 1} ({values[place]:g} at {times[place]:g})"

        if len(wrong := np.argwhere((values < self.low) | (values > self.high))):
            raise InputError(f"{owner}: {name} must be {self.wanted}, got {pillar(*wrong[0])}.")
        if self.power == 2:
            variances = values**2 * times
            if len(wrong := np.argwhere(np.diff(variances) < -_ROUNDING * variances[..., 1:])):
                *trade, k = wrong[0]
                least = np.sqrt(variances[*trade, k] / times[*trade, k + 1])
                raise InputError(
                    f"{owner}: the total variance of {name} falls from {pillar(*trade, k)} to "
                    f"{pillar(*trade, k + 1)}, which needs a vol of at least {least:.6g}."
                )
        return curve


RATE = CurveSpec()
VOL = CurveSpec(NON_NEGATIVE.wanted, low=0.0, power=2)

Rate: TypeAlias = Annotated[Floats | Curve, RATE]
Vol: TypeAlias = Annotated[Floats | Curve, VOL]
# One curve, or one for each asset.
Curves: TypeAlias = Curve | tuple[Curve, ...]


def curve_like(value: Numbers | Curve) -> Numbers | Curve:
    """`array_like`, for a field annotated `Rate` or `Vol`."""
    return value


def integrated_rate(rate: Floats | Curve, start: Floats, end: Floats) -> Floats:
    """The integral of the forward rate between two times: `rate * (end - start)` for a number."""
    if type(rate) is Curve:  # For an abstract base, `isinstance` would slow every flat price.
        return _pieces(rate, RATE.power).integral(start, end)
    return rate * (end - start)


def integrated_variance(vol: Floats | Curve, start: Floats, end: Floats) -> Floats:
    """The variance that accrues between two times: `vol**2 * (end - start)` for a number."""
    if type(vol) is Curve:
        return _pieces(vol, VOL.power).integral(start, end)
    return vol * vol * (end - start)


def integrated_covariance(first: Curve, second: Curve, maturity: Floats) -> Array:
    """The integral, from today, of the product of two curves' forward vols."""
    one, other = _pieces(first, VOL.power), _pieces(second, VOL.power)
    # Each piece of the first curve, in rows, meets each of the second.
    starts = np.maximum(one.starts[..., :, None], other.starts[..., None, :])
    ends = np.minimum(one.ends[..., :, None], other.ends[..., None, :])
    lengths = np.minimum(ends, np.asarray(maturity)[..., None, None]) - np.maximum(starts, 0.0)
    products = np.sqrt(one.forwards[..., :, None] * other.forwards[..., None, :])
    return np.asarray((products * np.maximum(lengths, 0.0)).sum(axis=(-1, -2)))


class _Pieces(NamedTuple):
    """The periods that the pillars cut time into, from today, and the forward in each."""

    starts: Array
    ends: Array
    forwards: Array

    def integral(self, start: Floats, end: Floats) -> Floats:
        first, last = (
            np.minimum(np.maximum(np.asarray(time)[..., None], self.starts), self.ends)
            for time in (start, end)
        )
        integral: Floats = (self.forwards * (last - first)).sum(axis=-1)
        return integral


def _pieces(curve: Curve, power: int) -> _Pieces:
    times, levels = curve.times, curve.values**power
    # The slope of level * t, written so that a flat curve gives its level exactly.
    rises = (levels[..., 1:] - levels[..., :-1]) * times[..., :-1]
    between = levels[..., 1:] + rises / (times[..., 1:] - times[..., :-1])
    forwards = np.empty((*between.shape[:-1], times.shape[-1] + 1))
    forwards[..., 0], forwards[..., -1] = levels[..., 0], levels[..., -1]
    forwards[..., 1:-1] = between
    if power == VOL.power:  # What is left of a forward variance of 0 is rounding.
        forwards[..., 1:-1] *= between > _ROUNDING * levels[..., 1:]
    pillars = times - np.asarray(curve.age)[..., None]
    edges = np.empty((*pillars.shape[:-1], pillars.shape[-1] + 2))
    edges[..., 0], edges[..., 1:-1], edges[..., -1] = -np.inf, pillars, np.inf
    return _Pieces(edges[..., :-1], edges[..., 1:], forwards)


def jump_times(curve: Curve, power: int) -> Array:
    """The times from today at which the forward jumps, for any trade. A flat curve has none."""
    _, ends, forwards = _pieces(curve, power)
    jumps = np.abs(np.diff(forwards)) > _ROUNDING * np.abs(forwards[..., 1:])
    times, jumps = np.broadcast_arrays(ends[..., :-1], jumps)
    return np.asarray(times[jumps])


def vol_room(curve: Curve) -> Array:
    """How far each vol can move alone, both ways or else one way, before total variance falls."""
    times, vols = np.broadcast_arrays(curve.times, curve.values)
    variances, up, down = vols**2 * times, np.full(vols.shape, np.inf), vols.copy()
    with np.errstate(divide="ignore", invalid="ignore"):  # A pillar at 0 has no limit.
        up[..., :-1] = np.sqrt(variances[..., 1:] / times[..., :-1]) - vols[..., :-1]
    down[..., 1:] -= np.sqrt(variances[..., :-1] / times[..., 1:])
    both_ways = np.fmin(up, down)
    one_way = np.fmax(np.fmax(up, down), _NO_ROOM)
    return np.asarray(np.where(both_ways > _NO_ROOM * vols, both_ways, one_way))


@per_class
def curve_fields(cls: type) -> dict[str, CurveSpec]:
    """The fields of a class that take curves."""
    return {name: spec for name, spec in field_specs(cls).items() if isinstance(spec, CurveSpec)}


def curves_in(value: object) -> tuple[Curve, ...]:
    """The curves that such a field holds; none if it holds numbers."""
    return (value,) if isinstance(value, Curve) else value if isinstance(value, tuple) else ()


def in_form_of(old: Curves, curves: Sequence[Curve]) -> Curves:
    """The value of a field that holds `curves` in place of those of `old`."""
    return curves[0] if isinstance(old, Curve) else tuple(curves)


def first_values(curves: Curves) -> Floats:
    """The value at the first pillar, with a last axis of assets if each has a curve."""
    if isinstance(curves, Curve):
        first: Floats = curves.values[..., 0][()]
        return first
    return np.stack(np.broadcast_arrays(*map(first_values, curves)), axis=-1)


def shifted(curves: Curves, first: Floats) -> Curves:
    """The curves moved in parallel, so that their `first_values` are `first`."""
    shift = np.asarray(first - first_values(curves))
    shifts = [shift] if isinstance(curves, Curve) else np.moveaxis(shift, -1, 0)
    moved = [
        replaced(curve, values=curve.values + np.asarray(own)[..., None])
        for curve, own in zip(curves_in(curves), shifts, strict=True)
    ]
    return in_form_of(curves, moved)
