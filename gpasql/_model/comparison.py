"""`model.compare`: finds two groups' curves, and makes a fit of their difference."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve, PointMasses, group_labels
from gpasql._core.errors import GpaError, listing, suggestion
from gpasql._core.variables import Variable, Variables
from gpasql._methods.difference import difference
from gpasql._model.fitted import Fitted
from gpasql._predict import in_numpy
from gpasql._predict.stencil import Interpolant

_ALONE = "Fit again with where= set to the two groups."


class SignedRange(NamedTuple):
    """A range of x over which a band lies wholly to one side of zero."""

    low: float
    high: float
    sign: int


def compared(fitted: Fitted, a: Any, b: Any) -> Fitted:
    fan = len(fitted.quantiles) if fitted.is_fan else 1
    by = fitted.variables.by[: fitted.group_columns]
    if not by:
        raise GpaError("The model has no groups to compare. Fit it with by.")
    labels = group_labels(fitted.keys[: len(by)])
    first, second = (_number(fitted, group, by, labels) for group in (a, b))
    if first == second:
        raise GpaError(f"Both groups are {labels[first]!r}. Name two different ones.")
    for number in (first, second):
        _check_comparable(fitted, fitted.curves[number], labels[number])
    reader = partial(read, fitted.order)
    differences = [
        difference(fitted.curves[first + k], fitted.curves[second + k], reader) for k in range(fan)
    ]
    curves, is_jump = tuple(curve for curve, _ in differences), differences[0][1]
    if fitted.selector == "additive":  # its scores are not those of clusters
        curves = (replace(curves[0], clusters=fitted.curves[first].clusters),)
    sides = [fitted.curves[number + k] for number in (first, second) for k in range(fan)]
    return replace(
        fitted,
        variables=replace(fitted.variables, by=fitted.variables.by[len(by) :]),
        keys=tuple(key[:fan] for key in fitted.keys[len(by) :]),
        curves=curves,
        rows=curves[0].rows,
        dropped=0,
        order_errors=(),
        notes=(),
        is_rate=False,
        is_nonnegative=False,
        y_range=None,
        controls_at="overall",
        comparison=(labels[first], labels[second]),
        compared_by="/".join(variable.label for variable in by),
        is_jump=is_jump,
        sides=tuple(map(_for_picture, sides)) if is_jump else (),
    )


def _for_picture(curve: Curve) -> Curve:
    """At the overall means of any controls, as the jump is."""
    shift = curve.to_overall.shift[0] if len(curve.to_overall.x) else 0.0
    return replace(
        curve,
        values=curve.values | {"estimate": curve.values["estimate"] + shift},
        dots=curve.dots._replace(y=curve.dots.y + shift),
        masses=curve.masses._replace(estimate=curve.masses.estimate + shift),
        cluster_scores=None,
        mass_scores=None,
    )


def away_from_zero(fitted: Fitted) -> list[list[SignedRange]]:
    """For each curve of one covariate, where its simultaneous 95% band excludes zero."""
    ranges = []
    critical_values = fitted.critical_values(0.95, simultaneous=not fitted.is_jump)
    for curve, critical in zip(fitted.curves, critical_values, strict=True):
        x = np.union1d(curve.axes()[0], curve.masses.x)
        alone = replace(fitted, variables=_plain(1), keys=(), curves=(curve,), outside="null")
        estimate, se = (
            in_numpy.interpolate(alone.interpolant(name), [x], []) for name in ("estimate", "se")
        )
        sign = np.where(np.abs(estimate) > critical * se, np.sign(estimate), 0)
        starts = np.flatnonzero(np.diff(sign, prepend=np.nan))
        runs = zip(starts, [*starts[1:], len(x)], strict=True)
        ranges.append([SignedRange(x[i], x[j - 1], int(sign[i])) for i, j in runs if sign[i]])
    return ranges


def _number(fitted: Fitted, group: Any, by: tuple[Variable, ...], labels: list[str]) -> int:
    """That of the group's first curve."""
    values = list(group) if isinstance(group, tuple | list) else [group]
    if len(values) != len(by):
        names = ", ".join(variable.label for variable in by)
        raise GpaError(f"A group has {len(by)} value(s), for {names}; got {group!r}.")
    if fitted.is_fan:
        values.append(fitted.quantiles[0])
    number = in_numpy.curve_number(fitted.interpolant("estimate"), values)
    if number < 0:
        known, label = list(dict.fromkeys(labels)), "/".join(map(str, values[: len(by)]))
        raise GpaError(
            f"The model has no group {label!r}.{suggestion(label, known)} "
            f"Its groups are: {listing(known)}."
        )
    return number


def _check_comparable(fitted: Fitted, curve: Curve, label: str) -> None:
    is_independent = curve.all_clusters and not curve.clusters  # each cluster held one row
    if fitted.variables.cluster and curve.cluster_scores is None and not is_independent:
        raise GpaError(
            "The model does not say which clusters its groups share: it was saved by an earlier "
            f"gpasql, or has too many groups. {_ALONE}"
        )
    if fitted.variables.controls and not len(curve.to_overall.x):
        cause = (
            _unshared_control(fitted, curve, label)
            or "it was saved by an earlier gpasql. Fit it again"
        )
        raise GpaError(f"The model cannot hold the controls at common values: {cause}.")


def _unshared_control(fitted: Fitted, curve: Curve, label: str) -> str:
    """Why a group cannot be held at the overall means, with the remedy, if the model shows that."""
    terms = [{*c.references, *(term for term, *_ in c.coefficients)} for c in fitted.curves]
    shared, remedy = set.intersection(*terms), "Fit again without it, or on fewer groups"
    for control in fitted.variables.controls:
        is_shared = any(term.startswith(f"{control.label}=") for term in shared)
        if control.is_factor and curve.references and not is_shared:
            return f"its groups share no level of {control.label!r}. {remedy}"
        if (control.label, None, None) in curve.coefficients:
            return f"{control.label!r} is constant in {label!r}. {remedy}"
    return ""


def _plain(dims: int) -> Variables:
    """Covariates that take places on a grid as they are."""
    return Variables(tuple(Variable(str(axis)) for axis in range(dims)))


def read(order: int, curve: Curve, column: str, places: Floats) -> Floats:
    """A column of one curve's grid at places (covariate, place), without its point masses."""
    plain = _plain(len(places))
    smooth, order = replace(curve, masses=PointMasses.none()), order if column == "estimate" else 1
    return in_numpy.interpolate(
        Interpolant(plain, (), [smooth], column, order, "null"), [*places], []
    )
