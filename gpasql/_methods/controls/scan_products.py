"""The scans for controls: their sums and cross-products by bin and level, and y net of them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import limits, runs, write_sql
from gpasql._core.arrays import Floats, Ints
from gpasql._core.options import Options, Round
from gpasql._core.write_sql import Code
from gpasql._engine.rows import Rows
from gpasql._methods.clustered.scan_folds import fold_count
from gpasql._methods.controls.products import Products
from gpasql._scan.bin_query import entry_of, key_of
from gpasql._scan.factor_levels import check_references, listed_levels, with_reference_first
from gpasql._scan.lookup import EntryLookup, Lookup
from gpasql._scan.request import ByEntry, Columns, Request, summed
from gpasql._scan.scan_bins import BinSums, Job, for_bandwidth, scan_bins
from gpasql._scan.survey import LARGE_TABLE
from gpasql._sums import budget
from gpasql._sums.bin_table import Bins, bins_along
from gpasql._sums.extent import Extent

# The most that one GROUP BY of the bins and all fixed effects at once may hold.
_MOST_JOINT_SUMS = 2**20

#: Tables of sums by curve and some keys: `bin0`, `fold`, or a fixed effect's `level_z1`, ...
Margins = dict[tuple[str, ...], pl.DataFrame]


class FitByBin(NamedTuple):
    """By curve and column, β. By bin, the curve at the rows' mean x, and its slope there."""

    effects: Floats
    curve: Floats
    slopes: Floats


class _Residual(NamedTuple):
    """What a scan needs in order to sum residuals."""

    values: Columns
    by_entry: ByEntry


