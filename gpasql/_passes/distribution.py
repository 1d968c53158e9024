"""The scan for quantiles: counts of rows by bin of x and bin of y.

y's bins are even in sign(z) ln(1 + |z|), for z = (y - location) / scale. They keep their ends,
so tied values stay tied. If they prove too coarse, each bin of x gets its own location and scale.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core import limits, sqltext
from gpasql._core.arrays import Floats
from gpasql._core.options import Options
from gpasql._moments.distribution import Distribution
from gpasql._moments.lattice import Extent
from gpasql._passes.bins import Binned, bins_for_bandwidth, scan_bins, summed
from gpasql._passes.lookup import Lookup
from gpasql._passes.ruler import Ruler
from gpasql._passes.sums import Columns
from gpasql._scan.rows import Rows

# With no more rows than this, each pair of x and y is a bin.
_FEW_ROWS = 2**16
# Bins of y to each unit of the logarithm. The central one then holds 0.8% of a normal sample.
_BINS = 32
# A bin that is not one value may hold this share of its bin of x.
_MOST_SHARE = 0.06
_MOST_RESCANS, _MOST_TIES = 3, 8
_LEVELS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_SKEWED = 3


def scan_distribution(rows: Rows, options: Options) -> Binned:
    """Bins with `n`, `w` and `ww`, whose y lies between `least` and `greatest` at their mean x."""
    sample = rows.first_rows()["y"].sort()
    values = sample.to_numpy() if len(sample) else np.zeros(1)
    location, scale = _centred(values[(_LEVELS * len(values)).astype(np.int64), None], values)[:, 0]
    counts = sample.value_counts(name="n").filter(pl.col("n") > max(len(sample) / 100, 1))
    ties = counts.top_k(_MOST_TIES, by=["n", "y"])["y"].to_list()

    def count(extent: Extent) -> int:
        needed = bins_for_bandwidth(extent, options)
        bins = max(needed, min(512, max(32, 2**15 // len(extent.rows))))
        held = np.minimum(extent.rows, 5 * _BINS * bins).sum()
        limits.check(6 * held, limits.MOMENTS, "moments", "Use a larger bandwidth or fewer groups.")
        return bins

    def query(lookup: Lookup, extent: Extent) -> tuple[Columns, Columns, Columns]:
        if extent.usable <= _FEW_ROWS:
            return {"r": "y"}, {"place": "r"}, _sums(rows)
        return (
            {"r": "y", "z": f"(y - {sqltext.double(location)}) * {sqltext.double(1 / scale)}"},
            _keys(ties),
            _sums(rows),
        )

    binned = scan_bins(rows, options, query, count, _FEW_ROWS)
    table, is_tilted = _tidied(binned.table), False
    for _ in range(_MOST_RESCANS if binned.rulers else 0):
        spread, share = (
            pl.col("greatest") > pl.col("least"),
            pl.col("n") / pl.col("n").sum().over("curve", "bin0"),
        )
        crowded = table.filter(spread & (pl.col("n") > 16) & (share > _MOST_SHARE))
        lines = _lines(table, binned.rulers[0], len(binned.extent.rows))
        # A local constant needs y as it is, and a local line needs its spread about the trend.
        needs_tilt = options.degree > 0 and np.mean(np.abs(lines[1]) > lines[3] / 4) > 0.01
        if crowded["n"].sum() < 0.002 * binned.extent.usable and (is_tilted or not needs_tilt):
            break
        # A floor or a cap that many rows share crowds a bin, and is one of its ends.
        ends = (
            crowded.unpivot(["least", "greatest"], index="n")
            .group_by("value")
            .agg(pl.len(), pl.col("n").sum())
        )
        ties = sorted(
            {*ties, *ends.filter(pl.col("len") > 3).top_k(_MOST_TIES, by=["n", "value"])["value"]}
        )
        is_tilted |= bool(needs_tilt)
        lines[1] *= is_tilted
        table = _following(rows, binned, lines, ties, is_tilted)
    return replace(binned, table=table)


def _centred(quantiles: Floats, values: Floats) -> Floats:
    """A location and a scale from quantiles (level, bin): the median, or a skew's short end."""
    bottom, low, first, median, third, high, top = quantiles
    left, right = median - first, third - median
    skewed = [right > _SKEWED * left, left > _SKEWED * right]
    scale = np.select(skewed, [low - bottom, top - high], (left + right) / 2)
    # Where many rows are tied, the spread of the distinct values serves.
    distinct = np.unique(values)
    usual = np.median(np.abs(distinct - np.median(distinct))) if len(distinct) > 1 else 1.0
    scale = np.where(scale > 1e-300, scale, max(usual / 8, 1e-300))
    return np.array([np.select(skewed, [bottom, top], median), scale])


