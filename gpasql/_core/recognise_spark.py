"""Recognises Spark's objects and addresses without importing it, since it is an extra."""

import re

from gpasql._core.errors import GpaError

_ADDRESS = re.compile(r"(spark|sc|k8s)://.+|yarn|local(\[.+\])?")


def is_spark(thing: object) -> bool:
    return any(kind.__module__.startswith("pyspark.") for kind in type(thing).__mro__)


def is_spark_client(client: object) -> bool:
    return bool(_ADDRESS.fullmatch(client)) if isinstance(client, str) else is_spark(client)


def refuse_spark(rows: object) -> None:
    """Where rows would have to come to this machine."""
    if is_spark(rows):
        raise GpaError(
            "Spark's rows stay in Spark. Call model.register(spark), and then gpa_predict(...) in "
            "Spark SQL."
        )
