"""Naive kernel regression, written from the definitions and sharing no code with gpasql."""

import math

import numpy as np

KERNELS = {
    "epanechnikov": lambda u: 3 / 4 * (1 - u**2),
    "uniform": lambda u: 0 * u + 1 / 2,
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2,
    "triweight": lambda u: 35 / 32 * (1 - u**2) ** 3,
    "epanechnikov4": lambda u: 45 / 32 * (1 - 7 * u**2 / 3) * (1 - u**2),
    "epanechnikov6": lambda u: 525 / 256 * (1 - 6 * u**2 + 33 * u**4 / 5) * (1 - u**2),
}


def _matrix(values):
    values = np.asarray(values, dtype=float)
    return values.reshape(len(values), -1)


def kernel_weights(x, point, h, kernel="epanechnikov"):
    u = (_matrix(x) - point) / h
    if kernel == "gaussian":
        return (np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)).prod(axis=1)
    return np.where(np.abs(u) <= 1, KERNELS[kernel](u), 0).prod(axis=1)


def shares(x, point, h, kernel="epanechnikov", degree=0, w=1.0):
    """Each row's share of the estimate at one point. NaN if no row is near."""
    k = kernel_weights(x, point, h, kernel) * w
    if k.sum() <= 0:
        return np.full(len(k), np.nan)
    design = np.column_stack([np.ones(len(k)), (_matrix(x) - point) / h])
    if degree == 0 or np.linalg.matrix_rank(design[k > 0]) < design.shape[1]:
        return k / k.sum()
    return np.linalg.pinv(design * np.sqrt(k)[:, None])[0] * np.sqrt(k)


def polynomial_shares(x, point, h, degree, derivative=0, kernel="epanechnikov", w=1.0):
    """Each row's share of a derivative of the weighted least-squares polynomial at one point."""
    root = np.sqrt(kernel_weights(x, point, h, kernel) * w)
    design = np.vander(x - point, degree + 1, increasing=True)
    return math.factorial(derivative) * np.linalg.pinv(design * root[:, None])[derivative] * root


def estimate(x, y, at, h, **options):
    centre = np.mean(y)
    return np.array([shares(x, p, h, **options) @ (y - centre) + centre for p in _matrix(at)])


def residuals(x, y, h, **options):
    """Each row's residual and leverage."""
    hat = np.array([shares(x, point, h, **options) for point in _matrix(x)])
    return y - hat @ y, np.diag(hat)


def leave_one_out(x, y, h, w=1.0, **options):
    residual, leverage = residuals(x, y, h, w=w, **options)
    return np.average((residual / (1 - leverage)) ** 2, weights=w * np.ones(len(y)))


def score_with_lone_rows(x, y, h):
    """Leave-one-out by refitting. A row with no neighbour is charged twice the mean loss."""
    others = ~np.eye(len(x), dtype=bool)
    misses = np.array([y[i] - shares(x[rest], x[i], h) @ y[rest] for i, rest in enumerate(others)])
    return np.nansum(misses**2) / len(x) * (1 + 2 * np.isnan(misses).mean())


def standard_error(x, y, at, h, **options):
    residual, leverage = residuals(x, y, h, **options)
    noise = residual**2 / (1 - leverage)
    return np.sqrt([shares(x, point, h, **options) ** 2 @ noise for point in _matrix(at)])


def robinson(x, y, z, h, clusters=None, w=1.0, **options):
    """The coefficients of z in a partially linear model, and their robust standard errors."""
    hat = np.array([shares(x, point, h, w=w, **options) for point in x])
    z = z - z.mean(axis=0)
    y, z, w = y - hat @ y, z - hat @ z, w * np.ones(len(x))
    inverse = np.linalg.inv((z.T * w) @ z)
    beta = inverse @ (z.T * w) @ y
    scores = z * (w * (y - z @ beta))[:, None]
    if clusters is not None:
        scores = np.array([scores[clusters == c].sum(axis=0) for c in np.unique(clusters)])
    return beta, np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))


def assert_exact(grid, x, y, h, tolerance=1e-9, **options):
    """A grid equals the naive sums, and is null just where they have next to no weight."""
    at = grid.select("^x[1-4]?$").to_numpy()
    found = grid["estimate"].to_numpy()
    kernel, w = options.get("kernel", "epanechnikov"), options.get("w", 1.0)
    weight = np.array([(kernel_weights(x, point, h, kernel) * w).sum() for point in at])
    near = np.array(
        [((np.abs(_matrix(x) - p) <= np.multiply(h, 1.001)).all(1) * w).sum() for p in at]
    )
    solid = weight > (0.05 if kernel[-1] in "46" else 1e-6) * near
    assert not np.isnan(found[solid]).any()
    defined = ~np.isnan(found)
    expected = estimate(x, y, at[defined], h, **options) if defined.any() else np.empty(0)
    spread = np.ptp(y) or abs(y[0]) or 1
    np.testing.assert_allclose(
        found[defined], expected, rtol=0, atol=tolerance * spread, equal_nan=False
    )
    np.testing.assert_allclose(grid["weight"], weight, rtol=1e-8, atol=1e-8)
