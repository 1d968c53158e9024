"""The passes for controls: their sums and cross-products by bin and level, and y net of them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from gpasql._core import limits, sqltext
from gpasql._core.arrays import Floats, Ints
from gpasql._core.options import Options
from gpasql._moments.basis import Moment
from gpasql._moments.lattice import FEWEST_CELLS, Extent
from gpasql._moments.products import Products
from gpasql._passes.bins import Binned, Job, entry_of, for_bandwidth, key_of, scan_bins
from gpasql._passes.clusters import fold_count
from gpasql._passes.levels import listed_levels
from gpasql._passes.lookup import Lookup
from gpasql._passes.request import Columns, Request, summed
from gpasql._scan.rows import Rows

# Bins of x for one curve, and for many curves together.
_BINS, _SHARED_BINS = 2048, 2**18


@dataclass(frozen=True)
class Controls:
    """A fit's *columns* are y, then the numeric controls, then an indicator for every level."""

    rows: Rows
    options: Options

    @cached_property
    def binned(self) -> Binned:
        """Bins of x, with the sums of the numeric columns and of their products."""

        def counts(extent: Extent) -> list[Floats]:
            shared = 2.0 ** np.floor(np.log2(_SHARED_BINS / len(extent.rows)))
            usual = np.full(len(extent.rows), np.clip(shared, FEWEST_CELLS, _BINS))
            along_x = for_bandwidth(extent, self.options, usual)
            held = np.minimum(extent.rows, along_x).sum() * len(self._sums("", 2))
            limits.check(held, limits.MOMENTS, "sums of products", "Use fewer groups or controls.")
            return [along_x]

        def request(lookup: Lookup, extent: Extent) -> Request:
            totals = self._sums("w" * self.rows.is_weighted, 2)
            return Request(totals, values=self._centred(lookup, extent))

        return scan_bins(self.rows, self.options, Job(["x"], counts, request, small_table=0))

    @cached_property
    def levels(self) -> list[pl.Series]:
        """The sorted values of each fixed effect."""
        remedy = "Merge rare levels, or leave the control out. A number would be a straight line."
        levels = listed_levels(self.rows, limits.LEVELS, remedy)
        count = sum(map(len, levels))
        limits.check(
            count * len(self.binned.extent.rows),
            limits.GRID_POINTS,
            "coefficients",
            "Use fewer groups or levels.",
        )
        return levels

    def products(
        self, fitted: Sequence[Floats] | None = None, effects: Floats | None = None
    ) -> Iterator[Products]:
        """Each curve's sums under the weights w or, given a fit, under (w e)², for residuals e."""
        scaled, factors, numeric = self._residual(fitted, effects), self.rows.factors, self._numeric
        weight = "ee" if scaled else "w" * self.rows.is_weighted
        by_bin = (
            self._by_sets([["bin0"]], scaled, self._sums(weight, 2))
            if scaled
            else self.binned.table
        ).sort("bin0")
        by_level = self._by_sets([[name] for name in factors], scaled, self._sums(weight, 1))
        sets = [list(pair) for pair in itertools.combinations(["bin0", *factors], 2)]
        pairs = self._by_sets(sets, scaled, self._sums(weight, 0))
        each = map(self._by_curve, (by_bin, by_level, pairs))
        for bins, own, levels, both in zip(self.bins, *each, strict=True):
            sums, cross = np.zeros((len(bins), self._width)), np.zeros((self._width, self._width))
            sums[:, : len(numeric)] = own.select(f"sum_{name}" for name in numeric).to_numpy()
            for (j, a), (k, b) in itertools.combinations_with_replacement(enumerate(numeric), 2):
                cross[j, k] = own[f"sum_{a}{b}"].sum()
            for factor in factors:
                found = levels.drop_nulls(factor)
                column = self._column(found[factor])
                cross[: len(numeric), column] = (
                    found.select(f"sum_{name}" for name in numeric).to_numpy().T
                )
                cross[column, column] = found["sum_"]
            for first, second in sets:
                found = both.drop_nulls([first, second])
                index = (
                    np.searchsorted(bins, found[first])
                    if first == "bin0"
                    else self._column(found[first])
                )
                target = sums if first == "bin0" else cross
                target[index, self._column(found[second])] = found["sum_"]
            yield Products(own["sum_"].to_numpy() * 1.0, sums, np.triu(cross) + np.triu(cross, 1).T)

    def scores(
        self, fitted: Sequence[Floats], effects: Floats
    ) -> Iterator[tuple[pl.Series, Ints, Floats]]:
        """For each curve, sums of w e by fold: the fold, a place and a sum for each.

        The places number the columns, and then the bins.
        """
        scaled, numeric = self._residual(fitted, effects), self._numeric
        scaled |= self.rows.folds(fold_count(self.binned.extent))
        by_fold = self._by_sets([["fold"]], scaled, self._sums("e", 1))
        others = ["bin0", *self.rows.factors]
        crossed = self._by_sets([["fold", name] for name in others], scaled, self._sums("e", 0))
        for bins, own, mine in zip(
            self.bins, *map(self._by_curve, (by_fold, crossed)), strict=True
        ):
            parts = [
                own.select("fold", place=pl.lit(j, pl.Int64), total=f"sum_{name}")
                for j, name in enumerate(numeric)
            ]
            for name in others:
                found = mine.drop_nulls(name)
                place = (
                    self._width + np.searchsorted(bins, found[name])
                    if name == "bin0"
                    else self._column(found[name])
                )
                parts.append(found.select("fold", place=place, total="sum_"))
            table = pl.concat(parts)
            yield table["fold"], table["place"].to_numpy(), table["total"].to_numpy()

    def adjusted(self, effects: Floats, offsets: Floats) -> Rows:
        """The rows with y less `effects` (curve, column) times the columns, plus `offsets`."""
        lookup = self._lookup()
        y = f"y - ({self._explained(lookup, effects)}) + {lookup.number('offset', offsets)}"
        return self.rows.with_response(y, lookup.join())

    @cached_property
    def bins(self) -> list[Ints]:
        return [own["bin0"].to_numpy() for own in self.binned.table.partition_by("curve")]

    @cached_property
    def _numeric(self) -> list[str]:
        return ["y", *self.rows.numeric]

    @cached_property
    def _centres(self) -> dict[str, Floats]:
        """A typical value of each numeric control. Subtracting it keeps its products precise."""
        sample = self.rows.first_rows()
        return {
            name: np.array([sample[name].median() or 0.0], dtype=np.float64)
            for name in self.rows.numeric
        }

    @property
    def _width(self) -> int:
        return len(self._numeric) + sum(map(len, self.levels))

    def _by_curve(self, table: pl.DataFrame) -> list[pl.DataFrame]:
        found = table.partition_by("curve", as_dict=True)
        return [found.get((curve,), table[:0]) for curve in range(len(self.bins))]

    def _lookup(self) -> Lookup:
        return Lookup(self.binned.extent.keys, self.rows.variables.by)

    def _centred(self, lookup: Lookup, extent: Extent) -> dict[str, str]:
        centres = {"y": extent.centre, **self._centres}
        return {f"{name}_": lookup.less(name, "centre", centre) for name, centre in centres.items()}

    def _sums(self, weight: str, most: int) -> dict[str, str]:
        """Σ weight, and the same times up to `most` numeric columns."""
        chosen = (
            c
            for count in range(most + 1)
            for c in itertools.combinations_with_replacement(self._numeric, count)
        )
        return {
            f"sum_{''.join(names)}": Moment(0, (*weight, *(f"{name}_" for name in names))).sql
            for names in chosen
        }

    def _column(self, values: pl.Series) -> Ints:
        number = self.rows.factors.index(values.name)
        first = len(self._numeric) + sum(map(len, self.levels[:number]))
        return first + self.levels[number].search_sorted(values).to_numpy().astype(np.int64)

    def _explained(self, lookup: Lookup, effects: Floats) -> str:
        """The sum of each effect times its column."""
        terms = []
        for j, name in enumerate(self.rows.numeric, 1):
            effect = lookup.number(f"effect_{name}", effects[:, j])
            terms.append(f"{effect} * {lookup.less(name, '', self._centres[name])}")
        for name, levels in zip(self.rows.factors, self.levels, strict=True):
            entry = f"{sqltext.level_number(name, levels)}::BIGINT + 1"
            entry += f" + curve * {len(levels)}" * bool(lookup.groups)
            terms.append(sqltext.entry(effects[:, self._column(levels)], entry))
        return " + ".join(terms)

    def _residual(self, fitted: Sequence[Floats] | None, effects: Floats | None) -> dict[str, str]:
        """`e` is w times what the controls and the curve leave of y."""
        if fitted is None or effects is None:
            return {}
        binning, lookup = self.binned.binnings[0], self._shared
        table = np.zeros((len(fitted), binning.numbers))
        for own, bins, values in zip(table, self.bins, fitted, strict=True):
            own[bins] = values
        curve = sqltext.entry(table, entry_of(binning, "bin0", lookup), is_reused=False)
        left = f"y_ - ({self._explained(lookup, effects)}) - {curve}"
        return {"e": f"w * ({left})" if self.rows.is_weighted else left}

    @cached_property
    def _shared(self) -> Lookup:
        return self._lookup()

    def _by_sets(self, sets: list[list[str]], scaled: Columns, sums: Columns) -> pl.DataFrame:
        """Sums by curve and each set of keys, with nulls for the keys that are not in a set."""
        if not sets:
            return pl.DataFrame(schema={"curve": pl.Int64})
        lookup, binning = self._shared, self.binned.binnings[0]
        values = {
            "t0": lookup.measured(binning.axis, "x"),
            "bin0": key_of(binning, "x", "t0"),
            **self._centred(lookup, self.binned.extent),
            **scaled,
        }
        keys = {name: name for names in sets for name in names}
        return summed(self.rows, Request(sums, keys, values, lookup, sets, step="Summing controls"))
