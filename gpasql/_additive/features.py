"""From scikit-learn's features to an additive model's terms."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._core import limits
from gpasql._core.errors import GpaError, listing


def columns_of_levels(features: Any) -> dict[int, pl.Series]:
    """By position, as text, the columns of a frame that hold text or categories."""
    levels = {}
    if isinstance(features, pl.DataFrame):
        kinds = (pl.String, pl.Categorical, pl.Enum)
        levels = {k: c.cast(pl.String) for k, c in enumerate(features) if c.dtype in kinds}
    elif hasattr(features, "iterrows"):
        for k, (_, column) in enumerate(features.items()):
            holds_text = column.dtype.kind == "O" and isinstance(
                next(iter(column.dropna()), 0), str
            )
            if column.dtype == "category" or holds_text:
                text = pl.Series(column.to_numpy(dtype=object).astype(str))
                levels[k] = text.scatter(np.flatnonzero(column.isna()), None)
    for k, column in levels.items():
        if column.has_nulls():
            raise GpaError(f"The feature {features.columns[k]!r} has missing values. Impute them.")
    return levels


@dataclass(frozen=True)
class Features:
    """Which features make which terms. It holds only plain values, as estimators are pickled."""

    x: list[str]
    linear: list[str]
    #: By the name of the factor that they make, each full set of one-hot columns.
    one_hot: dict[str, list[str]]
    #: By factor, its levels, with the commonest first.
    levels: dict[str, list[str]]

    @classmethod
    def of(cls, table: pl.DataFrame, linear: Any) -> Self:
        lines = _named(linear, table.columns)
        distinct = {column.name: column.n_unique() for column in table}
        varying = [name for name in table.columns if distinct[name] > 1] or table.columns
        one_hot = _one_hot_sets(table[varying])
        merged = {name for names in one_hot.values() for name in names}
        single = [name for name in varying if name not in merged]
        numbers = [name for name in single if table[name].dtype.is_numeric()]
        if len(numbers) > limits.CURVES:  # a curve through two values is a line anyway
            lines += [name for name in numbers if distinct[name] == 2]
        x, lines = ([n for n in single if (n in lines) == is_line] for is_line in (False, True))
        features = cls([*x, *one_hot], lines, one_hot, {})
        levels = {
            column.name: column.alias("level").sort().value_counts(sort=True)["level"].to_list()
            for column in features.terms(table).select(pl.col(pl.String))
        }
        return replace(features, levels=levels)

    def terms(self, table: pl.DataFrame, with_stand_ins: bool = False) -> pl.DataFrame:
        """`with_stand_ins`, the commonest level stands in for an unseen one."""
        columns = dict(table.to_dict())
        for name, members in self.one_hot.items():
            hot = table[members].to_numpy()
            level = pl.Series(name, members).gather(hot.argmax(axis=1))
            columns[name] = level.scatter(np.flatnonzero(~hot.any(axis=1)), None)
        for name, known in self.levels.items() if with_stand_ins else ():
            is_unseen = ~columns[name].is_in(known).fill_null(False)
            columns[name] = columns[name].clone().scatter(is_unseen.arg_true(), known[0])
        return pl.DataFrame([columns[name] for name in (*self.x, *self.linear)])


def _named(linear: Any, names: list[str]) -> list[str]:
    chosen = []
    for feature in [] if linear is None else np.atleast_1d(np.array(linear, dtype=object)):
        is_place = isinstance(feature, int | np.integer) and -len(names) <= feature < len(names)
        if not (is_place or feature in names):
            raise GpaError(
                f"linear names {feature!r}. Choose among the features: {listing(names)}."
            )
        chosen.append(names[feature] if is_place else feature)
    return chosen


def _one_hot_sets(table: pl.DataFrame) -> dict[str, list[str]]:
    """Runs of neighbouring columns of zeros and ones, of which every row has exactly one 1."""
    sets, run = {}, list[pl.Series]()
    total = np.zeros(table.height)
    for column in table:
        if not (column.dtype.is_numeric() and column.is_in([0.0, 1.0]).all()):
            run, total = [], 0 * total
            continue
        run, total = [*run, column], total + column.to_numpy()
        while total.max() > 1:
            total = total - run.pop(0).to_numpy()
        if total.min() == 1 and len(run) > 1:
            sets[f"{run[0].name} to {run[-1].name}"] = [member.name for member in run]
            run, total = [], 0 * total
    return sets
