"""The `gpa` namespace on Polars frames and expressions."""

from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._additive.model.predictor import Additive
from gpasql._api.fit import fit
from gpasql._core.errors import GpaError
from gpasql._core.variables import Term, Terms, literal_column, numbered
from gpasql._model.model import Model
from gpasql._model.predicting import as_model
from gpasql._predict.in_numpy import by_role
from gpasql._predict.in_polars import expression, fields
from gpasql._predict.stencil import Predictor

Groups = str | float | pl.Expr | Sequence[str | float | pl.Expr] | None


@pl.api.register_dataframe_namespace("gpa")
@pl.api.register_lazyframe_namespace("gpa")
class FrameNamespace:
    """`frame.gpa`, on a Polars DataFrame or LazyFrame."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def fit(self, x: Terms, y: Term, **options: Any) -> Model:
        """`gpasql.fit` on this frame. A lazy one is streamed, and runs once for each scan.

        Args:
            x: The covariates.
            y: The response.
            options: Any others of `gpasql.fit`.

        Returns:
            The model.
        """
        return fit(self._frame, x, y, **options)


@pl.api.register_expr_namespace("gpa")
class ExprNamespace:
    """On the covariate or, for several, on a struct of them in the model's order."""

    def __init__(self, x: pl.Expr) -> None:
        self._x = x

    def predict(self, model: Model | AdditiveModel, by: Groups = None) -> pl.Expr:
        """The estimate, as a native expression named `prediction`.

        Args:
            model: A fitted model.
            by: A column's name, an expression or a number for each of its groups. By default, the
                model's own group columns.

        Example:
            >>> import polars as pl
            >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth=1)
            >>> pl.select(pl.lit(12).gpa.predict(model).round(1)).item()
            3.0
        """
        return self._evaluate(as_model(model)._estimate, by).alias("prediction")

    def se(self, model: Model | AdditiveModel, by: Groups = None) -> pl.Expr:
        """The estimate's standard error, named `se`. The arguments are those of `predict`."""
        return self._evaluate(as_model(model)._se, by).alias("se")

    def _evaluate(self, interpolant: Predictor, by: Groups) -> pl.Expr:
        if isinstance(interpolant, Additive):
            if by is not None:
                raise GpaError("An additive model takes a struct of all its columns. Leave out by.")
            given = fields(self._x, [part.variable for part in interpolant.parts])
            return _with_names(given, lambda z: expression(interpolant, *by_role(interpolant, z)))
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
        return expression(interpolant, fields(self._x, interpolant.variables.x), columns)


def _with_names(inputs: list[pl.Expr], formula: Callable[[list[pl.Expr]], pl.Expr]) -> pl.Expr:
    """A formula that holds each input once, however often it is used. That is quicker to plan."""
    names = numbered("input", len(inputs))
    scope = pl.struct(column.alias(name) for column, name in zip(inputs, names, strict=True))
    result = formula([pl.field(name) for name in names])
    return scope.struct.with_fields(result=result).struct.field("result")
