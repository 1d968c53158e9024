"""The paper's comparison estimators. Partitions are the rows of the arrays x and y."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from benchmarks.simulate import Floats

Estimator = Callable[[Floats, Floats, Floats, float], Floats]
_KNOTS = 1024
_FOLDS = 5


def one_shot_nw(x: Floats, y: Floats, at: Floats, h: float) -> Floats:
    """The mean of the partitions' own estimates: NaN where any of them has no row nearby."""
    total = np.zeros_like(at)
    for own_x, own_y in zip(x, y, strict=True):
        order = np.argsort(own_x)
        own_x, own_y = own_x[order], own_y[order]
        first, last = np.searchsorted(own_x, [at - h, at + h])
        near = first[:, None] + np.arange((last - first).max())
        offset = (own_x.take(near, mode="clip") - at[:, None]) / h
        weight = (1 - offset**2) * (near < last[:, None])
        mass = weight.sum(axis=1)
        total += (weight * own_y.take(near, mode="clip")).sum(axis=1) / np.where(
            mass > 0, mass, np.nan
        )
    return total / len(x)


def basis_one_shot(x: Floats, y: Floats, at: Floats, pieces: float) -> Floats:
    """BE-OS: the mean of the partitions' least-squares linear splines."""
    knots = np.concatenate([[0], np.linspace(0, 1, round(pieces) + 1), [1]])
    # A trace of ridge gives zero to a coefficient that no row touches.
    ridge = 1e-6 * sparse.identity(len(knots) - 2)
    designs = (BSpline.design_matrix(own, knots, 1) for own in x)
    fits = [spsolve(b.T @ b + ridge, b.T @ own) for b, own in zip(designs, y, strict=True)]
    return BSpline(knots, np.mean(fits, axis=0), 1)(at)


def basis_summed(x: Floats, y: Floats, at: Floats, pieces: float) -> Floats:
    """BE-MA: summed normal equations, which are those of all rows together."""
    return basis_one_shot(x.reshape(1, -1), y.reshape(1, -1), at, pieces)


def ridge_one_shot(x: Floats, y: Floats, at: Floats, penalty: float) -> Floats:
    """KRR-OS with the kernel -B4(frac(s - t)) / 4! and a free intercept.

    That kernel's norm is the integral of the squared second derivative of a periodic function. So
    the fit is a periodic smoothing spline, which a fine B-spline basis gives in linear time.
    """
    designs = map(_periodic_basis, x)
    fits = [
        spsolve((b.T @ b + len(own) * penalty * _roughness()).tocsc(), b.T @ own)
        for b, own in zip(designs, y, strict=True)
    ]
    return _periodic_basis(at) @ np.mean(fits, axis=0)


def tuned(estimator: Estimator, x: Floats, y: Floats, candidates: Sequence[float]) -> float:
    """The candidate with the least five-fold error on a pilot sample."""
    fold = np.arange(len(x)) % _FOLDS

    def loss(value: float) -> float:
        misses = (
            estimator(x[None, fold != k], y[None, fold != k], x[fold == k], value) - y[fold == k]
            for k in range(_FOLDS)
        )
        return float(sum(miss @ miss for miss in misses))

    return min(candidates, key=loss)


def _periodic_basis(x: Floats) -> sparse.csr_array:
    design = BSpline.design_matrix(x, np.arange(-3, _KNOTS + 4) / _KNOTS, 3)
    return sparse.csr_array((design.data, design.indices % _KNOTS, design.indptr), (len(x), _KNOTS))


@cache
def _roughness() -> sparse.csr_array:
    same = sparse.identity(_KNOTS, format="csr")
    neighbours = same[np.roll(np.arange(_KNOTS), 1)] + same[np.roll(np.arange(_KNOTS), -1)]
    second = neighbours - 2 * same
    return sparse.csr_array(_KNOTS**3 * second @ (2 / 3 * same + neighbours / 6) @ second)
