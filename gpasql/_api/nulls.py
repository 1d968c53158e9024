"""Says why some rows got no prediction."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from gpasql._additive.model.predictor import Additive
from gpasql._core import keys, units
from gpasql._core.arrays import Bools
from gpasql._predict.in_numpy import NUMPY
from gpasql._predict.stencil import Interpolant, position_among

#: Gets one line at the end of `gpasql.predict`, if it wrote any nulls.
logger = logging.getLogger("gpasql.nulls")
_BEYOND = "beyond the fitted range of"


class Nulls:
    """Counts the rows with no prediction, each under the first reason that holds."""

    def __init__(self, predictor: Interpolant | Additive) -> None:
        self._predictor, self._counts = predictor, Counter[str]()

    def add(self, is_null: Bools, x: Sequence[Any], groups: Sequence[Any]) -> None:
        if not (is_null.any() and logger.isEnabledFor(logging.INFO)):
            return
        with np.errstate(invalid="ignore", over="ignore"):
            for reason, holds in self._reasons(x, groups):
                self._counts[reason] += int((is_null & holds).sum())
                is_null = is_null & ~holds
        self._counts["in a gap, with no fitted rows near"] += int(is_null.sum())

    def report(self, rows: int) -> None:
        if not (counts := (+self._counts).most_common()):
            return
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in counts)
        remedy = ""
        if any(reason.startswith(_BEYOND) for reason, _ in counts):
            remedy = " To predict beyond a range, fit with --outside linear or nearest."
        total = f"{self._counts.total():,} of {rows:,}"
        logger.info("No prediction for %s rows: %s.%s", total, reasons, remedy)

    def _reasons(self, x: Sequence[Any], groups: Sequence[Any]) -> Iterator[tuple[str, Bools]]:
        predictor = self._predictor
        variables = predictor.variables
        places = {v: units.places(column, v) for v, column in zip(variables.x, x, strict=True)}
        given = {
            v: keys.in_arrow(column, v) for v, column in zip(variables.by, groups, strict=True)
        }
        for variable, place in places.items():
            yield f"with no {variable.label}", ~np.isfinite(place)

        if isinstance(predictor, Interpolant):
            grids, known = [predictor], dict(zip(variables.by, predictor.keys, strict=True))
        else:
            shapes = {part.variable: part.shape for part in predictor.parts}
            grids = [shape for shape in shapes.values() if isinstance(shape, Interpolant)]
            known = {v: shape for v, shape in shapes.items() if isinstance(shape, pl.Series)}
        for variable, column in given.items():
            is_unseen = position_among(NUMPY, column, known[variable], variable) < 0
            yield f"with no {variable.label}", is_unseen & np.asarray(column.is_null())
            yield f"with a {variable.label} that the fit never saw", is_unseen

        for grid in grids:
            curve = grid.chosen(NUMPY, [given[variable] for variable in grid.variables.by])
            if curve is not None:
                yield "in a group that the fit never saw", curve < 0
            at = [places[variable] for variable in grid.variables.x]
            located, _ = grid.located(NUMPY, at, curve)
            for variable, t in zip(grid.variables.x, located, strict=True):
                yield f"{_BEYOND} {variable.label}", np.isnan(t)
