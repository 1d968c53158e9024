"""Brings numbers that each group has its own of, such as its range, into a query."""

from collections.abc import Sequence

from gpasql._core import sqltext
from gpasql._core.arrays import Floats
from gpasql._core.curve import Keys
from gpasql._core.variables import Variable
from gpasql._scan.binding import group_names


class Lookup:
    """A table to join to the observations, with a row and a number `curve` for each group."""

    def __init__(self, keys: Keys, by: Sequence[Variable]) -> None:
        self.groups = group_names(len(by))
        self._lists = {
            name: sqltext.key_list(column, variable.kind)
            for name, column, variable in zip(self.groups, keys, by, strict=True)
        }
        if keys:
            self._lists["curve"] = f"range({len(keys[0])})"

    def number(self, name: str, values: Floats) -> str:
        """SQL for a value by curve: a literal if they all agree."""
        if (values == values[0]).all():
            return sqltext.double(values[0])
        self._lists[name] = sqltext.doubles(values.tolist())
        return f"curves.{name}"

    def less(self, sql: str, name: str, values: Floats) -> str:
        """SQL that subtracts a value by curve."""
        return f"({sql} - {self.number(name, values)})" if values.any() else sql

    def join(self) -> str:
        """What follows `FROM observations`, once every number has been asked for."""
        if not self.groups:
            return ""
        same = (f"observations.{g} IS NOT DISTINCT FROM curves.{g}" for g in self.groups)
        columns = [f"unnest({items}) AS {name}" for name, items in self._lists.items()]
        return "\n" + sqltext.render("curves", columns=columns, same_group=" AND ".join(same))
