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


def dependent(matrix: Floats, columns: Ints, least_left: float) -> dict[int, list[int]]:
    """Cholesky's factorisation of some columns in order, passing over each that adds nothing."""
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    correlations, factor = matrix / np.outer(scale, scale), np.zeros_like(matrix)
    kept: list[int] = []
    depends_on = {}
    for j in columns.tolist():
        left = correlations[:, j] - factor[:, : len(kept)] @ factor[j, : len(kept)]
        if left[j] > least_left:
            factor[:, len(kept)] = left / np.sqrt(left[j])
            kept.append(j)
        else:
            parts = np.linalg.solve(correlations[np.ix_(kept, kept)], correlations[kept, j])
            depends_on[j] = [
                other for other, part in zip(kept, parts, strict=True) if abs(part) > 1e-4
            ]
    return depends_on


def inverted(matrix: Floats) -> Floats:
    """Of a symmetric matrix. By Cholesky's factor if it has one, which is twice as quick."""
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    try:
        root = _inverted_triangle(np.linalg.cholesky(matrix * scale).astype(np.float64, copy=False))
        return np.asarray(root.T @ root * scale)
    except np.linalg.LinAlgError:
        inverse = np.linalg.inv(matrix * scale) * scale
        return np.asarray(inverse / 2 + inverse.T / 2)


def _inverted_triangle(lower: Floats) -> Floats:
    """By halves, since NumPy has no solver that knows a triangle."""
    if len(lower) <= _SMALL:
        return np.asarray(np.linalg.inv(lower))
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    inverse[:half, :half] = first = _inverted_triangle(lower[:half, :half])
    inverse[half:, half:] = second = _inverted_triangle(lower[half:, half:])
    inverse[half:, :half] = -second @ (lower[half:, :half] @ first)
    return inverse


def square_root(covariance: Floats) -> Floats:
    """An L with L Lᵀ = covariance, even if rounding has left that not quite positive."""
    try:
        return np.linalg.cholesky(covariance).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1])))
