"""Checks curves that have one bandwidth against their rows, by the test of `lack_of_fit.py`.

Such a curve may smooth over detail by design. Finer cells can help only if the bandwidth was
chosen, and is the narrowest candidate or else misses a cycle. Then the band takes in the miss:

    allowance = se² τ² / (the variance of the fit, in the units of τ²)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._smooth.draft import Draft
from gpasql._smooth.lack_of_fit import Background, ResidualBins, Verdict, lack_of_fit

# A miss that repeats fewer times than this is a bend.
_FEWEST_CYCLES = 4


def can_check(options: Options) -> bool:
    """The grid must hold the curve itself, and be fine enough to show all of it."""
    return not (options.derivative or options.grid)


def on_grid(curve: Curve, x: Floats, name: str) -> Floats:
    """Some of a curve's values at places x, with NaN beyond the grid or in a gap."""
    return np.interp(x, curve.axes()[0], curve.values[name], np.nan, np.nan)


def leverage(weight: Floats, window_weight: Floats, options: Options) -> Floats:
    """About the share of a bin in its own window. Each even degree adds as much again by half."""
    at_middle = float(options.kernel(np.zeros(1))[0]) * (1 + options.degree // 2 / 2)
    return runs.ratio(at_middle * weight, window_weight, 1.0)


def judged(
    drafts: Sequence[Draft], bins: ResidualBins, y_variance: Floats, options: Options, groups: int
) -> list[Draft]:
    """With their verdicts. Bins whose residual is NaN are passed over."""
    known = np.isfinite(bins.total)
    numbers, curve = np.unique(bins.curve[known], return_inverse=True)
    if not len(numbers):
        return list(drafts)
    bins = ResidualBins(curve, *(values[known] for values in bins[1:]))
    is_narrowest: Bools = np.array([drafts[number].is_narrow for number in numbers])
    # One bandwidth is not there to follow a lone value, tied or not.
    is_tied = np.ones_like(is_narrowest)
    misfit = lack_of_fit(bins, Background(y_variance[numbers], is_narrowest, is_tied, groups))

    checked = list(drafts)
    for k, (number, verdict) in enumerate(zip(numbers.tolist(), misfit.verdicts, strict=True)):
        draft, its = drafts[number], slice(*np.searchsorted(curve, [k, k + 1]))
        if not verdict.needs_refining:
            continue
        # A cycle that a window spans is lost whole. A slower one is the bias of any smoothing.
        windows = np.ptp(bins.x[its]) / (2 * options.kernel.radius * draft.curve.bandwidth[0])
        misses_cycle = misfit.cycles[k] > max(windows / 2, _FEWEST_CYCLES)
        if not (options.selector == "cv" and (misses_cycle or draft.is_narrow)):
            checked[number] = replace(draft, verdict=Verdict.SMOOTHS_OVER)
            continue
        verdict = verdict if misses_cycle else Verdict.MISSES_LOCALLY
        noise = bins.squares[its].sum() / bins.rows[its].sum()
        relative = misfit.missed[its] / (noise * bins.leverage[its] / bins.rows[its])
        on_nodes = np.interp(draft.curve.axes()[0], bins.x[its], relative)
        allowance = draft.curve.values["se"] ** 2 * on_nodes
        checked[number] = replace(draft.holding(allowance=allowance), verdict=verdict)
    return checked
