"""Finds the files that a filter rules out by their Hive keys alone, so that they are never read."""

import json
from collections.abc import Iterator
from typing import Any

import duckdb

from gpasql._core.sqltext import identifier
from gpasql._scan.reader import Run
from gpasql._source import database


def pruned(run: Run, where: str) -> Run:
    """The run without such files. One always stays, to give the columns their types."""
    if not run.added or len(run.files) < 2:
        return run
    keys = ", ".join(f"{run.key(key, 'range')} AS {identifier(key)}" for key in run.added)
    files = f'SELECT range AS "gpasql file", {keys} FROM range({len(run.files)})'
    kept = set(range(len(run.files)))
    with database.private() as connection:
        for condition in _conditions(connection, where):
            try:
                passing = connection.sql(
                    f'SELECT "gpasql file" FROM ({files}) WHERE ({condition})'
                ).fetchall()
            except duckdb.Error:  # it needs a column from inside the files
                continue
            kept &= {place for (place,) in passing}
    return run.only({run.numbers[place] for place in kept or {0}})


def _conditions(connection: database.Connection, where: str) -> Iterator[str]:
    """The parts that AND joins, less any that may differ from row to row on the same keys."""
    ((text,),) = connection.execute("SELECT json_serialize_sql(?)", [f"SELECT {where}"]).fetchall()
    parsed: dict[str, Any] = json.loads(text)
    if parsed["error"]:
        return
    selected = parsed["statements"][0]["node"]["select_list"]
    volatile = ("random", "uuid", "nextval", "SUBQUERY")
    for part in (
        selected[0]["children"] if selected[0]["type"] == "CONJUNCTION_AND" else [selected[0]]
    ):
        if not any(word in json.dumps(part) for word in volatile):
            selected[0] = part
            ((sql,),) = connection.execute(
                "SELECT json_deserialize_sql(?::JSON)", [json.dumps(parsed)]
            ).fetchall()
            yield sql.removeprefix("SELECT ")
