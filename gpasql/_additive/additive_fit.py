"""Everything that an additive fit produces, and its layout as a table and a footer."""

import base64
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._additive.covariance import Covariance
from gpasql._additive.links import LINKS
from gpasql._additive.predictor import Additive, Part
from gpasql._additive.terms import term_columns
from gpasql._core import keys, units
from gpasql._core.arrays import Floats
from gpasql._core.curve import COEFFICIENT_COLUMNS, Coefficient, Curve
from gpasql._core.options import OUTSIDE
from gpasql._core.variables import Variable, Variables
from gpasql._model import saved_curves
from gpasql._model.fitted import Fitted

_COLUMNS = ("estimate", "se", "weight", "bandwidth")


@dataclass(frozen=True)
class Effect:
    """One term. It has a `curve`, or `levels`, or else it is a `line` with a centre and a scale."""

    variable: Variable
    #: Its degrees of freedom, and its standard deviation over the rows.
    freedom: float
    spread: float
    curve: Curve | None = None
    levels: tuple[str, ...] = ()
    line: tuple[float, ...] = ()
    #: The levels that have no estimate, and those whose standard error is not known.
    redundant: tuple[str, ...] = ()
    thin: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return self.curve.points if self.curve else len(self.levels) or 1

    @property
    def kind(self) -> str:
        return "curve" if self.curve else "factor" if self.levels else "linear"


