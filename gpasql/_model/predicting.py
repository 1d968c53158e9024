"""What every kind of model can do once it has its two predictors."""

import html
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from gpasql._core.errors import GpaError
from gpasql._core.recognise_spark import is_spark
from gpasql._core.storage import Saveable
from gpasql._predict import in_sql
from gpasql._predict.duckdb_udf import Connection, register
from gpasql._predict.stencil import Predictor

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class Predicting(Saveable):
    """The base of `Model` and `AdditiveModel`."""

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    @abstractmethod
    def summary(self) -> str:
        """The fit in a few lines of text."""

    @property
    @abstractmethod
    def _estimate(self) -> Predictor: ...

    @property
    @abstractmethod
    def _se(self) -> Predictor: ...

    @abstractmethod
    def _portable(self) -> str: ...

    @abstractmethod
    def _band(
        self, x: Sequence[Any], groups: Sequence[Any], level: float, simultaneous: bool
    ) -> pl.DataFrame:
        """`estimate`, `se`, `lower` and `upper`, from the columns that the predictors take."""

    def register(
        self,
        con: "Connection | SparkSession",
        name: str = "gpa_predict",
        kind: Literal["udf", "macro"] = "udf",
    ) -> None:
        """Create the SQL functions `name(x..., group...)` and `name_se(...)` on a connection.

        Args:
            con: A DuckDB connection, or a Spark session.
            name: The function's name. Registering it again replaces its model.
            kind: "udf" or, in DuckDB, "macro", which is several times faster and keeps its grid in
                a table called `name_grid`.

        Example:
            >>> import duckdb
            >>> con = duckdb.connect()
            >>> gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth=1).register(con)
            >>> con.sql("SELECT round(gpa_predict(12), 1)").fetchall()
            [(3.0,)]
        """
        if is_spark(con):
            from gpasql._predict import spark_udf

            spark_udf.register(con, self._estimate, self._se, name, kind)
        else:
            register(con, self._estimate, self._se, name, kind)

    def to_sql(self, name: str = "gpa_predict", *, portable: bool = False) -> str:
        """A script that creates the functions of `register` as macros, with no need of Python.

        Args:
            name: The function's name.
            portable: Give instead the estimate as one expression over the model's own columns, with
                any times in seconds.

        Returns:
            SQL for DuckDB 2.0 or later. If `portable`, also for SQLite, PostgreSQL and Spark SQL.
        """
        if portable:
            return self._portable()
        return in_sql.script(self._estimate, self._se, name)


def as_model(model: object) -> Predicting:
    if not isinstance(model, Predicting):
        raise GpaError(f"Expected a Model, not a {type(model).__name__}. Fit one first.")
    return model


def checked_confidence(level: object) -> float:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise GpaError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
