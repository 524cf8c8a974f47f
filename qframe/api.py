"""The entry functions."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from qframe.core.batch import batch_shape
from qframe.core.errors import InputError, QFrameWarning
from qframe.core.estimate import Estimate, require_convergence
from qframe.core.fields import changed
from qframe.core.types import Numbers, Whole
from qframe.distributions.vector import LawLike, Multivariate, as_distribution
from qframe.engines.induction import Engine
from qframe.estimators.base import Estimator
from qframe.integrators.base import Integrator
from qframe.models.base import Model
from qframe.payoffs.base import Expectation, PayoffLike
from qframe.products.base import Product
from qframe.quantizers.base import Quantizer, scalar
from qframe.quantizers.cached import cached_grid, cached_vector_grid
from qframe.quantizers.competitive import CompetitiveLearning
from qframe.quantizers.grid import Grid
from qframe.risk.greeks import Greeks
from qframe.solving.entries import solve_any_shape, solve_each
from qframe.solving.request import Request
from qframe.solving.solve import price_trades

if TYPE_CHECKING:
    from qframe.engines.boundary import ExerciseBoundary

_PLAIN_REQUEST = Request()


def quantize(
    law: LawLike,
    size: Whole,
    *,
    quantizer: Quantizer | None = None,
    seed: Whole | None = None,
    progress: Callable[[float], object] | None = None,
) -> Grid:
    """The optimal grid of `size` points for the law of a scalar or of a vector.

    Grids are kept in a cache of 128 MB that threads share. One serves all the shifts and scalings
    of a scalar law, or all the shifts, rotations and scalings of a normal vector.

    Args:
        law: A `Distribution`, or a `scipy.stats` law. It needs a finite variance.
        size: From 1 to 10**7; for a vector, to 5,000.
        quantizer: What builds the grid. By default `Newton()`, or for a vector
            `CompetitiveLearning()`, whose `draws` trade quality for time.
        seed: For a quantizer that has such a field. By default its own, which is 0 unless set.
        progress: Is called with the fraction that is done, while a vector's grid is built.
    """
    if isinstance(law, np.ndarray | list):
        raise InputError(
            "quantize takes a law. For a sample, give it Empirical(values), or "
            "MultivariateEmpirical(rows) if they are vectors."
        )
    law = as_distribution(law)
    if quantizer is None and isinstance(law, Multivariate):
        quantizer = CompetitiveLearning()
    if quantizer is not None and seed is not None and hasattr(quantizer, "seed"):
        quantizer = changed(quantizer, seed=seed)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of the fraction done, got {progress!r}.")
    if quantizer is not None and isinstance(law, Multivariate):
        return cached_vector_grid(law, size, quantizer, progress)
    return cached_grid(scalar(law), size, quantizer)


def expect(
    payoff: PayoffLike | Sequence[PayoffLike],
    law: LawLike,
    *,
    tol: Numbers | None = None,
    method: Integrator | Estimator | None = None,
    seed: Whole | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """`E[payoff(X)]`, with `X` drawn from `law`.

    Args:
        payoff: A `Payoff`, or a function written for arrays or for single points. A list of them
            gives an array of results, from the same grids and the same samples. So does a
            function that returns an array at each point, with one result for each entry.
        law: A `Distribution`, or a `scipy.stats` law: continuous, discrete or of a vector.
        tol: The absolute tolerance. Without it or a method, the aim is 1e-8 of the problem's scale
            in one dimension, and 1e-5 in more.
        method: By default one is chosen from what the payoff and the law declare.
        seed: For a sampling method. By default the method's own, which is 0 unless set.
        executor: Runs a sampling method's blocks, instead of local threads.

    Raises:
        InputError: An argument cannot be used, or the payoff is not finite.
        ConvergenceError: `tol` was missed, or the expectation is infinite.
    """
    request = Request(tol, method, seed, executor)
    if callable(payoff) or not isinstance(payoff, Sequence) or isinstance(payoff, str):
        return require_convergence(solve_any_shape(Expectation(payoff, law), request), request.goal)
    law = as_distribution(law)
    problems = tuple(Expectation(each, law) for each in payoff)
    if not problems or batch_shape(problems):
        raise InputError(
            "A list of payoffs must not be empty, and takes no fields that are arrays."
        )
    return require_convergence(solve_each(problems, request, (len(problems),)), request.goal)


def price(
    product: Product,
    model: Model,
    *,
    tol: Numbers | None = None,
    method: Integrator | Estimator | Engine | None = None,
    seed: Whole | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Today's value of `product` under `model`. Fields that are arrays give an array of prices.

    The other arguments and the errors are those of `expect`; `tol` applies to the price.
    """
    _check_trade(product, model)
    is_plain = tol is None and method is None and seed is None and executor is None
    request = _PLAIN_REQUEST if is_plain else Request(tol, method, seed, executor)
    return require_convergence(price_trades(product, model, request), request.goal)


