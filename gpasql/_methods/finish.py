"""From drafts to the curves that a model keeps:  se² = sampling variance + allowance for bias."""

from dataclasses import replace

import numpy as np

from gpasql._core.curve import VALUES, Curve, drawn
from gpasql._core.options import Options
from gpasql._methods.binned_data import with_data
from gpasql._smooth.bands import rate_error
from gpasql._smooth.draft import Draft
from gpasql._smooth.estimates import Estimates
from gpasql._smooth.y_range import Support


def finished(found: Estimates, options: Options) -> list[Curve]:
    """The curves as a model keeps them. Those that a plot would draw get the data behind them."""
    curves = [_curve(draft, options, found.support) for draft in found.drafts]
    each = len(options.quantiles) or 1
    for group in drawn(curves[::each]):
        bins, centre = found.bins.filter(curve=group), found.extent.centre[group]
        for number, tau in enumerate(options.quantiles or [None], group * each):
            curves[number] = with_data(curves[number], bins, centre, tau)
    return curves


def _curve(draft: Draft, options: Options, support: Support) -> Curve:
    """Only "auto" keeps a mean within y's support. The exact estimator stays as it is defined."""
    values, levels = draft.curve.values, draft.levels
    estimate, se = values["estimate"], values["se"]
    if "allowance" in values:
        se = np.sqrt(se**2 + values["allowance"])
    if support.is_rate:
        se = rate_error(estimate, se, values["unit_variance"])
        own_se = rate_error(levels.mean, np.sqrt(levels.variance), levels.unit_variance)
        levels = levels._replace(variance=own_se**2)
    if options.selector == "auto":
        estimate = support.clipped(estimate)
    kept = {name: values[name] for name in VALUES if name in values}
    return replace(
        draft.curve,
        values=kept | {"estimate": estimate, "se": se},
        levels=levels._replace(mean=support.clipped(levels.mean)).table(),
    )
