"""gpasql as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._additive.arguments import additive
from gpasql._additive.features import Features, columns_of_levels
from gpasql._api.fit import fit
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, require
from gpasql._core.options import Bandwidth, Bounds, Grid, Order
from gpasql._core.variables import numbered, unused

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    validate_data,
)

__all__ = ["AdditiveClassifier", "AdditiveRegressor", "GPARegressor"]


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


class _Additive(BaseEstimator):  # type: ignore[misc]
    """What the additive regressor and classifier share."""

    linear: Any = None
    outside: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, X: Any, y: Floats, sample_weight: Any, link: str) -> Self:
        table = self._table(X, reset=True)
        check_consistent_length(table, y)
        weights = _weights(sample_weight, y)
        self._features = Features.of(
            table if weights is None else table.filter(weights > 0), self.linear
        )
        frame = self._features.terms(table)
        response, weight = (unused(name, frame.columns) for name in ("y", "w"))
        added = {response: y} if weights is None else {response: y, weight: weights}
        self.model_ = additive(
            frame.with_columns(**added),
            self._features.x,
            response,
            linear=self._features.linear,
            weights=None if weights is None else weight,
            link=link,
            outside=self.outside,
        )
        return self

    def _mean(self, X: Any) -> Floats:
        check_is_fitted(self)
        table = self._table(X, reset=False)
        if not hasattr(self, "_features"):  # a pickle of 0.1.0, which numbered every feature
            return self.model_.predict(dict(zip(numbered("x", table.width), table, strict=True)))
        return self.model_.predict(self._features.terms(table, self.outside == "nearest"))

    def _table(self, X: Any, reset: bool) -> pl.DataFrame:
        """The checked features, by their names: doubles, and text for those that hold levels."""
        checks = {"dtype": np.float64, "ensure_min_samples": 2 if reset else 1}
        levels = columns_of_levels(X)
        if levels:
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = [
                levels[k]
                if k in levels
                else check_array(X[name].to_numpy(), ensure_2d=False, **checks)
                for k, name in enumerate(X.columns)
            ]
        else:
            X = validate_data(self, X, reset=reset, accept_sparse="csr", **checks)
            columns = list((X.toarray() if hasattr(X, "toarray") else X).T)
        names = self._names(X, reset) or numbered("x", len(columns))
        return pl.DataFrame(dict(zip(names, columns, strict=True)))

    def _names(self, X: Any, reset: bool) -> list[str]:
        """Those of the frame in `fit`, if any. Before 1.9, scikit-learn cannot see Polars'."""
        given = X.columns if isinstance(X, pl.DataFrame) else []
        if reset:
            self._frame_names = list(getattr(self, "feature_names_in_", given))
        names: list[str] = getattr(self, "_frame_names", [])
        if given and names and given != names:
            raise GpaError(f"The features were {names} in fit, and are now {given}. Pass the same.")
        return names


class AdditiveRegressor(RegressorMixin, _Additive):  # type: ignore[misc]
    """An additive model: a curve for each numeric feature, and levels for text or categories.

    The parameters are those of `gpasql.additive`, and `linear` may also give features by position.
    With the default `outside`, an unseen level counts as the commonest. A full set of one-hot
    columns is one factor, and a constant feature is left out. After fitting, `model_` is the
    `gpasql.AdditiveModel`, whose terms have a frame's names.
    """

    def __init__(
        self, *, link: str = "identity", outside: str = "nearest", linear: Any = None
    ) -> None:
        self.link = link
        self.outside = outside
        self.linear = linear

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to features of shape (n, p), a target of shape (n,) and any weights. Returns self."""
        y = validate_data(self, y=y, y_numeric=True)
        return self._fit(X, y.astype(np.float64), sample_weight, self.link)

    def predict(self, X: Any) -> Floats:
        """Estimates of shape (n,), for features of shape (n, p)."""
        return self._mean(X)


class AdditiveClassifier(ClassifierMixin, _Additive):  # type: ignore[misc]
    """An additive logistic model for two classes, which takes features as `AdditiveRegressor` does.

    `model_` gives the chance of the second of `classes_`.
    """

    def __init__(self, *, outside: str = "nearest", linear: Any = None) -> None:
        self.outside = outside
        self.linear = linear

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to features of shape (n, p), classes of shape (n,) and any weights. Returns self."""
        y = validate_data(self, y=y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise GpaError(
                f"Only binary classification is supported. y has {len(self.classes_)} class(es); "
                "for more than two, wrap this in OneVsRestClassifier."
            )
        return self._fit(X, codes.astype(np.float64), sample_weight, "logit")

    def predict_proba(self, X: Any) -> Floats:
        """The chance of each class, in shape (n, 2)."""
        chance = self._mean(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Any:
        """The likelier class of each row."""
        chance = self._mean(X)
        if np.isnan(chance).any():
            raise GpaError(
                "Some rows lie outside the fit, and have no class. Use outside='nearest'."
            )
        return self.classes_[(chance > 0.5).astype(np.int64)]


def _frame(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[pl.DataFrame, list[str]]:
    """The checked features, y and any weights w; and the features' names."""
    X, y = validate_data(estimator, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
    names, weights = numbered("x", X.shape[1]), _weights(sample_weight, y)
    frame = pl.DataFrame({**dict(zip(names, X.T, strict=True)), "y": y.astype(np.float64)})
    return frame if weights is None else frame.with_columns(w=weights), names


def _weights(sample_weight: Any, y: Floats) -> Floats | None:
    if sample_weight is None:
        return None
    weights: Floats = check_array(sample_weight, ensure_2d=False, dtype=np.float64)
    if weights.shape != y.shape:
        raise GpaError(f"sample_weight has shape {weights.shape}; it needs {y.shape}.")
    if not weights.any():
        raise GpaError("Every sample weight is zero. Give some rows a weight.")
    return weights
