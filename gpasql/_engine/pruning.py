"""Finds what a filter rules out before any row is read: files by their Hive keys, and the row
groups of objects by their footers. On disk, DuckDB passes over row groups itself."""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import duckdb
import pyarrow as pa

from gpasql._core.write_sql import identifier
from gpasql._engine.reader import FileSet
from gpasql._io import database
from gpasql._io.arrow import with_microseconds
from gpasql._io.database import Connection

#: An expression as DuckDB parses it.
Node = dict[str, Any]
_PLACE = '"gpasql place"'
_AT_LEAST, _AT_MOST = "COMPARE_GREATERTHANOREQUALTO", "COMPARE_LESSTHANOREQUALTO"
_MIRRORED = {
    "COMPARE_GREATERTHAN": "COMPARE_LESSTHAN",
    "COMPARE_LESSTHAN": "COMPARE_GREATERTHAN",
    _AT_LEAST: _AT_MOST,
    _AT_MOST: _AT_LEAST,
    "COMPARE_EQUAL": "COMPARE_EQUAL",
}
# Only these kinds of expression are known to mean the same in any session and for any row.
_PLAIN = {
    "COLUMN_REF",
    "CONSTANT",
    "CAST",
    "TYPE",
    "COMPARISON",
    "BETWEEN",
    "CONJUNCTION",
    "OPERATOR",
    "CASE",
}
# DuckDB calls these functions consistent, but they read the session.
_OF_SESSION = {"getvariable", "current_setting", "getenv"}


def pruned(file_set: FileSet, where: str, casts: Collection[str], is_borrowed: bool) -> FileSet:
    """The set without such files and row groups. One file stays, to give the columns types.

    A column with one of the `casts` is compared in a type that these files do not show.
    """
    if not (file_set.is_remote or (file_set.added and len(file_set.files) > 1)):
        return file_set
    with database.private() as connection:
        conditions = [
            condition
            for condition in _conditions(connection, where)
            if _is_plain(condition, is_borrowed) and _columns(condition).isdisjoint(casts)
        ]
        file_set = (
            file_set.only(_files_kept(connection, file_set, conditions))
            if file_set.added
            else file_set
        )
        if file_set.is_remote:
            file_set = replace(
                file_set, skipped=frozenset(_groups_skipped(connection, file_set, conditions))
            )
    return file_set


def _files_kept(connection: Connection, file_set: FileSet, conditions: list[Node]) -> set[int]:
    keys = ", ".join(f"{file_set.key(key, 'range')} AS {identifier(key)}" for key in file_set.added)
    files = connection.sql(f"SELECT range AS {_PLACE}, {keys} FROM range({len(file_set.files)})")
    kept = set(range(len(file_set.files)))
    for condition in conditions:
        if _columns(condition) <= {key.casefold() for key in file_set.added}:
            kept -= _failing(files, f"({_text(connection, condition)}) IS NOT TRUE")
    return {file_set.numbers[place] for place in kept or {0}}


def _groups_skipped(
    connection: Connection, file_set: FileSet, conditions: list[Node]
) -> Iterator[tuple[str, int]]:
    """If a row group's greatest value fails `column > 3`, so does every other."""
    groups = [(file.path, group) for file in file_set.files for group in range(file.row_groups)]
    fields = {column.name.casefold(): column for column in file_set.schema}
    for bound in (bound for condition in conditions for bound in _bounds(condition)):
        (name,), is_floor = _columns(bound), "GREATER" in bound["type"]
        if name not in fields:
            continue
        # NaN passes any floor, and footers leave it out.
        if is_floor and pa.types.is_floating(fields[name].type):
            continue
        ends = pa.chunked_array(file.extremes(fields[name], is_floor) for file in file_set.files)
        table = pa.table({_PLACE.strip('"'): range(len(groups)), fields[name].name: ends})
        fails = f"({_text(connection, bound)}) IS FALSE"
        if "string" in str(fields[name].type):  # beside a number, text is cast and loses its order
            fails += f" AND typeof({_text(connection, bound['right'])}) = 'VARCHAR'"
        as_scanned = connection.from_arrow(with_microseconds(table))
        yield from (groups[place] for place in _failing(as_scanned, fails))


def _failing(candidates: database.Relation, fails: str) -> set[int]:
    try:
        return {place for (place,) in candidates.filter(fails).project(_PLACE).fetchall()}
    except duckdb.Error:  # the scan will say what is wrong, and where
        return set()


def _bounds(node: Node) -> Iterator[Node]:
    """The comparisons of a bare column with a constant that a condition implies."""
    if node["class"] == "BETWEEN":
        sides = [
            (node["input"], _AT_LEAST, node["lower"]),
            (node["input"], _AT_MOST, node["upper"]),
        ]
    elif node["type"] in _MIRRORED:
        sides = [
            (node["left"], node["type"], node["right"]),
            (node["right"], _MIRRORED[node["type"]], node["left"]),
        ]
    else:
        return
    for column, relation, limit in sides:
        is_bare = column["class"] == "COLUMN_REF" and len(column["column_names"]) == 1
        if is_bare and not _columns(limit) and "COLLATE" not in json.dumps(limit):
            for kind in (_AT_LEAST, _AT_MOST) if relation == "COMPARE_EQUAL" else (relation,):
                yield {"class": "COMPARISON", "type": kind, "left": column, "right": limit}


def _columns(node: object) -> set[str]:
    """Every name in an expression. `user` may be a column, though DuckDB has a value for it."""
    if isinstance(node, dict) and node.get("class") == "COLUMN_REF":
        return {".".join(node["column_names"]).casefold()}
    return {name for child in _children(node) for name in _columns(child)}


def _conditions(connection: Connection, where: str) -> Iterator[Node]:
    """The parts that AND joins."""
    parsed = _parsed(connection, where)
    if not parsed["error"]:
        (whole,) = parsed["statements"][0]["node"]["select_list"]
        yield from whole["children"] if whole["type"] == "CONJUNCTION_AND" else [whole]


def _is_plain(node: object, is_borrowed: bool) -> bool:
    """Whether it means here what it will in the scan. The caller's session may redefine a name."""
    if isinstance(node, dict) and node.get("class") == "FUNCTION":
        is_builtin = not is_borrowed and node["function_name"].lower() in _consistent_functions()
        if not (node["is_operator"] or is_builtin):
            return False
    elif isinstance(node, dict) and node.get("class", "CONSTANT") not in _PLAIN:
        return False
    return all(_is_plain(child, is_borrowed) for child in _children(node))


@cache
def _consistent_functions() -> frozenset[str]:
    query = (
        "SELECT function_name FROM duckdb_functions() GROUP BY ALL "
        "HAVING bool_and(stability IS NOT DISTINCT FROM 'CONSISTENT')"
    )
    with database.private() as connection:
        return frozenset(name for (name,) in connection.sql(query).fetchall()) - _OF_SESSION


def _children(node: object) -> Iterable[object]:
    return node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()


def _parsed(connection: Connection, sql: str) -> Any:
    ((text,),) = connection.execute("SELECT json_serialize_sql(?)", [f"SELECT {sql}"]).fetchall()
    return json.loads(text)


def _text(connection: Connection, node: Node) -> str:
    statement = _parsed(connection, "1")
    statement["statements"][0]["node"]["select_list"] = [node]
    query = "SELECT json_deserialize_sql(?::JSON)"
    ((sql,),) = connection.execute(query, [json.dumps(statement)]).fetchall()
    return str(sql).removeprefix("SELECT ")
