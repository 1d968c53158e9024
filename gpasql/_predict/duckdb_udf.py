"""Installs a model's functions on a DuckDB connection, as Python UDFs or as macros."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import duckdb
import pyarrow as pa
from duckdb.func import FunctionNullHandling, PythonUDFType

from gpasql._core.errors import GpaError
from gpasql._core.variables import numbered
from gpasql._core.write_sql import identifier
from gpasql._predict import in_sql
from gpasql._predict.in_numpy import at_arguments
from gpasql._predict.stencil import Predictor

Connection = duckdb.DuckDBPyConnection
_STEP_ASIDE_SECONDS = 0.002


@dataclass(eq=False)
class _Slot:
    """The model behind one name in one database.

    A UDF serves the whole database, yet only the cursor that made it can remove it or keeps its
    Python function alive. So the functions live here for good, and registering swaps the model.
    """

    interpolants: dict[str, Predictor] = field(default_factory=dict)
    functions: list[Callable[..., Any]] = field(default_factory=list)


_slots: list[_Slot] = []


def register(con: object, estimate: Predictor, se: Predictor, name: str, kind: str) -> None:
    in_sql.check_name(name)
    if not isinstance(con, Connection):
        raise GpaError(
            "register needs a DuckDB connection, such as duckdb.connect(), or Spark's session."
        )
    if kind not in ("udf", "macro"):
        raise GpaError(f"kind must be 'udf' or 'macro'; got {kind!r}.")
    interpolants = {name: estimate, f"{name}_se": se}
    try:
        catalog = _Catalog.of(con, name)
        if kind == "macro":
            con.execute(in_sql.script(estimate, se, name, catalog.temporary))
        else:
            _register_udfs(con, interpolants, catalog)
    except duckdb.Error as error:
        raise GpaError(f"Cannot register {name!r}: {error}. Try another name.") from None


@dataclass(frozen=True)
class _Catalog:
    """What a database already holds under a model's names, in lower case."""

    marker: str
    udfs: set[str]
    macros: set[str]
    #: Macros in a database in memory serve every cursor. A database file is left as it was.
    temporary: bool

    @classmethod
    def of(cls, con: Connection, name: str) -> Self:
        name = name.lower()
        functions = con.execute(
            "SELECT DISTINCT database_name, lower(function_name) FROM duckdb_functions() "
            "WHERE starts_with(lower(function_name), ?)",
            [name],
        ).fetchall()
        marker = f"{name} (gpasql slot)"
        udfs = {function for place, function in functions if place == "system"}
        if marker not in udfs and udfs & {name, f"{name}_se"}:
            raise GpaError(f"DuckDB already has a function {name!r}. Choose another name.")
        macros = {function for place, function in functions if place != "system"}
        return cls(marker, udfs, macros, ("temp", name) in functions or not is_in_memory(con))


class Function(NamedTuple):
    """A Python function behind a macro, and the SQL type that it returns."""

    name: str
    body: Callable[..., Any]
    returns: str
    takes_arrow: bool = False
    has_side_effects: bool = False


def install(con: object, functions: list[Function], macros: str) -> None:
    """Functions that hold no model, and a script of macros that call them."""
    if not isinstance(con, Connection):
        raise GpaError("register needs a DuckDB connection, such as duckdb.connect().")
    try:
        query = "SELECT function_name FROM duckdb_functions() WHERE function_name LIKE 'gpasql %'"
        present = {name for (name,) in con.execute(query).fetchall()}
        for name, body, returns, takes_arrow, side_effects in functions:
            if name not in present:
                kind = PythonUDFType.ARROW if takes_arrow else PythonUDFType.NATIVE
                options = {"type": kind, "null_handling": FunctionNullHandling.SPECIAL}
                create(
                    con,
                    name,
                    body,
                    None,
                    con.sqltype(returns),
                    side_effects=side_effects,
                    **options,
                )
        if not is_in_memory(con):
            macros = macros.replace("REPLACE MACRO", "REPLACE TEMPORARY MACRO")
        con.execute(macros)
    except duckdb.Error as error:
        raise GpaError(f"Cannot register gpa_smooth: {error}. Check the connection.") from None


def is_in_memory(con: Connection) -> bool:
    ((answer,),) = con.execute(
        "SELECT path IS NULL AND NOT readonly FROM duckdb_databases() "
        "WHERE database_name = current_database()"
    ).fetchall()
    return bool(answer)


def _register_udfs(con: Connection, interpolants: dict[str, Predictor], catalog: _Catalog) -> None:
    if catalog.marker in catalog.udfs:
        slot = _slots[con.execute(f"SELECT {identifier(catalog.marker)}()").fetchall()[0][0]]
    else:
        slot = _Slot()
        _slots.append(slot)
        number = _slots.index(slot)
        slot.functions.append(lambda: number)
        create(con, catalog.marker, slot.functions[-1], [], "BIGINT", side_effects=True)
    for name, interpolant in interpolants.items():
        slot.interpolants[interpolant.column] = interpolant
        # A macro keeps its name from a UDF, so it is made to pass calls on.
        has_macro = name.lower() in catalog.macros
        udf = f"{name} (gpasql udf)" if has_macro else name
        if udf.lower() not in catalog.udfs:
            slot.functions.append(_function(slot, interpolant.column))
            create(
                con,
                udf,
                slot.functions[-1],
                None,
                "DOUBLE",
                type=PythonUDFType.ARROW,
                null_handling=FunctionNullHandling.SPECIAL,
            )
        if has_macro:
            variables = interpolant.variables
            arguments = ", ".join(numbered("a", len(variables.x) + len(variables.by)))
            scope = "TEMPORARY " if catalog.temporary else ""
            con.execute(
                f"CREATE OR REPLACE {scope}MACRO "
                f"{identifier(name)}({arguments}) AS {identifier(udf)}({arguments})"
            )


def create(con: Connection, name: str, *arguments: Any, **options: Any) -> None:
    """After a ROLLBACK the function is gone, but only a new cursor has forgotten its name."""
    try:
        con.create_function(name, *arguments, **options)
    except duckdb.NotImplementedException:
        con.cursor().create_function(name, *arguments, **options)


def _function(slot: _Slot, column: str) -> Callable[..., pa.Array]:
    turn = threading.Lock()

    def predict(*arguments: pa.ChunkedArray) -> pa.Array:
        # DuckDB's threads would trade the interpreter lock at every NumPy call, which takes three
        # times as long as the work. Stepping aside lets one thread do a run of batches alone.
        while not turn.acquire(blocking=False):
            time.sleep(_STEP_ASIDE_SECONDS)
        try:
            return at_arguments(slot.interpolants[column], arguments)
        finally:
            turn.release()

    return predict
