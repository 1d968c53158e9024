"""The one way from rows to sums: a request becomes a GROUP BY, and a plan checks what it finds."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from gpasql._core.arrays import Ints
from gpasql._core.write_sql import Code
from gpasql._engine.rows import Rows
from gpasql._scan.lookup import EntryLookup, Lookup
from gpasql._sums.merge import merged

#: SQL expressions by name.
Columns = Mapping[str, str]
Result = TypeVar("Result")
_KEY_TYPES = {"UTINYINT": 2**8, "USMALLINT": 2**16, "UINTEGER": 2**32}
_NARROW = (pl.UInt8, pl.UInt16, pl.UInt32)


class ByEntry(NamedTuple):
    """Further values of each row, which use the numbers that its value `entry` brings in."""

    lookup: EntryLookup
    values: Columns


@dataclass(frozen=True)
class Request:
    """Sums by curve and keys. `keys` may use the `values`, and `sums` may use both."""

    sums: Columns
    keys: Columns = field(default_factory=dict)
    #: Worked out for each row, in order. One that is named like a column takes its place.
    values: Columns = field(default_factory=dict)
    #: Numbers the curves, and brings in what each has of its own. Without it, all rows are one.
    lookup: Lookup = field(default_factory=Lookup)
    #: Group by each of these sets of keys, with nulls for the others, and not by all at once.
    sets: Sequence[Sequence[str]] = ()
    #: Keep unusable rows too. The value `usable` then tells them apart.
    with_unusable: bool = False
    by_entry: ByEntry | None = None
    step: str = "Scanning"


@dataclass(frozen=True)
class ScanPlan(Generic[Result]):
    """A request that rests on a guess. Its check gives the result, or else a better plan."""

    request: Request
    check: Callable[[pl.DataFrame], "Result | ScanPlan[Result]"]


def settled(rows: Rows, plan: ScanPlan[Result]) -> Result:
    """Guess, scan and check, until the sums bear out the plan that they were made with."""
    while isinstance(outcome := plan.check(summed(rows, plan.request)), ScanPlan):
        plan = outcome
    return outcome


def summed(rows: Rows, request: Request) -> pl.DataFrame:
    """One scan over the rows. The table has `curve`, the keys and the sums."""
    curve = ["curve"] if request.lookup.groups else []
    keys = {name: Code(name, request.lookup.curves, strays=False) for name in curve} | dict(
        request.keys
    )
    codes = {} if request.sets else _packable(keys)
    grouping = {"packed": _packed(codes)} if codes else {name: name for name in keys}

    values = {"usable": rows.usable} if request.with_unusable else {}
    values |= request.values
    # The lookup's table has the group columns too, and `curve` takes their place.
    carried = [n for n in rows.binding.columns if n not in (*values, *request.lookup.groups)]
    placed = {**(request.by_entry.values if request.by_entry else {}), **keys}
    sets = ", ".join(f"({', '.join([*curve, *names])})" for names in request.sets)
    sql = rows.sql(
        "sums",
        values=[*curve, *carried, *_named(values)],
        join=request.lookup.join(),
        filter="" if request.with_unusable else f"\n    WHERE {rows.usable}",
        keys=["*", *_named({name: sql for name, sql in placed.items() if sql != name})],
        entries=request.by_entry.lookup.join() if request.by_entry else "",
        columns=_named({**grouping, **request.sums}),
        grouping=f"GROUPING SETS ({sets})" if sets else "ALL",
    )
    table = rows.run(
        sql, request.step, partial(merged, keys=list(grouping)), "packed" if codes else ""
    )
    table = _unpacked(table, codes) if codes else table
    columns = [c.cast(pl.Int64) if c.dtype in _NARROW else c for c in table.get_columns()]
    if not curve:
        columns.append(pl.Series("curve", np.zeros(table.height, np.int64)))
    return pl.DataFrame(columns)


def grouping_set(table: pl.DataFrame, keys: Iterable[str], names: Sequence[str]) -> pl.DataFrame:
    """Of the sums by several sets of some `keys`, those by the set that has these `names`."""
    for key in keys:
        table = table.filter(pl.col(key).is_not_null() if key in names else pl.col(key).is_null())
    return table


def _packable(keys: Columns) -> dict[str, Code]:
    """Several keys, if they can be the digits of one, which is quicker to group by."""
    codes = {name: key for name, key in keys.items() if isinstance(key, Code)}
    fits = math.prod(code.size for code in codes.values()) <= max(_KEY_TYPES.values())
    return codes if fits and 1 < len(codes) == len(keys) else {}


def _packed(codes: Mapping[str, Code]) -> str:
    digits, unit = [], math.prod(code.size for code in codes.values())
    kind = key_type(unit - 1)
    for name, code in codes.items():
        unit //= code.size
        # DuckDB's `least` would take longer than all the sums.
        within = f"(CASE WHEN {name} < {code.size} THEN {name} ELSE {code.size - 1} END)"
        digit = f"{within if code.strays else name}::DOUBLE"
        digits.append(f"{digit} * {unit}" if unit > 1 else digit)
    return f"({' + '.join(digits)})::{kind}"


def _unpacked(table: pl.DataFrame, codes: Mapping[str, Code]) -> pl.DataFrame:
    """With the keys apart again."""
    left, digits = table["packed"].to_numpy(), list[Ints]()
    for code in reversed([*codes.values()]):
        left, digit = np.divmod(left.astype(np.uint32, copy=False), np.uint32(code.size))
        digits.insert(0, digit)
    return table.select(*map(pl.Series, codes, digits), pl.exclude("packed"))


def cell_number(
    t: str, before: int, stop: int, is_crowded: bool = False, is_sided: bool = False
) -> Code:
    """floor(t) + `before`. Far rows get null or, if `is_sided`, 0 below and the last number above.

    That costs a twentieth of a scan, and frees null to stand for unusable rows.
    """
    kind = key_type(before + stop)
    number = f"floor({t}) + {before}" if before else f"floor({t})"
    near = f"TRY_CAST({number} AS {kind})"
    if is_crowded:  # the cast alone would keep far rows in cells of their own, up to its range
        near = f"CASE WHEN {t} < {stop} THEN {near} END"
    far = f"(CASE WHEN {t} < 0 THEN 0 ELSE {before + stop} END)::{kind}"
    return Code(f"coalesce({near}, {far})" if is_sided else near, int(before + stop + 1))


def key_type(greatest: int) -> str:
    """The narrowest type lets DuckDB index its aggregates by the key instead of hashing it."""
    return next(kind for kind, count in _KEY_TYPES.items() if greatest < count)


def if_usable(columns: Columns) -> dict[str, str]:
    """The same, but null for a row that is not usable."""
    return {name: f"CASE WHEN usable THEN {sql} END" for name, sql in columns.items()}


def extremes(*columns: str) -> dict[str, str]:
    return {f"{end}_{name}": f"{end}({name})" for name in columns for end in ("min", "max")}


def _named(columns: Columns) -> list[str]:
    return [name if sql == name else f"{sql} AS {name}" for name, sql in columns.items()]
