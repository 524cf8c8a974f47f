"""Calling a user's function, which may be written for arrays or for one point at a time."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qframe.core.errors import InputError, QFrameError
from qframe.core.types import Array

# What a function of one point raises when it is given an array of them.
NOT_FOR_ARRAYS = (TypeError, ValueError, IndexError, AttributeError)


class ShapeError(InputError):
    """A function did not return one value a point.

    Attributes:
        call: If known: the points, what the function gave, and whether it took them one by one.
    """

    call: tuple[Array, object, bool] | None = None


def as_values(result: object, shape: tuple[int, ...], name: str) -> Array:
    """Return `result` as floats of `shape`, or raise an error that says what it was."""
    try:
        values = np.asarray(result)
    except ValueError:
        raise ShapeError(
            f"{name} must return one value a point, got rows of unequal lengths."
        ) from None
    if values.dtype.kind not in "fiub":
        try:
            # NumPy would turn `None` into NaN.
            if values.dtype.kind != "O" or any(value is None for value in values.flat):
                raise TypeError
            values = values.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must return real numbers, got {_culprit(values)}") from None
    if values.shape != shape:
        raise ShapeError(
            f"{name} must return one value a point, or one array of a fixed shape under expect(): "
            f"expected shape {shape}, got shape {values.shape}."
        )
    return values.astype(float, copy=False)


def _culprit(values: NDArray[Any]) -> str:
    """What is not a real number among `values`."""
    if values.dtype.kind != "O":
        return f"values of type {values.dtype}."
    odd = next((value for value in values.flat if not isinstance(value, numbers.Real)), values)
    return "None. Is a return missing?" if odd is None else f"a {type(odd).__name__}."


def at_point(function: Callable[[Any], object], point: float | Array) -> object:
    """One value. Where `math` raises, give the infinity or NaN that NumPy would."""
    try:
        return function(point)
    except (OverflowError, ZeroDivisionError):
        return math.inf
    except ValueError as error:
        if "math domain" in str(error) or "expected a" in str(error):
            return math.nan
        raise


def _are_different_numbers(values: list[object]) -> bool:
    return all(isinstance(v, numbers.Real | np.bool_) for v in values) and len(set(values)) > 1


def vectorised(function: Callable[[Any], object], name: str) -> Callable[[Array], Array]:
    """Make `function` map `n` points to `n` floats, point by point if it cannot take arrays."""

    def one_each(x: Array, result: object, one_by_one: bool) -> Array:
        try:
            return as_values(result, x.shape[:1], name)
        except ShapeError as error:
            error.call = x, result, one_by_one
            raise

    def call(x: Array) -> Array:
        if x.ndim == 2 and len(x) == x.shape[1]:
            # On a square input, a function of one point would pass for a function of rows.
            return call(np.vstack([x, x[:1]]))[:-1]

        # First try the whole array; a copy, since the function may work in place.
        try:
            result, took_array = function(x.copy("K")), True
            shape = np.asarray(result).shape
        except QFrameError:
            raise
        except NOT_FOR_ARRAYS:
            result, took_array, shape = None, False, ()
        # One number, or one for each coordinate, is what a function of one point would return.
        if shape and (x.ndim == 1 or shape[0] != x.shape[1] or shape[-1] == len(x)):
            return one_each(x, result, one_by_one=False)

        # Then go point by point.
        points = x.tolist() if x.ndim == 1 else x.copy()
        try:
            values = [at_point(function, point) for point in points]
        except IndexError:
            raise ShapeError(
                f"{name} must return one value a point, of shape {x.shape[:1]}, "
                f"for points of shape {x.shape}."
            ) from None
        if x.ndim == 1 and len(x) > 1 and took_array and _are_different_numbers(values):
            # It took the array, and reduced it: a sum or a maximum over the points.
            return one_each(x, result, one_by_one=False)
        return one_each(x, values, one_by_one=True)

    return call