@dataclass(frozen=True)
class AdditiveFit:
    #: Its `x` lists the terms, in the order of the SQL function's arguments.
    variables: Variables
    effects: tuple[Effect, ...]
    #: The intercept, and then each term's.
    coefficients: Floats
    covariance: Covariance
    link: str
    exposure: Variable | None
    outside: str
    rows: int
    dropped: int
    partitions: int
    passes: int
    dispersion: float
    #: The effective number of clusters, and the folds that they were hashed into; 0 for none.
    clusters: int
    folds: int
    seconds: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def scale(self) -> str:
        """What the terms add up to, in words."""
        per = f" per {self.exposure.label}" if self.exposure else ""
        return LINKS[self.link].label.format(self.variables.response + per)

    @property
    def term_columns(self) -> list[slice]:
        return term_columns(self.effects)

    def term(self, effect: Effect) -> Fitted:
        """A curve as a fit of one covariate."""
        assert effect.curve is not None
        y = Variable(f"effect on {self.scale}")
        return Fitted(
            replace(self.variables, x=(effect.variable,), y=y),
            keys=(),
            curves=(
                replace(
                    effect.curve, rows=self.rows, clusters=self.clusters, all_clusters=self.folds
                ),
            ),
            selector="additive",
            kernel="epanechnikov",
            degree=1,
            order=1,
            outside=self.outside,
            rows=self.rows,
            dropped=self.dropped,
            partitions=self.partitions,
            seconds=self.seconds,
        )

    def predictor(self, column: str, link: str) -> Additive:
        """As for any model, a standard error is never made up off the grid."""
        outside, parts = self.outside if column == "estimate" else "null", []
        for effect, columns in zip(self.effects, self.term_columns, strict=True):
            shape: Any = effect.line
            if effect.curve:
                rule = "nearest" if outside == "nearest" else "null"
                shape = replace(self.term(effect), outside=rule).interpolant("estimate")
            elif effect.levels:
                shape = pl.Series(keys.in_arrow(list(effect.levels), effect.variable))
            parts.append(Part(effect.variable, columns.start, shape))
        return Additive(parts, self.coefficients, self.covariance, link, column, outside)

    def table_of_coefficients(self) -> pl.DataFrame:
        """Linear terms in their own units, and the intercept where they are 0."""
        intercept, rows = {0: 1.0}, list[Coefficient]()
        for effect, columns in zip(self.effects, self.term_columns, strict=True):
            label, first, per = effect.variable.label, columns.start, units.per(effect.variable)
            if effect.line:
                centre, scale = effect.line
                intercept[first] = -centre / scale
                rows.append((label, *self._contrast({first: per / scale})))
            if effect.curve and effect.curve.points == 2:  # x has two values, and so one slope
                rise = per / (effect.curve.high[0] - effect.curve.low[0])
                rows.append((label, *self._contrast({first: -rise, first + 1: rise})))
            for column, level in enumerate(effect.levels[1:], first + 1):
                estimate, se = self._contrast({column: 1.0})
                if level in effect.redundant:
                    rows.append((f"{label}={level}", None, None))
                else:
                    rows.append(
                        (f"{label}={level}", estimate, None if level in effect.thin else se)
                    )
        rows.insert(0, ("(intercept)", *self._contrast(intercept)))
        return pl.DataFrame(rows, COEFFICIENT_COLUMNS, orient="row")

    def _contrast(self, weights: dict[int, float]) -> tuple[float, float]:
        """A weighted sum of some coefficients, and its standard error."""
        total = sum(weight * self.coefficients[column] for column, weight in weights.items())
        return float(total), math.sqrt(self.covariance.variance(weights))

    def grid(self) -> pl.DataFrame:
        """The curves' grids, one after another, with times in microseconds."""
        schema = {"term": pl.String(), **dict.fromkeys(("x", *_COLUMNS), pl.Float64())}
        grids = (
            pl.DataFrame(
                {"term": e.variable.label, "x": e.curve.axes()[0], **e.curve.values}, schema
            )
            for e in self.effects
            if e.curve
        )
        return pl.concat([pl.DataFrame(schema=schema), *grids])

    def footer(self) -> dict[str, Any]:
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        records = plain.pop("covariance").values.astype("<f8").tobytes()
        return plain | {
            "variables": self.variables.as_json(),
            "exposure": self.exposure and asdict(self.exposure),
            "coefficients": self.coefficients.tolist(),
            "covariance_records": base64.b64encode(records).decode(),
            "effects": [
                {name: value for name, value in vars(effect).items() if name != "variable"}
                | {"curve": effect.curve and saved_curves.as_json(effect.curve)}
                for effect in self.effects
            ],
        }

    @classmethod
    def restore(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        """The inverse of `grid` and `footer`. Raises ValueError or LookupError if they disagree."""
        variables, effects, start = Variables.from_json(footer["variables"]), [], 0
        for variable, saved in zip(variables.x, footer["effects"], strict=True):
            curve = saved["curve"] and saved_curves.from_json(saved["curve"], 1)
            if curve:
                grid, start = table[start : start + curve.points], start + curve.points
                curve = replace(curve, values={name: grid[name].to_numpy() for name in _COLUMNS})
            lists = (tuple(saved[name]) for name in ("levels", "line", "redundant", "thin"))
            effects.append(Effect(variable, saved["freedom"], saved["spread"], curve, *lists))
        coefficients = np.array(footer["coefficients"], dtype=np.float64)
        if start != table.height or len(coefficients) != 1 + sum(e.size for e in effects):
            raise ValueError("the grid's size differs from what the footer says")
        if footer["link"] not in LINKS or footer["outside"] not in OUTSIDE:
            raise ValueError("unknown link or rule for outside")
        counts = ("rows", "dropped", "partitions", "passes", "clusters", "folds")
        return cls(
            variables,
            tuple(effects),
            coefficients,
            _covariance(footer, [slice(0, 1), *term_columns(effects)]),
            link=footer["link"],
            exposure=footer["exposure"] and Variable.from_json(footer["exposure"]),
            outside=footer["outside"],
            dispersion=float(footer["dispersion"]),
            seconds=float(footer["seconds"]),
            notes=tuple(map(str, footer["notes"])),
            **{name: int(footer[name]) for name in counts},
        )


def _covariance(footer: Mapping[str, Any], terms: list[slice]) -> Covariance:
    """Version 3 holds the whole upper triangle."""
    if "covariance" in footer:
        upper = np.zeros((terms[-1].stop,) * 2)
        triangle = np.frombuffer(base64.b64decode(footer["covariance"]), "<f8")
        upper[np.triu_indices(len(upper))] = triangle
        return Covariance.of(upper + np.triu(upper, 1).T, terms)
    saved = Covariance(np.frombuffer(base64.b64decode(footer["covariance_records"]), "<f8"), terms)
    if len(saved.values) != saved.starts[-1]:
        raise ValueError("the covariance's size differs from what the footer says")
    return saved
