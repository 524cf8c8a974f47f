"""The Greeks of a product that is priced by backward induction, from its `Neighbourhood`.

Delta and gamma come with the price, and theta from the pricing equation. The other Greeks are
differences between nearby trades, at the resolution that the price chose.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from qframe.core.batch import Shape
from qframe.core.errors import InputError
from qframe.core.estimate import Estimate
from qframe.core.types import EPS, Array, Floats, Mask
from qframe.engines.dynamics import at_times, normal_moments, quantiles, spot_of
from qframe.engines.induction import Engine, Induction
from qframe.engines.several_assets.joint_path import assets_in
from qframe.models.base import Model
from qframe.numerics.differences import OutOfRangeError, Stencil, derivatives
from qframe.numerics.figure import Figure, stacked, total
from qframe.risk.moves import Move
from qframe.risk.parameters import Trade
from qframe.risk.revaluing import Repricer
from qframe.risk.statements import alike
from qframe.solving.neighbourhoods import Neighbourhoods
from qframe.solving.request import Request
from qframe.solving.solve import price_trades

# At a fixed resolution the price is smooth to its rounding, so a slope takes a step of only this
# share of the scale on which it bends. The gap between its two sides then bounds the truncation.
_TINY_STEP = 1e-5
# The kinks of a rule that is not `verified` are searched for anew at each price, which leaves noise
# far above rounding. Its slopes take a longer step, and five points, whose differences show that.
_SEARCHED = Stencil(side=2, step=1e-3, agreement=3e-3, shrinks=3)
# Second derivatives, and fields whose scale is a guess, take steps that shrink to clear a kink.
_STENCIL = Stencil(side=2, step=0.02, agreement=3e-3, shrinks=6)
# The model's drift, variance and rate today are read over this share of the scale of time.
_SOON = 1e-2
# Two readings of a model agree if they differ by less than this share. The rest is rounding.
_SAME = 1e-13
# The relative rounding of a mean, a deviation or a discount that is read from the model.
_ROUNDING_OF_A_READING = 8 * EPS
# The named Greeks by name, and the sensitivity to a field under `("field", name)`.
Figures: TypeAlias = dict[str | tuple[str, str], Figure]
_SCORES = np.array([[-1.0], [1.0]])


class InducedRisk:
    """That of one trade, or of a batch on one axis. Figures have a last axis of one direction."""

    def __init__(self, trade: Trade, around: Neighbourhoods, price: Estimate) -> None:
        self._trade, self._around, self.price = trade, around, price
        self._induction = _induction_of(trade)

    @classmethod
    def of(cls, trade: Trade, request: Request, shape: Shape) -> "InducedRisk | None":
        """`None` if the trades must be bumped and repriced.

        An engine that gives no error with its price cannot give one with its Greeks, so the default
        stands in for it.
        """
        induction = _induction_of(trade)
        if request.method is not None and not isinstance(request.method, Engine):
            return None
        if assets_in(induction.model) > 1:
            return None
        around = Neighbourhoods(induction, request, shape)
        if not around.missing.any():
            return cls(trade, around, around.estimate)
        if not around.missing.all():
            raise OutOfRangeError("These trades' Greeks go by different routes.")
        if request.method is None or (price := price_trades(*trade, request)).error is not None:
            return None
        around = Neighbourhoods(
            induction, attrs.evolve(request, method=None, tol=request.goal), shape
        )
        return None if around.missing.any() else cls(trade, around, price)

    @property
    def repricer(self) -> Repricer:
        """For what `figures` leaves to be bumped. The price jumps as a date passes another."""
        stencil = _STENCIL._replace(finds_kinks=True)
        return Repricer(lambda trade: self._nearby(trade, 2).entry(0), stencil)

    def figures(
        self,
        spot: Move | None,
        vol: Move | None,
        rate: Move | None,
        time: Move | None,
        second: bool,
    ) -> Figures:
        """The Greeks that need no more than this, by name."""
        figures: Figures = {}
        for name, move in ("vega", vol), ("rho", rate):
            if move and len(move.directions) == 1:
                figures[name] = self._slope(move)
        if time:
            with contextlib.suppress(OutOfRangeError):  # The model knows this maturity alone.
                figures["theta"] = self._from_the_equation(time) or self._slope(time)
        if spot is None:
            return figures

        from_probes = self._moves_the_start_alone(spot)
        value = self._around.centre.entry(slice(1))
        if from_probes:
            delta, gamma = (self._around.centre.entry(slice(k, k + 1)) for k in (1, 2))
        else:
            delta = self._central(self._trade, spot, value)
            _, gamma = self._derivatives(
                spot, lambda trade: self._nearby(trade, 2).entry(slice(1)), value, order=2
            )
        figures["delta"] = self._floored(delta, spot.scale())
        figures["gamma"] = self._floored(gamma, spot.scale() ** 2)

        def value_and_delta(trade: Trade) -> Figure:
            if from_probes:
                return self._nearby(trade, 2).entry(slice(2))
            value = self._nearby(trade, 0)
            return stacked([value.entry(0), self._central(trade, spot, value).entry(0)])

        both = stacked([value.entry(0), delta.entry(0)])
        if second and vol and len(vol.directions) == 1:
            slopes, bends = self._derivatives(vol, value_and_delta, both, 2)
            figures["vanna"] = self._floored(slopes.entry(slice(1, 2)), spot.scale() * vol.scale())
            figures["volga"] = self._floored(bends.entry(slice(1)), vol.scale() ** 2)
        if second and time and "theta" in figures:
            charm = self._derivatives(time, value_and_delta, both, 1)[0].entry(slice(1, 2))
            figures["charm"] = self._floored(charm, spot.scale() * time.scale())
        return figures

    def without_kinks(self, figures: Figures) -> Figures:
        """What does not exist at the spot is marked, however it was computed."""
        _, no_delta, no_gamma = np.moveaxis(np.isnan(self._around.centre.value), -1, 0)[..., None]
        missing: dict[object, Mask] = dict.fromkeys(("gamma", "vanna", "charm"), no_gamma)
        # An exercise boundary, where only gamma jumps, moves with the vol. A barrier does not.
        missing |= {"delta": no_delta, "volga": no_gamma & ~no_delta}
        return {k: x.without(missing[k]) if k in missing else x for k, x in figures.items()}

    def crosses_a_kink(self, move: Move) -> Mask:
        """For each direction, whether the spot is on a kink or a jump, and the move takes it off.

        The price then has no derivative in that direction, as in the level of that barrier.
        """
        on_it = np.isnan(self._around.centre.value[..., 1])
        crosses = np.zeros((*on_it.shape, len(move.directions)), bool)
        for k, direction in enumerate(move.directions if on_it.any() else ()):
            moved, step = move.along(self._trade, direction), _TINY_STEP * move.scale()[..., k]
            with contextlib.suppress(InputError):  # It is at the end of its range.
                off = self._around.afresh(_induction_of(moved(step)))
                if not off.missing.any():
                    crosses[..., k] = on_it & ~np.isnan(off.centre.value[..., 1])
        return crosses

    def _nearby(self, trade: Trade, order: int) -> Figure:
        return self._around.nearby(_induction_of(trade), order)

    def _floored(self, figure: Figure, scale: Array) -> Figure:
        """The price's own error, which no finer mesh showed, may vary on this `scale` too."""
        error = np.where(self._around.stopped, 0.0, np.asarray(self._around.estimate.error))
        return figure._replace(bound=figure.bound + error[..., None] / scale)

    def _slope(self, move: Move) -> Figure:
        slope = self._central(self._trade, move, self._around.centre.entry(slice(1)))
        return self._floored(slope, move.scale())

    def _central(self, trade: Trade, move: Move, centre: Figure) -> Figure:
        """The slope of the value along `move`, from `trade`, whose value is `centre`."""
        moved, scale = move.along(trade, move.directions[0]), move.scale()
        step, value = _TINY_STEP * scale, functools.partial(self._nearby, order=0)
        if (rule := self._induction.rule) is not None and not rule.verified:
            return derivatives(moved, value, centre, scale[..., 0], _SEARCHED, 1)[0]
        try:
            trades = [moved(side * step[..., 0]) for side in (1, -1)]
        except InputError:  # It is at the end of its range.
            return derivatives(moved, value, centre, scale[..., 0], _STENCIL, 1)[0]
        up, down = map(value, trades)
        slope = total([up, down.times(-1.0)]).times(1 / (2 * step))
        gap = np.abs(up.value - 2 * centre.value + down.value) / (2 * step)
        return slope._replace(bound=slope.bound + gap)

    def _derivatives(
        self, move: Move, figure: Callable[[Trade], Figure], centre: Figure, order: int
    ) -> list[Figure]:
        moved, scale = move.along(self._trade, move.directions[0]), move.scale()[..., 0]
        return derivatives(moved, figure, centre, scale, _STENCIL, order)

    def _moves_the_start_alone(self, spot: Move) -> bool:
        """Whether the model's `spot` is today's price, and neither sets a term nor the dynamics."""
        step, own = _STENCIL.step * spot.scale()[..., 0], self._induction
        try:
            moved = _induction_of(spot.along(self._trade, spot.directions[0])(step))
        except InputError:
            return False
        start = spot_of(own.model)
        return (
            _same_terms(own, moved)
            and _agree(own.dates, moved.dates)
            and _agree(spot_of(moved.model), start + step)
            and _agree(_dynamics(own, start, 0.0), _dynamics(moved, start, 0.0))
        )

    def _from_the_equation(self, time: Move) -> Figure | None:
        """Theta as `r V - μ V' - σ² V'' / 2`, in the coordinate whose moves are normal.

        `None` unless time passing does nothing but bring the same dates and dynamics closer.
        """
        own, soon = self._induction, _SOON * time.scale()[..., 0]
        model, increments = own.model, own.model.increments
        if increments is None or not increments.normal or (own.dates == 0).any():
            return None
        try:
            aged = _induction_of(time.along(self._trade, time.directions[0])(soon))
        except InputError:
            return None
        spot, centre = spot_of(model), self._around.centre
        if np.isnan(centre.value).any() or not (
            _same_terms(own, aged)
            and _come_closer(own, aged, soon)
            and _agree(_dynamics(own, spot, soon), _dynamics(aged, spot, 0.0))
        ):
            return None

        # The coefficients may change with time, which a reading over twice as long shows.
        theta, later = (_theta_over(years, model, centre) for years in (soon, 2 * soon))
        theta = theta._replace(bound=theta.bound + 2 * np.abs(theta.value - later.value))
        return self._floored(theta.times(1.0 * ~self._around.stopped[..., None]), time.scale())


