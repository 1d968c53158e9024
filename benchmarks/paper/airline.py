"""The paper's airline analysis, on the flights in data/."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import gpasql

FLIGHTS = Path(__file__).parents[2] / "data" / "flights"
TEST_ROWS = 30_000


def rows() -> Iterator[tuple[str, ...]]:
    """Signed-log delay against the hour, with a pilot bandwidth and an order by validation."""
    delay = pl.col("arr_delay")
    flights = pl.read_parquet(FLIGHTS).select(x="dep_hour", y=delay.sign() * delay.abs().log1p())
    flights = flights.drop_nulls().sample(fraction=1, shuffle=True, seed=0)
    test, train = flights[:TEST_ROWS], flights[TEST_ROWS:]

    def row(
        name: str, h: float, validation: str, predicted: np.ndarray, started: float
    ) -> tuple[str, ...]:
        seconds = time.perf_counter() - started
        error = np.sqrt(np.nanmean((predicted - test["y"].to_numpy()) ** 2))
        return name, f"{h:.3f}", validation, f"{error:.4f}", f"{seconds:.2f} s"

    options = {"bandwidth": "pilot", "bounds": (0, 24), "outside": "nearest"}
    chosen = gpasql.fit(train, "x", "y", order="auto", **options)
    for order, error in chosen.to_dict()["order_errors"].items():
        started = time.perf_counter()
        model = gpasql.fit(train, "x", "y", order=int(order), **options)
        name = f"GPA, order {order}{' (chosen)' if model.order == chosen.order else ''}"
        yield row(name, model.bandwidth, f"{error:.4f}", model.predict(test["x"]), started)
    started = time.perf_counter()
    kernel = chosen.to_dict()["kernel"]
    exact = gpasql.exact(train, "x", "y", test["x"], bandwidth=chosen.bandwidth, kernel=kernel)
    yield row("global estimator", chosen.bandwidth, "", exact, started)