def greeks(
    product: Product,
    model: Model,
    *,
    fields: Sequence[str] = (),
    second_order: bool = False,
    tol: Numbers | None = None,
    method: Integrator | Estimator | Engine | None = None,
    seed: Whole | None = None,
    executor: Executor | None = None,
) -> Greeks:
    """The price of `product` under `model`, and its sensitivities with their errors.

    `tol` applies to the price, and a tighter one sharpens the Greeks with it. The other arguments
    are also those of `price`. A Greek that does not exist is NaN, with a `QFrameWarning`.

    Args:
        fields: More sensitivities to compute, by the name of a numeric field of the model, the
            product or its payoff. Where two share a name, write `model.x`, `product.x`, `payoff.x`.
        second_order: Add `vanna`, `volga`, `charm`, `cross_gamma` and `correlation_risk`.
    """
    from qframe.risk.sensitivities import sensitivities  # Keeps `import qframe` light.

    _check_trade(product, model)
    request = Request(tol, method, seed, executor)
    fields = (fields,) if isinstance(fields, str) else fields
    risk = sensitivities(product, model, request, fields, second_order)
    require_convergence(risk.price, request.goal)
    return risk


def implied(
    product: Product,
    model: Model,
    price: Numbers,
    field: str = "vol",
    *,
    tol: Numbers | None = None,
    method: Integrator | Estimator | Engine | None = None,
    seed: Whole | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """The value of `field` at which `product` is worth `price`. Its old value is the guess.

    The error is how far the field can move before the price surely differs from `price`. Where
    several values fit, the one nearest the guess is taken, with a `QFrameWarning`.

    Args:
        price: It broadcasts against the trades, as their fields do.
        field: A number of the model, the product or its payoff, named as in `greeks`.
        tol: The absolute tolerance of the field. Without it, prices have their default one.
        method: With `seed` and `executor`, as in `price`.

    Raises:
        InputError: No value gives a price. The message has the range that can be reached.
        ConvergenceError: `tol` was missed, as where the price is too flat in the field.
    """
    from qframe.risk.implied import implied_values  # Keeps `import qframe` light.

    _check_trade(product, model)
    request = Request(tol, method, seed, executor)
    estimate, refusals, notes = implied_values(product, model, price, field, request)
    shape = np.shape(estimate.value)
    if refusals:
        raise InputError(_first_of(refusals, shape))
    if notes:
        warnings.warn(_first_of(notes, shape), QFrameWarning, stacklevel=2)
    return require_convergence(estimate, request.tol)


def _first_of(messages: dict[int, str], shape: tuple[int, ...]) -> str:
    """The message of the first trade that has one, with its place in the batch."""
    first = min(messages)
    if not shape:
        return f"implied: {messages[first]}"
    place = ", ".join(map(str, np.unravel_index(first, shape)))
    others = f" (the first of {len(messages)} such trades)" if len(messages) > 1 else ""
    return f"implied, at position {place}{others}: {messages[first]}"


def exercise_boundary(
    product: Product, model: Model, *, around: float | None = None
) -> "ExerciseBoundary":
    """The prices at which one trade is exercised, on each date from today until maturity.

    Args:
        product: A `Bermudan`, an `American`, or any product whose induction makes a choice.
        model: It has one asset.
        around: The middle of the prices to search, if the boundary is far from the spot.

    Raises:
        InputError: The arguments are a batch, or the product is not priced by backward induction.
        ConvergenceError: The value could not be resolved, as under an extreme vol.
    """
    from qframe.engines.boundary import boundary_of  # Keeps `import qframe` light.

    _check_trade(product, model)
    if shape := batch_shape(product, model):
        raise InputError(
            f"exercise_boundary takes one trade, but this is a batch of shape {shape}."
        )
    if (induction := product.induction(model)) is None:
        raise InputError(
            f"{type(product).__name__} has no exercise boundary: it is not priced by backward "
            "induction. Use a product such as American or Bermudan."
        )
    return boundary_of(induction, around)


def _check_trade(product: Product, model: Model) -> None:
    if not isinstance(product, Product):
        raise InputError(
            f"product must be a Product, such as European(Call(100), maturity=1), got {product!r}."
        )
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as BlackScholes(100, 0.2), got {model!r}.")
