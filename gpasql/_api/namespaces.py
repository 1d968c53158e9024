"""The `gpa` namespace on Polars frames and expressions."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from gpasql._api.fit import fit
from gpasql._core.errors import GpaError
from gpasql._core.variables import Term, Terms, literal_column
from gpasql._predict.expression import expression
from gpasql._predict.stencil import Interpolant
from gpasql._results.model import Model, as_model

Groups = str | float | pl.Expr | Sequence[str | float | pl.Expr] | None


@pl.api.register_dataframe_namespace("gpa")
@pl.api.register_lazyframe_namespace("gpa")
class FrameNamespace:
    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def fit(self, x: Terms, y: Term, **options: Any) -> Model:
        """`gpasql.fit` on this frame."""
        return fit(self._frame, x, y, **options)


@pl.api.register_expr_namespace("gpa")
class ExprNamespace:
    """On the covariate or, for several, on a struct of them in the model's order."""

    def __init__(self, x: pl.Expr) -> None:
        self._x = x

    def predict(self, model: Model, by: Groups = None) -> pl.Expr:
        """The estimate, named `prediction`. `by` defaults to the model's group columns."""
        return self._evaluate(as_model(model)._estimate, by).alias("prediction")

    def se(self, model: Model, by: Groups = None) -> pl.Expr:
        """The estimate's standard error, named `se`."""
        return self._evaluate(as_model(model)._se, by).alias("se")

    def _evaluate(self, interpolant: Interpolant, by: Groups) -> pl.Expr:
        labels = [variable.label for variable in interpolant.variables.by]
        groups = (
            labels if by is None else [by] if isinstance(by, str | int | float | pl.Expr) else by
        )
        if len(groups) != len(labels):
            raise GpaError(
                f"The model has {len(labels)} group column(s), and by has {len(groups)}."
            )
        columns = [
            literal_column(g) if isinstance(g, str) else g if isinstance(g, pl.Expr) else pl.lit(g)
            for g in groups
        ]
        return expression(interpolant, self._x, columns)
