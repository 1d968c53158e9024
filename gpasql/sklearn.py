"""gpasql as scikit-learn regressors."""

from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._additive.arguments import additive
from gpasql._api.fit import fit
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, require
from gpasql._core.options import Bandwidth, Bounds, Grid, Order
from gpasql._core.variables import numbered

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["AdditiveRegressor", "GPARegressor"]


class GPARegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Kernel regression on one to four numeric features, for pipelines and grid search.

    The parameters are those of `gpasql.fit`, except that `outside` is "nearest" by default, since
    scorers cannot take NaN. After fitting, `model_` is the `gpasql.Model`.

    Example:
        >>> from gpasql.sklearn import GPARegressor
        >>> X, y = [[0], [1], [2], [3]], [0, 2, 4, 6]
        >>> GPARegressor(bandwidth="auto").fit(X, y).predict([[1.5]]).round(6)
        array([3.])
    """

    def __init__(
        self,
        *,
        bandwidth: Bandwidth = "cv",
        kernel: str | None = None,
        degree: int = 0,
        derivative: int = 0,
        quantile: float | None = None,
        order: Order = 1,
        grid: Grid = None,
        bounds: Bounds = None,
        outside: str = "nearest",
        pilot_size: int | None = None,
        seed: int = 0,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.degree = degree
        self.derivative = derivative
        self.quantile = quantile
        self.order = order
        self.grid = grid
        self.bounds = bounds
        self.outside = outside
        self.pilot_size = pilot_size
        self.seed = seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to features of shape (n, p), a target of shape (n,) and any weights. Returns self."""
        frame, names = _frame(self, X, y, sample_weight)
        self.model_ = fit(
            frame, names, "y", weights="w" if "w" in frame else None, **self.get_params()
        )
        return self

    def predict(self, X: Any) -> Floats:
        """Estimates of shape (n,), for features of shape (n, p)."""
        check_is_fitted(self)
        return self.model_.predict(validate_data(self, X, dtype=np.float64, reset=False))


class AdditiveRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """An additive model with a curve for each of up to 20 numeric features.

    The parameters are those of `gpasql.additive`, with `outside` as for `GPARegressor`. A constant
    feature is left out. After fitting, `model_` is the `gpasql.AdditiveModel`.
    """

    def __init__(self, *, link: str = "identity", outside: str = "nearest") -> None:
        self.link = link
        self.outside = outside

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to features of shape (n, p), a target of shape (n,) and any weights. Returns self."""
        frame, names = _frame(self, X, y, sample_weight)
        varying = [name for name in names if frame[name].n_unique() > 1]
        weights = "w" if "w" in frame else None
        self.model_ = additive(frame, varying or names, "y", weights=weights, **self.get_params())
        return self

    def predict(self, X: Any) -> Floats:
        """Estimates of shape (n,), for features of shape (n, p)."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self.model_.predict(dict(zip(numbered("x", X.shape[1]), X.T, strict=True)))


def _frame(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[pl.DataFrame, list[str]]:
    """The checked features, y and any weights w; and the features' names."""
    X, y = validate_data(estimator, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
    names = numbered("x", X.shape[1])
    frame = pl.DataFrame({**dict(zip(names, X.T, strict=True)), "y": y.astype(np.float64)})
    if sample_weight is not None:
        weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64)
        if weights.shape != y.shape:
            raise GpaError(f"sample_weight has shape {weights.shape}; it needs {y.shape}.")
        if not weights.any():
            raise GpaError("Every sample weight is zero. Give some rows a weight.")
        frame = frame.with_columns(w=weights)
    return frame, names
