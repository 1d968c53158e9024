"""Under heavy weights, a few rows decide a control's error."""

import numpy as np
import polars as pl
import statsmodels.formula.api as smf

import gpasql


def test_the_heaviest_rows_do_not_fit_themselves():
    rng, size = np.random.default_rng(0), 100_000
    x, (z, noise) = rng.random(size), rng.standard_normal((2, size))
    columns = {"x": x, "z": z, "w": rng.lognormal(0, 2.3, size), "y": np.sin(5 * x) + z + noise}
    model = gpasql.fit(pl.DataFrame(columns), "x", "y", bandwidth="auto", controls="z", weights="w")
    peer = smf.wls(
        "y ~ z + bs(x, 12)", pl.DataFrame(columns).to_pandas(), weights=columns["w"]
    ).fit(cov_type="HC2")
    _, estimate, se = model.coefficients.row(0)
    assert abs(estimate - peer.params["z"]) < 0.3 * se
    assert abs(np.log(se / peer.bse["z"])) < 0.05
