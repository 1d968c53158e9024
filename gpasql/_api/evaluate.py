"""`gpasql.evaluate`: a model's error on a source of any size."""

import math
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._additive.terms.links import IDENTITY, LINKS, Link
from gpasql._api.batches import Inputs, batches, stand_ins
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError
from gpasql._core.units import places
from gpasql._core.variables import Term, Terms, Variable
from gpasql._model.model import Model
from gpasql._predict.in_numpy import interpolate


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
        quantiles has only those two for each, named like `pinball_0.99`. The logit link adds
        `log_loss`, and the log link `poisson_deviance`. These are means, or None if some y is
        impossible under the link.

    Example:
        >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth="auto")
        >>> round(gpasql.evaluate(model, "data/flights/month=12")["rmse"])
        46
    """
    inputs = Inputs.of(model, x, by)
    taus = _quantiles_to_score(model, inputs) if isinstance(model, Model) else ()
    exposure = model._fit.exposure if isinstance(model, AdditiveModel) else None
    if exposure:  # it is read as one more covariate
        if exposure.is_sql:
            raise GpaError("SQL from a model is never run, so its exposure must be a plain column.")
        saved = replace(inputs.saved, x=(*inputs.saved.x, exposure))
        inputs = inputs._replace(saved=saved, x=(*inputs.x, exposure))
    (response,) = stand_ins((inputs.saved.y,) if inputs.saved.y else (), y, "y")

    tally = _Tally(LINKS[model._fit.link] if isinstance(model, AdditiveModel) else IDENTITY)
    with closing(batches(source, inputs, response)) as stream:
        for batch in stream:
            size = places(batch.points.pop(), exposure) if exposure else 1
            each = [interpolate(model._estimate, *batch.at(q)) for q in inputs.quantiles.values()]
            tally.add(places(batch.y, Variable(response.label)), np.array(each) * size)
    if not tally.scored:
        raise GpaError("No row has both a finite y and a prediction. Check the source's columns.")
    return tally.scores(list(inputs.quantiles), taus)


def _quantiles_to_score(model: Model, inputs: Inputs) -> tuple[float, ...]:
    """Refuses a model that y cannot check."""
    fitted = model._fitted
    if fitted.derivative or fitted.comparison:
        what = "difference" if fitted.comparison else "derivative"
        raise GpaError(
            f"The model estimates a {what}, which y cannot check. Evaluate a model of y."
        )
    if fitted.is_fan and "" in inputs.quantiles:
        raise GpaError("evaluate scores every quantile of the model. Leave the quantile out of by.")
    return fitted.quantiles


class _Tally:
    """Counts of rows, and sums over the scored ones for each column of predictions."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.seen = self.finite = self.scored = 0
        self._sums: dict[str, Floats] = {}
        #: y is measured from this, to keep its squares precise.
        self._centre = 0.0

    def add(self, y: Floats, predictions: Floats) -> None:
        misses = predictions - y
        is_scored = np.isfinite(misses).all(axis=0)
        self.seen += len(y)
        self.finite += int(np.isfinite(y).sum())
        y, miss = y[is_scored], misses[:, is_scored]
        if len(y) and not self.scored:
            self._centre = float(np.median(y))
        self.scored += len(y)
        centred = y[None] - self._centre
        terms = {"miss": miss, "absolute": np.abs(miss), "square": miss**2, "below": miss >= 0}
        if self._link.loss:
            _, loss = self._link.loss
            is_possible = (y >= self._link.domain[0]) & (y <= self._link.domain[1])
            terms["loss"] = np.where(is_possible, loss(y, predictions[:, is_scored]), np.nan)
        for name, term in (terms | {"y": centred, "yy": centred**2}).items():
            self._sums[name] = self._sums.get(name, 0) + term.sum(axis=1)

    def scores(self, suffixes: list[str], taus: tuple[float, ...]) -> dict[str, float | None]:
        """Each column of predictions has a suffix, which is empty if it is the only one."""
        mean = {name: (total / self.scored).tolist() for name, total in self._sums.items()}
        scores: dict[str, float | None] = {
            "rows": self.scored,
            "dropped": self.seen - self.finite,
            "unpredicted": self.finite - self.scored,
        }
        if suffixes == [""]:
            square, variance = mean["square"][0], mean["yy"][0] - mean["y"][0] * mean["y"][0]
            scores |= {
                "rmse": math.sqrt(square),
                "mae": mean["absolute"][0],
                "bias": mean["miss"][0],
                "r2": 1 - square / variance if variance > 0 else None,
            }
        if self._link.loss:
            scores[self._link.loss[0]] = mean["loss"][0] if math.isfinite(mean["loss"][0]) else None
        for k, (suffix, tau) in enumerate(zip(suffixes, taus, strict=False)):
            scores[f"pinball{suffix}"] = mean["absolute"][k] / 2 + (0.5 - tau) * mean["miss"][k]
            scores[f"below{suffix}"] = mean["below"][k]
        return scores
