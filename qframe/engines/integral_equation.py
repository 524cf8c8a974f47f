"""The American put under a geometric Brownian motion: its boundary, and its value given that.

The strike and the maturity are both 1 here. With `B(τ)` the boundary at `τ` before maturity, the
put is worth the European one plus the premium of early exercise (Kim, 1990):

    ∫ r exp(-rt) Φ(-d₋) - q S exp(-qt) Φ(-d₊) dt,   d± = (log(S / B(1-t)) + (r-q ± σ²/2) t) / σ√t.

Its delta is -1 on the boundary, which gives an integral equation for `B`. That is solved by
collocation, after Andersen, Lake and Offengenden, *High-performance American option pricing*
(2016). They iterate to a fixed point. Newton's method takes two to four steps instead, and also
converges under a strong drift.

Arrays have a last axis of trades.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, roots_jacobi, roots_legendre

from qframe.core.types import EPS, Array, Index, Mask

# The depth is a polynomial in the cube root of τ, which resolves its logarithm at maturity. The
# nodes are Gauss-Radau's for a weight that fades there. Both were chosen by trial.
_ROOT, _FADING = 3, 3.5
# For each node: the quadrature points of the equation's integrals, and those of the premium.
_EQUATION_POINTS, PREMIUM_POINTS = 2, 5
# The premium's points crowd towards today by this power, for a spot next to the boundary.
_CROWDING = 1.5
# The same two for its derivatives in the spot, whose integrands are sharper.
_SLOPE_POINTS, _SLOPE_CROWDING = 8, 2.0
# Newton's method stops at a relative step below this over the cube of the number of nodes. What is
# left is about the square of that, which is less than the error of the collocation.
_LAST_STEP, _MOST_STEPS = 0.3, 12
# The same for a boundary whose values are to be differenced.
_LAST_POLISHING_STEP = 1e-3
# One step takes away at most this share of a depth, or adds it.
_LONGEST_STEP = 0.4
# The depth at maturity where the yield exceeds the rate (Evans, Kuske and Keller, 2002).
_PARABOLIC_DEPTH = 0.64
# Trades are solved in blocks of about this many quadrature points, which fit the processor's cache.
_POINTS_A_BLOCK = 16_000
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


class Puts(NamedTuple):
    """Puts of strike 1 and maturity 1: the fields are `r T`, `q T` and `σ √T`."""

    rate: Array
    dividend: Array
    vol: Array

    def take(self, trades: Index | Mask | slice) -> "Puts":
        return Puts(self.rate[trades], self.dividend[trades], self.vol[trades])

    @property
    def never_exercised(self) -> Mask:
        """Whether waiting is always as good, so that the put is worth the European one."""
        return (self.rate <= 0) & (self.dividend >= self.rate)

    @property
    def one_boundary(self) -> Mask:
        """Whether the put is exercised at every price below a boundary. The others have two."""
        return np.asarray((self.rate > 0) | ((self.rate == 0) & (self.dividend < 0)))

    @property
    def log_limit(self) -> Array:
        """The logarithm of the one boundary at maturity: of `r / q`, or of 1 if that is less."""
        ratio = np.ones(len(self.rate))
        np.divide(self.rate, self.dividend, out=ratio, where=self.dividend > self.rate)
        return np.asarray(np.log(ratio))


class Boundary(NamedTuple):
    """The exercise boundary of `puts`, which does not depend on the spot.

    Attributes:
        depths: `log(B(0) / B(τ)) / σ√τ`, with a row for each node.
        solved: Whether Newton's method settled. The depths of other trades mean nothing.
    """

    puts: Puts
    depths: Array
    solved: Mask

    def take(self, trades: Index | Mask) -> "Boundary":
        return Boundary(self.puts.take(trades), self.depths[:, trades], self.solved[trades])

    @property
    def log_today(self) -> Array:
        """`log B(1)`."""
        return np.asarray(self.puts.log_limit - self.puts.vol * self.depths[-1])

    def log_at(self, remaining: Array) -> Array:
        """`log B`, with a row for each time that remains to maturity."""
        falls = _falls(len(self.depths), remaining) @ self.depths
        return np.asarray(self.puts.log_limit - self.puts.vol * falls)


def solve_boundary(puts: Puts, nodes: int, coarser: Boundary | None = None) -> Boundary:
    """The boundary of puts that have `one_boundary`, starting from a `coarser` one if given."""
    with np.errstate(all="ignore"):  # A trade that overflows is reported as not solved.
        if coarser is None:
            depths = _first_guess(puts, nodes)
        else:
            depths = np.abs(_refinement(len(coarser.depths), nodes) @ coarser.depths)
            if (failed := ~coarser.solved).any():
                depths[:, failed] = _first_guess(puts.take(failed), nodes)
        solved = np.concatenate([_settle(puts.take(k), depths[:, k]) for k in _blocks(depths)])
    return Boundary(puts, depths, solved)


def polished(boundary: Boundary) -> Boundary:
    """`boundary`, solved so closely that one more step of Newton's method changes no value."""
    puts, depths = boundary.puts, boundary.depths.copy()
    for some in _blocks(depths):
        _settle(puts.take(some), depths[:, some], _LAST_POLISHING_STEP)
    return boundary._replace(depths=depths)


