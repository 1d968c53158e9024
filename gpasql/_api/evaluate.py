"""`gpasql.evaluate`: a model's error on a source of any size."""

import math
from contextlib import closing
from typing import Any

import numpy as np

from gpasql._api.batches import batches, fanned, stand_ins
from gpasql._core.errors import GpaError
from gpasql._core.units import places
from gpasql._core.variables import Term, Terms, Variable
from gpasql._results.model import Model, as_model


def evaluate(
    model: Model,
    source: Any,
    *,
    x: Terms | None = None,
    y: Term | None = None,
    by: Terms | None = None,
) -> dict[str, float | None]:
    """Compare a model's predictions with y. Neither the fit's weights nor its filter apply.

    Args:
        model: A model of a mean or of quantiles. One with controls predicts at their means.
        source: As for `gpasql.fit`. Rows are streamed.
        x: The covariates, if not the model's own columns. An expression must be given again.
        y: The response, likewise.
        by: The group columns, likewise.

    Returns:
        The counts `rows` (scored), `dropped` (no finite y) and `unpredicted`; and `rmse`, `mae`,
        `bias` (the mean of prediction less y) and `r2`, which is None if y is constant. A quantile
        adds `pinball`, its mean loss, and `below`, the share of rows at or below it. A list of
        quantiles has only those two for each, named like `pinball_0.99`.

    Example:
        >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth="auto")
        >>> round(gpasql.evaluate(model, "data/flights/month=12")["rmse"])
        46
    """
    fitted = as_model(model)._fitted
    if fitted.derivative or fitted.comparison:
        what = "difference" if fitted.comparison else "derivative"
        raise GpaError(
            f"The model estimates a {what}, which y cannot check. Evaluate a model of y."
        )
    saved = fitted.variables
    variables, quantiles = fanned(fitted, by)
    if fitted.is_fan and "" in quantiles:
        raise GpaError("evaluate scores every quantile of the model. Leave the quantile out of by.")
    (response,) = stand_ins((saved.y,) if saved.y else (), y, "y")
    totals = np.zeros((len(quantiles), 7))
    seen = finite = 0
    centre = None
    with closing(batches(source, variables, x, by, response)) as stream:
        for batch in stream:
            actual = places(batch.y, Variable(response.label))
            seen, finite = seen + len(actual), finite + int(np.isfinite(actual).sum())
            misses = (
                np.array([model.predict(batch.points, batch.by(q)) for q in quantiles.values()])
                - actual
            )
            scored = np.isfinite(misses).all(axis=0)
            if scored.any():
                centre = np.median(actual[scored]) if centre is None else centre
                actual = np.broadcast_to(actual[scored] - centre, (len(misses), scored.sum()))
                miss = misses[:, scored]
                terms = 0 * miss + 1, miss**2, np.abs(miss), miss, actual, actual**2, miss >= 0
                totals += np.array([term.sum(axis=1) for term in terms]).T
    rows = totals[0, 0]
    if not rows:
        raise GpaError("No row has both a finite y and a prediction. Check the source's columns.")
    scores: dict[str, float | None] = {
        "rows": int(rows),
        "dropped": seen - finite,
        "unpredicted": finite - int(rows),
    }
    means = (totals[:, 1:] / rows).tolist()
    if not fitted.is_fan:
        square, absolute, signed, mean, second, _ = means[0]
        spread = second - mean * mean
        r2 = 1 - square / spread if spread > 0 else None
        scores |= {"rmse": math.sqrt(square), "mae": absolute, "bias": signed, "r2": r2}
    for suffix, tau, (_, absolute, signed, *_, below) in zip(
        quantiles, fitted.quantiles, means, strict=False
    ):
        scores |= {f"pinball{suffix}": absolute / 2 + (0.5 - tau) * signed, f"below{suffix}": below}
    return scores