def _keys(ties: list[float]) -> Columns:
    keys = {"place": f"(sign(z) * (ln(least(abs(z), 1e300) + 1e0) * {_BINS} + 0.5001e0))::SMALLINT"}
    if ties:
        keys["tie"] = f"CASE WHEN y IN ({', '.join(map(sqltext.double, ties))}) THEN y END"
    return keys


def _sums(rows: Rows) -> Columns:
    return {"min_r": "min(r)", "max_r": "max(r)"} | (
        {"ww": "sum(w * w)"} if "w" in rows.measures else {}
    )


def _tidied(table: pl.DataFrame, trend: Floats | float = 0.0) -> pl.DataFrame:
    ends = {name: table[end] + trend for name, end in (("least", "min_r"), ("greatest", "max_r"))}
    if "tie" in table:
        ends = {name: table["tie"].fill_null(end) for name, end in ends.items()}
    return table.with_columns(**ends, ww=pl.col("ww" if "ww" in table else "w"))


def _lines(table: pl.DataFrame, ruler: Ruler, curves: int) -> Floats:
    """By curve and bin of x, flattened: y's location, rise across the bin, scale and IQR."""
    entry = (table["curve"] * ruler.size + table["bin0"]).to_numpy()
    occupied, block = np.unique(entry, return_inverse=True)
    quantiles = Distribution.of(table).in_blocks(block, _LEVELS)
    median = quantiles[len(_LEVELS) // 2]
    # A slope is known only between neighbours with many rows.
    full = np.bincount(block, table["n"].to_numpy()) >= 32
    joined = (np.diff(occupied) == 1) & full[1:] & full[:-1]
    steps = np.diff(median) * joined
    before, after = np.append(steps[:1], steps), np.append(steps, steps[-1:])
    # A lone step is a jump, and no slope.
    rise = (before + after) / 2 * (before * after > 0) if len(steps) else 0 * median
    lines = np.zeros((4, curves * ruler.size))
    lines[2] = 1
    location, scale = _centred(quantiles, table["least"].to_numpy())
    lines[:, occupied] = location, rise, scale, quantiles[4] - quantiles[2]
    return lines


def _following(
    rows: Rows, binned: Binned, lines: Floats, ties: list[float], is_tilted: bool
) -> pl.DataFrame:
    """Scan again, with y measured from a line in each bin of x."""
    ruler = binned.rulers[0]

    def query(lookup: Lookup, extent: Extent) -> tuple[Columns, Columns, Columns]:
        location, rise, scale = (sqltext.entry(values, "entry") for values in lines[:3])
        r = f"y - {rise} * (t0 - floor(t0) - 0.5e0)" if is_tilted else "y"
        scaled = {"entry": ruler.entry("t0", lookup), "r": r, "z": f"(r - {location}) / {scale}"}
        return scaled, _keys(ties), _sums(rows)

    table = summed(rows, binned.extent, binned.rulers, query).table
    u = (table["sum_t0"] / table["w"] - (table["bin0"] - ruler.before)).to_numpy()
    return _tidied(
        table, lines[1, (table["curve"] * ruler.size + table["bin0"]).to_numpy()] * (u - 0.5)
    )
