"""Installs a model's functions in a Spark session, as vectorised UDFs."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql.functions import arrow_udf

from gpasql._core.errors import GpaError
from gpasql._predict import in_numpy, in_sql
from gpasql._predict.stencil import Predictor


def register(session: Any, estimate: Predictor, se: Predictor, name: str, kind: str) -> None:
    in_sql.check_name(name)
    if not hasattr(session, "udf"):
        raise GpaError(f"register needs a SparkSession, not a {type(session).__name__}.")
    if kind != "udf":
        raise GpaError(f"Spark takes only kind='udf'; got {kind!r}.")
    for function_name, interpolant in {name: estimate, f"{name}_se": se}.items():
        function = _function(pickle.dumps(partial(in_numpy.at_arguments, interpolant)))
        session.udf.register(function_name, arrow_udf(function, "double"))


def _function(pickled: bytes) -> Callable[..., pa.Array]:
    """It refers to nothing of gpasql's, so that it can say when an executor lacks that."""
    loaded: list[Callable[..., pa.Array]] = []

    def predict(*arguments: pa.Array) -> pa.Array:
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
