"""`cluster=`: a second scan sums by cluster, and the curves get their errors from that."""

import numpy as np

from gpasql._core import runs
from gpasql._core.errors import GpaError, warn
from gpasql._core.options import Options
from gpasql._core.progress import counted
from gpasql._engine.rows import Rows
from gpasql._methods.clustered.cluster_errors import clustered, clustered_quantile, ranks
from gpasql._methods.clustered.scan_folds import FoldSums, keeps_clusters_apart
from gpasql._smooth.draft import Draft
from gpasql._smooth.equivalent_kernel import sparse_nodes
from gpasql._sums.extent import Extent

_FEW_CLUSTERS = 20
# For comparisons, a model keeps at most this many numbers. The most folds leave 4% of noise in a
# standard error, and with under the fewest it would not be worth having.
_MOST_KEPT, _MOST_FOLDS, _FEWEST_FOLDS = 2**23, 256, 32


class Singletons(Exception):
    """Every cluster proves to hold one row, so the rows are independent."""


def with_clustered_errors(
    rows: Rows, extent: Extent, drafts: list[Draft], options: Options
) -> list[Draft]:
    each = len(options.quantiles) or 1
    by_group = [drafts[first : first + each] for first in range(0, len(drafts), each)]
    curves = [[draft.curve for draft in of_group] for of_group in by_group]
    sums = FoldSums(rows, extent, curves, options)
    every = sums.of_rows_below() if options.quantiles else sums.of_y()
    # One numbering of the folds serves all groups, so that those they share can be matched.
    number = ranks(every["fold"])
    folds = int(number.max()) + 1
    if keeps_clusters_apart(extent) and folds == every["n"].sum():
        raise Singletons
    every, curve = every.with_columns(fold=number), every["curve"].to_numpy()
    tables = [every[a : b + 1] for a, b in zip(runs.starts(curve), runs.lasts(curve), strict=True)]
    kept = _folds_to_keep(drafts, folds) if by_group[1:] else 0
    drafts = [
        clustered_quantile(draft, table, which, options, kept)
        if options.quantiles
        else clustered(draft, table, options, kept)
        for of_group, table in counted(
            "Summing clusters", zip(by_group, tables, strict=True), len(tables)
        )
        for which, draft in enumerate(of_group)
    ]
    counts = [(draft.curve.all_clusters, draft.curve.clusters) for draft in drafts]
    judge_counts(counts, rows.variables.cluster.label if rows.variables.cluster else "")
    return drafts


def _folds_to_keep(drafts: list[Draft], clusters: int) -> int:
    places = sum(len(sparse_nodes(draft.curve)) for draft in drafts) + 1
    folds = min(2 ** int(np.log2(max(_MOST_KEPT / places, 1))), _MOST_FOLDS)
    return min(folds, clusters) if folds >= min(_FEWEST_FOLDS, clusters) else 0


def judge_counts(counts: list[tuple[int, int]], label: str) -> None:
    """Each curve has a count of its clusters, and the number that they amount to in effect."""
    if max(counts)[0] < 2:
        raise GpaError(
            f"Each curve has only one value of {label}. Choose a cluster that varies within it."
        )
    every, effective = min(counts, key=lambda pair: pair[1])
    if effective >= _FEW_CLUSTERS:
        return
    count = f"only {every:,} clusters by {label}"
    if every >= _FEW_CLUSTERS:
        count = (
            f"{every:,} clusters by {label}, but a typical estimate rests on only {effective} in "
            "effect"
        )
    warn(
        f"A curve has {count}. With under {_FEW_CLUSTERS}, its standard errors are rough and its "
        "bands may be too narrow."
    )
