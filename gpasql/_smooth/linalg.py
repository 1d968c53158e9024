"""Small pieces of linear algebra that several methods share."""

import math

import numpy as np

from gpasql._core.arrays import Floats, Ints

_SMALL = 64


def differences(x: Floats, derivative: int, neighbours: int) -> Floats:
    """The matrix that takes values to a derivative of the polynomial through the nearest few."""
    count, matrix = min(neighbours, len(x)), np.zeros((len(x), len(x)))
    for i in range(len(x)):
        first = min(max(i - count // 2, 0), len(x) - count)
        near = slice(first, first + count)
        length = np.ptp(x[near])
        inverse = np.linalg.pinv(np.vander((x[near] - x[i]) / length, increasing=True))
        matrix[i, near] = inverse[derivative] * math.factorial(derivative) / length**derivative
    return matrix


def dependent(matrix: Floats, columns: Ints, least_left: float | Floats) -> dict[int, list[int]]:
    """Cholesky's factorisation of some columns in order, passing over each that adds nothing.

    `least_left` is the share of its square that a column must keep, for all or for each.
    """
    least = np.broadcast_to(least_left, len(matrix))
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    correlations, factor = matrix / np.outer(scale, scale), np.zeros_like(matrix)
    kept: list[int] = []
    depends_on = {}
    for j in columns.tolist():
        left = correlations[:, j] - factor[:, : len(kept)] @ factor[j, : len(kept)]
        if left[j] > least[j]:
            factor[:, len(kept)] = left / np.sqrt(left[j])
            kept.append(j)
        else:
            parts = np.linalg.solve(correlations[np.ix_(kept, kept)], correlations[kept, j])
            depends_on[j] = [
                other for other, part in zip(kept, parts, strict=True) if abs(part) > 1e-4
            ]
    return depends_on


def inverted(matrix: Floats) -> Floats:
    """Of a symmetric matrix."""
    left, right = inverse_factors(matrix)
    inverse = left.T @ right
    return np.asarray(inverse if left is right else inverse / 2 + inverse.T / 2)


def inverse_factors(matrix: Floats) -> tuple[Floats, Floats]:
    """B and C with Bᵀ C = matrix⁻¹, for a symmetric matrix. They give parts of it for less work.

    Both are the inverse of Cholesky's factor, unless rounding has left the matrix without one.
    """
    scale = np.diag(matrix) ** -0.5
    balanced = matrix * scale
    balanced *= scale[:, None]
    try:
        root = _inverted_triangle(np.linalg.cholesky(balanced).astype(np.float64, copy=False))
    except np.linalg.LinAlgError:
        return np.diag(scale), np.linalg.inv(balanced) * scale
    root *= scale
    return root, root


def _inverted_triangle(lower: Floats) -> Floats:
    """In place and by halves, since NumPy has no solver that knows a triangle."""
    if len(lower) <= _SMALL:
        lower[:] = np.linalg.inv(lower)
        return lower
    half = len(lower) // 2
    first, second = map(_inverted_triangle, (lower[:half, :half], lower[half:, half:]))
    lower[half:, :half] = second @ (-lower[half:, :half] @ first)
    return lower


def square_root(covariance: Floats) -> Floats:
    """An L with L Lᵀ = covariance, even if rounding has left that not quite positive."""
    try:
        return np.linalg.cholesky(covariance).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1])))
