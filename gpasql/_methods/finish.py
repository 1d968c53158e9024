"""From drafts to the curves that a model keeps:  se² = sampling variance + allowance for bias."""

from dataclasses import replace

import numpy as np

from gpasql._core.curve import VALUES, Curve, drawn
from gpasql._core.options import Options
from gpasql._methods.binned_data import with_data
from gpasql._smooth.bands import rate_error
from gpasql._smooth.draft import Draft
from gpasql._smooth.estimates import Estimates
from gpasql._smooth.y_range import YRange


def finished(estimates: Estimates, options: Options) -> list[Curve]:
    """The curves as a model keeps them. Those that a plot would draw get the data behind them."""
    curves = [_curve(draft, options, estimates.y_range) for draft in estimates.drafts]
    each = len(options.quantiles) or 1
    for group in drawn(curves[::each]):
        bins, centre = estimates.bins.filter(curve=group), estimates.extent.centre[group]
        for number, tau in enumerate(options.quantiles or [None], group * each):
            curves[number] = with_data(curves[number], bins, centre, tau)
    return curves


def _curve(draft: Draft, options: Options, y_range: YRange) -> Curve:
    """Only "auto" keeps a mean within y's range. The exact estimator stays as it is defined."""
    values, masses = draft.curve.values, draft.curve.masses
    estimate, se = values["estimate"], values["se"]
    if "allowance" in values:
        se = np.sqrt(se**2 + values["allowance"])
    if y_range.is_rate:
        se = rate_error(estimate, se, values["unit_variance"])
        masses = masses._replace(se=rate_error(masses.estimate, masses.se, masses.unit_variance))
    if options.selector == "auto":
        estimate = y_range.clipped(estimate)
    kept = {name: values[name] for name in VALUES if name in values}
    return replace(
        draft.curve,
        values=kept | {"estimate": estimate, "se": se},
        masses=masses._replace(estimate=y_range.clipped(masses.estimate)),
    )
