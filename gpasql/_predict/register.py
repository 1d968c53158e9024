"""Installs a model's functions on a DuckDB connection, as Python UDFs or as macros."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import duckdb
import pyarrow as pa
from duckdb.func import FunctionNullHandling, PythonUDFType

from gpasql._errors import GpaError
from gpasql._predict import macro
from gpasql._predict.arrays import interpolate
from gpasql._predict.stencil import Interpolant
from gpasql._sqltext import identifier
from gpasql._variables import numbered

Connection = duckdb.DuckDBPyConnection


@dataclass
class _Slot:
    """The model behind one name in one database.

    A UDF serves the whole database, yet only the cursor that made it can remove it or keeps its
    Python function alive. So the functions live here for good, and registering swaps the model.
    """

    interpolants: dict[str, Interpolant] = field(default_factory=dict)
    functions: list[Callable[..., Any]] = field(default_factory=list)


_slots: list[_Slot] = []


def register(con: object, estimate: Interpolant, se: Interpolant, name: str, kind: str) -> None:
    macro.check_name(name)
    if not isinstance(con, Connection):
        raise GpaError("register needs a DuckDB connection, such as duckdb.connect().")
    if kind not in ("udf", "macro"):
        raise GpaError(f"kind must be 'udf' or 'macro'; got {kind!r}.")
    try:
        if kind == "macro":
            _register_macros(con, estimate, se, name)
        else:
            _register_udfs(con, {name: estimate, f"{name}_se": se}, f"{name} (gpasql slot)")
    except duckdb.Error as error:
        raise GpaError(f"Cannot register {name!r}: {error}. Try another name.") from None


def _existing(con: Connection, *names: str) -> set[tuple[str, str]]:
    """The catalogs that hold a function of one of these names, paired with the name."""
    found = con.execute(
        "SELECT DISTINCT database_name, name FROM duckdb_functions(), unnest(?) AS wanted(name) "
        "WHERE lower(function_name) = lower(name)",
        [list(names)],
    )
    return set(found.fetchall())


def _register_macros(con: Connection, estimate: Interpolant, se: Interpolant, name: str) -> None:
    """In memory they serve every cursor. A database file is left as it was."""
    in_memory = con.execute(
        "SELECT path IS NULL AND NOT readonly FROM duckdb_databases() "
        "WHERE database_name = current_database()"
    ).fetchall()[0][0]
    shadowed = ("temp", name) in _existing(con, name)
    con.execute(macro.script(estimate, se, name, temporary=shadowed or not in_memory))


def _register_udfs(con: Connection, interpolants: dict[str, Interpolant], marker: str) -> None:
    existing = _existing(con, marker, *interpolants)
    if ("system", marker) in existing:
        slot = _slots[con.execute(f"SELECT {identifier(marker)}()").fetchall()[0][0]]
    elif taken := [name for name in interpolants if ("system", name) in existing]:
        raise GpaError(f"DuckDB already has a function {taken[0]!r}. Choose another name.")
    else:
        slot = _Slot()
        _slots.append(slot)
        number = next(i for i, other in enumerate(_slots) if other is slot)
        slot.functions.append(lambda: number)
        con.create_function(marker, slot.functions[-1], [], "BIGINT", side_effects=True)
    for name, interpolant in interpolants.items():
        slot.interpolants[interpolant.column] = interpolant
        if ("system", name) not in existing:
            slot.functions.append(_function(slot, interpolant.column))
            con.create_function(
                name,
                slot.functions[-1],
                None,
                "DOUBLE",
                type=PythonUDFType.ARROW,
                null_handling=FunctionNullHandling.SPECIAL,
            )
        if any(found == name and catalog != "system" for catalog, found in existing):
            # A macro of the same name would win, so point it at the new model.
            variables = interpolant.variables
            arguments = ", ".join(numbered("a", len(variables.x) + len(variables.by)))
            con.execute(
                f"CREATE OR REPLACE TEMPORARY MACRO {identifier(name)}({arguments}) "
                f"AS system.main.{identifier(name)}({arguments})"
            )


def _function(slot: _Slot, column: str) -> Callable[..., pa.Array]:
    def predict(*arguments: pa.ChunkedArray) -> pa.Array:
        interpolant = slot.interpolants[column]
        x, by = interpolant.variables.x, interpolant.variables.by
        if len(arguments) != len(x) + len(by):
            labels = ", ".join(variable.label for variable in (*x, *by))
            raise GpaError(f"This model takes {len(x) + len(by)} argument(s): {labels}.")
        values = interpolate(interpolant, arguments[: len(x)], arguments[len(x) :])
        return pa.array(values, from_pandas=True)

    return predict
