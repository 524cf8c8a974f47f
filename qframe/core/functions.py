"""Calling a user's function, which may be written for arrays or for one point at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qframe.core.errors import InputError, QFrameError
from qframe.core.types import Array


def as_values(result: object, shape: tuple[int, ...], name: str) -> Array:
    """Return `result` as floats of `shape`, or raise an error that says what it was."""
    values = np.asarray(result)
    if values.dtype.kind not in "fiub":
        try:
            if values.dtype.kind != "O" or result is None:
                raise TypeError
            values = values.astype(float)
        except (TypeError, ValueError):
            got = "None" if result is None else f"values of type {values.dtype}"
            raise InputError(f"{name} must return real numbers, got {got}.") from None
    if values.shape != shape:
        raise InputError(
            f"{name} must return one value a point, of shape {shape}, got shape {values.shape}."
        )
    return values.astype(float, copy=False)


def vectorised(function: Callable[[Any], object], name: str) -> Callable[[Array], Array]:
    """Make `function` map `n` points to `n` floats, point by point if it cannot take arrays."""

    def at(point: float | Array) -> object:
        """One value. Where `math` raises, give the infinity or NaN that NumPy would."""
        try:
            return function(point)
        except (OverflowError, ZeroDivisionError):
            return math.inf
        except ValueError as error:
            if "math domain" in str(error) or "expected a" in str(error):
                return math.nan
            raise

    def call(x: Array) -> Array:
        if x.ndim == 2 and len(x) == x.shape[1]:
            # On a square input, a function of one point would pass for a function of rows.
            return call(np.vstack([x, x[:1]]))[:-1]

        # First try the whole array; a copy, since the function may work in place.
        try:
            result, took_array = function(x.copy("K")), True
        except QFrameError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError):
            result, took_array = None, False
        # One number, or one for each coordinate, is what a function of one point would return.
        shape = np.asarray(result).shape
        if shape and (x.ndim == 1 or shape[0] != x.shape[1]):
            return as_values(result, x.shape[:1], name)

        # Then go point by point.
        points = x.tolist() if x.ndim == 1 else x.copy()
        try:
            values = [at(point) for point in points]
        except IndexError:
            raise InputError(
                f"{name} must return one value a point, of shape {x.shape[:1]}, "
                f"for points of shape {x.shape}."
            ) from None
        if x.ndim == 1 and len(x) > 1 and took_array and len(set(values)) > 1:
            # It took the array, and reduced it: a sum or a maximum over the points.
            return as_values(result, x.shape[:1], name)
        return as_values(values, x.shape[:1], name)

    return call
