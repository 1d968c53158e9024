"""The scan for fits that choose their own scale: sums in bins that resolve x wherever it lies."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._moments import bins, lattice
from gpasql._moments.basis import Basis
from gpasql._moments.lattice import Extent
from gpasql._moments.warping import Stretch, covering, stretches
from gpasql._passes import sums, survey
from gpasql._passes.lookup import Lookup
from gpasql._passes.ruler import Ruler
from gpasql._scan.rows import Rows

# With no more rows than this, each value of x can be a bin.
_FEW_ROWS = 2**15
_MOST_SCANS = 6
# Linear bins are quicker than logarithmic ones, so they may be this many times as numerous.
_LINEAR_SLACK = 6

#: What to sum, besides rows and their places: the values that the rest use, further keys, and sums.
Query = Callable[[Lookup, Extent], tuple[sums.Columns, sums.Columns, sums.Columns]]


@dataclass(frozen=True)
class Binned:
    """A table of bins, sorted by curve and x. With no rulers, each value of x is a bin."""

    table: pl.DataFrame
    extent: Extent
    rulers: list[Ruler]


def scan_totals(rows: Rows, options: Options) -> Binned:
    """The bins of each curve that can be fitted, with the sums of y that a mean needs."""
    weighted = "w" in rows.measures

    def query(lookup: Lookup, extent: Extent) -> tuple[sums.Columns, sums.Columns, sums.Columns]:
        totals = {m.name: m.sql for m in (bins.unweighted(m, weighted) for m in bins.TOTALS)}
        return {"y": lookup.less("y", "centre", extent.centre)}, rows.folds(), totals

    binned = scan_bins(
        rows, options, query, lambda extent: 2 * lattice.fine_cells(len(extent.rows))
    )
    table = sums.checked(binned.table, Basis(1, 0, 0, weighted))
    return replace(binned, table=table.with_columns(bins.totals(weighted)))


def bins_for_bandwidth(extent: Extent, options: Options) -> int:
    """How many bins it takes to resolve a given bandwidth; 0 if none is given."""
    h = options.bandwidth
    return 0 if h is None else int(min(16 * (extent.high - extent.low).max() / h[0], 2**14))


def scan_bins(
    rows: Rows,
    options: Options,
    query: Query,
    count: Callable[[Extent], int],
    few_rows: int = _FEW_ROWS,
) -> Binned:
    """Scan with rulers from a guess or else a survey, and again while the bins prove too coarse.

    `count` gives the bins that the bulk of one covariate should get.
    """

    def wanted(extent: Extent) -> int:
        return count(extent) if len(rows.x) == 1 else 250

    guess = survey.guessed(rows) if rows.has_ranges and "w" not in rows.measures else None
    if (
        guess
        and guess.usable > few_rows
        and (guessed := _from_guess(rows, guess, query, wanted(guess)))
    ):
        return guessed
    extent = survey.screened(rows, replace(options, bandwidth=None))
    lattice.check_range(extent)
    if extent.usable <= few_rows:
        return summed(rows, extent, [], query)
    rulers = [
        Ruler.of([(Warp(), width) for width in (high - low) / wanted(extent)], low, high)
        for low, high in zip(extent.least.T, extent.greatest.T, strict=True)
    ]
    for _ in range(_MOST_SCANS):
        binned = summed(rows, extent, rulers, query)
        if (finer := _finer(binned, wanted(extent))) is None:
            break
        rulers = finer
    return binned


def summed(
    rows: Rows,
    extent: Extent,
    rulers: list[Ruler],
    query: Query,
    ends: bool = True,
    is_guess: bool = False,
) -> Binned:
    """One scan. With `ends`, bins learn their least and greatest x; else they take their edges."""
    lookup, w = Lookup(extent.keys, rows.variables.by), "w * " * ("w" in rows.measures)
    scaled, keys, totals = map(dict, query(lookup, extent))
    scaled = {**dict.fromkeys([*rows.x, *rows.others, "y"], ""), **scaled}
    with_unusable = is_guess and bool(rows.binding.where)
    totals |= {"n": "count(*)"} | ({"w": "sum(w)"} if w else {})
    for axis, x in enumerate(rows.x):
        if not rulers:
            keys[f"bin{axis}"] = f"{x} + 0e0"
            continue
        scaled = {f"t{axis}": rulers[axis].sql(x, lookup), **scaled}
        keys[f"bin{axis}"] = rulers[axis].key(f"t{axis}", with_unusable)
        totals[f"sum_t{axis}"] = f"sum({w}t{axis})"
        totals |= {f"{end}_x{axis}": f"{end}({x})" for end in ("min", "max") if ends}
    table = sums.grouped(rows, lookup, scaled, keys, {}, totals, with_unusable=with_unusable)
    if is_guess:
        table, extent = sums.recounted(table, extent, "bin0", with_unusable)
    far = (pl.col(f"bin{axis}").fill_null(ruler.size - 1) for axis, ruler in enumerate(rulers))
    table = table.with_columns(far, w=pl.col("w" if w else "n").cast(pl.Float64))
    curve = table["curve"].to_numpy()
    columns: dict[str, Floats] = {}
    for axis in range(len(rows.x)):
        mean = low = high = table[f"bin{axis}"].to_numpy()
        if rulers:
            ruler = rulers[axis]
            low, high = (ruler.place(mean - ruler.before + side, curve) for side in (0.0, 1.0))
            mean = ruler.place(table[f"sum_t{axis}"].to_numpy() / table["w"].to_numpy(), curve)
            if ends:
                low, high = table[f"min_x{axis}"].to_numpy(), table[f"max_x{axis}"].to_numpy()
                mean = np.clip(mean, low, high)
        columns |= {f"x{axis}": mean, f"low{axis}": low, f"high{axis}": high}
    # Sums in another order round differently, so ties are broken by the keys and not by x.
    return Binned(
        table.with_columns(**columns).sort("curve", *sorted(keys, key=lambda k: k[:3] != "bin")),
        extent,
        rulers,
    )


def _from_guess(rows: Rows, guess: Extent, query: Query, count: int) -> Binned | None:
    """One scan with rulers from the first rows and the footers, if it bears them out."""
    sample, rulers, most_tied = rows.peek(), [], 1.0
    if sample is None or guess.is_extreme:
        return None
    known = [survey.typical(rows, sample, x) for x in rows.x]
    for typical, least, greatest in known:
        places, counts = np.unique(typical, return_counts=True)
        if len(places) < 2:
            return None
        choice = _ruling(
            stretches(places, counts.astype(np.float64), count), least, greatest, count, len(rows.x)
        )
        rulers.append(Ruler.of([choice], np.array([least]), np.array([greatest])))
        most_tied = min(most_tied, counts.max() / counts.sum())
    binned = summed(rows, guess, rulers, query, ends=False, is_guess=True)
    table = binned.table
    if (
        table["bin0"].n_unique() < 2
        or table["n"].to_numpy().max() > (2 * most_tied + 0.05) * binned.extent.usable
    ):
        return None
    for axis, (_, least, greatest) in enumerate(known):
        mean, low, high = (table[f"{name}{axis}"] for name in ("x", "low", "high"))
        slack = 1e-6 * (high - low)
        if ((mean < low.clip(least) - slack) | (mean > high.clip(None, greatest) + slack)).any():
            return None  # the footers are wrong
        table = table.with_columns(column.clip(least, greatest) for column in (mean, low, high))
    binned = replace(binned, table=table)
    return None if _finer(binned, count) else binned


def _ruling(
    parts: list[Stretch], least: float, greatest: float, count: int, dims: int
) -> tuple[Warp, float]:
    most = count * _LINEAR_SLACK if dims == 1 else count
    warp, width = covering(parts, least, greatest, most)
    return warp, max(width, float(np.ptp(warp(np.array([least, greatest])))) / (8 * most))


def _finer(binned: Binned, count: int) -> list[Ruler] | None:
    """Better rulers, if more than a few rows lie in bins that are four times too wide."""
    extent, dims, rulers, is_coarse = binned.extent, len(binned.rulers), [], False
    for axis in range(dims):
        choices, ends = [], (extent.least[:, axis], extent.greatest[:, axis])
        x, low, high = (pl.col(f"{name}{axis}") for name in ("x", "low", "high"))
        merged = binned.table.group_by("curve", f"bin{axis}").agg(
            x.mean(), low.min(), high.max(), pl.col("n").sum()
        )
        for own, least, greatest in zip(
            merged.sort("curve", x).partition_by("curve"), *ends, strict=True
        ):
            places, first, last, rows = (column.to_numpy() * 1.0 for column in own[:, 2:])
            counts = rows
            if rows.max() > rows.sum() / 8 and "min_x0" in binned.table:  # it hides its shape
                places, which = np.unique([first, places, last], return_inverse=True)
                counts = np.bincount(which.ravel(), np.tile(rows / 3, 3)) * 1.0
            least, greatest = min(least, first[0]), max(greatest, last[-1])
            warp, width = _ruling(stretches(places, counts, count), least, greatest, count, dims)
            is_coarse |= bool(rows @ (warp(last) - warp(first) > 4.01 * width) > 0.001 * rows.sum())
            choices.append((warp, width))
        rulers.append(Ruler.of(choices, *ends))
    return rulers if is_coarse else None
