"""Everything that a fit produces, and its layout as a table and a footer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._core import units
from gpasql._core.arrays import Floats
from gpasql._core.compatibility import SEVERAL, refuse_conflicts
from gpasql._core.curve import (
    COEFFICIENT_COLUMNS,
    VALUES,
    Curve,
    Keys,
    PointMasses,
    group_labels,
    take_keys,
)
from gpasql._core.errors import listing, warn
from gpasql._core.kernels import KERNELS
from gpasql._core.options import ORDERS, OUTSIDE, Options
from gpasql._core.variables import Variable, Variables, numbered, unused
from gpasql._methods.advice import advice, on_verdicts
from gpasql._methods.finish import finished
from gpasql._model import saved_curves
from gpasql._predict.stencil import Interpolant, rule_for
from gpasql._smooth.bands import band, critical_value, path_length
from gpasql._smooth.estimates import Estimates
from gpasql._smooth.y_range import YRange

_COARSE_GRID = (
    "x lies in clumps so far apart that a grid cannot follow the curve within each, so its band "
    "is wider. Fit one clump with where, or fewer groups at once."
)


@dataclass(frozen=True)
class Fitted:
    variables: Variables
    keys: Keys
    curves: tuple[Curve, ...]
    selector: str
    kernel: str
    degree: int
    order: int
    outside: str
    rows: int
    dropped: int
    partitions: int
    seconds: float = 0.0
    #: The root mean squared error of orders 1 to 4 on held-out rows, if the order was chosen.
    order_errors: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    derivative: int = 0
    #: A fan has a curve for each quantile, and its last group key says which.
    quantiles: tuple[float, ...] = ()
    is_fan: bool = False
    #: Whether y holds only zeros and ones.
    is_rate: bool = False
    #: Whether a mean's band allows for y never being negative.
    is_nonnegative: bool = False
    #: For quantiles, the least and the greatest y. Bands stay between them.
    y_range: tuple[float, float] | None = None
    controls_at: str = "group"
    #: For a difference, its two groups, and whether they only meet, at a cutoff.
    comparison: tuple[str, ...] = ()
    #: The columns that hold those groups. Files before version 4 do not say.
    compared_by: str = ""
    is_jump: bool = False
    #: For a jump's picture, the curves of the first group and then those of the second.
    sides: tuple[Curve, ...] = ()

    @classmethod
    def of(
        cls,
        variables: Variables,
        estimates: Estimates,
        options: Options,
        partitions: int,
    ) -> Self:
        curves, extent, notes = finished(estimates, options), estimates.extent, estimates.notes
        keys, count = extent.keys, len(options.quantiles)
        _warn_of_empty(curves[:: count or 1], keys, options)
        y_range = None
        if options.quantiles:
            y_range = (
                estimates.bins["low1"].to_numpy().min(),
                estimates.bins["high1"].to_numpy().max(),
            )
        if options.is_fan:
            variables = replace(variables, by=(*variables.by, Variable("quantile")))
            keys = (
                *(key.gather(np.arange(len(curves)) // count) for key in keys),
                pl.Series(np.resize(options.quantiles, len(curves))),
            )
        if options.selector == "cv" and any(draft.is_narrow for draft in estimates.drafts):
            notes = ["A bandwidth below the smallest candidate may fit better.", *notes]
        if any(draft.is_too_coarse for draft in estimates.drafts):
            notes = [*notes, _COARSE_GRID]
        notes = [*notes, *on_verdicts(estimates.drafts, variables, keys, options)]
        if options.asked_auto and options.selector != "auto":
            notes = [*notes, 'With three or four covariates, bandwidth="auto" means "cv".']
        return cls(
            variables,
            keys,
            tuple(curves),
            selector=options.selector,
            kernel=options.kernel.name,
            degree=options.degree,
            order=options.order,
            outside=options.outside,
            rows=extent.usable,
            dropped=extent.dropped,
            partitions=partitions,
            notes=(*notes, *advice(curves, options)),
            derivative=options.derivative,
            quantiles=options.quantiles,
            is_fan=options.is_fan,
            is_rate=estimates.y_range.is_rate,
            is_nonnegative=estimates.y_range.is_nonnegative,
            y_range=y_range,
            controls_at=options.controls_at,
        )

    @property
    def group_columns(self) -> int:
        """How many of the keys are the user's. A fan has one more, for the quantile."""
        return len(self.keys) - 1 if self.is_fan else len(self.keys)

    @property
    def estimand(self) -> str:
        """What the grid's values are, in words."""
        return f"{self._estimand} in {self.contrast}" if self.comparison else self._estimand

    @property
    def contrast(self) -> str:
        """The two groups of a difference, such as "diet 3 minus diet 1"."""
        first, second = (f"{self.compared_by} {group}".lstrip() for group in self.comparison)
        return f"{first} minus {second}"

    @property
    def _estimand(self) -> str:
        x, y = self.variables.x[0], self.variables.response
        if self.variables.y and self.variables.y.kind == "duration":
            y += " (seconds)"
        if self.quantiles:
            listed = ", ".join(map(str, self.quantiles))
            return f"{y}, quantile{'s' if len(self.quantiles) > 1 else ''} {listed}"
        if not self.derivative:
            whose = "the overall" if self.controls_at == "overall" else "each group's own"
            whose = whose if self.keys or self.comparison else "the"
            return f"{y}, at {whose} means of the controls" if self.variables.controls else y
        per = "day" if x.is_date else "second" if x.is_time else f"unit of {x.label}"
        return (
            f"slope of {y}, per {per}"
            if self.derivative == 1
            else f"second derivative of {y}, per {per} squared"
        )

    def interpolant(self, column: str) -> Interpolant:
        """A standard error is interpolated linearly."""
        order, outside = self.order if column == "estimate" else 1, rule_for(column, self.outside)
        y_range = YRange(self.is_nonnegative, self.is_rate)
        return Interpolant(
            self.variables, self.keys, self.curves, column, order, outside, self.degree, y_range
        )

    def constant(self, values: Sequence[float]) -> Interpolant:
        """Gives one value for each curve, anywhere."""
        flat = (
            replace(
                c,
                intervals=(1,) * len(c.low),
                values={"se": np.full(2 ** len(c.low), v)},
                masses=PointMasses.none(),
            )
            for c, v in zip(self.curves, values, strict=True)
        )
        return Interpolant(self.variables, self.keys, tuple(flat), "se", 1, "nearest")

    def grid(self) -> pl.DataFrame:
        """Every curve's grid points and values, in the covariates' own types."""
        x, curves = self.variables.x, self.curves
        meshes = [np.meshgrid(*curve.axes(), indexing="ij") for curve in curves]
        columns = {
            name: units.shown_places(np.concatenate([m[axis].ravel() for m in meshes]), x[axis])
            for axis, name in enumerate(numbered("x", len(x)))
        }
        for name in curves[0].values:
            values = np.concatenate([curve.values[name] for curve in curves])
            is_length = name == "bandwidth"
            columns[name] = (
                units.shown_lengths(values, x[0]) if is_length else pl.Series(values).fill_nan(None)
            )
        return self._with_groups(columns, [curve.points for curve in curves])

    def scores(self) -> pl.DataFrame:
        """Every curve's candidate bandwidths and their mean squared leave-one-out errors."""
        x = self.variables.x
        table = np.concatenate([curve.scores for curve in self.curves])
        columns = {
            name: units.shown_lengths(table[:, axis], x[axis])
            for axis, name in enumerate(numbered("bandwidth", len(x)))
        }
        columns["pinball" if self.quantiles else "mse"] = pl.Series(table[:, -1])
        return self._with_groups(columns, [len(curve.scores) for curve in self.curves])

    def coefficients(self) -> pl.DataFrame:
        rows = [row for curve in self.curves for row in curve.coefficients]
        table = pl.DataFrame(rows, COEFFICIENT_COLUMNS, orient="row")
        return self._with_groups(
            table.to_dict(), [len(curve.coefficients) for curve in self.curves]
        )

    def critical_values(self, confidence: float, simultaneous: bool) -> list[float]:
        """For each curve, how many standard errors its band reaches."""
        refuse_conflicts({"simultaneous": simultaneous, SEVERAL: self.variables.x[1:]})
        # "auto" looks one bandwidth narrower for its bias, and its path is longer by as much.
        reach, method = (
            2**0.5 if self.selector == "auto" else 1,
            (KERNELS[self.kernel], self.degree, self.derivative),
        )
        lengths = [
            round(reach * path_length(c, *method), 2) if simultaneous else 0 for c in self.curves
        ]
        return [
            critical_value(confidence, c.clusters, length)
            for c, length in zip(self.curves, lengths, strict=True)
        ]

    def band(self, estimate: Floats, se: Floats, critical: Floats | float) -> tuple[Floats, Floats]:
        lower, upper = band(estimate, se, critical, YRange(self.is_nonnegative, self.is_rate))
        if self.y_range:
            least, greatest = self.y_range
            if self.outside == "linear":  # a line may leave the range of y
                has_left = (estimate < least) | (estimate > greatest)
                least, greatest = np.where(has_left, [[-np.inf], [np.inf]], [[least], [greatest]])
            return np.maximum(lower, least), np.minimum(upper, greatest)
        return lower, upper

    def _with_groups(self, columns: dict[str, pl.Series], counts: list[int]) -> pl.DataFrame:
        curve = np.repeat(np.arange(len(counts)), counts)
        groups: dict[str, pl.Series] = {}
        for variable, column in zip(self.variables.by, self.keys, strict=True):
            groups[unused(variable.label, [*columns, *groups])] = column.gather(curve)
        return pl.DataFrame(groups | columns)

    def footer(self) -> dict[str, Any]:
        footer = {field.name: getattr(self, field.name) for field in fields(self)}
        del footer["keys"]
        footer["variables"] = self.variables.as_json()
        footer["curves"] = list(map(saved_curves.as_json, self.curves))
        footer["sides"] = list(map(saved_curves.with_values, self.sides))
        return footer

    @classmethod
    def restore(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        """The inverse of `grid` and `footer`. Raises ValueError or LookupError if they disagree."""
        variables = Variables.from_json(footer["variables"])
        dims, groups = len(variables.x), len(variables.by)
        columns = table.get_columns()
        stored = {column.name: column for column in columns[groups + dims :]}
        values = {
            name: stored[name].to_physical().cast(pl.Float64).to_numpy()
            for name in VALUES[: max(3, len(stored))]
        }
        curves, starts, start = [], [], 0
        for saved in footer["curves"]:
            curve = saved_curves.from_json(saved, dims)
            if min(curve.intervals) < footer["order"]:
                raise ValueError("a grid is too small for its order")
            stop = start + curve.points
            curves.append(replace(curve, values={n: v[start:stop] for n, v in values.items()}))
            starts.append(start)
            start = stop
        if start != table.height or not curves or (len(curves) > 1 and not groups):
            raise ValueError("the grid's size differs from what the footer says")
        if footer["order"] not in ORDERS or footer["outside"] not in OUTSIDE:
            raise ValueError("unknown order or rule for outside")
        return cls(
            variables,
            tuple(column.alias("group").gather(starts) for column in columns[:groups]),
            tuple(curves),
            selector=str(footer["selector"]),
            kernel=str(footer["kernel"]),
            degree=int(footer["degree"]),
            order=int(footer["order"]),
            outside=str(footer["outside"]),
            rows=int(footer["rows"]),
            dropped=int(footer["dropped"]),
            partitions=int(footer["partitions"]),
            seconds=float(footer["seconds"]),
            order_errors=tuple(map(float, footer["order_errors"])),
            notes=tuple(map(str, footer["notes"])),
            derivative=int(footer.get("derivative", 0)),
            quantiles=tuple(map(float, footer.get("quantiles", ()))),
            is_fan=bool(footer.get("is_fan")),
            is_rate=bool(footer.get("is_rate")),
            is_nonnegative=bool(footer.get("is_nonnegative", footer.get("is_rate"))),
            y_range=footer.get("y_range")
            and (float(footer["y_range"][0]), float(footer["y_range"][1])),
            controls_at=str(footer.get("controls_at", "group")),
            comparison=tuple(map(str, footer.get("comparison", ()))),
            compared_by=str(footer.get("compared_by", "")),
            is_jump=bool(footer.get("is_jump")),
            sides=tuple(map(saved_curves.from_values, footer.get("sides", ()))),
        )


def _warn_of_empty(curves: Sequence[Curve], keys: Keys, options: Options) -> None:
    is_empty = np.array([np.isnan(curve.values["estimate"]).all() for curve in curves])
    if is_empty.any():
        names = listing(list(map(repr, group_labels(take_keys(keys, is_empty)))))
        remedy = (
            "Use a lower derivative." if options.selector == "auto" else "Use a larger bandwidth."
        )
        warn(
            f"The estimate is null everywhere{f' in these groups: {names}' if keys else ''}. "
            f"No window holds enough distinct values of x. {remedy}"
        )
