"""Writes SQL text. Users' names and values enter a statement only through this module."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.variables import Kind, Variable

TYPES: dict[Kind, str] = {
    "number": "DOUBLE",
    "integer": "BIGINT",
    "unsigned": "UBIGINT",
    "boolean": "BOOLEAN",
    "text": "VARCHAR",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "timestamptz": "TIMESTAMPTZ",
    "duration": "INTERVAL",
    "time": "TIME",
}
#: Makes text compare exactly, whatever a session's default collation.
BINARY = ' COLLATE "binary"'
_SHORT_LIST = 512
_PLACE = re.compile(r"(^ *)?\$(\w+)", re.MULTILINE)


class Code(str):
    """SQL for a whole number below `size`. If it `strays`, null or more means the last."""

    size: int
    strays: bool

    def __new__(cls, sql: str, size: int, strays: bool = True) -> Self:
        code = super().__new__(cls, sql)
        code.size, code.strays = size, strays
        return code

    @classmethod
    def named(cls, name: str, sql: str) -> str:
        """The name of a value, which is a code if its SQL is."""
        return cls(name, sql.size, sql.strays) if isinstance(sql, cls) else name


@cache
def template(name: str) -> str:
    """The text of a file in `sql/`."""
    return files("gpasql.sql").joinpath(f"{name}.sql").read_text(encoding="utf-8")


def render(name: str, /, **parts: str | Sequence[str]) -> str:
    """Fill a template in one scan. A list becomes comma-separated lines at the place's indent."""

    def fill(match: re.Match[str]) -> str:
        indent, part = match[1] or "", parts[match[2]]
        return indent + (part if isinstance(part, str) else f",\n{indent}".join(part))

    return _PLACE.sub(fill, template(name)).rstrip()


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def string(text: str) -> str:
    if "\r" in text:  # the `duckdb` shell would drop one that ends a line
        return "e" + string(text.replace("\\", "\\\\").replace("\r", "\\r"))
    return "'" + text.replace("'", "''") + "'"


def double(value: float) -> str:
    """A literal that DuckDB reads as this very DOUBLE, and not as a DECIMAL."""
    text = repr(float(value))
    return text if "e" in text else f"{text}e0"


def doubles(values: Floats) -> str:
    """A DOUBLE[] with NULL for NaN. One string parses far faster than a list of literals."""
    texts = pl.Series(values, dtype=pl.Float64).fill_nan(None).cast(pl.String)
    items = texts.fill_null("NULL").str.join(", ").item()
    return f"'[{items}]'::DOUBLE[]"


def compact_doubles(values: Floats) -> str:
    """As `doubles`, but shorter if most are small multiples of one power of two."""
    plain, known = doubles(values), values[np.isfinite(values) & (values != 0)]
    if len(known) <= _SHORT_LIST:
        return plain
    # Each value's last binary digit that is 1. Dividing by a power of two loses nothing.
    mantissa, exponent = np.frexp(known)
    digits = np.ldexp(mantissa, 53).astype(np.int64)
    last, counts = np.unique(np.ldexp(digits & -digits, exponent - 53), return_counts=True)
    step = last[counts.argmax()]
    with np.errstate(over="ignore"):
        multiples = values / step
    listed = doubles(multiples).replace(".0, ", ",")
    if 2 * len(listed) > len(plain) or not np.array_equal(multiples * step, values, equal_nan=True):
        return plain
    return f"list_transform({listed}, lambda multiple: multiple * {double(step)})"


def entry(values: Floats, place: str, is_reused: bool = True) -> str:
    """One of some values, by its place from 1 among them all.

    DuckDB goes over the whole of a constant list for each batch of rows, but not a subquery's.
    A value that holds a subquery cannot be reused within its own SELECT, though. Nor may that
    SELECT have a join, which could copy the list for every row.
    """
    select = "SELECT " if values.size > _SHORT_LIST and not is_reused else ""
    return f"({select}{doubles(values.ravel())})[{place}]"


def level_number(column: str, levels: Iterable[str]) -> str:
    """The place of a text column's value among some levels, from 0."""
    return f"enum_code(TRY_CAST({column} AS ENUM({', '.join(map(string, levels))})))"


def measure(expression: str, variable: Variable) -> str:
    """A covariate or response as a DOUBLE."""
    if not variable.is_time:
        return f"{expression}::DOUBLE"
    return f"epoch_us({expression}::{TYPES[variable.kind]})::DOUBLE"


def sql_script() -> str:
    """SQL that defines `gpa_cv`, `gpa_fit` and `gpa_at`, to fit in DuckDB with no Python.

    They serve one covariate of numbers or times, and the Epanechnikov kernel.

    Returns:
        The text of the script.
    """
    return template("gpa")
