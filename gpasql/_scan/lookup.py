"""Brings numbers that each group has its own of, such as its range, into a query."""

from collections.abc import Sequence

import numpy as np

from gpasql._core import write_sql
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Keys
from gpasql._core.keys import sql_list
from gpasql._core.variables import Variable
from gpasql._engine.binding import group_names
from gpasql._sums.axis import Axis


class Lookup:
    """A table to join to the observations, with a row and a number `curve` for each group."""

    _NAME = "curves"

    def __init__(self, keys: Keys = (), by: Sequence[Variable] = ()) -> None:
        self.groups = group_names(len(by))
        self.curves = len(keys[0]) if keys else 1
        self._lists = {
            name: sql_list(column, variable)
            for name, column, variable in zip(self.groups, keys, by, strict=True)
        }
        if keys:
            self._lists["curve"] = f"range({self.curves})"

    def number(self, name: str, values: Floats) -> str:
        """SQL for a value by row of the table: a literal if they all agree."""
        if (values == values[0]).all():
            return write_sql.double(values[0])
        self._lists[name] = write_sql.doubles(values)
        return f"{self._NAME}.{name}"

    def less(self, sql: str, name: str, values: Floats) -> str:
        """SQL that subtracts a value by curve."""
        return f"({sql} - {self.number(name, values)})" if values.any() else sql

    def entry(self, number: str, each: int) -> str:
        """SQL for a row's place, from 1, in a list that has so many entries for `each` curve."""
        within = f"{number}::BIGINT + 1"
        return f"{within} + curve * {each}" if self.groups else within

    def measured(self, axis: Axis, column: str) -> str:
        """SQL for `axis.measure`, where the axis has no warp or else a `Logarithm`."""
        per_unit = self.number(f"cells_{column}", 1 / axis.width)
        if axis.warp is None or not axis.warp.scale.any():
            return f"{self.less(column, f'origin_{column}', axis.origin)} * {per_unit}"
        centre, scale = axis.warp
        is_linear = scale == 0
        scale = np.where(is_linear, 1, scale)
        offset = self.less(column, f"centre_{column}", centre)
        nearest = self.number(f"scale_{column}", scale)
        above, below = (
            self.less(f"ln({sign}({offset}))", f"log_scale_{column}", np.log(scale))
            for sign in ("", "-")
        )
        # Branches are far quicker than DuckDB's `greatest`.
        logarithm = (
            f"CASE WHEN {offset} > {nearest} THEN {above} "
            f"WHEN -({offset}) > {nearest} THEN -({below}) ELSE 0 END"
        )
        warped = f"{logarithm} * {write_sql.double(1 / np.log(2))}"
        if is_linear.any():
            flag = self.number(f"is_linear_{column}", is_linear * 1.0)
            warped = f"CASE WHEN {flag} = 1 THEN {column} ELSE {warped} END"
        return f"{self.less(warped, f'origin_{column}', axis.origin)} * {per_unit}"

    def join(self) -> str:
        """What follows `FROM observations`, once every number has been asked for."""
        if not self.groups:
            return ""
        same = (f"observations.{g} IS NOT DISTINCT FROM curves.{g}" for g in self.groups)
        return self._joined(f"ON {' AND '.join(same)}")

    def _joined(self, condition: str) -> str:
        columns = [f"unnest({items}) AS {name}" for name, items in self._lists.items()]
        return "\n" + write_sql.render(
            "lookup", columns=columns, name=self._NAME, condition=condition
        )


class EntryLookup(Lookup):
    """A table with a row for each curve's bin, joined by the value `entry`."""

    _NAME = "entries"

    def __init__(self, entries: Ints) -> None:
        super().__init__()
        self._lists["entry"] = f"{write_sql.doubles(entries.astype(np.float64))}::BIGINT[]"

    def join(self) -> str:
        return self._joined("USING (entry)")
