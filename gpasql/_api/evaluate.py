"""`gpasql.evaluate`: a model's error on a source of any size."""

import math
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from gpasql._api.batches import Inputs, batches, stand_ins
from gpasql._core.errors import GpaError
from gpasql._core.units import places
from gpasql._core.variables import Term, Terms, Variable
from gpasql._predict.arrays import interpolate
from gpasql._results.additive_model import AdditiveModel
from gpasql._results.model import Model


def evaluate(
    model: Model | AdditiveModel,
    source: Any,
    *,
    x: Terms | None = None,
    y: Term | None = None,
    by: Terms | None = None,
) -> dict[str, float | None]:
    """Compare a model's predictions with y. Neither the fit's weights nor its filter apply.

    Args:
        model: A model of a mean or of quantiles. One with controls predicts at their means,
            and one with an exposure is multiplied by it.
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
    inputs = Inputs.of(model, x, by)
    quantiles, saved, taus = inputs.quantiles, inputs.saved, tuple[float, ...]()
    exposure = model._fit.exposure if isinstance(model, AdditiveModel) else None
    if isinstance(model, Model):
        fitted, taus = model._fitted, model._fitted.quantiles
        if fitted.derivative or fitted.comparison:
            what = "difference" if fitted.comparison else "derivative"
            raise GpaError(
                f"The model estimates a {what}, which y cannot check. Evaluate a model of y."
            )
        if fitted.is_fan and "" in quantiles:
            raise GpaError(
                "evaluate scores every quantile of the model. Leave the quantile out of by."
            )
    if exposure:  # it is read as one more covariate
        if exposure.is_sql:
            raise GpaError("SQL from a model is never run, so its exposure must be a plain column.")
        saved = replace(saved, x=(*saved.x, exposure))
        inputs = inputs._replace(saved=saved, x=(*inputs.x, exposure))
    (response,) = stand_ins((saved.y,) if saved.y else (), y, "y")
    totals = np.zeros((len(quantiles), 7))
    seen = finite = 0
    centre = None
    with closing(batches(source, inputs, response)) as stream:
        for batch in stream:
            actual = places(batch.y, Variable(response.label))
            seen, finite = seen + len(actual), finite + int(np.isfinite(actual).sum())
            size = places(batch.points.pop(), exposure) if exposure else 1
            each = [interpolate(model._estimate, *batch.at(q)) for q in quantiles.values()]
            misses = np.array(each) * size - actual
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
    if "" in quantiles:
        square, absolute, signed, mean, second, _ = means[0]
        spread = second - mean * mean
        r2 = 1 - square / spread if spread > 0 else None
        scores |= {"rmse": math.sqrt(square), "mae": absolute, "bias": signed, "r2": r2}
    for suffix, tau, (_, absolute, signed, *_, below) in zip(quantiles, taus, means, strict=False):
        scores |= {f"pinball{suffix}": absolute / 2 + (0.5 - tau) * signed, f"below{suffix}": below}
    return scores
