"""Fits curves again on finer cells, round after round, while the rows call for that.

Many groups start on coarse cells, and any other fit on the usual ones. A curve goes on to the usual
cells at any sign that it is held back. It goes further only if it fails the check of lack of fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Ints
from gpasql._core.curve import take_curves
from gpasql._core.options import Options, Round
from gpasql._methods.auto.auto_steps import fit_bins
from gpasql._smooth.draft import Draft
from gpasql._smooth.estimates import Estimates
from gpasql._smooth.lack_of_fit import Verdict
from gpasql._sums import budget
from gpasql._sums.cell_table import renumbered, total_by_curve
from gpasql._sums.extent import Extent


def for_groups(options: Options, dims: int) -> Options:
    """Only "auto" and a mean's cross-validation can tell afterwards if coarse cells did harm."""
    can_tell = options.selector == "auto" or (options.selector == "cv" and not options.quantiles)
    return replace(options, round=Round.COARSE) if can_tell and dims == 1 else options


def refined(
    first: Estimates, options: Options, fit_again: Callable[[Bools, Options], list[Draft]]
) -> Estimates:
    """`fit_again` gives the drafts of some of the groups that the first round fitted."""
    rows, each, drafts = first.extent.rows, len(options.quantiles) or 1, list(first.drafts)
    cells = _cells(rows, options)
    for later in list(Round)[options.round + 1 :]:
        finer = replace(options, round=later)
        by_group = np.reshape([_goes_on(draft, later) for draft in drafts], (-1, each))
        chosen = np.asarray(by_group.any(axis=1))
        if not chosen.any():
            break
        # From this round on, "auto" can follow single values of x even on the same cells.
        if not (later is Round.FINE and options.selector == "auto"):
            chosen[chosen] = _cells(rows[chosen], finer) > cells[chosen]
        if later is Round.FINEST:
            chosen &= _merges_values(first.bins, len(rows))
        if chosen.any():
            cells[chosen] = _cells(rows[chosen], finer)
            places = np.flatnonzero(chosen.repeat(each)).tolist()
            for place, draft in zip(places, fit_again(chosen, finer), strict=True):
                drafts[place] = draft
    return first._replace(drafts=drafts)


def refined_from_bins(bins: pl.DataFrame, extent: Extent, options: Options) -> Estimates:
    """Every round of "auto", from bins that are as fine as they can be."""
    options = for_groups(options, extent.low.shape[1])
    first = fit_bins(bins, extent, options)

    def fit_again(chosen: Bools, finer: Options) -> list[Draft]:
        of_chosen = renumbered(first.bins, chosen), take_curves(first.extent, chosen)
        return fit_bins(*of_chosen, finer).drafts

    return refined(first, options, fit_again)


def _goes_on(draft: Draft, to: Round) -> bool:
    if to is Round.USUAL:
        return draft.is_narrow or draft.verdict is not Verdict.FITS
    return draft.verdict.needs_refining


def _merges_values(bins: pl.DataFrame, curves: int) -> Bools:
    """The curves with a bin of several values of x, which finer bins would tell apart."""
    merging = bins.select("curve", merges=(pl.col("low0") < pl.col("high0")).cast(pl.Int64))
    return total_by_curve(merging, "merges", curves) > 0


def _cells(rows: Ints, options: Options) -> Ints:
    """By curve, the cells or bins that limit how narrow a window can be."""
    if options.quantiles:
        return budget.quantile_cells(rows, options.round)
    if options.selector == "cv":
        return np.full(len(rows), budget.moment_cells(rows, options.round))
    return budget.smooth_cells(rows, options.round)
