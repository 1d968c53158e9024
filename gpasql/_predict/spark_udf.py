"""Installs a model's functions in a Spark session, as vectorised UDFs."""

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import functions

from gpasql._core.errors import GpaError
from gpasql._core.variables import Variable
from gpasql._predict import in_numpy, in_sql
from gpasql._predict.stencil import Predictor

_ZONE = "spark.sql.session.timeZone"


def register(session: Any, estimate: Predictor, se: Predictor, name: str, kind: str) -> None:
    in_sql.check_name(name)
    if not hasattr(session, "udf"):
        raise GpaError(f"register needs a SparkSession, not a {type(session).__name__}.")
    if kind != "udf":
        raise GpaError(f"Spark takes only kind='udf'; got {kind!r}.")
    predictors = {name: estimate, f"{name}_se": se}
    builtin = {row[0] for row in session.sql("SHOW SYSTEM FUNCTIONS").collect()}
    if taken := builtin & set(map(str.lower, predictors)):
        raise GpaError(f"Spark already has a function {taken.pop()!r}. Choose another name.")
    for function_name, predictor in predictors.items():
        if hasattr(functions, "arrow_udf"):
            as_udf, body = functions.arrow_udf, partial(in_numpy.at_arguments, predictor)
        else:  # Spark 4.0
            zone = session.conf.get(_ZONE)
            as_udf, body = functions.pandas_udf, partial(_through_pandas, predictor, zone)
        session.udf.register(function_name, as_udf(_function(pickle.dumps(body)), "double"))


def _through_pandas(predictor: Predictor, zone: str, arguments: Sequence[Any]) -> Any:
    task, variables = TaskContext.get(), (*predictor.variables.x, *predictor.variables.by)
    zone = (task and task.getLocalProperty(_ZONE)) or zone
    each = zip(arguments, predictor.arguments, strict=False)
    arrays = [_from_pandas(column, variables[place], zone) for column, place in each]
    return in_numpy.at_arguments(predictor, [*arrays, *arguments[len(arrays) :]]).to_pandas()


def _from_pandas(column: Any, variable: Variable, zone: str) -> pa.Array:
    """On the way, times have lost their zone, and whole numbers beside a null their last digits."""
    is_lossy = variable.is_whole and column.dtype.kind == "f" and (column.abs() > 2**53).any()
    if variable.kind == "timestamptz" and column.dtype.kind == "M":
        missing, column = column.isna(), column.dt.tz_localize(zone, ambiguous="NaT")
        is_lossy = (column.isna() & ~missing).any()
    if is_lossy:
        raise GpaError(
            f"Spark 4.0 cannot hand over some values of {variable.label} exactly. Set {_ZONE} to "
            "UTC, filter out null ids, or use Spark 4.1 or later."
        )
    return pa.array(column, from_pandas=True)


def _function(pickled: bytes) -> Callable[..., pa.Array]:
    """It refers to nothing of gpasql's, so that it can say when an executor lacks that."""
    loaded: list[Callable[..., pa.Array]] = []

    # With no annotations, Spark takes it for a function of whole columns, of either kind.
    def predict(*arguments):  # type: ignore[no-untyped-def]
        if not loaded:
            try:
                loaded.append(pickle.loads(pickled))
            except ImportError as error:
                raise RuntimeError(
                    f"Spark's executors have no module {error.name}. Install the same "
                    "gpasql[spark] on each, and name that Python in PYSPARK_PYTHON."
                ) from None
        return loaded[0](arguments)

    return predict