def _theta_over(years: Array, model: Model, centre: Figure) -> Figure:
    """The pricing equation on the value, delta and gamma in `centre`.

    Its coefficients are the model's rate, drift and variance, averaged over the next `years`.
    """
    assert model.increments is not None
    spot, log, times = spot_of(model), model.increments.log, np.outer([0.0, 1.0], years)
    (start, end), (_, deviation) = normal_moments(model, spot, times)
    interest = -np.log(at_times(model, model.discount, times)[1])
    half_variance, unit = deviation**2 / 2, spot if log else np.ones(1)

    def per_year(*of_each_order: Floats) -> Array:
        rows = np.stack(np.broadcast_arrays(*of_each_order), axis=-1) / np.reshape(years, (-1, 1))
        by_trade = np.broadcast_to(rows.reshape(-1, 3), (centre.value.size // 3, 3))
        return by_trade.reshape(centre.value.shape)

    drift = end - start + half_variance * log
    terms = centre.times(per_year(interest, -drift * unit, -half_variance * unit**2))
    theta = total([terms.entry(slice(k, k + 1)) for k in range(3)])
    reading = _ROUNDING_OF_A_READING * (1 + np.abs(start))
    rounding = per_year(_ROUNDING_OF_A_READING, reading * unit, reading * deviation * unit**2)
    noise = (rounding * np.abs(centre.value)).sum(axis=-1, keepdims=True)
    return theta._replace(bound=theta.bound + noise)


def _induction_of(trade: Trade) -> Induction:
    induction = trade[0].induction(trade[1])
    assert induction is not None
    return induction


def _same_terms(first: Induction, second: Induction) -> bool:
    one, other = ((x.rule, x.regimes, x.exercise, x.touch) for x in (first, second))
    cash, its = (x.model.cash_dividends for x in (first, second))
    return alike(one, other) and alike(cash and cash.amounts, its and its.amounts)


def _come_closer(own: Induction, aged: Induction, years: Array) -> bool:
    """Whether the contract's dates and the cash dividends all do. One that is due today stays."""
    pairs = [(own.dates, aged.dates)]
    if (cash := own.model.cash_dividends) and (later := aged.model.cash_dividends):
        pairs.append((cash.times, later.times))
    return all(_agree(before, after + years[..., None]) for before, after in pairs)


def _dynamics(induction: Induction, price: Array, start: Floats) -> Array:
    """Two quantiles at maturity from `price` at the time `start`, and the discount between.

    With a second factor, its coefficients at that price take the quantiles' place.
    """
    model, end = induction.model.without_cash_dividends(), induction.maturity
    discount = model.discount(end) / model.discount(start)
    if (factor := model.second_factor) is not None:
        terms = factor.coefficients(
            float(np.max(end)) / 2, price[:, None], np.full(1, factor.today)
        )
        return np.concatenate([np.ravel(x) for x in (*terms, factor.today, discount)])
    law = model.transition(start, end, price)
    return np.array(np.broadcast_arrays(*quantiles(law, _SCORES), discount))


def _agree(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=_SAME, atol=0.0))