def moved_boundary(boundary: Boundary, puts: Puts, steps: int) -> Boundary:
    """That of nearby `puts` on the same nodes, after so many of Newton's `steps` from `boundary`.

    Their number is fixed, so that the result is smooth in the puts. Each squares the error.
    """
    depths = boundary.depths.copy()
    for some in _blocks(depths):
        for _ in range(steps):
            depths[:, some] -= _newton_step(puts.take(some), depths[:, some])
    return Boundary(puts, depths, boundary.solved)


def _blocks(depths: Array) -> list[slice]:
    nodes, count = depths.shape
    size = max(_POINTS_A_BLOCK // (_EQUATION_POINTS * nodes**2), 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def european_value(puts: Puts, log_spot: Array) -> Array:
    """The Black-Scholes formula."""
    r, q, vol = puts
    d_plus = (log_spot + r - q) / vol + vol / 2
    return np.asarray(np.exp(-r) * ndtr(vol - d_plus) - np.exp(log_spot - q) * ndtr(-d_plus))


def holding_value(boundary: Boundary, log_spot: Array) -> Array:
    """The European value plus the premium, at each row of spots.

    On the boundary and below it, this is the payoff but for the error of the method.
    """
    r, q, vol = puts = boundary.puts
    times, weights, falls = _premium_rule(len(boundary.depths))
    root = np.sqrt(times)
    at_limit = (falls @ boundary.depths) / root + ((r - q) / vol + vol / 2) * root
    d_plus = ((log_spot - puts.log_limit) / vol)[..., None, :] / root + at_limit
    premium = r * (weights @ (np.exp(-r * times) * ndtr(vol * root - d_plus)))
    if q.any():
        premium -= q * np.exp(log_spot) * (weights @ (np.exp(-q * times) * ndtr(-d_plus)))
    return np.asarray(european_value(puts, log_spot) + premium)


def european_slopes(puts: Puts, log_spot: Array) -> Array:
    """The delta and the gamma of `european_value`, on a new first axis."""
    r, q, vol = puts
    d_plus = (log_spot + r - q) / vol + vol / 2
    gamma = _NORMAL_PEAK * np.exp(-0.5 * d_plus**2 - log_spot) / vol
    return np.asarray(np.exp(-q) * np.array([-ndtr(-d_plus), gamma]))


def holding_slopes(boundary: Boundary, log_spot: Array) -> Array:
    """The delta and the gamma of `holding_value`, at rows of spots on the boundary or above it.

    With `g = (r / B(1-t) - q) exp(-qt)`, the premium adds `-∫ q exp(-qt) Φ(-d₊) + g φ(d₊) / σ√t dt`
    to the delta. For a spot `z` deviations above the boundary, these integrands have a layer at
    `t = z²`, which no fixed rule resolves. Its leading term is integrated exactly instead.
    """
    r, q, vol = puts = boundary.puts
    times, weights, falls = _premium_rule(len(boundary.depths), _SLOPE_POINTS, _SLOPE_CROWDING)
    root, fall = np.sqrt(times), falls @ boundary.depths
    d_plus = ((log_spot - puts.log_limit) / vol)[..., None, :] + fall
    d_plus = d_plus / root + ((r - q) / vol + vol / 2) * root
    income = np.exp(-q * times)
    gain = (r * np.exp(vol * fall - puts.log_limit) - q) * income
    density = np.exp(-0.5 * d_plus**2) * (_NORMAL_PEAK / root)
    delta = -(weights @ (gain * density)) / vol
    gamma = weights @ ((gain * d_plus / (vol * root) + q * income) * density) / vol
    if q.any():
        delta -= q * (weights @ (income * ndtr(-d_plus)))

    z = np.maximum(log_spot - boundary.log_today, 0.0) / vol
    layer = np.exp(-0.5 * z[..., None, :] ** 2 / times) * (_NORMAL_PEAK / root)
    gain_today, beyond = r * np.exp(-boundary.log_today) - q, 2 * ndtr(-z)
    exact = 2 * _NORMAL_PEAK * np.exp(-0.5 * z * z) - z * beyond
    delta -= gain_today / vol * (exact - weights @ layer)
    gamma += gain_today / vol**2 * (beyond - z * (weights @ (layer / times)))
    premium = np.array([delta, gamma * np.exp(-log_spot)])
    return np.asarray(european_slopes(puts, log_spot) + premium)


def _first_guess(puts: Puts, nodes: int) -> Array:
    """Heuristic: the depth's leading term near maturity, bent to that of the perpetual put."""
    (r, q, vol), limit, remaining = puts, puts.log_limit, _remaining(nodes)[:, None]
    deviation = vol * np.sqrt(remaining)
    gain = (5 * np.abs(r - q) / deviation + 7 * r) * remaining
    early = np.maximum(np.sqrt(2 * np.log(2 + 1 / gain)) + limit / deviation, _PARABOLIC_DEPTH)
    # The perpetual put falls like S**-power, and its boundary is power / (1 + power).
    drift = (r - q) / vol**2 - 0.5
    power = drift + np.sqrt(drift**2 + 2 * r / vol**2)
    perpetual = np.abs(np.log1p(1 / power) + limit) / deviation
    return np.asarray((early**-1.5 + perpetual**-1.5) ** (-1 / 1.5))


def _settle(puts: Puts, depths: Array, last_step: float = _LAST_STEP) -> Mask:
    """Run Newton's method on `depths`, in place, for each trade until its own step is short."""
    nodes, count = depths.shape
    solved, active = np.zeros(count, bool), np.arange(count)
    # A node next to maturity counts for little in any value.
    importance = _remaining(nodes)[:, None] * nodes**3 / last_step
    for _ in range(_MOST_STEPS):
        current = depths[:, active]
        shares = _newton_step(puts, current) / current
        depths[:, active] = current * (1 - shares.clip(-_LONGEST_STEP, _LONGEST_STEP))
        length = (np.abs(shares) * importance).max(axis=0)
        solved[active] = length <= 1
        if not (going := length > 1).any():  # A length of NaN ends the search too.
            break
        active, puts = active[going], puts.take(going)
    return solved


def _newton_step(puts: Puts, depths: Array) -> Array:
    """What Newton's method subtracts from `depths`, on the equation `log(left / right) = 0`.

    At a node `τ`, with `d = d₊` from `B(τ)` to `B(τ-t)`, and `d₀` to the strike, a delta of -1 is

        exp(-qτ) Φ(d₀) + ∫ q exp(-qt) Φ(d) dt = ∫ (r / B(τ-t) - q) exp(-qt) φ(d) / σ√t dt.

    Under a negative yield the first integral goes to the right, so that both sides are positive.
    """
    (r, q, vol), limit, nodes = puts, puts.log_limit, len(depths)
    remaining, times, weights, to_falls = _equation_rule(nodes)
    root, roots, drift = np.sqrt(remaining), np.sqrt(times), (r - q) / vol + vol / 2
    fall, later_falls = depths * root, np.maximum(to_falls @ depths, 0.0)
    d = (later_falls - fall[:, None]) / roots + drift * roots
    d_strike = (limit / vol - fall) / root + drift * root

    weights, discount = weights * np.exp(-q * times), np.exp(-q * remaining)
    density = weights * np.exp(-0.5 * d * d) * (_NORMAL_PEAK / roots)
    interest = r * np.exp(vol * later_falls - limit)
    gains = density * (interest - q)
    income = q * (weights * ndtr(d)).sum(axis=1) if q.any() else np.zeros(depths.shape)
    left = discount * ndtr(d_strike) + np.maximum(income, 0)
    right = gains.sum(axis=1) / vol - np.minimum(income, 0)

    # The derivatives by the later falls come through d, and through r / B(τ-t).
    through_d = density * (q / np.where(q > 0, left, right))[:, None]
    through_d += gains * d / (roots * (vol * right)[:, None])
    jacobian = to_falls.swapaxes(1, 2) @ (through_d - density * interest / right[:, None])
    own = discount * np.exp(-0.5 * d_strike**2) * _NORMAL_PEAK / left
    jacobian.reshape(nodes**2, -1)[:: nodes + 1] -= through_d.sum(axis=1) * root + own
    return _solved(jacobian.transpose(2, 0, 1), np.log(left / right).T).T


def _solved(matrices: Array, vectors: Array) -> Array:
    """The solution of each linear system; NaN for one that is singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])
    except np.linalg.LinAlgError:
        if len(vectors) == 1:
            return np.full(vectors.shape, np.nan)
        pairs = zip(matrices[:, None], vectors[:, None], strict=True)
        return np.concatenate([_solved(*pair) for pair in pairs])


@functools.cache
def _remaining(nodes: int) -> Array:
    """The times to maturity of the nodes. The last is today."""
    inner = roots_jacobi(nodes - 1, 1, _FADING)[0]
    return np.asarray(np.append((inner + 1) / 2, 1.0) ** _ROOT)


def _interpolation(nodes: int, remaining: Array) -> Array:
    """Takes the depths at the nodes, on a new last axis, to those at other times."""
    known = _remaining(nodes) ** (1 / _ROOT)
    # The barycentric formula. At a node itself, its own term dwarfs the others.
    weights = 1 / (4 * np.subtract.outer(known, known) + np.eye(nodes)).prod(axis=1)
    gaps = np.subtract.outer(remaining ** (1 / _ROOT), known)
    terms = weights / np.where(gaps == 0, EPS**3, gaps)
    return np.asarray(terms / terms.sum(axis=-1, keepdims=True))


def _falls(nodes: int, remaining: Array) -> Array:
    """Takes the depths to `log(B(0) / B(τ)) / σ`."""
    return np.asarray(_interpolation(nodes, remaining) * np.sqrt(remaining)[..., None])


@functools.cache
def _refinement(coarse: int, fine: int) -> Array:
    # The polynomial is not to be trusted before its first node.
    return _interpolation(coarse, np.maximum(_remaining(fine), _remaining(coarse)[0]))


def _sine_rule(size: int, crowding: float = 1.0) -> tuple[Array, Array]:
    """Gauss points and weights on [0, 1] for `t = sin² θ`, which takes out a root at each end."""
    points, weights = roots_legendre(size)
    share = (points + 1) / 2
    angle = np.pi / 2 * share**crowding
    return np.sin(angle) ** 2, weights / 2 * crowding * angle / share * np.sin(2 * angle)


@functools.cache
def _equation_rule(nodes: int) -> tuple[Array, Array, Array, Array]:
    """With a row for each node: its `τ`, the points `t`, their weights, and `_falls` at `τ - t`."""
    remaining, (shares, weights) = _remaining(nodes)[:, None], _sine_rule(_EQUATION_POINTS * nodes)
    falls = _falls(nodes, remaining * (1 - shares))
    return remaining, (remaining * shares)[..., None], (remaining * weights)[..., None], falls


@functools.cache
def _premium_rule(
    nodes: int, points: int = PREMIUM_POINTS, crowding: float = _CROWDING
) -> tuple[Array, Array, Array]:
    """A column of points `t`, their weights, and `_falls` at `1 - t`."""
    times, weights = _sine_rule(points * nodes, crowding)
    return times[:, None], weights, _falls(nodes, 1 - times)
