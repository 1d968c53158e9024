"""`gpasql.evaluate`: a model's error on a source of any size."""

import math
from contextlib import closing
from typing import Any

import numpy as np

from gpasql._api.batches import batches, stand_ins
from gpasql._core.errors import GpaError
from gpasql._core.units import places
from gpasql._core.variables import Term, Terms
from gpasql._results.model import Model, as_model


def evaluate(
    model: Model,
    source: Any,
    *,
    x: Terms | None = None,
    y: Term | None = None,
    by: Terms | None = None,
) -> dict[str, float | None]:
    """Compare predictions with y, unweighted. `x`, `y` and `by` default to the model's columns.

    Returns the counts `rows` (scored), `dropped` (no finite y) and `unpredicted`, and `rmse`,
    `mae`, `bias` (mean of prediction less y) and `r2`, which is None if y is constant.
    """
    saved = as_model(model)._fitted.variables
    (response,) = stand_ins((saved.y,) if saved.y else (), y, "y")
    totals = np.zeros(6)
    seen = finite = 0
    centre = None
    with closing(batches(source, saved, x, by, response)) as stream:
        for batch in stream:
            actual = places(batch.y, response)
            miss = model.predict(batch.points, batch.groups) - actual
            seen, finite = seen + len(actual), finite + int(np.isfinite(actual).sum())
            actual, miss = actual[np.isfinite(miss)], miss[np.isfinite(miss)]
            if len(miss):
                centre = np.median(actual) if centre is None else centre
                actual = actual - centre
                sums = miss @ miss, np.abs(miss).sum(), miss.sum(), actual.sum(), actual @ actual
                totals += np.array([len(miss), *sums])
    rows, squares, absolute, signed, total, spread = totals.tolist()
    if not rows:
        raise GpaError("No row has both a finite y and a prediction. Check the source's columns.")
    spread -= total * total / rows
    return {
        "rows": int(rows),
        "dropped": seen - finite,
        "unpredicted": finite - int(rows),
        "rmse": math.sqrt(squares / rows),
        "mae": absolute / rows,
        "bias": signed / rows,
        "r2": 1 - squares / spread if spread > 0 else None,
    }
