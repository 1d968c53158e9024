"""The same rows give the same curve by every route: in any order, and in any number of files."""

import logging
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpasql
from helpers.samples import curve, split, surface

X_LAWS = {
    "even": lambda rng, n: rng.random(n),
    "normal": lambda rng, n: rng.normal(40, 7, n),
    "log-normal": lambda rng, n: rng.lognormal(0, 1.5, n),
    "counts": lambda rng, n: np.floor(rng.lognormal(2, 1.2, n)),
    "a mass inside": lambda rng, n: np.where(rng.random(n) < 0.2, 0.3, rng.random(n)),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.4),
}
Y_LAWS = {
    "normal": lambda rng, m: rng.normal(m),
    "log-normal": lambda rng, m: rng.lognormal(m, 0.7),
    "counts": lambda rng, m: rng.poisson(3 * np.exp(m)),
}


@contextmanager
def counting_scans():
    """Collects the statements that sum all rows into bins."""
    scans, logger = [], logging.getLogger("gpasql.sql")

    class Counter(logging.Handler):
        def emit(self, record):
            scans.extend(["scan"] * ("AS bin0" in record.getMessage()))

    logger.addHandler(handler := Counter())
    logger.setLevel(logging.DEBUG)
    try:
        yield scans
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


@pytest.mark.parametrize("quantile", [None, 0.9])
@settings(max_examples=8)
@given(
    x_law=st.sampled_from(list(X_LAWS)),
    y_law=st.sampled_from(list(Y_LAWS)),
    seed=st.integers(0, 99),
)
def test_a_frame_a_file_a_sorted_file_and_partitions(
    tmp_path_factory, quantile, x_law, y_law, seed
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("routes")
    x = X_LAWS[x_law](rng, 80_000)
    frame = pl.DataFrame({"x": x, "y": Y_LAWS[y_law](rng, np.sin(2 * np.arcsinh(x / np.mean(x))))})
    layouts = {"file": (frame, 1), "sorted": (frame.sort("x"), 1), "parts": (frame, 10)}
    bands, counts = [], []
    for source in (frame, *(split(rows, folder / name, n) for name, (rows, n) in layouts.items())):
        with counting_scans() as scans:
            model = gpasql.fit(source, "x", "y", bandwidth="auto", quantile=quantile)
        bands.append(model.interval(x[:2000]))
        counts.append(len(scans))
    for band in bands[1:]:
        assert ((band["estimate"] - bands[0]["estimate"]).abs() <= 0.1 * bands[0]["se"]).all()
    assert len(set(counts)) == 1


@pytest.mark.parametrize("options", [{}, {"quantile": 0.9}, {"cluster": "user"}])
def test_a_filter_that_leaves_few_rows_costs_one_more_pass(here, caplog, options):
    frame = curve(100_000).with_columns(user=pl.int_range(pl.len()) % 100)
    fit = partial(gpasql.fit, x="x", y="y", bandwidth="auto", **options)
    with caplog.at_level(logging.DEBUG, "gpasql.sql"):
        model = fit(split(frame, here / "rows", 2), where="x < 0.03")
    passes = sum("GROUP BY" in message for message in caplog.messages)
    assert passes == 2 + ("cluster" in options)
    kept = frame.filter(pl.col("x") < 0.03)
    np.testing.assert_allclose(model.interval(kept["x"]), fit(kept).interval(kept["x"]), 1e-6)


def test_surfaces_by_group_count_the_rows_beyond_their_own_grids():
    frame = surface().with_columns(a=pl.col("a") + (pl.int_range(pl.len()) < 3) * 1e6)
    model = gpasql.fit(frame, ["a", "b"], "y", by="g")
    assert model.to_dict()["beyond"] == 3
