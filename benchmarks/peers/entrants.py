"""One entrant in its own process: python -m benchmarks.peers.entrants NAME FOLDER POINTS OUTPUT

Prints seconds and peak MB. Each entrant imports only its own library, before the clock starts.
"""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.measure import own_peak

Floats = NDArray[np.float64]
Entrant = Callable[[Path, Floats], Floats]


def columns(folder: Path) -> tuple[Floats, Floats]:
    import pyarrow.parquet as pq

    table = pq.read_table(folder)
    return table["x"].to_numpy(), table["y"].to_numpy()


def ours(bandwidth: str) -> Entrant:
    import gpasql

    return lambda folder, at: gpasql.fit(
        folder, "x", "y", bandwidth=bandwidth, outside="nearest"
    ).predict(at)


def share(at: Floats) -> str:
    """Entrants that choose nothing are told a scale from 0 to 1 on which the mean is μ₁."""
    return "x / (1 + x)" if at.max() > 1 else "x"


def binned() -> Entrant:
    """Bin means joined by lines. It chooses nothing: the count is a rule that suits this data."""
    import duckdb

    def run(folder: Path, at: Floats) -> Floats:
        rows = duckdb.read_parquet(f"{folder}/*.parquet")
        bins = round(3 * rows.shape[0] ** 0.2)
        means = rows.aggregate("avg(x) AS x, avg(y) AS y", f"floor({share(at)} * {bins})::UTINYINT")
        return np.interp(at, *means.order("x").fetchnumpy().values())

    return run


def booster() -> Entrant:
    from sklearn.ensemble import HistGradientBoostingRegressor

    def run(folder: Path, at: Floats) -> Floats:
        x, y = columns(folder)
        return HistGradientBoostingRegressor(random_state=0).fit(x[:, None], y).predict(at[:, None])

    return run


def kernel_reg() -> Entrant:
    """Its own cross-validation is quadratic in the rows, so it gets the best bandwidth for free."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    def run(folder: Path, at: Floats) -> Floats:
        x, y = columns(folder)
        if share(at) != "x":
            x, at = x / (1 + x), at / (1 + at)
        # The optimal bandwidth of setting 1, as a Gaussian's standard deviation.
        model = KernelReg(y, x, "c", reg_type="lc", bw=[0.102 * len(x) ** -0.2], rng=0)
        grid = np.linspace(0, 1, 401)
        return np.interp(at, grid, model.fit(grid)[0])

    return run


def fast_lpr() -> Entrant:
    from fastlpr import cv_fastlpr, fastlpr_predict, get_hlist

    def smooth(x: Floats, y: Floats, at: Floats) -> Floats:
        options = {"order": 1, "dstd": 0, "N": 2048}
        model = cv_fastlpr(x[:, None], y, get_hlist(20, [0.005, 0.2]), options)
        return np.real(fastlpr_predict(model, at[:, None])).ravel()

    warm_up = np.linspace(0, 1, 10_000)
    smooth(warm_up, np.sin(warm_up), warm_up)  # Numba compiles now, off the clock
    return lambda folder, at: smooth(*columns(folder), at)


PYTHON: dict[str, Callable[[], Entrant]] = {
    'gpasql, `"auto"`': partial(ours, "auto"),
    "gpasql, default": partial(ours, "cv"),
    "DuckDB binned average": binned,
    "HistGradientBoosting": booster,
    "fastlpr": fast_lpr,
    "statsmodels `KernelReg`": kernel_reg,
}
R = {"R `dpill` + `locpoly`": "locpoly", "R mgcv `bam`": "bam"}


def main(name: str, folder: str, points: str, output: str) -> None:
    if name in R:
        # Base R cannot read Parquet. It is handed raw doubles, at no charge.
        raw = Path(output).with_suffix(".rows")
        with raw.open("wb") as stream:
            for column in columns(Path(folder)):
                column.tofile(stream)
        os.execvp(
            "Rscript",
            [
                "Rscript",
                str(Path(__file__).with_name("peers.R")),
                R[name],
                str(raw),
                points,
                output,
            ],
        )
    run, at = PYTHON[name](), np.fromfile(points)
    started = time.perf_counter()
    predicted = run(Path(folder), at)
    print(time.perf_counter() - started, own_peak())
    np.asarray(predicted, dtype=np.float64).tofile(output)


if __name__ == "__main__":
    main(*sys.argv[1:])
