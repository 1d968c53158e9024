"""From drafts to the curves that a model keeps:  se² = sampling variance + allowance for bias."""

from dataclasses import replace

import numpy as np

from gpasql._core.curve import VALUES, Curve, drawn
from gpasql._core.options import Options
from gpasql._estimator.bands import rate_error
from gpasql._estimator.curves import Estimates
from gpasql._estimator.draft import Draft
from gpasql._estimator.support import Support
from gpasql._moments import runs
from gpasql._moments.distribution import Distribution


def finished(found: Estimates, options: Options) -> list[Curve]:
    """The curves as a model keeps them. Those that a plot would draw get the data behind them."""
    curves = [_curve(draft, options, found.support) for draft in found.drafts]
    for number in drawn(curves) if len(curves[0].low) == 1 else ():
        curve, (group, which) = curves[number], divmod(number, len(options.quantiles) or 1)
        bins = found.bins.filter(curve=group)
        # A value with a level of its own is shown apart.
        x = bins["x0"].to_numpy()
        part = np.where(np.isin(x, curve.levels[:, 0]), -1, curve.part_of(x))
        if (part >= 0).any():
            bins, part = bins.filter(part >= 0), np.unique(part[part >= 0], return_inverse=True)[1]
            n, w, x = (bins[name].to_numpy() for name in ("n", "w", "x0"))
            weight = runs.total(part, w)
            if options.quantiles:
                y = Distribution.of(bins).in_blocks(part, np.array([options.quantiles[which]]))[0]
            else:
                y = found.extent.centre[group] + runs.total(part, bins["wy"].to_numpy()) / weight
            means = np.column_stack([runs.total(part, w * x) / weight, y, runs.total(part, n)])
            curves[number] = replace(curve, means=means)
    return curves


def _curve(draft: Draft, options: Options, support: Support) -> Curve:
    """Only "auto" keeps a mean within y's support. The exact estimator stays as it is defined."""
    values, levels = draft.curve.values, draft.levels
    estimate, se = values["estimate"], values["se"]
    if "allowance" in values:
        se = np.sqrt(se**2 + values["allowance"])
    own_se = np.sqrt(levels.variance)
    if support.is_rate:
        se = rate_error(estimate, se, values["unit_variance"])
        own_se = rate_error(levels.mean, own_se, levels.unit_variance)
    if options.selector == "auto":
        estimate = support.clipped(estimate)
    kept = {name: values[name] for name in VALUES if name in values}
    return replace(
        draft.curve,
        values=kept | {"estimate": estimate, "se": se},
        levels=np.column_stack([levels.x, support.clipped(levels.mean), own_se, levels.rows]),
    )