@dataclass(frozen=True)
class Controls:
    """A fit's *columns* are y, then the numeric controls, then an indicator for every level."""

    rows: Rows
    options: Options

    @cached_property
    def levels(self) -> list[pl.Series]:
        """The values of each fixed effect: any reference, and then the rest in order."""
        remedy = "Merge rare levels, or leave the control out. A number would be a straight line."
        references = self.options.reference
        check_references(self.rows, references)
        return [
            with_reference_first(levels, self.rows.regressors[levels.name], references)
            for levels in listed_levels(self.rows, limits.LEVELS, remedy)
        ]

    @property
    def extent(self) -> Extent:
        return self._scanned.extent

    @cached_property
    def bins(self) -> Bins:
        """The bins of x of all curves, in order of place."""
        return bins_along(self._scanned.table)[0]

    @property
    def unevenness(self) -> Floats:
        """By curve, the mean of w² over the square of the mean of w."""
        table = self._scanned.table
        if not self.rows.is_weighted:
            return np.ones(len(self.extent.rows))
        rows, weight, squared = (
            runs.total(table["curve"].to_numpy(), table[name].to_numpy())
            for name in ("n", "w", "ww")
        )
        return rows * squared / weight**2

    @property
    def weight_by_bin(self) -> list[Floats]:
        """For each curve's bins, Σ w² / Σ w, in units of the curve's mean weight."""
        table, bins = self._scanned.table, self.bins
        relative = np.ones(len(bins.x))
        if self.rows.is_weighted:
            weight, squared = (
                runs.total(self._bin(table), table[n].to_numpy()) for n in ("w", "ww")
            )
            mean = runs.total(bins.curve, weight) / runs.total(bins.curve, bins.rows)
            relative = squared / weight / mean[bins.curve]
        return np.split(relative, runs.starts(bins.curve)[1:])

    def products(self) -> list[Products]:
        """Each curve's sums under the weights w."""
        return self._products(self._w, self._numeric, None, self._scanned.table)

    def residual_products(self, fit: FitByBin, power: int) -> list[Products]:
        """The same under w e or (w e)², for the residuals e of a fit. y's own are left at zero."""
        residual, numeric, weight = self._residual(fit), self.rows.numeric, "e" * power
        keys = ["bin0", *self._joint_keys(self.extent)]
        table = self._margins([keys], residual, self._sums(weight, numeric, 2))[tuple(keys)]
        return self._products(weight, numeric, residual, table)

    def scores(self, fit: FitByBin) -> Iterator[tuple[pl.Series, Ints, Floats]]:
        """For each curve, sums of w e by fold: the fold, a place and a sum for each.

        The places number the columns, and then the curve's bins.
        """
        residual = self._residual(fit)
        (by_fold,) = self._margins([["fold"]], residual, self._sums("e", self._numeric, 1)).values()
        parts = [
            by_fold.select("curve", "fold", place=pl.lit(j, pl.Int64), total=f"sum_{name}")
            for j, name in enumerate(self._numeric)
        ]
        sets = [["fold", key] for key in ("bin0", *self._level_keys)]
        for (_, key), table in self._margins(sets, residual, self._sums("e", [], 0)).items():
            if key == "bin0":
                first = runs.starts(self.bins.curve)[table["curve"].to_numpy()]
                place = self._width + self._bin(table) - first
            else:
                place = self._column(table, key)
            parts.append(table.select("curve", "fold", place=place, total="sum_"))
        for of_curve in pl.concat(parts).sort("curve", maintain_order=True).partition_by("curve"):
            yield of_curve["fold"], of_curve["place"].to_numpy(), of_curve["total"].to_numpy()

    def adjusted(self, effects: Floats, offsets: Floats) -> Rows:
        """The rows with y less `effects` (curve, column) times the columns, plus `offsets`."""
        lookup = self._new_lookup()
        y = f"y - ({self._explained(lookup, effects)}) + {lookup.number('offset', offsets)}"
        return self.rows.with_response(y, lookup.join())

    # The scans.

    @cached_property
    def _scanned(self) -> BinSums:
        """Sums of the numbers and their products by bin of x, and by level if those are few."""

        def request(lookup: Lookup, extent: Extent) -> Request:
            keys = {name: self._level_keys[name] for name in self._joint_keys(extent)}
            sums = self._sums(self._w, self._numeric, 2)
            if self.rows.is_weighted:
                sums["ww"] = self.rows.total("w * w")
            return Request(sums, keys, self._centred(lookup, extent))

        job = Job(["x"], lambda extent: [self._bin_counts(extent)], request, small_table=0)
        return scan_bins(self.rows, self.options, job)

    def _bin_counts(self, extent: Extent) -> Floats:
        curves, levels = len(extent.rows), sum(map(len, self.levels))
        usual = budget.CONTROLS.each(curves, self.options.round)
        if self.options.round > Round.USUAL:
            usual = min(usual, budget.FINE_BINS_BY_LEVEL.each(curves * (levels + 1)))
        elif levels and extent.usable > LARGE_TABLE:
            usual = min(usual, budget.BINS_BY_LEVEL.each(levels))
        counts = for_bandwidth(extent, self.options, np.full(curves, float(usual)))
        held = np.minimum(extent.rows, counts).sum() * len(self._sums("", self._numeric, 2))
        limits.check(held, limits.MOMENTS, "sums of products", "Use fewer groups or controls.")
        limits.check(
            levels * curves, limits.GRID_POINTS, "coefficients", "Use fewer groups or levels."
        )
        return counts

    def _joint_keys(self, extent: Extent) -> list[str]:
        """All the fixed effects, if one scan can sum by their every combination. Otherwise none."""
        cells = self._bin_counts(extent).sum() * math.prod(
            float(len(names)) for names in self.levels
        )
        sums = cells * len(self._sums("", self._numeric, 2))
        return list(self._level_keys) if 0 < sums <= _MOST_JOINT_SUMS else []

    def _margins(self, sets: list[list[str]], residual: _Residual | None, sums: Columns) -> Margins:
        """One scan, which sums by each of some sets of keys."""
        if not sets:
            return {}
        lookup, bin_plan = self._lookup, self._scanned.bin_plans[0]
        codes = {"bin0": key_of(bin_plan, "x", "t0"), **self._level_keys}
        values = {
            "t0": lookup.measured(bin_plan.axis, "x"),
            **codes,
            **self._centred(lookup, self.extent),
            **self.rows.folds(fold_count(self.extent)),
            **(residual.values if residual else {}),
        }
        by_entry = residual.by_entry if residual else None
        keys = {name: Code.named(name, values[name]) for names in sets for name in names}
        several = sets if sets[1:] else ()
        table = summed(
            self.rows,
            Request(
                sums, keys, values, lookup, several, by_entry=by_entry, step="Summing controls"
            ),
        )
        return {tuple(names): table.drop_nulls(names) for names in sets}

    def _products(
        self, weight: str, numeric: list[str], residual: _Residual | None, by_bin: pl.DataFrame
    ) -> list[Products]:
        """From the sums by bin. If those are not also by level, two more scans supply that."""
        singles = [[key] for key in self._level_keys]
        pairs = [list(pair) for pair in itertools.combinations(["bin0", *self._level_keys], 2)]
        if self._joint_keys(self.extent):
            margins = {tuple(names): by_bin for names in singles + pairs}
        else:
            margins = self._margins(singles, residual, self._sums(weight, numeric, 1))
            margins |= self._margins(pairs, residual, self._sums(weight, [], 0))

        bins, columns = len(self.bins.x), [(self._numeric.index(name), name) for name in numeric]
        sums = np.zeros((bins, self._width))
        cross = np.zeros((len(self.extent.rows), self._width, self._width))

        def add(target: Floats, index: tuple[Ints | int, ...], totals: pl.Series) -> None:
            place = np.ravel_multi_index(index, target.shape)
            np.add.at(target.reshape(-1), place, totals.to_numpy().astype(np.float64))

        curve, bin_of = by_bin["curve"].to_numpy(), self._bin(by_bin)
        for j, name in columns:
            add(sums, (bin_of, j), by_bin[f"sum_{name}"])
        for (j, a), (k, b) in itertools.combinations_with_replacement(columns, 2):
            add(cross, (curve, j, k), by_bin[f"sum_{a}{b}"])
        for keys, table in margins.items():
            curve, level = table["curve"].to_numpy(), self._column(table, keys[-1])
            if keys[0] == "bin0":
                add(sums, (bin_of if table is by_bin else self._bin(table), level), table["sum_"])
            else:  # two fixed effects, or one with itself
                add(cross, (curve, self._column(table, keys[0]), level), table["sum_"])
            for j, name in columns if len(keys) == 1 else ():
                add(cross, (curve, j, level), table[f"sum_{name}"])

        ends = runs.starts(self.bins.curve)[1:]
        weights = runs.total(bin_of, by_bin["sum_"].to_numpy(), bins)
        for upper in cross:
            upper += np.triu(upper, 1).T
        return list(map(Products, np.split(weights, ends), np.split(sums, ends), cross))

    # Where a table's rows belong.

    def _bin(self, table: pl.DataFrame) -> Ints:
        """Each row's place among `bins`."""
        known = self._entries(self.bins.curve, self.bins.number)
        wanted = self._entries(table["curve"].to_numpy(), table["bin0"].to_numpy())
        order = np.argsort(known)
        return order[np.searchsorted(known[order], wanted)]

    def _entries(self, curve: Ints, number: Floats | Ints) -> Ints:
        """A curve and a bin as one number, as `entry_of` gives it in SQL."""
        return np.asarray(curve * self._scanned.bin_plans[0].numbers + number + 1, dtype=np.int64)

    def _column(self, table: pl.DataFrame, key: str) -> Ints:
        return np.asarray(self._columns[key].start + table[key].to_numpy())

    @cached_property
    def _columns(self) -> dict[str, slice]:
        """Those of each fixed effect."""
        ends = np.cumsum([len(self._numeric), *map(len, self.levels)]).tolist()
        return dict(zip(self._level_keys, map(slice, ends, ends[1:]), strict=True))

    @property
    def _width(self) -> int:
        return len(self._numeric) + sum(map(len, self.levels))

    # The SQL.

    @property
    def _w(self) -> str:
        return "w" if self.rows.is_weighted else ""

    @cached_property
    def _numeric(self) -> list[str]:
        return ["y", *self.rows.numeric]

    @cached_property
    def _level_keys(self) -> dict[str, str]:
        return {
            f"level_{names.name}": Code(write_sql.level_number(names.name, names), len(names))
            for names in self.levels
        }

    @cached_property
    def _centres(self) -> dict[str, Floats]:
        """A typical value of each numeric control. Subtracting it keeps its products precise."""
        sample = self.rows.first_rows()
        return {
            name: np.array([sample[name].median() or 0.0], dtype=np.float64)
            for name in self.rows.numeric
        }

    @cached_property
    def _lookup(self) -> Lookup:
        return self._new_lookup()

    def _new_lookup(self) -> Lookup:
        return Lookup(self.extent.keys, self.rows.variables.by)

    def _centred(self, lookup: Lookup, extent: Extent) -> dict[str, str]:
        centres = {"y": extent.centre, **self._centres}
        return {f"{name}_": lookup.less(name, "centre", centre) for name, centre in centres.items()}

    def _sums(self, weight: str, numeric: list[str], most: int) -> dict[str, str]:
        """Σ weight, and the same times up to `most` of some numeric columns."""
        factors = list(weight)
        if weight == "ee":  # e is w times a residual
            factors = [*self._w * 2, self.rows.squared("residual")]
        chosen = (
            names
            for count in range(most + 1)
            for names in itertools.combinations_with_replacement(numeric, count)
        )
        return {
            f"sum_{''.join(names)}": self.rows.moment(
                [*factors, *(f"{name}_" for name in names)], "y_"
            )
            for names in chosen
        }

    def _explained(self, lookup: Lookup, effects: Floats) -> str:
        """The sum of each effect times its column."""
        terms = []
        for j, name in enumerate(self.rows.numeric, 1):
            effect = lookup.number(f"effect_{name}", effects[:, j])
            terms.append(f"{effect} * {lookup.less(name, '', self._centres[name])}")
        for key, number in self._level_keys.items():
            of_levels = effects[:, self._columns[key]]
            terms.append(write_sql.entry(of_levels, lookup.entry(number, of_levels.shape[1])))
        return " + ".join(terms)

    def _residual(self, fit: FitByBin) -> _Residual:
        """`e` is w times what the controls and the curve leave of y."""
        bin_plan, lookup = self._scanned.bin_plans[0], self._lookup
        by_entry = EntryLookup(self._entries(self.bins.curve, self.bins.number))
        values = {
            "entry": entry_of(bin_plan, "bin0", lookup),
            "net": f"y_ - ({self._explained(lookup, fit.effects)})",
        }
        curve = by_entry.number("fitted", fit.curve)
        if fit.slopes.any():
            values["place"] = "x"
            from_middle = f"place - {by_entry.number('middle', self.bins.x)}"
            curve += f" + {by_entry.number('slope', fit.slopes)} * ({from_middle})"
        residual = f"(net - ({curve}))"
        further = {"residual": residual, "e": self.rows.weighted(residual)}
        return _Residual(values, ByEntry(by_entry, further))
