"""Refuses the terms and values that an additive model cannot take, and warns of likely mistakes."""

import polars as pl

from gpasql._additive.scans.layout_steps import Wishes
from gpasql._additive.terms.links import Link
from gpasql._core import limits
from gpasql._core.arrays import Floats
from gpasql._core.errors import SOURCE_CHANGED, GpaError, NoUsableRowError, warn
from gpasql._core.variables import Variables
from gpasql._engine.rows import Rows


def check_kinds(variables: Variables) -> None:
    curves = sum(not variable.is_factor for variable in variables.terms)
    limits.check(curves, limits.CURVES, "curves", "Leave some out, or move them to linear.")
    for variable in variables.linear:
        if variable.is_factor:
            raise GpaError(
                f"{variable.label!r} holds {variable.kind} values, and linear needs numbers. "
                "Move it to x."
            )
    exposure = variables.exposure
    if exposure and (exposure.is_factor or exposure.is_time):
        raise GpaError(
            f"{exposure.label!r} holds {exposure.kind} values, and exposure needs numbers. "
            "Convert it with an expression."
        )


def check_wishes(rows: Rows, wishes: Wishes) -> None:
    for option, names in (("by", wishes.by), ("df", wishes.df)):
        for name in set(names) & set(rows.factors):
            raise GpaError(
                f"{option} names {rows.regressors[name].label!r}, which holds levels and has no "
                "curve. Name a number or a time."
            )


def check_values(rows: Rows, usable: int, ends: dict[str, Floats], link: Link) -> None:
    variables, exposure = rows.variables, rows.exposure
    labels = {name: variable.label for name, variable in rows.regressors.items()}
    if not usable:
        needed = "a finite y and a value of every covariate"
        if variables.where:
            needed += " and to pass the filter"
        raise NoUsableRowError(f"The data has no usable row. A row needs {needed}.")
    if exposure and ends[exposure][0] < 0:
        raise GpaError(f"The exposure {labels[exposure]} is negative in some rows. Correct them.")
    low, high = ends["y"]
    if low < link.domain[0] or high > link.domain[1]:
        wanted = "from 0 to 1" if link.domain[1] == 1 else "that is never negative"
        raise GpaError(
            f"link={link.name!r} needs a y {wanted}, and {variables.response} runs from {low:g} to "
            f"{high:g}. Choose another link, or rescale y."
        )
    if low == high and low in link.domain:
        raise GpaError(f"{variables.response} is always {low:g}, so it has no finite {link.name}.")
    if max(abs(low), abs(high)) > 1e100:
        raise GpaError("The square of y overflows. Rescale it, or filter outliers.")
    for name in rows.numeric:
        if name != exposure and ends[name][0] == ends[name][1]:
            raise GpaError(f"The covariate {labels[name]!r} is constant. Leave it out.")


def check_unchanged(drawn: pl.DataFrame, ends: dict[str, Floats]) -> None:
    """The sample is a second reading of rows whose ranges are known."""
    for name in set(ends) & set(drawn.columns):
        if not drawn[name].is_between(*ends[name]).all():
            raise GpaError(SOURCE_CHANGED)


def advise_on_counts(rows: Rows, drawn: pl.DataFrame, link: Link) -> None:
    variables = rows.variables
    covariates = ["exposure" if name == rows.exposure else name for name in rows.regressors]
    if variables.weights and not rows.is_counted:
        are_whole = (drawn["w"] % 1 == 0).all() and (drawn["w"] > 1).any()
        # A table that was counted by x and y has each pair once, and most values of x again.
        is_tabulated = drawn.n_unique([*covariates, "y"]) == drawn.height
        has_few_values = (
            max(drawn.n_unique(covariates) * 1.5, drawn["y"].n_unique() * 4) <= drawn.height
        )
        if are_whole and is_tabulated and has_few_values:
            warn(
                f"The weights in {variables.weights.label} look like counts of rows. If they are, "
                "give them as counts: a weighted row is one observation, so this fit is too flat."
            )
    is_share = link.domain == (0, 1) and not drawn["y"].is_in([0.0, 1.0]).all()
    if is_share and rows.is_counted and not variables.sd:
        warn(
            f"With counts and no sd, every counted row has the very same {variables.response}. If "
            "that is a share of n trials, the bands are far too narrow: give "
            'sd=SQL("sqrt(y * (1 - y) * n / nullif(n - 1, 0))"), or a row for each outcome.'
        )
