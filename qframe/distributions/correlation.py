"""Checking, factoring and repairing correlation and covariance matrices."""

import numpy as np

from qframe.core.errors import InputError
from qframe.core.fields import checked
from qframe.core.types import Array, Numbers, Spec

# Rounding may take an eigenvalue this far below 0, or a correlation this far beyond 1.
_SLACK = 1e-10
# Entries that should be equal, or 1, may have been typed to ten digits.
_ENTRY_TOLERANCE = 1e-9
# A Cholesky pivot below the square root of the slack is rounding noise.
_LEAST_PIVOT = 1e-5
# So is an eigenvalue below this, times the dimension.
_LEAST_EIGENVALUE = 1e-14
# Alternating projections converge linearly. They stop once no entry moves by more than this.
_PROJECTION_TOLERANCE = 1e-12
_MAX_PROJECTIONS = 2000


def check_semidefinite(owner: str, name: str, matrix: Array) -> None:
    """Refuse a matrix, or a stack of them, that is not symmetric and positive semidefinite."""
    if matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"{owner}: {name} must be square, got shape {matrix.shape}.")
    unit = split_covariance(matrix)[1]
    gap = np.abs(unit - np.swapaxes(unit, -1, -2))
    if gap.max() > _ENTRY_TOLERANCE:
        *trade, i, j = np.unravel_index(gap.argmax(), gap.shape)
        one = matrix[tuple(trade)]
        raise InputError(
            f"{owner}: {name} is not symmetric: it has {one[i, j]:.10g} in row {i + 1}, column "
            f"{j + 1}, but {one[j, i]:.10g} across the diagonal."
        )
    try:
        np.linalg.cholesky(unit + _SLACK * np.eye(unit.shape[-1]))
    except np.linalg.LinAlgError:
        raise indefinite(owner, name, float(np.linalg.eigvalsh(matrix).min())) from None


def indefinite(owner: str, name: str, eigenvalue: float) -> InputError:
    return InputError(
        f"{owner}: {name} is not positive semidefinite (smallest eigenvalue {eigenvalue:.3g}). "
        "Check the matrix, or repair it with nearest_correlation()."
    )


def check_correlation(owner: str, correlation: Array, size: int) -> None:
    """Refuse what is no correlation of `size` variables. A 1 × 1 matrix stands for all pairs."""
    if np.abs(correlation).max() > 1 + _SLACK:
        worst = correlation.flat[np.abs(correlation).argmax()]
        raise InputError(f"{owner}: correlation must be between -1 and 1, got {worst:.12g}.")
    if correlation.shape[-2:] == (1, 1):
        if (smallest := 1 + (size - 1) * float(correlation.min())) < -_SLACK:
            raise indefinite(owner, "correlation", smallest)
        return
    if correlation.shape[-2:] != (size, size):
        rows, columns = correlation.shape[-2:]
        raise InputError(
            f"{owner}: correlation is {rows} × {columns}, but there are {size} variables."
        )
    diagonal = np.diagonal(correlation, axis1=-2, axis2=-1)
    if np.abs(diagonal - 1).max() > _ENTRY_TOLERANCE:
        worst = diagonal.flat[np.abs(diagonal - 1).argmax()]
        raise InputError(f"{owner}: correlation must have 1 on its diagonal, got {worst:.12g}.")
    check_semidefinite(owner, "correlation", correlation)


def full_correlation(correlation: Array, size: int) -> Array:
    """Spell a 1 × 1 matrix out for `size` variables."""
    return np.where(np.eye(size, dtype=bool), 1.0, correlation)


def split_covariance(cov: Array) -> tuple[Array, Array]:
    """The standard deviations and the correlation. A constant gets a row of zeros."""
    std = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    safe = np.where(std > 0, std, 1.0)
    return std, cov / safe[..., :, None] / safe[..., None, :]


def cholesky(cov: Array) -> Array:
    """A lower triangular `L` with `L @ L.T == cov`, also for a singular matrix."""
    std, unit = split_covariance(cov)
    try:
        lower = np.linalg.cholesky(unit)
        if np.diagonal(lower).min() > _LEAST_PIVOT:
            return np.asarray(std[:, None] * lower)
    except np.linalg.LinAlgError:
        pass
    # Elimination would divide by pivots that are rounding noise. A square root does not.
    values, vectors = np.linalg.eigh(unit)
    root = vectors * np.sqrt(np.where(values > _LEAST_EIGENVALUE * len(values), values, 0.0))
    upper = np.linalg.qr(root.T).R
    return np.asarray(std[:, None] * upper.T * np.where(np.diagonal(upper) < 0, -1.0, 1.0))


def nearest_correlation(matrix: Numbers) -> Array:
    """The correlation matrix nearest to `matrix` in the Frobenius norm.

    It uses the alternating projections of Higham (2002).
    """
    given = checked("nearest_correlation", "matrix", matrix, Spec("finite numbers", rank=2))
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise InputError(f"nearest_correlation: matrix must be square, got shape {given.shape}.")
    current, correction = (given + given.T) / 2, 0.0
    for _ in range(_MAX_PROJECTIONS):
        shifted = current - correction
        values, vectors = np.linalg.eigh(shifted)
        projected = (vectors * np.maximum(values, 0.0)) @ vectors.T
        correction, previous = projected - shifted, current
        current = full_correlation(projected, len(given))
        movement = max(np.abs(current - previous).max(), np.abs(current - projected).max())
        if movement < _PROJECTION_TOLERANCE:
            break
    # Scaling the semidefinite iterate makes the result valid however early the loop ended.
    unit = split_covariance(projected)[1]
    return full_correlation(np.clip((unit + unit.T) / 2, -1.0, 1.0), len(given))
