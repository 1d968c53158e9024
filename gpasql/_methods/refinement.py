"""Fits many curves on few cells each, and then again those whose bandwidth those held back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Ints
from gpasql._core.curve import take_curves
from gpasql._core.options import Options
from gpasql._methods.auto.auto_steps import fit_bins
from gpasql._smooth.draft import Draft
from gpasql._smooth.estimates import Estimates
from gpasql._sums import budget
from gpasql._sums.cell_table import renumbered
from gpasql._sums.extent import Extent


def for_first_round(options: Options, dims: int) -> Options:
    """Only "auto" and a mean's cross-validation can tell afterwards if a curve needs more cells."""
    is_checked = options.selector == "auto" or (options.selector == "cv" and not options.quantiles)
    return replace(options, is_first_round=is_checked and dims == 1)


def refined(
    first: Estimates, options: Options, fit_again: Callable[[Bools, Options], list[Draft]]
) -> Estimates:
    """`fit_again` gives the drafts of some of the groups that the first round fitted."""
    rows, each = first.extent.rows, len(options.quantiles) or 1
    by_group = np.reshape([draft.is_unresolved for draft in first.drafts], (-1, each))
    chosen = np.asarray(by_group.any(axis=1))
    if not (options.is_first_round and chosen.any()):
        return first
    closely = replace(options, is_first_round=False)
    chosen[chosen] = _resolution(rows[chosen], closely) > _resolution(rows, options)[chosen]
    if not chosen.any():
        return first
    drafts, places = list(first.drafts), np.flatnonzero(chosen.repeat(each))
    for place, draft in zip(places.tolist(), fit_again(chosen, closely), strict=True):
        drafts[place] = draft
    return first._replace(drafts=drafts)


def refined_from_bins(bins: pl.DataFrame, extent: Extent, options: Options) -> Estimates:
    """Both rounds of "auto", from bins that are as fine as they can be."""
    options = for_first_round(options, extent.low.shape[1])
    first = fit_bins(bins, extent, options)

    def fit_again(chosen: Bools, closely: Options) -> list[Draft]:
        of_chosen = renumbered(first.bins, chosen), take_curves(first.extent, chosen)
        return fit_bins(*of_chosen, closely).drafts

    return refined(first, options, fit_again)


def _resolution(rows: Ints, options: Options) -> Ints:
    """By curve, the cells or bins that limit how narrow a window can be."""
    if options.selector == "cv":
        return np.full(len(rows), budget.moment_cells(rows, options.is_first_round))
    cells = budget.smooth_cells(rows, options.is_first_round)
    if options.quantiles:  # two cells to a bin still narrow the window
        return np.minimum(cells, 2 * budget.QUANTILES.each(len(rows), options.is_first_round))
    return cells
