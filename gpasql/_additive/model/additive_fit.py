"""Everything that an additive fit produces, and its layout as a table and a footer."""

import base64
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._additive.inference.term_result import TermTest
from gpasql._additive.model.covariance import Covariance
from gpasql._additive.model.predictor import Additive, Part
from gpasql._additive.terms.design import term_columns
from gpasql._additive.terms.links import LINKS
from gpasql._core import keys, units
from gpasql._core.arrays import Floats
from gpasql._core.curve import COEFFICIENT_COLUMNS, Coefficient, Curve
from gpasql._core.options import OUTSIDE
from gpasql._core.variables import Variable, Variables
from gpasql._model import saved_curves
from gpasql._model.fitted import Fitted
from gpasql._predict.stencil import rule_for

_COLUMNS = ("estimate", "se", "weight", "bandwidth")


class Explained(NamedTuple):
    """The share of the deviance. It has an error only in a file whose fit took it from a sample."""

    share: float
    se: float = 0.0


@dataclass(frozen=True)
class Effect:
    """One term. It has `curves`, or `levels`, or else it is a `line` with a centre and a scale."""

    variable: Variable
    #: Its degrees of freedom, and its standard deviation over the rows.
    freedom: float
    spread: float
    curves: tuple[Curve, ...] = ()
    levels: tuple[str, ...] = ()
    line: tuple[float, ...] = ()
    #: The levels that have no estimate, and those whose standard error is not known.
    redundant: tuple[str, ...] = ()
    thin: tuple[str, ...] = ()
    #: The least and the greatest value of a line's variable.
    ends: tuple[float, ...] = ()
    #: The order in which its column declares the levels, if it does.
    declared: tuple[str, ...] = ()
    #: With a curve for each level of a factor: that factor's number, and each curve's `freedom`.
    by: int | None = None
    freedoms: tuple[float, ...] = ()
    test: TermTest = field(default_factory=TermTest)

    @property
    def size(self) -> int:
        return sum(curve.points for curve in self.curves) or len(self.levels) or 1

    @property
    def keys(self) -> pl.Series:
        """The levels in their own type."""
        return pl.Series(keys.in_arrow(list(self.levels), self.variable))

    @property
    def kind(self) -> str:
        return "curve" if self.curves else "factor" if self.levels else "linear"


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
    explained: Explained | None = None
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
        """A curve as a fit of one covariate, or the curves of a factor's levels as its groups."""
        y = Variable(f"effect on {self.scale}")
        factors = [] if effect.by is None else [self.effects[effect.by]]
        by = tuple(factor.variable for factor in factors)
        rows = [curve.rows for curve in effect.curves] if by else [self.rows]
        return Fitted(
            replace(self.variables, x=(effect.variable,), y=y, by=by),
            keys=tuple(factor.keys.alias("group") for factor in factors),
            curves=tuple(
                replace(curve, rows=count, clusters=self.clusters, all_clusters=self.folds)
                for curve, count in zip(effect.curves, rows, strict=True)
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
        outside, parts = rule_for(column, self.outside), []
        for effect, columns in zip(self.effects, self.term_columns, strict=True):
            shape: Any = effect.line
            if effect.curves:
                rule = outside if outside in ("nearest", "linear") else "null"
                shape = replace(self.term(effect), outside=rule).interpolant("estimate")
            elif effect.levels:
                shape = effect.keys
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
            if effect.curves and effect.size == 2:  # x has two values, and so one slope
                rise = per / (effect.curves[0].high[0] - effect.curves[0].low[0])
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

    def table_of_tests(self) -> pl.DataFrame:
        schema = {"term": pl.String, **dict.fromkeys(TermTest._fields, pl.Float64)}
        rows = [(effect.variable.label, *effect.test) for effect in self.effects]
        return pl.DataFrame(rows, schema, orient="row")

    def _contrast(self, weights: dict[int, float]) -> tuple[float, float]:
        """A weighted sum of some coefficients, and its standard error."""
        total = sum(weight * self.coefficients[column] for column, weight in weights.items())
        return float(total), math.sqrt(self.covariance.variance(weights))

    def grid(self) -> pl.DataFrame:
        """The curves' grids, one after another, with times in microseconds."""
        schema = {"term": pl.String(), **dict.fromkeys(("x", *_COLUMNS), pl.Float64())}
        grids = (
            pl.DataFrame({"term": e.variable.label, "x": curve.axes()[0], **curve.values}, schema)
            for e in self.effects
            for curve in e.curves
        )
        return pl.concat([pl.DataFrame(schema=schema), *grids])

    def footer(self) -> dict[str, Any]:
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        records = plain.pop("covariance").values.astype("<f8").tobytes()
        return plain | {
            "variables": self.variables.as_json(),
            "exposure": self.exposure and asdict(self.exposure),
            "coefficients": self.coefficients.tolist(),
            "covariance_records": base64.b64encode(records).decode(),
            "effects": [
                {name: value for name, value in vars(effect).items() if name != "variable"}
                | {"curves": list(map(saved_curves.as_json, effect.curves))}
                for effect in self.effects
            ],
        }

    @classmethod
    def restore(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        """The inverse of `grid` and `footer`. Raises ValueError or LookupError if they disagree."""
        variables, effects, start = Variables.from_json(footer["variables"]), [], 0
        for variable, saved in zip(variables.x, footer["effects"], strict=True):
            curves = []
            # Version 3 has one curve or none, and no tests.
            for of_curve in (
                saved["curves"] if "curves" in saved else filter(None, [saved["curve"]])
            ):
                curve = saved_curves.from_json(of_curve, 1)
                grid, start = table[start : start + curve.points], start + curve.points
                curves.append(replace(curve, values={n: grid[n].to_numpy() for n in _COLUMNS}))
            lists = ("levels", "line", "redundant", "thin", "ends", "declared", "freedoms")
            effect = Effect(
                variable,
                saved["freedom"],
                saved["spread"],
                tuple(curves),
                by=saved.get("by"),
                test=TermTest(*saved.get("test", ())),
                **{name: tuple(saved.get(name, ())) for name in lists},
            )
            effects.append(effect)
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
            explained=Explained(*footer["explained"]) if footer.get("explained") else None,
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
