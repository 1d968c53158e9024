"""A link is written once, and the fit and every predictor follow it."""

import duckdb
import numpy as np
import polars as pl

import gpasql
from gpasql._additive.terms.links import LINKS, LOGIT
from helpers.samples import curve

# The logit in halves: the same model, with every coefficient half as large.
HALF_LOGIT = LOGIT._replace(
    name="half",
    apply=lambda mu: LOGIT.apply(mu) / 2,
    inverse=lambda ops, eta: LOGIT.inverse(ops, eta * 2.0),
    slope=lambda mu: LOGIT.slope(mu) * 2.0,
)


def test_a_new_link_is_not_taken_for_an_old_one(monkeypatch):
    monkeypatch.setitem(LINKS, "half", HALF_LOGIT)
    rows = curve().with_columns(y=(pl.col("y") > 0).cast(pl.Float64))
    logit, half = (gpasql.additive(rows, "g", "y", linear="x", link=n) for n in ("logit", "half"))
    ratio = logit.coefficients["estimate"][-1] / half.coefficients["estimate"][-1]
    assert abs(ratio - 2) < 0.02

    at = rows.head(20)
    band = half.interval(at)
    np.testing.assert_allclose(band["estimate"], logit.predict(at), atol=0.003)
    with duckdb.connect() as con:
        half.register(con, kind="macro")
        in_sql = con.from_arrow(at).project("gpa_predict(g, x), gpa_predict_se(g, x)").pl()
    terms = pl.struct("g", "x").gpa
    for engine in (in_sql, at.select(terms.predict(half), terms.se(half))):
        np.testing.assert_allclose(engine, band["estimate", "se"], rtol=1e-12)
